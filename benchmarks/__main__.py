"""Print each part's figures as Markdown tables. Run nothing beside it."""

import argparse
import os
import tempfile
from importlib import import_module
from pathlib import Path

PARTS = (
    "solver",
    "priors",
    "kernels",
    "workflow",
    "small",
    "disk",
    "series",
    "distortion",
    "filters",
    "planning",
    "multiband",
    "model",
    "trust",
    "health",
    "judge",
)


def main() -> None:
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--slices", type=int, default=24, help="of the raw scan; each takes 1 GB of disk")
    parser.add_argument("--brain", type=int, default=100, help="slices of the whole brain, which is a NIfTI series")
    parser.add_argument("--scratch", type=Path, help="keep the simulated scans here, for the next run")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        options.scratch = (options.scratch or Path(scratch)).absolute()
        options.scratch.mkdir(parents=True, exist_ok=True)
        for part in options.parts or PARTS:
            module = import_module(f"benchmarks.{part}")
            print(f"\n## {module.__doc__}", flush=True)
            module.run(options)


main()
