"""A noise scan that is a file of its own."""

import math
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.arrays.sidecar import noise_array
from msdwi.io.raw.formats import identify
from msdwi.io.raw.raw_file import LARGEST_SAMPLE, NOISE_SEARCH, Kind, Noise, read_noise
from msdwi.io.raw.readers import open_samples

LARGEST_PEAK = 50  # in a sample's power, over the median; one coil's Gaussian noise exceeds it once in 10¹⁵ samples


def _read(path: Path, coils: int) -> tuple[Noise | None, bool]:
    """The noise of that many coils, and whether the file says that it is noise."""
    if identify(path) == "array" and (stored := noise_array(path)):
        from msdwi.io.raw.arrays.axes import NamedArray

        with ExitStack() as stack:
            samples = NamedArray(stored, stack).image(("coil", "sample"))[None, :, : 1 << 18]
        return (samples, 0.0) if samples.shape[1] == coils else None, True
    with closing(open_samples(path)) as source:
        readouts = source.index(NOISE_SEARCH)
        if (found := source.noise(readouts, coils)) or (readouts["kind"] == Kind.NOISE).any():
            return found, True
        readouts["kind"][readouts["kind"] == Kind.IMAGE] = Kind.NOISE
        return read_noise(readouts, coils, source.read), False


def read_noise_scan(path: Path, coils: int, scan_format: str) -> Noise:
    """The file's noise lines or, if it flags none, its image lines, as of a scan with the transmitter off.

    They are for a scan of that many `coils`. Another format may have another scale, so its bandwidth is not passed on.
    """
    found, flagged = _read(path, coils)
    if found is None or not found[0].size:
        raise InputError(path, f"has no noise of the scan's {coils} coils; a noise scan needs the same coils")
    lines, dwell_us = found
    if not abs(lines).max() < LARGEST_SAMPLE:
        raise InputError(path, "has non-finite (NaN or infinite) samples")
    power = (abs(lines) ** 2).sum(1, dtype=float)
    if not flagged and power.max() > LARGEST_PEAK * np.median(power):
        raise InputError(path, "is not a noise scan: it has no lines flagged as noise, and the others hold signal")
    return lines, dwell_us if identify(path) == scan_format != "twix" else math.nan
