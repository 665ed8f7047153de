"""Table 1: the CPU seconds that each method takes, on one thread, to come within one distance of its converged image.

Iteration counts are arbitrary, so times at each method's own would compare the counts and not the methods.
"""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from msdwi.files import read_json, write_json, write_text
from msdwi.io.layout import ScanPaths
from msdwi.numerics.fourier import centre
from msdwi.paper.contents import LABELS, MUSES
from msdwi.paper.measures import image_error
from msdwi.paper.shown import truth_gain
from msdwi.pipeline.slices import SliceGroup
from msdwi.recon.baselines import lifted, svs
from msdwi.recon.baselines.muse import muse, muse_tv
from msdwi.recon.baselines.per_image import each_image
from msdwi.recon.gains import shrinkage_gain
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import mussels
from msdwi.settings.config import Method, ReconstructSettings
from msdwi.simulate.truth import Truth
from msdwi.study.stages import load_group

FORMAT_VERSION = 2  # 1 had times at each method's default iterations
DISTANCE = 0.01  # root mean square in the brain, over the converged image's
LOOSER_DISTANCE = 0.02  # shows how much a ratio of times owes to that choice
CONVERGED = 24  # outer iterations that stand for convergence; SVS is then within about 0.1% of its limit
MUSE_CONVERGED = 64  # its iterations are single CG steps
COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # tried for a solver that must start again for each
_SVS = {192: 42, 256: 69}  # the paper's seconds, by matrix size
_SVS_CS = {192: 190, 256: 322}
_IRLS = {192: 15, 256: 24}
_IRLS_CS = {192: 32, 256: 50}
_MUSE = {192: 25, 256: 40}
ROWS = {
    "svs-svd": ("SVS, by SVD", _SVS),
    "svs-cs-svd": ("SVS + CS, by SVD", _SVS_CS),
    "svs": ("SVS, by Gram matrix", _SVS),
    "svs-cs": ("SVS + CS, by Gram matrix", _SVS_CS),
    "lifted": ("IRLS, lifted, p = 1", _IRLS),
    "lifted-cs": ("IRLS + CS, lifted, p = 1", _IRLS_CS),
    "irls": ("IRLS, fast", _IRLS),
    "irls-cs": ("IRLS + CS, fast", _IRLS_CS),
    "muse-tv": (LABELS["muse-tv"], _MUSE),
    "muse": (LABELS["muse"], _MUSE),
}
log = logging.getLogger(__name__)


class Reached(NamedTuple):
    """Where a solver stands after some iterations."""

    iterations: int
    seconds: float  # for an image, from k-space and coil maps in memory
    shots: np.ndarray  # (shot, row, x) of the first image


def first_within(
    steps: Iterator[Reached], distance_of: Callable[[np.ndarray], float], limits: tuple[float, ...]
) -> list[Reached | None]:
    """The first step within each of the falling `limits`, or None. No step is taken beyond the last that is needed."""
    found: list[Reached | None] = []
    for step in steps:
        distance = distance_of(step.shots)
        found += [step for limit in limits[len(found) :] if distance <= limit]
        if len(found) == len(limits):
            break
    return found + [None] * (len(limits) - len(found))


@dataclass(frozen=True, eq=False)
class TimedSlice:
    group: SliceGroup
    truth: Truth

    def problem(self, count: int) -> Problem:
        """Of the first weighted images, with nothing computed yet."""
        images = [image for image in self.group.acquisition.images if image.volume > 0][:count]
        encoding = self.group.encoding(images[0])
        return Problem(encoding, self.group.lines(images), self.group.noise)

    def _in_view(self, image: np.ndarray) -> np.ndarray:
        return image[centre(len(image), self.truth.mask.shape[1])].T

    def distance(self, converged: np.ndarray, shots: np.ndarray) -> float:
        found, expected = (self._in_view(np.linalg.norm(each, axis=0)) for each in (shots, converged))
        return image_error(found, expected, self.truth.mask[:, :, 0])

    def error(self, shots: np.ndarray) -> float:
        """Against the truth, with the prior's shrinkage undone as in any reconstruction."""
        solution = each_image(self.problem(1), lambda *_: (shots, True))
        power = (abs(shots) ** 2).sum(0, keepdims=True)
        gain = shrinkage_gain(power, solution.shrinkage, solution.explained.sum())
        magnitude = self.group.noise * (gain * np.sqrt(power / len(shots)))[0]
        expected = self.truth.acquired[:, :, 0, 1] * truth_gain(self.group.kspace, self.truth)
        return image_error(self._in_view(magnitude), expected, self.truth.mask[:, :, 0])

    def steps(self, iterates: Callable[..., Iterator[np.ndarray]], settings: ReconstructSettings) -> Iterator[Reached]:
        """Of a lifted solver on one image. The clock stands still while the caller looks at a step."""
        seconds = 0.0
        resumed = time.process_time()
        problem = self.problem(1)
        adjoint = problem.unpack(problem.data.adjoint)[0]
        solver = iterates(problem.encoding.support, settings, problem.encoding.normal, adjoint)
        for number, shots in enumerate(islice(solver, CONVERGED), 1):
            seconds += time.process_time() - resumed
            yield Reached(number, seconds, shots)
            resumed = time.process_time()

    def solved(self, solver: Callable[[Problem, int], Solution], iterations: int, count: int = 1) -> Reached:
        """By a solver that shares work between `count` images."""
        started = time.process_time()
        shots = solver(self.problem(count), iterations).shots
        return Reached(iterations, (time.process_time() - started) / count, shots[0])

    def record(self, converged: np.ndarray, reached: list[Reached | None], images: int) -> dict[str, float | None]:
        looser, step = reached
        if step is None:
            return {"images": images}
        return {
            "seconds": step.seconds,
            "images": images,
            "error": self.error(step.shots),
            "iterations": step.iterations,
            "distance": self.distance(converged, step.shots),
            "looser_seconds": looser.seconds if looser else None,
        }


