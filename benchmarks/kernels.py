"""The hot kernels against one core's peak, on that slice"""

import cProfile
import pstats
import time
from argparse import Namespace
from functools import partial

import numpy as np

import msdwi
from benchmarks.common import Case, seven_tesla, table, timed
from msdwi.data.acquisition import ky_of, patterns_of
from msdwi.data.kspace import Lines
from msdwi.numerics import algebra, lanes
from msdwi.numerics.jit import kernel
from msdwi.numerics.lanes import LANES, load, store
from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels import batch
from msdwi.recon.kernels.columns import LeastSquares
from msdwi.recon.kernels.filters import Filters, moments, reweight
from msdwi.recon.problem import Problem


@kernel
def _multiply_adds(values: np.ndarray, count: int) -> None:
    """Twelve independent chains that touch no memory: the most that the core can do."""
    x, y = load(values, (0,)), load(values, (1,))
    a, b, c, d, e, f, g, h, i, j, k, m = x, x + 1, x + 2, x + 3, x + 4, x + 5, y, y + 1, y + 2, y + 3, y + 4, y + 5
    for _ in range(count):
        a, b, c, d, e, f = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y, f * x + y
        g, h, i, j, k, m = g * x + y, h * x + y, i * x + y, j * x + y, k * x + y, m * x + y
    store(values, (2,), a + b + c + d + e + f + g + h + i + j + k + m)


def _measurements(case: Case) -> dict[str, tuple[float, float]]:
    """Seconds and multiply-adds a lane, of each kernel on one batch."""
    encoding = Encoding(np.asarray(case.maps), patterns_of(case.sampling), 192)
    lines = Lines.of_grid(case.kspace[:LANES], ky_of(encoding.patterns))
    rows = np.ptp(encoding.spans[0], axis=1)
    filters = Filters.of(6, 4, True)
    pixels = int(rows.sum())
    coils = len(case.maps)
    seconds, (adjoint, _) = timed(partial(batch.adjoint, encoding, lines, 0.1), 5)
    problem = Problem(encoding, lines, 10)
    found = {"Aᴴy": (seconds, 4 * coils * (120 * 192 * (12 + 16) + np.count_nonzero(rows) * 120 * 48 + 4 * pixels))}
    seconds, found_moments = timed(partial(moments, adjoint[0], encoding.spans, 0, filters.lags), 5)
    found["moments"] = seconds, pixels * filters.pairs * (filters.lags + 1)
    gram = filters.gram(found_moments)
    epsilon = 1e-3 * np.trace(gram) / len(gram)
    found["inverse of C"] = (
        min(timed(partial(reweight, filters.gram(found_moments), epsilon, 0))[0] for _ in range(5)),
        len(gram) ** 3 / 2,
    )
    penalty = {0: filters.penalty(reweight(gram, epsilon, 0))[:, None] * (0.005 * epsilon)}
    short, long = (
        timed(lambda n=steps: LeastSquares(problem).solve(penalty, np.zeros((1, LANES)), n), 3)[0] for steps in (2, 12)
    )
    found["one CG step"] = (long - short) / 10, 16 * int((rows**2).sum()) + pixels * (2 * 64 + 5 * 8)
    matrix, x, out = np.ones((160, 160), np.complex64), lanes.zeros(160, 2), lanes.zeros(160, 2)
    seconds, _ = timed(lambda: [algebra.complex_product(matrix, x, out) for _ in range(1000)], 3)
    found["its matrix product alone"] = seconds / 1000, 4 * 160**2
    return found


def run(options: Namespace) -> None:
    case, count = Case.of(seven_tesla(options.scratch, 2)), 10**7
    peak = 24 * LANES * count / timed(partial(_multiply_adds, lanes.zeros(3) + np.float32(0.5), count), 5)[0] / 1e9
    print(f"\nPeak: {peak:.0f} GFLOP/s in single precision, with {LANES} lanes.")
    rates = {name: (seconds, 2 * LANES * work / seconds / 1e9) for name, (seconds, work) in _measurements(case).items()}
    table(
        ["kernel", "ms an image", "GFLOP/s", "of peak"],
        [(name, 1e3 * seconds / LANES, float(rate), f"{rate / peak:.0%}") for name, (seconds, rate) in rates.items()],
    )
    msdwi.reconstruct(case.kspace[:1], case.sampling, case.maps)
    profile = cProfile.Profile(time.process_time)
    profile.runcall(msdwi.reconstruct, case.kspace, case.sampling, case.maps)
    stats = pstats.Stats(profile).get_stats_profile()
    hottest = sorted(stats.func_profiles.items(), key=lambda item: -item[1].tottime)[:7]
    table(
        ["function", "share of the solver"],
        [(f"`{name}`", f"{entry.tottime / stats.total_tt:.0%}") for name, entry in hottest],
    )
