"""The paper's block-Hankel matrix H(m), formed explicitly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msdwi.numerics.fourier import to_image, to_kspace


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
