"""What the plain NumPy methods share: conjugate gradients, and the loop over one image at a time."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from msdwi.data.notes import track
from msdwi.recon.problem import Problem, Solution

Operator = Callable[[np.ndarray], np.ndarray]
SETTLED = 0.02  # an image has converged when its last iteration changed it by less than this share


def inner(a: np.ndarray, b: np.ndarray) -> float:
    """The real inner product, under which operators that conjugate are still symmetric."""
    return float(np.vdot(a, b).real)


def conjugate_gradients(
    operator: Operator,
    target: np.ndarray,
    start: np.ndarray | None,
    iterations: int,
    precondition: Operator = lambda residual: residual,
    tolerance: float | None = None,
) -> tuple[np.ndarray, float]:
    """Solve operator(x) = target. Returns x, and about how far above its minimum the quadratic cost was at `start`.

    It stops when about `tolerance` of that cost remains, or by default where single precision ends. SciPy's `cg` has
    neither that rule nor the real inner product.
    """
    tolerance = 1e-12 * inner(target, target) if tolerance is None else tolerance
    x = np.zeros_like(target) if start is None else start
    residual = target if start is None else target - operator(start)
    direction = precondition(residual)
    remaining = inner(residual, direction)
    decrease = 0.0
    for _ in range(iterations):
        if remaining <= tolerance:
            break
        applied = operator(direction)
        step = remaining / inner(direction, applied)
        x = x + step * direction
        residual = residual - step * applied
        decrease += step * remaining
        preconditioned = precondition(residual)
        previous = remaining
        remaining = inner(residual, preconditioned)
        direction = preconditioned + remaining / previous * direction
    return x, decrease + remaining


def settled(before: np.ndarray, after: np.ndarray) -> bool:
    return bool(np.linalg.norm(after - before) <= SETTLED * np.linalg.norm(after))


def each_image(problem: Problem, solve: Callable[[int, Operator, np.ndarray], tuple[np.ndarray, bool]]) -> Solution:
    """Call `solve(image number, AᴴA, Aᴴy)`, which gives the shots and whether they converged, for each with data."""
    shots = problem.unpack(problem.data.adjoint)
    explained = np.zeros(shots.shape[:2])
    shrinkage = np.zeros(shots[:, 0].shape, np.float32)
    converged = np.ones(len(shots), bool)
    for number, adjoint in track(enumerate(shots), "reconstructing", len(shots)):
        if not adjoint.any():
            continue
        normal = problem.encoding.normal
        images, converged[number] = solve(number, normal, adjoint)
        pull = (images.conj() * (adjoint - normal(images))).real
        explained[number] = ((images.conj() * adjoint).real + pull).sum((1, 2), dtype=float)
        shrinkage[number] = pull.sum(0)
        shots[number] = images
    return Solution(shots, explained, shrinkage, converged)


def iterated(
    problem: Problem, iterates: Callable[[Operator, np.ndarray], Iterator[np.ndarray]], iterations: int
) -> Solution:
    """Take so many steps of `iterates(AᴴA, Aᴴy)` on each image. It has converged if the last changed it little."""

    def solve(_: int, normal: Operator, adjoint: np.ndarray) -> tuple[np.ndarray, bool]:
        before = shots = adjoint
        for latest in islice(iterates(normal, adjoint), iterations):
            before, shots = shots, latest
        return shots, settled(before, shots)

    return each_image(problem, solve)
