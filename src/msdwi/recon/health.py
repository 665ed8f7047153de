"""Warnings that an image may be wrong. The limits come from `make benchmark PARTS=health`."""

import numpy as np

from msdwi.data.acquisition import Acquisition

HIGH_RESIDUAL = 2.0  # times the noise
MISMATCH_LIMIT = 0.06
MISMATCH_NOISE = 0.3  # over the SNR, added to that limit
GHOST_LIMIT = 0.1
CAIPI_MISFIT_LIMIT = 0.2
TRUSTED_COILS = {  # by bands, then by shots × acceleration: the fewest coils. From `make benchmark PARTS=trust`
    1: {1: 1, 2: 2, 3: 4, 4: 4, 5: 16, 6: 16},
    2: {1: 4, 2: 4, 3: 16, 4: 16},
    3: {1: 4, 2: 32},
}


def mismatch_limit(snr: np.ndarray) -> np.ndarray:
    """How far the magnitudes of a right image's shots may differ."""
    return np.asarray(MISMATCH_LIMIT + MISMATCH_NOISE / np.maximum(snr, 1e-6))


def doubtful(residual: np.ndarray, converged: np.ndarray, snr: np.ndarray, mismatch: np.ndarray) -> np.ndarray:
    """Which images (slice, volume) `image_warnings` warns of. If most of a slice's, then all: they share their maps."""
    flagged = (mismatch > mismatch_limit(snr)) | ~converged | (residual > HIGH_RESIDUAL)
    return np.asarray(flagged | (flagged.mean(1, keepdims=True) > 0.5))


def _slices(flagged: np.ndarray) -> str:
    slices = np.flatnonzero(flagged).tolist()
    return f"slice{'s' * (len(slices) > 1)} " + ", ".join(map(str, slices[:12])) + " and others" * (len(slices) > 12)


def _where(flagged: np.ndarray) -> str:
    return f"{flagged.sum()} of {flagged.size} images" + f", in {_slices(np.any(flagged, axis=1))}" * (len(flagged) > 1)


def sampling_warnings(acquisition: Acquisition, coils: int) -> list[str]:
    folds = acquisition.undersampling
    bands = acquisition.bands
    needed = TRUSTED_COILS.get(bands, {}).get(folds // bands)
    if needed and coils >= needed:
        return []
    limit = f"from {needed} coils on" if needed else "for no number of coils"
    return [
        f"Each shot is undersampled {folds} times{f', counting its {bands} bands' * (bands > 1)}, with {coils} coils "
        f"to unfold it. That is trusted {limit}. Look for ghosts, and keep every coil (convert.virtual_coils: 0)."
    ]


def map_warnings(ghost_level: np.ndarray, ambiguous: np.ndarray) -> list[str]:
    """Both are (slice,), as in `Calibration`."""
    warnings = []
    if (ghosted := ghost_level > GHOST_LIMIT).any():
        warnings.append(
            f"The coil maps of {_slices(ghosted)} come from data with ghosts of up to {ghost_level.max():.0%}, so all "
            "their images may be wrong. The likely causes are motion between the b=0 shots, a wrong number of shots, "
            "and a multiband scan that is not marked as one. Check convert.shots and convert.bands; else the scan "
            "needs another b=0 volume or a reference scan."
        )
    if (shifted := ambiguous & ~ghosted).any():
        warnings.append(
            f"The b=0 shots of {_slices(shifted)} differ so much in phase that the image cannot be told from its "
            "ghosts. The head was taken to lie in the middle of the field of view: check that it does."
        )
    return warnings


def caipi_warnings(misfit: float, clear: bool) -> list[str]:
    """As in `CaipiSearch`."""
    if clear and misfit < CAIPI_MISFIT_LIMIT:
        return []
    cause = (
        "another shift fits about as well, or better"
        if misfit < CAIPI_MISFIT_LIMIT
        else f"it leaves {misfit:.0%} unexplained"
    )
    return [
        f"The CAIPI shift is in doubt: on the b=0 data {cause}. Slices may hold parts of each other. Check "
        "convert.caipi_shift and the number of bands, and that the head did not move after the reference scan."
    ]


def image_warnings(residual: np.ndarray, converged: np.ndarray, snr: np.ndarray, mismatch: np.ndarray) -> list[str]:
    """All are (slice, volume)."""
    warnings = []
    if (unlike := mismatch > mismatch_limit(snr)).any():
        warnings.append(
            f"The shots differ in magnitude (by up to {mismatch[unlike].max():.0%}) for {_where(unlike)}, so these are "
            "likely to have ghosts or blurring. If it is whole slices, suspect the coil maps or too many shots for the "
            "coils; if it is single volumes, the head moved between shots. Look at them, and drop those volumes."
        )
    if not converged.all():
        warnings.append(f"The reconstruction did not converge for {_where(~converged)}. Look at them for ghosts.")
    if (high := residual > HIGH_RESIDUAL).any():
        warnings.append(
            f"The data residual is more than {HIGH_RESIDUAL:g} times the noise (up to {residual.max():.1f}) for "
            f"{_where(high)}. The coil maps, the ghost correction or the shot count may not fit the data."
        )
    return warnings
