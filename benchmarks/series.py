"""Memory: two runs of the whole 7 T brain from NIfTI to the report, with both filters and threads as on 48 cores"""

import json
import shutil
from argparse import Namespace
from dataclasses import replace

from benchmarks.jobs import measure, nifti_series, print_stages
from msdwi.simulate.protocol import PRESETS
from msdwi.study.config import load_config


def run(options: Namespace) -> None:
    results = options.scratch / "results"
    protocol = replace(PRESETS["7t"], slices=options.brain)
    brain = nifti_series(options.scratch, "brain", protocol)
    twin = nifti_series(options.scratch, "twin", protocol.single_shot_twin())
    row = {"subject": "01", "input": str(brain), "single_shot": str(twin)}
    config = options.scratch / "joined.yaml"
    filters = {"denoise": True, "gibbs": True}
    config.write_text(json.dumps({"scans": [row | {"run": run} for run in (1, 2)], "preprocess": filters}))
    measured = measure(config, results, timed=False)
    print(f"\n{options.brain} slices, in {measured.wall_s:.0f} s with the single-shot scan's own jobs:")
    print_stages(measured, results, load_config([config]), runs=2)
    shutil.rmtree(results)
