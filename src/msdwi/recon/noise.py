"""The noise level of k-space that came without a noise measurement."""

import numpy as np

from msdwi.data.acquisition import Patterns, ky_of
from msdwi.recon.lines import Lines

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


def estimate_noise(lines: Lines, patterns: Patterns, rows: int) -> float:
    """σ, with E|n|² = σ² for one sample; zero if the data are. `rows` are those of the k-space grid."""
    distance = abs(ky_of(patterns) - rows // 2)
    outer = lines.cropped(np.argsort(-distance, kind="stable")[: max(len(distance) // 8, 1)])
    chosen = np.unique(np.linspace(len(lines) - 1, 0, _VOLUMES, endpoint=False).round().astype(int))
    levels = [level for image in chosen if (level := _level(outer.image(image).swapaxes(0, 1))) > 0]
    return float(np.median(levels)) if levels else 0.0
