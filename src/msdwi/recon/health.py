"""Warnings that an image may be wrong. The limits come from `make benchmark PARTS=health`."""

from collections.abc import Sequence

import numpy as np

from msdwi.data.acquisition import Acquisition
from msdwi.data.notes import named_slices
from msdwi.data.results import SPIKE

HIGH_RESIDUAL = 2.0  # times the noise
MISMATCH_LIMIT = 0.06
MISMATCH_NOISE = 0.3  # over the SNR, added to that limit
MANY_CORRUPTED = 0.1  # of the images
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


def shot_warnings(shots: np.ndarray, images: int) -> list[str]:
    """`shots` are the records of the corrupted shots of so many `images`."""
    warnings = []
    spiked = shots["fault"] == SPIKE
    if spiked.any():
        warnings.append(
            f"Spikes were repaired in {spiked.sum()} of the shots, as the table of shots lists. They come from loose "
            "metal or a faulty cable: tell whoever services the scanner."
        )
    if (corrupted := len(np.unique(shots[~spiked][["slice", "volume"]]))) > max(MANY_CORRUPTED * images, 2):
        warnings.append(
            f"In {corrupted} of {images} images a shot lost signal or moved, as the table of shots lists. That was "
            "allowed for, but these images are noisier. The head moved much, or the table vibrated: consider repeating "
            "the scan."
        )
    return warnings


def image_warnings(
    residual: np.ndarray, converged: np.ndarray, snr: np.ndarray, mismatch: np.ndarray, slices: Sequence[int]
) -> list[str]:
    """The measures are (slice, volume), of those `slices`."""

    def where(flagged: np.ndarray) -> str:
        place = f", in {named_slices(slices, np.any(flagged, axis=1).tolist())}" * (len(flagged) > 1)
        return f"{flagged.sum()} of {flagged.size} images{place}"

    warnings = []
    if (unlike := mismatch > mismatch_limit(snr)).any():
        warnings.append(
            f"The shots differ in magnitude (by up to {mismatch[unlike].max():.0%}) for {where(unlike)}, so these are "
            "likely to have ghosts or blurring. If it is whole slices, suspect the coil maps or too many shots for the "
            "coils; if it is single volumes, the head moved between shots. Look at them, and drop those volumes."
        )
    if not converged.all():
        warnings.append(f"The reconstruction did not converge for {where(~converged)}. Look at them for ghosts.")
    if (high := residual > HIGH_RESIDUAL).any():
        warnings.append(
            f"The data residual is more than {HIGH_RESIDUAL:g} times the noise (up to {residual.max():.1f}) for "
            f"{where(high)}. The coil maps, the ghost correction or the shot count may not fit the data."
        )
    return warnings
