"""Real, even spherical harmonics in MRtrix's basis."""

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import order_from_ncoef, real_sh_tournier


def harmonic_basis(directions: np.ndarray, order: int) -> np.ndarray:
    """(direction, coefficient)."""
    _, polar, azimuth = cart2sphere(*directions.T)
    return real_sh_tournier(order, polar, azimuth, legacy=False)[0]


def amplitudes(odf: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The values of ODFs (..., coefficient) along unit vectors (direction, 3) in their frame."""
    return odf @ harmonic_basis(directions, order_from_ncoef(odf.shape[-1])).T.astype(odf.dtype)
