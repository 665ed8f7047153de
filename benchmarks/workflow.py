"""The 7 T protocol from raw file to report"""

import math
import os
import re
import shutil
from argparse import Namespace
from pathlib import Path

from benchmarks.common import MSDWI, command, raw_scan, seven_tesla, table
from benchmarks.jobs import measured, print_stages, slices_seconds
from msdwi.simulate.protocol import Protocol


def _solver_seconds(results: Path) -> float:
    """As each slice's job logged it: without the job's start-up, the loading of kernels or the writing."""
    return sum(
        float(re.findall(r"solver: ([\d.]+) s", log.read_text())[0]) for log in results.rglob("reconstruct-*.log")
    )


def run(options: Namespace) -> None:
    results, rows = options.scratch / "results", []
    warm = raw_scan(options.scratch, "warm", Protocol(matrix=(48, 48), slices=1, directions=6))
    shutil.rmtree(results, ignore_errors=True)
    command(MSDWI, "run", warm, "--subject", "01", "--results", results, "--", "reconstruct")  # compiles the kernels
    for slices in options.slices:
        words = (MSDWI, "run", seven_tesla(options.scratch, slices), "--subject", "01", "--results", results, "--cores")
        walls, solving = {1: math.inf, 2: math.inf}, {1: math.inf, 2: math.inf}
        for cores in (1, 2, 1, 2):  # the first run may find the file uncached, which would flatter the gain
            shutil.rmtree(results)
            os.sync()  # so that no run pays for the writes of the one before
            wall, cpu, _ = command(*words, cores, "--", "reconstruct")
            walls[cores], solving[cores] = min(walls[cores], wall), min(solving[cores], slices_seconds(results))
        solver, in_jobs = _solver_seconds(results), measured(results).cpu.sum()
        later, _, _ = command(*words, 2)
        other = cpu - solver
        rows.append(
            (slices, walls[1], walls[2], walls[1] / walls[2], solver, other, cpu - in_jobs, other / solver, later)
        )
        print(f"\n{slices} slices, on two cores:")
        print_stages(results)
        print(f"The slices' jobs alone: {solving[1]:.1f} s on one core and {solving[2]:.1f} s on two.")
    shutil.rmtree(results)
    heading = ["slices", "`reconstruct` on 1 core, s", "on 2", "gain", "solver CPU s", "all other CPU s"]
    table([*heading, "of which Snakemake", "other over solver", "then to the report, s"], rows)
