"""Start-up: a whole run of 2 slices of 52 × 52 with 9 volumes, and the demo"""

import shutil
from argparse import Namespace
from pathlib import Path

from benchmarks.common import MSDWI, command, raw_scan, table
from benchmarks.workflow import lifted_product_seconds
from msdwi.simulate.protocol import SimulatedProtocol

DEMO = Path(__file__).parents[1] / "config/config.yaml"


def run(options: Namespace) -> None:
    scan = raw_scan(options.scratch, "small", SimulatedProtocol(matrix=(52, 52), slices=2, directions=8))
    results = options.scratch / "results"
    unit = lifted_product_seconds()
    seconds = {}
    for name, words in {"small": (scan, "--subject", "01"), "demo": ("--config", DEMO)}.items():
        for kernels in ("compiled", "cached"):
            cache = f"NUMBA_CACHE_DIR={options.scratch / f'kernels-{name}'}"
            seconds[name, kernels] = command("env", cache, MSDWI, "run", *words, "--results", results)[1]
            shutil.rmtree(results)
        shutil.rmtree(options.scratch / f"kernels-{name}")
    unit = min(unit, lifted_product_seconds())
    table(["run", "kernels", "CPU s", "lifted products"], [(*key, cpu, cpu / unit) for key, cpu in seconds.items()])