def _time_lifted(timed: TimedSlice, method: Method, twin: Method) -> dict[str, dict]:
    """SVS in both ways, and its `twin`, lifted IRLS at p = 1. They have one cost, so one converged image."""
    settings = ReconstructSettings(method)
    by_gram = list(timed.steps(svs.iterates, settings))
    converged = by_gram[-1].shots
    solvers = {
        method: iter(by_gram),
        f"{method}-svd": timed.steps(partial(svs.iterates, clipped=svs.clipped_by_svd), settings),
        twin: timed.steps(lifted.iterates, ReconstructSettings(twin, p=1)),
    }
    distance_of = partial(timed.distance, converged)
    limits = (LOOSER_DISTANCE, DISTANCE)
    return {
        name: timed.record(converged, first_within(steps, distance_of, limits), 1) for name, steps in solvers.items()
    }


def _time_batch(timed: TimedSlice, solver: Callable[[Problem, int], Solution], is_muse: bool) -> dict:
    """The iterations are found on one image, which also compiles the kernels. Then all the images are timed."""
    most = MUSE_CONVERGED if is_muse else CONVERGED
    converged = timed.solved(solver, most).shots
    steps = (timed.solved(solver, iterations) for iterations in COUNTS if iterations <= most / 2)
    reached = first_within(steps, partial(timed.distance, converged), (LOOSER_DISTANCE, DISTANCE))
    if is_muse:
        reached[0] = None  # no claim uses its time to the looser distance
    count = timed.truth.protocol.directions
    batches = {number: timed.solved(solver, number, count) for number in {step.iterations for step in reached if step}}
    return timed.record(converged, [batches[step.iterations] if step else None for step in reached], count)


def _fast(method: Method, problem: Problem, iterations: int) -> Solution:
    never_early = replace(mussels.FINE, tolerance=0, cg_tolerance=mussels.FINE.cg_tolerance / 5)
    return mussels.mussels(problem, ReconstructSettings(method, iterations=iterations), never_early)


def _muse(solver: Callable[..., Solution], problem: Problem, iterations: int) -> Solution:
    return solver(problem, ReconstructSettings(cg_iterations=iterations))


def time_stage(paths: ScanPaths, source: Path, output: Path) -> None:
    """Time every method on a simulated slice's weighted images."""
    timed = TimedSlice(load_group(paths, 0), Truth.load(source))
    batched = {
        "irls": partial(_fast, "irls"),
        "irls-cs": partial(_fast, "irls-cs"),
        "muse-tv": partial(_muse, muse_tv),
        "muse": partial(_muse, muse),
    }
    with threadpool_limits(1):
        found = {name: _time_batch(timed, solver, name in MUSES) for name, solver in batched.items()}
        found |= _time_lifted(timed, "svs", "lifted")
        found |= _time_lifted(timed, "svs-cs", "lifted-cs")
    if unreached := [name for name in ROWS if "seconds" not in found[name]]:
        log.warning("%s never came within %g%% of convergence, so Table 1 has no time.", unreached, 100 * DISTANCE)
    content = {"matrix": timed.truth.mask.shape[0], "methods": {name: found[name] for name in ROWS}}
    write_json(output, {"FormatVersion": FORMAT_VERSION} | content)


def table_stage(times: list[Path], output: Path) -> None:
    """Set the measured times beside the paper's."""
    rows = [
        {
            "matrix": stored["matrix"],
            "method": ROWS[method][0],
            "setting": method,
            "seconds": found.get("seconds"),
            "paper_seconds": ROWS[method][1].get(stored["matrix"]),
            "images_timed": found["images"],
            "image_error": found.get("error"),
            "data": "simulated",
            "iterations": found.get("iterations"),
            "distance": found.get("distance"),
            "seconds_to_twice_the_distance": found.get("looser_seconds"),
        }
        for stored in (read_json(path, FORMAT_VERSION) for path in times)
        for method, found in stored["methods"].items()
    ]
    write_text(output, pd.DataFrame(rows).to_csv(sep="\t", index=False, float_format="%.3g", na_rep="n/a"))
