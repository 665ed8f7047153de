"""The 7 T protocol from raw file to report"""

import shutil
from argparse import Namespace
from pathlib import Path

from benchmarks.common import MSDWI, command, raw_scan, seven_tesla, table, timed
from benchmarks.jobs import measured, print_stages
from msdwi.imaging.reconstruct import load_maps, reconstruct_stored
from msdwi.layout import ScanPaths
from msdwi.raw.store import Store
from msdwi.settings.reconstruct import ReconstructSettings
from msdwi.simulate.protocol import Protocol

SAMPLED_SLICES = 5
MOST_SLICES_ON_ONE_CORE = 20


def _solver_seconds(results: Path) -> float:
    """The solver alone for the whole scan, with its kernels loaded, from evenly spaced slices."""
    paths = ScanPaths(results, "sub-01")
    store, seconds = Store.open(paths.kspace), []
    slices = store.scan.shape[2]
    for index in [0, *range(slices // SAMPLED_SLICES // 2, slices, max(slices // SAMPLED_SLICES, 1))]:
        given = (store, store.lines(index), load_maps(paths, index), ReconstructSettings())
        seconds.append(timed(lambda given=given: reconstruct_stored(*given))[0])
    return slices * sum(seconds[1:]) / len(seconds[1:])


def run(options: Namespace) -> None:
    results, rows = options.scratch / "results", []
    warm = raw_scan(options.scratch, "warm", Protocol(matrix=(48, 48), slices=1, directions=6))
    shutil.rmtree(results, ignore_errors=True)
    command(MSDWI, "run", warm, "--subject", "01", "--results", results, "--", "reconstruct")  # compiles the kernels
    for slices in options.slices:
        words = (MSDWI, "run", seven_tesla(options.scratch, slices), "--subject", "01", "--results", results, "--cores")
        walls = {1: float("nan")}
        for cores in (1, 2) if slices <= MOST_SLICES_ON_ONE_CORE else (2,):
            shutil.rmtree(results)
            walls[cores], cpu, _ = command(*words, cores, "--", "reconstruct")
        solver, in_jobs = _solver_seconds(results), measured(results).cpu.sum()
        later, _, _ = command(*words, 2)
        other = cpu - solver
        rows.append(
            (slices, walls[1], walls[2], walls[1] / walls[2], solver, other, cpu - in_jobs, other / solver, later)
        )
        print(f"\n{slices} slices, on two cores:")
        print_stages(results)
    shutil.rmtree(results)
    heading = ["slices", "`reconstruct` on 1 core, s", "on 2", "gain", "solver CPU s", "all other CPU s"]
    table([*heading, "of which Snakemake", "other over solver", "then to the report, s"], rows)
