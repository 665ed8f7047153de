"""The 7 T protocol from raw file to report, and what more cores would make of a whole brain"""

import re
import shutil
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import seven_tesla, table, timed
from benchmarks.jobs import MeasuredRun, compile_kernels, measure, nifti_series, print_stages
from benchmarks.probe import controls
from benchmarks.projection import Job, extrapolated, repeated, side_by_side
from msdwi.simulate.protocol import PRESETS

CORES = (8, 48)
FEW_SLICES = 2  # of a second raw scan, which tells the costs of a job from those of a slice


def lifted_product_seconds() -> float:
    """The complex product that the paper's algorithm needs in each CG step, as the least of three."""
    rng = np.random.default_rng(0)
    lifted, weights = (rng.random((rows, 2 * 288), np.float32).view(np.complex64) for rows in (187**2, 288))
    return timed(lambda: lifted @ weights, 3)[0]


def solver_seconds(results: Path) -> float:
    """As each slice's job logged it: without the job's start-up, the loading of kernels or the writing."""
    return sum(
        float(re.findall(r"solver: ([\d.]+) s", log.read_text())[0]) for log in results.rglob("reconstruct-*.log")
    )


def chain(few: MeasuredRun, raw: MeasuredRun, brain: MeasuredRun, sizes: tuple[int, int, int]) -> dict[str, list[Job]]:
    """The steps that follow each other, each with its jobs that can run together. `sizes` are the three runs' slices.

    Up to the images the jobs are the `raw` scan's, enlarged. From there on they are the `brain`'s own.
    """

    def enlarged(stage: str) -> list[Job]:
        return [raw.of(stage)[0].enlarged(few.of(stage)[0], sizes)]

    return {
        "inspect": enlarged("inspect"),
        "convert": enlarged("convert"),
        "coil maps": enlarged("calibrate"),
        "slices and preview": [*repeated(raw.of("reconstruct"), sizes[2]), *raw.of("preview")],
        "assemble": enlarged("assemble"),
        "correct": brain.of("preprocess"),
        "fits and gradient check": [*brain.of("qball"), *brain.of("tensor"), *brain.of("check-gradients")],
        "report": [_with_slower_pictures(*brain.of("report"), *raw.of("report"))],
        "study table": brain.of("study"),
    }


def _with_slower_pictures(brain: Job, raw: Job) -> Job:
    """A NIfTI series' report lacks the pictures of the reconstruction, so each counts as the slower of the two."""
    *others, own = brain.sections
    pictures = replace(own, pieces_s=list(map(max, own.pieces_s, raw.sections[-1].pieces_s)))
    return replace(brain, cpu_s=brain.cpu_s + sum(pictures.pieces_s) - sum(own.pieces_s), sections=[*others, pictures])


def print_projection(few: MeasuredRun, raw: MeasuredRun, brain: MeasuredRun, sizes: tuple[int, int, int]) -> None:
    steps = chain(few, raw, brain, sizes)
    waiting = max(raw.between_s - raw.snakemake_s - raw.launcher_s, 0)  # with no job running, and no CPU time
    scheduling = extrapolated(few.snakemake_s, raw.snakemake_s, sizes) + waiting
    rows = {"Snakemake": [scheduling, 0.0, *(scheduling for _ in CORES)]}
    launching = extrapolated(few.launcher_s, raw.launcher_s, sizes)
    rows["launcher"] = [launching, 0.0, *(launching for _ in CORES)]
    for name, jobs in steps.items():
        serial = sum(job.serial_s for job in jobs)
        parallel = sum(job.parallel_s for job in jobs)
        rows[name] = [serial, parallel, *(side_by_side(jobs, cores) for cores in CORES)]
    rows["all"] = np.sum(list(rows.values()), axis=0).tolist()
    print(f"A PROJECTION for {sizes[2]} slices, disk aside. No run on so many cores was timed.")
    table(
        ["step", "jobs", "serial CPU s", "parallel CPU s", *(f"projected s on {cores} cores" for cores in CORES)],
        [(name, len(steps.get(name, ())) or "", *row) for name, row in rows.items()],
    )
    python, product = controls()
    print(f"Controls: the probe finds the GIL held for {python:.0%} of a Python loop and {product:.0%} of a product.")


def run(options: Namespace) -> None:
    if options.slices <= FEW_SLICES:
        sys.exit(f"--slices must be over {FEW_SLICES}")
    results = options.scratch / "results"
    compile_kernels(options.scratch)
    few = measure(seven_tesla(options.scratch, FEW_SLICES), results)
    scan = seven_tesla(options.scratch, options.slices)
    unit = lifted_product_seconds()
    raw = measure(scan, results)
    unit = min(unit, lifted_product_seconds())
    images = options.slices * PRESETS["7t"].volumes
    solver = solver_seconds(results)
    print(f"\n{options.slices} slices from the raw file took {raw.wall_s:.0f} s; no job ran in {raw.between_s:.1f}.")
    print_stages(raw, results)
    print(f"A lifted product takes {unit:.3f} s.")
    print(f"All: {raw.cpu_s:.0f} s of CPU, or {raw.cpu_s / images / unit:.2f} lifted products an image.")
    print(f"The solver: {solver:.0f} s, or {solver / images / unit:.2f}.")
    print(f"The calibration job takes {raw.of('calibrate')[0].cpu_s / solver:.2f} of the solver's CPU time.\n")
    brain = measure(nifti_series(options.scratch, "brain", replace(PRESETS["7t"], slices=options.brain)), results)
    print_projection(few, raw, brain, (FEW_SLICES, options.slices, options.brain))
    shutil.rmtree(results)
