"""A receiver whose range was too small for the centre of k-space."""

from collections.abc import Iterable

import numpy as np

from msdwi.data.notes import Notes
from msdwi.io.raw.raw_file import RawFile
from msdwi.numerics.parallel import in_order

MIN_CLIPPED = 3  # samples of one coil. Two whole numbers tie for the top by chance in about one scan of a hundred.
MIN_PEAK = 10.0  # times the coil's mean; noise in a few bits ties all the time


def review_clipping(source: RawFile, readouts: np.ndarray, images: Iterable[np.ndarray], threads: int = 1) -> Notes:
    """Warn if several samples of a coil have exactly its largest real or imaginary part.

    `images` are the readout numbers of the brightest image of each slice. Samples that are equal in both parts count
    once, since simulations repeat and mirror theirs. Clipping that a later filter has rounded off is not seen.
    """

    def measure(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An image's largest samples (coil, sample, 2), with the larger part first, and that part's mean."""
        samples = source.checked_samples(readouts, numbers).swapaxes(0, 1)
        real, imaginary = (abs(part).reshape(len(samples), -1) for part in (samples.real, samples.imag))
        larger = np.maximum(real, imaginary)
        top = np.argpartition(larger, -min(8, larger.shape[1]))[:, -8:]
        parts = [np.take_along_axis(part, top, axis=1) for part in (real, imaginary)]
        return np.stack([np.maximum(*parts), np.minimum(*parts)], axis=-1), larger.mean(axis=1)

    peaks, means = zip(*in_order(measure, images, threads), strict=True)
    clipped = 0
    for own, mean in zip(np.concatenate(peaks, axis=1), np.mean(means, axis=0), strict=True):
        ceiling = own[:, 0].max()
        others = np.unique(np.round(own[own[:, 0] == ceiling, 1] / (ceiling or 1), 4))
        clipped += len(others) >= MIN_CLIPPED and ceiling > MIN_PEAK * mean
    notes = Notes()
    if clipped:
        notes.warn(
            f"The receiver clipped the centre of k-space in {clipped} of {len(means[0])} coils. The b=0 images are "
            "then too dark and shaded, and the diffusivities too low. Lower the receiver's gain, and scan again."
        )
    return notes
