"""K-space in a third of the bytes, for a run that will delete it anyway.

A readout's middle, which has the echo, is rounded to 16 bits, and the far weaker rest to 8. Each part has a step of its
own, so no scale of the data is too large or too small.
"""

import numpy as np

from msdwi.numerics.fourier import centre

MIDDLE_SHARE = 0.25
LEAST_MIDDLE = 48  # samples: beyond any shift of the echo that can be reconstructed


def _middle(nx: int) -> slice:
    """Among a readout's real and imaginary parts."""
    samples = centre(nx, min(max(round(MIDDLE_SHARE * nx), LEAST_MIDDLE), nx))
    return slice(2 * samples.start, 2 * samples.stop)


def record_type(nx: int) -> np.dtype:
    """Of one coil's readout."""
    count = _middle(nx).stop - _middle(nx).start
    return np.dtype([("steps", "<f4", (2,)), ("middle", "<i2", (count,)), ("outer", "i1", (2 * nx - count,))])


def compacted(lines: np.ndarray) -> np.ndarray:
    """From complex64 (..., kx) to records (...)."""
    parts = lines.view(np.float32)
    middle = _middle(lines.shape[-1])
    outer = np.concatenate([parts[..., : middle.start], parts[..., middle.stop :]], axis=-1)
    records = np.empty(lines.shape[:-1], record_type(lines.shape[-1]))
    for number, (name, values) in enumerate({"middle": parts[..., middle], "outer": outer}.items()):
        steps = abs(values).max(-1, initial=0) / np.iinfo(records[name].dtype).max + np.finfo(np.float32).tiny
        records["steps"][..., number] = steps
        records[name] = np.rint(values / steps[..., None])
    return records


def expanded(records: np.ndarray, nx: int) -> np.ndarray:
    """The inverse of `compacted`."""
    parts = np.empty((*records.shape, 2 * nx), np.float32)
    middle = _middle(nx)
    steps = records["steps"]
    np.multiply(records["middle"], steps[..., :1], out=parts[..., middle])
    np.multiply(records["outer"][..., : middle.start], steps[..., 1:], out=parts[..., : middle.start])
    np.multiply(records["outer"][..., middle.start :], steps[..., 1:], out=parts[..., middle.stop :])
    return parts.view(np.complex64)
