"""Each fast operator against its explicit matrix."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from support.operators import close, data_of, encoding_of, explicit_weights, matrix_of, packed, problem_of, unpacked
from support.slices import dft, random_complex, spectrum

from msdwi.numerics import algebra, lanes
from msdwi.numerics.lanes import LANES
from msdwi.recon.baselines.lifted import Lifting
from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels.columns import LeastSquares
from msdwi.recon.kernels.filters import Filters, moments, reweight
from msdwi.recon.linear_operator import ForwardModel
from msdwi.recon.solver.coarse import refine

SHAPES = [(8, 8), (7, 7), (12, 9), (9, 10)]
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


KINDS = [{}, {"folded": 2}, {"polarity": True}, {"bands": 2}, {"bands": 3, "folded": 1, "polarity": True}]
KINDS += [{"field": True}, KINDS[-1] | {"field": True}]


def circular_lifting(shots, size, symmetric):
    """The block-Hankel matrix with patches that wrap; the second half is k-space flipped and conjugated."""
    blocks = spectrum(shots)
    if symmetric:
        mirror = [(2 * (n // 2) - np.arange(n)) % n for n in shots.shape[1:]]
        blocks = np.concatenate([blocks, blocks[:, mirror[0]][:, :, mirror[1]].conj()])
    return np.array([np.roll(block, offset, (0, 1)).ravel() for block in blocks for offset in np.ndindex(size, size)]).T


@shapes
@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_forward_adjoint_and_normal_equal_the_explicit_matrix(shape, regular, kind):
    rng = np.random.default_rng(0)
    encoding = encoding_of(shape, regular, rng, **kind)
    kspace, shots = random_complex(rng, LANES + 3, 3, *shape), random_complex(rng, 2, *encoding.shape)
    problem = problem_of(encoding, kspace, 0.5)
    adjoint, energy = problem.unpack(problem.data.adjoint), problem.by_image(problem.data.energy)
    for shot, pattern in enumerate(encoding.patterns):
        matrix, data = matrix_of(encoding, shot), 2 * data_of(kspace, pattern)
        close(encoding.forward(shot, shots[shot]).ravel(), matrix @ shots[shot].ravel())
        close(adjoint[:, shot].reshape(len(data), -1), data @ matrix.conj())
        close(encoding.adjoint(shot, data[0].reshape(-1, 3, shape[1])).ravel(), data[0] @ matrix.conj())
        close(encoding.normal(shots)[shot].ravel(), matrix.conj().T @ matrix @ shots[shot].ravel())
        close(energy[:, shot], (abs(data) ** 2).sum(1))


@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_operator_for_scipy_and_its_adjoint_equal_the_explicit_matrix(regular, kind):
    encoding = encoding_of((7, 6), regular, np.random.default_rng(0), **kind)
    model = ForwardModel(encoding, 7, 1.0)
    matrix = block_diag(matrix_of(encoding, 0), matrix_of(encoding, 1))
    close(model @ np.eye(model.shape[1]), matrix)
    close(model.H @ np.eye(model.shape[0]), matrix.conj().T)
    y = np.arange(encoding.height) - kind.get("folded", 0)
    assert y[model.in_view].tolist() == list(range(7))


@pytest.mark.slow
@shapes
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("size", "p", "kind"),
    [(2, 0, {}), (3, 0, {"field": 1}), (4, 1, {}), (3, 0.5, {}), (2, 0, {"bands": 2, "folded": 1, "polarity": 1})],
    ids=str,
)
def test_one_irls_step_equals_the_explicit_lifted_solution(shape, symmetric, size, p, kind):
    rng = np.random.default_rng(1)
    encoding = encoding_of(shape, True, rng, **kind)
    inside = np.zeros((2, *encoding.shape), bool)
    for x, rows, _ in encoding.normal_columns():
        inside[:, rows, x] = True
    shots, kspace = random_complex(rng, LANES, *inside.shape) * inside, random_complex(rng, LANES, 3, *shape)
    filters, lane = Filters.of(size, 2, symmetric), LANES - 2
    problem = problem_of(encoding, kspace)
    fit = LeastSquares(problem, packed(shots))

    def lifted(m):
        return [circular_lifting(band, size, symmetric) for band in np.split(m, encoding.bands, axis=1)]

    penalties = []
    for band, matrix in enumerate(lifted(shots[lane])):
        gram = filters.gram(moments(fit.shots[0], encoding.spans, band, filters.lags))
        values = np.linalg.eigvalsh(matrix.conj().T @ matrix / len(matrix))
        close(np.linalg.eigvalsh(gram[..., lane]), np.repeat(values, 1 if symmetric else 2))
        penalties.append(filters.penalty(reweight(gram, np.full(LANES, 0.2, np.float32), p)) * np.float32(0.05))
    fit.solve({0: np.stack(penalties, 1)}, np.full((1, LANES), 1e-12), 300)

    # The same least squares, over the real and imaginary part of every unknown.
    roots = [np.linalg.cholesky(explicit_weights(matrix, 0.2, p)) * np.sqrt(0.05) for matrix in lifted(shots[lane])]
    matrices = [matrix_of(encoding, 0), matrix_of(encoding, 1)]
    units = np.eye(inside.size)[inside.ravel()].reshape(-1, *inside.shape)
    units = np.concatenate([units, 1j * units])

    def measured(m):
        return np.concatenate([matrix @ image.ravel() for matrix, image in zip(matrices, m, strict=True)])

    def prior(m):
        return np.concatenate([(matrix @ root).ravel() for matrix, root in zip(lifted(m), roots, strict=True)])

    system = np.array([np.r_[measured(m), prior(m)] for m in units]).T
    data = np.r_[data_of(kspace[lane], encoding.patterns[0]), data_of(kspace[lane], encoding.patterns[1])]
    solution = np.linalg.solve((system.conj().T @ system).real, (system[: len(data)].conj().T @ data).real)
    expected = np.tensordot(solution, units, 1)
    close(unpacked(fit.shots)[lane], expected, 3e-4)
    explained = np.linalg.norm(data) ** 2 - np.linalg.norm(measured(expected) - data) ** 2
    assert fit.explained[0, :, lane].sum() == pytest.approx(explained, rel=1e-4)
    assert fit.shrinkage[0, ..., lane].sum() == pytest.approx(np.linalg.norm(prior(expected)) ** 2, rel=1e-3)


@shapes
@pytest.mark.parametrize("symmetric", [True, False])
def test_lifting_is_the_inner_patches_and_has_its_adjoint(shape, symmetric):
    rng = np.random.default_rng(2)
    lifting, shots = Lifting(3, symmetric, np.ones(shape, bool)), random_complex(rng, 2, *shape)
    wrapped = circular_lifting(shots, 3, symmetric).T.reshape(-1, 9, *shape)
    close(lifting.forward(shots), wrapped[:, ::-1, 2:, 2:].reshape(len(wrapped) * 9, -1))
    other = random_complex(rng, *lifting.forward(shots).shape)
    assert np.vdot(lifting.forward(shots), other).real == pytest.approx(
        np.vdot(shots, lifting.adjoint(other)).real, rel=1e-4
    )
    close(lifting.normal(shots), lifting.adjoint(lifting.forward(shots)))


@pytest.mark.parametrize("size", [2, 6, 34])
def test_inverse_equals_lapacks(size):
    factors = np.random.default_rng(3).normal(size=(LANES, size, 2 * size))
    matrices, matrix = factors @ factors.mT + np.eye(size), lanes.zeros(size, size)
    matrix[:] = np.tril(matrices).transpose(1, 2, 0)
    algebra.invert(matrix, lanes.zeros(size, size) + np.float32("nan"), lanes.zeros(1) + np.float32(1))
    close(matrix.transpose(2, 0, 1), np.linalg.inv(matrices))


@pytest.mark.parametrize(("small", "large"), [((5, 7), (12, 9)), ((6, 8), (15, 8))])
def test_refining_is_zero_filling(small, large):
    kspace = random_complex(np.random.default_rng(4), LANES, 2, *small)
    kspace[..., 0, :] *= small[0] % 2  # an even grid's edge frequency has no partner
    kspace[..., 0] *= small[1] % 2
    filled = np.pad(
        kspace,
        [(0, 0), (0, 0), *((b // 2 - a // 2, b - a - b // 2 + a // 2) for a, b in zip(small, large, strict=True))],
    )
    coarse = dft(small[0]).conj() @ kspace @ dft(small[1]).conj()
    grids = (Encoding(np.ones((1, *shape)), (), shape[0]) for shape in (small, large))
    close(spectrum(unpacked(refine(packed(coarse), *grids))), filled)
