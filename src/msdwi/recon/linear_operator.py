"""The forward model for SciPy's solvers."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from msdwi.data.acquisition import shot_of
from msdwi.numerics.fourier import centre
from msdwi.recon.encoding import Encoding


class ForwardModel(LinearOperator):
    """An `Encoding` on flat vectors: see `msdwi.forward_model`. `ny` is the height of the output image."""

    def __init__(self, encoding: Encoding, ny: int, noise: float) -> None:
        self._encoding = encoding
        self._shot_of_line = shot_of(encoding.patterns)
        nx = encoding.shape[1]
        self.shots_shape = encoding.shots, encoding.bands, encoding.height, nx
        self.data_shape = len(self._shot_of_line), len(encoding.maps), nx
        self.in_view = centre(encoding.height, ny)
        self.noise = noise
        super().__init__(np.complex64, (np.prod(self.data_shape), np.prod(self.shots_shape)))

    def _matvec(self, shots: np.ndarray) -> np.ndarray:
        images = np.asarray(shots).reshape(-1, *self._encoding.shape)
        return np.concatenate([self._encoding.forward(shot, image) for shot, image in enumerate(images)]).ravel()

    def _rmatvec(self, data: np.ndarray) -> np.ndarray:
        lines = np.asarray(data).reshape(self.data_shape)
        shots = range(self._encoding.shots)
        return np.ravel([self._encoding.adjoint(shot, lines[self._shot_of_line == shot]) for shot in shots])
