"""IRLS MUSSELS as the paper states it (Mani et al., Magn Reson Med 2020;83:2253).

    repeat:  W = (HᴴH / pixels + εI)^(p/2 − 1)   from the current shots m
             m = argmin ‖A m − y‖² + λ ‖H(m) W^½‖²

The block-Hankel matrix H(m) is formed explicitly, and every CG step has a product by it. This is the oracle for the
fast solver's tests, and the baseline of its benchmark.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count

import numpy as np

from msdwi.numerics.fourier import to_image, to_kspace
from msdwi.recon.baselines.per_image import Operator, conjugate_gradients, iterated
from msdwi.recon.methods import METHODS
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import priors
from msdwi.settings.config import ReconstructSettings

ITERATIONS = 8
CG_ITERATIONS = 10
NUCLEAR_FLOOR = 0.1  # of ε's floor, at p = 1: the cost is the nuclear norm only as ε goes to zero


@dataclass(frozen=True, eq=False)
class Lifting:
    """One block for each shot, and with conjugate symmetry one for its conjugate too, of all r × r k-space patches.

    The matrix is held transposed, (block × r², patch), so that each row is one shifted copy of k-space.
    """

    size: int
    conjugate_symmetry: bool
    support: np.ndarray  # the images are zero outside it

    @property
    def patches(self) -> tuple[int, int]:
        return self.support.shape[0] - self.size + 1, self.support.shape[1] - self.size + 1

    def _spectra(self, shots: np.ndarray) -> np.ndarray:
        return to_kspace(np.concatenate([shots, shots.conj()]) if self.conjugate_symmetry else shots)

    def _shots(self, spectra: np.ndarray) -> np.ndarray:
        images = to_image(spectra) * self.support
        if self.conjugate_symmetry:
            direct, conjugate = np.split(images, 2)
            return direct + conjugate.conj()
        return images

    def _sum_patches(self, matrix: np.ndarray) -> np.ndarray:
        rows, columns = self.patches
        size = self.size
        copies = matrix.reshape(-1, size, size, rows, columns)
        spectra = np.zeros((len(copies), *self.support.shape), matrix.dtype)
        for y, x in np.ndindex(size, size):
            spectra[:, y : y + rows, x : x + columns] += copies[:, y, x]
        return spectra

    def forward(self, shots: np.ndarray) -> np.ndarray:
        copies = np.lib.stride_tricks.sliding_window_view(self._spectra(shots), self.patches, axis=(1, 2))
        return copies.copy().reshape(-1, self.patches[0] * self.patches[1])

    def adjoint(self, matrix: np.ndarray) -> np.ndarray:
        return self._shots(self._sum_patches(matrix))

    @cached_property
    def _copies(self) -> np.ndarray:
        return self._sum_patches(np.ones((self.size**2, *self.patches), np.float32))

    def normal(self, shots: np.ndarray) -> np.ndarray:
        """adjoint(forward(shots)): each k-space sample times the number of patches that hold it."""
        return self._shots(self._spectra(shots) * self._copies)


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of matrix @ matrixᴴ: its squared singular values and left singular vectors."""
    from scipy import linalg

    values, vectors = linalg.eigh(linalg.blas.cherk(1.0, matrix.T, trans=2).conj(), lower=False, driver="evd")
    return values.clip(0), vectors


def iterates(
    support: np.ndarray, settings: ReconstructSettings, normal: Operator, adjoint: np.ndarray
) -> Iterator[np.ndarray]:
    """One image's shots (shot, row, x) after each iteration, without end. `normal` is AᴴA and `adjoint` is Aᴴy."""
    lifting = Lifting(settings.filter_size, METHODS[settings.method].conjugate_symmetry, support)
    steps = settings.cg_iterations or CG_ITERATIONS

    def operator(weights: np.ndarray, shots: np.ndarray) -> np.ndarray:
        return normal(shots) + lifting.adjoint(weights @ lifting.forward(shots))

    shots = adjoint
    for step in count():
        values, vectors = spectrum(lifting.forward(shots))
        values /= support.size
        level = priors.noise_level(np.linalg.norm(values))
        epsilon = priors.epsilon(values.mean(), level * NUCLEAR_FLOOR**settings.p, step)
        gains = (values + epsilon) ** (settings.p / 2 - 1)
        strength = priors.strength(settings.weight, level, lifting.size, settings.p, lifting.conjugate_symmetry)
        weights = (vectors * (strength * gains) @ vectors.conj().T).astype(np.complex64)
        shots, _ = conjugate_gradients(partial(operator, weights), adjoint, shots, steps)
        yield shots


def lifted(problem: Problem, settings: ReconstructSettings) -> Solution:
    steps = partial(iterates, problem.encoding.support, settings)
    return iterated(problem, steps, settings.iterations or ITERATIONS)
