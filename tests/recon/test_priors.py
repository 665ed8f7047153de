"""The locally low-rank and smoothness-regularised priors, against explicit matrices and against `irls`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support.operators import close, data_of, encoding_of, explicit_weights, matrix_of, packed, problem_of, unpacked
from support.slices import error, make_slice, random_complex, spectrum

import msdwi
from msdwi.numerics.lanes import LANES
from msdwi.recon.baselines import llr, sr
from msdwi.recon.kernels.columns import LeastSquares
from msdwi.recon.solver import priors
from msdwi.recon.solver.irls import Stopping, irls

EXACT = Stopping(iterations=1, tolerance=0, cg_iterations=400, cg_tolerance=1e-12)
kinds = pytest.mark.parametrize(
    ("shape", "p", "kind"),
    [((8, 8), 0, {}), ((12, 10), 1, {}), ((8, 6), 0.5, {"bands": 2, "folded": 1, "polarity": True})],
    ids=str,
)
methods = pytest.mark.parametrize("method", ["llr", "sr"])


def explicit_step(encoding, kspace, start, inside, lift, strength, pixels, p):
    """One IRLS step by dense least squares. `lift` gives the matrices of low rank, from the shots."""
    weights = [explicit_weights(one * np.sqrt(len(one) / pixels), priors.EPSILON_FLOOR, p) for one in lift(start)]
    roots = [np.linalg.cholesky(strength * one) for one in weights]
    matrices = [matrix_of(encoding, shot) for shot in range(2)]

    def rows(shots):
        measured = [matrix @ image.ravel() for matrix, image in zip(matrices, shots, strict=True)]
        return np.concatenate(measured + [(one @ root).ravel() for one, root in zip(lift(shots), roots, strict=True)])

    units = np.eye(start.size)[np.broadcast_to(inside, start.shape).ravel()].reshape(-1, *start.shape)
    system = np.array([rows(unit) for unit in units]).T
    data = np.concatenate([data_of(kspace, pattern) for pattern in encoding.patterns])
    return np.tensordot(np.linalg.solve(system.conj().T @ system, system[: len(data)].conj().T @ data), units, 1)


@kinds
def test_a_step_of_llr_equals_the_explicit_solution(shape, p, kind):
    rng = np.random.default_rng(0)
    encoding = encoding_of(shape, True, rng, **kind)
    inside = np.zeros(encoding.shape, bool)
    for x, rows, _ in encoding.normal_columns():
        inside[rows, x] = True
    start = random_complex(rng, LANES, 2, *encoding.shape) * inside
    kspace = random_complex(rng, LANES, 3, *shape)

    def casorati(shots):
        """Each 4 × 4 block at a stride of 2, as (pixel, shot)."""
        return [
            band[:, max(y, 0) : y + 4, max(x, 0) : x + 4].reshape(2, -1).T
            for band in np.split(shots, encoding.bands, axis=1)
            for y in range(-2, encoding.height, 2)
            for x in range(-2, shape[1], 2)
        ]

    fit = LeastSquares(problem_of(encoding, kspace), packed(start), llr.blocks)
    irls(fit.shots, llr.LocallyLowRank(encoding, 4, 3.0, p).penalty, fit.solve, EXACT)
    strength = 3 * llr.WEIGHT / 4 * llr.NUCLEAR_SHARE**p
    expected = explicit_step(encoding, kspace[5], start[5], inside, casorati, strength, 16, p)
    close(unpacked(fit.shots)[5], expected, 3e-4)


@kinds
def test_a_step_of_sr_equals_the_explicit_solution(shape, p, kind):
    rng = np.random.default_rng(1)
    encoding = encoding_of(shape, True, rng, **kind)
    start = random_complex(rng, 2, *encoding.shape) * encoding.support
    kspace = random_complex(rng, 1, 3, *shape)

    def hankel(shots):
        """Of k-space times the frequency response of a difference along y, above the same along x."""
        ky, kx = np.meshgrid(*[(np.arange(n) - n // 2) / n for n in (encoding.height, shape[1])], indexing="ij")
        return [
            np.block(
                [
                    [np.roll(one, offset, (0, 1)).reshape(-1, 1) for one in weighted for offset in np.ndindex(3, 3)]
                    for weighted in (spectrum(band) * (np.exp(2j * np.pi * k) - 1) / 2 for k in (ky, kx))
                ]
            )
            for band in np.split(shots, encoding.bands, axis=1)
        ]

    problem = problem_of(encoding, kspace)
    found = start.reshape(2, encoding.bands, encoding.height, -1).copy()
    adjoint = problem.unpack(problem.data.adjoint)[0]
    improve = partial(sr.least_squares, encoding, encoding.normal, adjoint, found)
    irls(found[None, ..., None], sr.Smoothness(3, 3.0, p).penalty, improve, EXACT)
    strength = priors.strength(3 * sr.WEIGHT, 1, 3, p, conjugate_symmetry=False)
    expected = explicit_step(encoding, kspace[0], start, encoding.support, hankel, strength, found[0, 0].size, p)
    close(found.reshape(start.shape), expected, 3e-4)


@methods
@pytest.mark.parametrize(
    ("shape", "fraction", "scale"), [((96, 96), 1, 1), ((80, 63), 0.625, 1e-6), ((65, 72), 0.75, 1e4)], ids=str
)
def test_the_error_is_near_that_of_irls(method, shape, fraction, scale):
    case = make_slice(shape, shots=4, coils=16, snr=20, fraction=fraction)
    case = replace(case, kspace=case.kspace * np.float32(scale), image=case.image * scale)
    found, standard = (msdwi.reconstruct(*case.arguments, name) for name in (method, "irls"))
    ours, theirs = (error(result.magnitude[0], case.image, case.inside) for result in (found, standard))
    assert ours < {"llr": 1.04, "sr": 1.25}[method] * theirs
    assert found.converged.all()
    assert not found.warnings


@methods
def test_corrupted_shots_are_found_and_allowed_for(method):
    case = make_slice((64, 64), shots=4, coils=16, volumes=3, snr=30, fraction=1)
    case.kspace[0][:, case.sampling[1]] *= 0.4
    case.kspace[1, :, 10, 40] += 20
    moved = spectrum(case.maps * case.phases[2, 3] * np.roll(case.image, 2, axis=1))
    case.kspace[2][:, case.sampling[3]] = moved[:, case.sampling[3]]
    result = msdwi.reconstruct(*case.arguments, method, noise=case.noise)
    assert result.spoilt_shots == ((0, 1, "lost_signal"), (1, 2, "spike"))  # the moved one is registered
    assert max(error(image, case.image, case.inside) for image in result.magnitude) < 0.06


@methods
def test_too_few_steps_are_reported(method):
    assert not msdwi.reconstruct(*make_slice().arguments, method, iterations=2, cg_iterations=1).converged.any()


@methods
def test_filters_are_refused(method):
    with pytest.raises(msdwi.InputError, match=f"not to {method}"):
        msdwi.reconstruct(*make_slice((24, 24)).arguments, method, filters=np.zeros(3))
