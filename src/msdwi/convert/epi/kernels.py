"""The inner loop of conversion. Each SIMD lane holds one virtual coil, so a readout stays in cache throughout."""

import numpy as np

from msdwi.numerics import lanes
from msdwi.numerics.algebra import complex_product, from_lanes, multiply_add
from msdwi.numerics.jit import kernel
from msdwi.numerics.lanes import LANES, load, local, splat, store
from msdwi.numerics.transform import Transform, apply_transform


def in_lanes(coils: np.ndarray) -> np.ndarray:
    """A (virtual coil, coil) matrix as (group, coil, real or imaginary, lane)."""
    packed = lanes.zeros(-(-len(coils) // LANES), coils.shape[1], 2)
    group, lane = np.divmod(np.arange(len(coils)), LANES)
    packed[group, :, 0, lane], packed[group, :, 1, lane] = coils.real, coils.imag
    return packed


@kernel
def convert_readouts(
    memory: np.ndarray,
    starts: np.ndarray,
    length: int,
    padding: int,
    coils: np.ndarray,
    to_columns: Transform,
    phase: np.ndarray,
    to_kspace: Transform,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Mix the coils of the readouts numbered `places`, transform them to columns, and write `out[places]`.

    The readouts are those of a `Block`, with `length` samples a coil.
    `coils` comes from `in_lanes`, and `out` is float32 (line, virtual coil, 2 nx). Given a `phase` (x,), the columns
    are multiplied by it and go on to k-space; given an empty one, they are written as they are.
    """
    received = coils.shape[1]
    nx = out.shape[2] // 2
    samples = np.empty((received, length), np.complex64)
    copied = samples.view(np.uint8)
    work = local((3 * max(to_columns.gather.size, nx), 2))
    line = local((max(length, nx) + 1, 2))
    columns = local((nx + 1, 2))
    values = columns.reshape(-1, LANES)[: 2 * nx]
    flat = out.reshape(-1, 1)
    for place in places:
        for coil in range(received):  # in the order of memory, which the processor reads ahead
            stored = memory[starts[place] + coil * (8 * length + padding) :]
            target = copied[coil]
            for k in range(8 * length):
                target[k] = stored[k]
        for group in range(len(coils)):
            complex_product(samples.T, coils[group], line)
            line[length] = 0
            apply_transform(to_columns, line, work, columns, 1)
            if len(phase):
                for x in range(nx):
                    real = load(columns, (x, 0))
                    imag = load(columns, (x, 1))
                    real, imag = multiply_add(splat(0), splat(0), phase[x], real, imag)
                    store(line, (x, 0), real)
                    store(line, (x, 1), imag)
                apply_transform(to_kspace, line, work, columns, 1)
            start = (place * out.shape[1] + group * LANES) * 2 * nx
            from_lanes(values, flat, start, 2 * nx, min(LANES, out.shape[1] - group * LANES))
