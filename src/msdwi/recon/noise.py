"""The noise level of k-space that came without a noise measurement."""

import numpy as np

from msdwi.data.acquisition import ky_of
from msdwi.data.kspace import KSpace

_QUANTILE = 0.1
_QUANTILE_Z = -1.2816  # that quantile of a standard normal variable
_VOLUMES = 3  # how many are looked at


def _level(outer: np.ndarray) -> float:
    """From one image's outermost rows (coil, row, kx). Signal only ever adds, so take the lower of two estimates."""
    outer = outer[:, :, outer.any((0, 1))].astype(np.complex128)
    if not outer.size:
        return 0.0
    edge = max(outer.shape[2] // 8, 1)
    corners = np.mean(abs(np.concatenate([outer[..., :edge], outer[..., -edge:]], -1)) ** 2)
    columns = np.mean(abs(np.fft.ifft(outer, norm="ortho")) ** 2, (0, 1))  # the quietest lie beside the object
    spread = 1 / (9 * outer.shape[0] * outer.shape[1])
    expected = (1 - spread + _QUANTILE_Z * np.sqrt(spread)) ** 3  # that quantile of pure noise (Wilson-Hilferty)
    quiet = np.quantile(columns, _QUANTILE) / expected
    return float(np.sqrt(min(corners, quiet) if quiet > 0.01 * corners else corners))  # else zero-padded in x


def estimate_noise(kspace: KSpace, group: int) -> float:
    """σ of a slice group, with E|n|² = σ² for one sample; zero if the data are."""
    acquisition = kspace.scan.acquired
    usual = [image for image in acquisition.images if image.patterns == acquisition.usual]
    chosen = np.unique(np.linspace(len(usual) - 1, 0, _VOLUMES, endpoint=False).round().astype(int))
    distance = abs(ky_of(acquisition.usual) - acquisition.rows // 2)
    outermost = np.argsort(-distance, kind="stable")[: max(len(distance) // 8, 1)]
    outer = kspace.lines(group, [usual[number] for number in chosen]).cropped(outermost)
    levels = [level for image in range(len(outer)) if (level := _level(outer.image(image).swapaxes(0, 1))) > 0]
    return float(np.median(levels)) if levels else 0.0
