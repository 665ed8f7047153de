"""The whole 7 T brain (192 × 192 × 100 × 61) from a NIfTI series to the report, on two cores"""

import shutil
from argparse import Namespace

from benchmarks.common import MSDWI, command
from benchmarks.jobs import print_stages
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import PRESETS


def run(options: Namespace) -> None:
    results, inputs = options.scratch / "results", []
    for name, protocol in {"brain": PRESETS["7t"], "twin": PRESETS["7t"].single_shot_twin()}.items():
        inputs.append(options.scratch / f"{name}.nii.gz")
        if not inputs[-1].exists():
            simulate_series(protocol, 0)[0].save(inputs[-1], {"PhaseEncodingDirection": "j"})
    shutil.rmtree(results, ignore_errors=True)
    wall, _, _ = command(
        MSDWI, "run", inputs[0], "--single-shot", inputs[1], "--subject", "01", "--results", results, "--cores", 2
    )
    print_stages(results)
    print(f"In all, with the single-shot scan's own jobs: {wall:.0f} s.")
    shutil.rmtree(results)
