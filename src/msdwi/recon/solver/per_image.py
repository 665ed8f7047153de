"""What the plain NumPy methods share: conjugate gradients, and the loop over one image at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from msdwi.data.notes import track
from msdwi.recon.problem import Problem, Solution

Operator = Callable[[np.ndarray], np.ndarray]
SETTLED = 0.02  # an image has converged when its last iteration changed it by less than this share


def inner(a: np.ndarray, b: np.ndarray) -> float:
    """The real inner product, under which operators that conjugate are still symmetric."""
    return float(np.vdot(a, b).real)


def conjugate_gradients(operator: Operator, target: np.ndarray, start: np.ndarray, iterations: int) -> np.ndarray:
    """Solve operator(x) = target."""
    x = start
    direction = residual = target - operator(start)
    error = inner(residual, residual)
    negligible = 1e-12 * inner(target, target)
    for _ in range(iterations):
        if error <= negligible:
            break
        applied = operator(direction)
        step = error / inner(direction, applied)
        x = x + step * direction
        residual = residual - step * applied
        previous = error
        error = inner(residual, residual)
        direction = residual + error / previous * direction
    return x


def settled(before: np.ndarray, after: np.ndarray) -> bool:
    return bool(np.linalg.norm(after - before) <= SETTLED * np.linalg.norm(after))


def after(iterations: int, iterates: Iterator[np.ndarray], start: np.ndarray) -> tuple[np.ndarray, bool]:
    """The shots after that many iterations from `start`, and whether the last left them nearly as they were."""
    shots = start
    for _ in range(iterations):
        before = shots
        shots = next(iterates)
    return shots, settled(before, shots)


def each_image(problem: Problem, solve: Callable[[int, Operator, np.ndarray], tuple[np.ndarray, bool]]) -> Solution:
    """Call `solve(image number, AᴴA, Aᴴy)`, which gives the shots and whether they converged, for each with data."""
    shots = problem.unpack(problem.data.adjoint)
    explained = np.zeros(shots.shape[:2])
    shrinkage = np.zeros(shots[:, 0].shape, np.float32)
    converged = np.ones(len(shots), bool)
    for number, adjoint in track(enumerate(shots), "reconstructing", len(shots)):
        if not adjoint.any():
            continue

        def normal(images: np.ndarray, used: np.ndarray = problem.used[number]) -> np.ndarray:
            return problem.encoding.normal(images) * used[:, None, None]

        images, converged[number] = solve(number, normal, adjoint)
        pull = (images.conj() * (adjoint - normal(images))).real
        explained[number] = ((images.conj() * adjoint).real + pull).sum((1, 2), dtype=float)
        shrinkage[number] = pull.sum(0)
        shots[number] = images
    return Solution(shots, explained, shrinkage, converged)
