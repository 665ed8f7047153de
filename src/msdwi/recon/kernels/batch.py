"""Images in the solver's layout, and Aᴴy computed straight into it.

Shot images are float32 (batch, x, shot, row, 2, lane): image = batch × LANES + lane, and the axis of two holds
the real and imaginary parts. One column of one batch is contiguous, and fits in the processor's cache.
"""

from collections.abc import Iterator

import numpy as np

from msdwi.data.kspace import Lines
from msdwi.numerics import lanes
from msdwi.numerics.algebra import complex_product, from_lanes, multiply_add, to_lanes
from msdwi.numerics.fourier import inverse_dft
from msdwi.numerics.jit import kernel
from msdwi.numerics.lanes import LANES, load, local, splat, store
from msdwi.numerics.transform import Transform, apply_transform, fourier
from msdwi.recon.encoding import Encoding


def by_lane(values: np.ndarray) -> np.ndarray:
    """From (image, ...) to (batch, ..., lane), with zeros in the spare lanes."""
    out = lanes.zeros(-(-len(values) // LANES), *values.shape[1:])
    batch, lane = np.divmod(np.arange(len(values)), LANES)
    out[batch, ..., lane] = values
    return out


def by_image(values: np.ndarray, count: int) -> np.ndarray:
    """From (batch, ..., lane) to (image, ...)."""
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[:count]


@kernel
def _readouts_to_x(
    samples: np.ndarray,
    starts: np.ndarray,
    coil_stride: int,
    scale: np.ndarray,
    to_x: Transform,
    hybrid: np.ndarray,
    energy: np.ndarray,
) -> None:
    """HYBRID (x, coil, echo, 2) from the readouts of up to LANES images times SCALE (1). Adds to ENERGY (1)."""
    nx, coils, echoes = hybrid.shape[:3]
    line = local((nx, 2))
    work = local((3 * nx, 2))
    parts = line.reshape(2 * nx, LANES)
    out = hybrid.reshape(nx * coils * echoes, 2, LANES)
    factor = load(scale, (0,))
    total = load(energy, (0,))
    for coil in range(coils):
        for echo in range(echoes):
            to_lanes(samples[2 * coil * coil_stride :], starts[echo], parts)
            power = splat(0)
            for k in range(2 * nx):
                sample = load(parts, (k,)) * factor
                power += sample * sample
                store(parts, (k,), sample)
            total += power
            apply_transform(to_x, line, work, out[coil * echoes + echo :], coils * echoes)
    store(energy, (0,), total)


@kernel
def _unfold(
    hybrid: np.ndarray,
    transform: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    spans: np.ndarray,
    first_row: int,
    out: np.ndarray,
    shot: int,
) -> None:
    """OUT[:, shot] += phase × Σ_coil maps × the coil's folded image, in the band that begins at `first_row`.

    The folded image is `transform` (x, row, echo) times HYBRID. It repeats after those rows, and one x serves for all.
    """
    coils = hybrid.shape[1]
    period = transform.shape[1]
    folded = local((coils, period + 1, 2))  # one row spare, lest coils share cache sets
    for x in range(len(spans)):
        if spans[x, 0] == spans[x, 1]:
            continue
        top, bottom = spans[x, 0] - first_row, spans[x, 1] - first_row
        if bottom > period:
            top, bottom = 0, period
        for coil in range(coils):
            complex_product(transform[x % len(transform), top:bottom], hybrid[x, coil], folded[coil, top:])
        for y in range(spans[x, 0], spans[x, 1]):
            real = imag = splat(0)
            row = (y - first_row) % period
            weights = maps[x, y]
            for coil in range(coils):
                real, imag = multiply_add(
                    real, imag, weights[coil], load(folded, (coil, row, 0)), load(folded, (coil, row, 1))
                )
            real, imag = multiply_add(load(out, (x, shot, y, 0)), load(out, (x, shot, y, 1)), phase[y, x], real, imag)
            store(out, (x, shot, y, 0), real)
            store(out, (x, shot, y, 1), imag)


def _unfoldings(encoding: Encoding, shot: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each class of a shot's echoes: their numbers, and `_unfold`'s transform for each band, and its phase."""
    pattern = encoding.patterns[shot]
    if encoding.off_resonance is not None and pattern.ky:  # nothing repeats
        waves = encoding.column_waves[shot].reshape(encoding.shape[1], len(pattern.ky), encoding.bands, -1)
        yield np.arange(len(pattern.ky)), np.conj(waves.transpose(2, 0, 3, 1), order="C"), np.ones(encoding.shape, "c8")
        return
    for echoes, polarity in zip(encoding.echo_classes(shot), encoding.polarity_factors, strict=True):
        if len(echoes):
            ky = np.array(pattern.ky)[echoes]
            period = encoding.rows // np.gcd.reduce([encoding.rows, *np.diff(ky)])
            comb = inverse_dft(encoding.y[:period], ky - ky[0] + encoding.rows // 2, encoding.rows)
            transforms = comb * pattern.band_phases(encoding.bands)[:, None, None, echoes].conj()
            ramp = inverse_dft(encoding.y, ky[0], encoding.rows) * np.float32(np.sqrt(encoding.rows))
            phase = np.tile(ramp, encoding.bands)[:, None] * polarity.conj()
            yield echoes, np.ascontiguousarray(transforms, np.complex64), phase


def adjoint(encoding: Encoding, lines: Lines, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """Aᴴy in the solver's layout, and ‖y‖² (batch, shot, lane), for y = `factor` × lines."""
    scale = by_lane(np.full((len(lines), encoding.shots), factor))
    all_rows, nx = encoding.shape
    out = lanes.zeros(len(scale), nx, encoding.shots, all_rows, 2)
    energy = lanes.zeros(len(scale), encoding.shots)
    samples = lines.samples.view(np.float32)[:, None]
    samples.flags.writeable = False  # one compiled version serves arrays and mapped files
    to_x = fourier(np.arange(nx), nx, -(nx // 2), np.arange(nx) - nx // 2, nx, 1)
    space = lanes.zeros(int(encoding.samples.max()), 2)
    first_line = 0
    for shot, pattern in enumerate(encoding.patterns):
        for echoes, transforms, phase in _unfoldings(encoding, shot):
            hybrid = space[: nx * lines.coils * len(echoes)].reshape(nx, -1, len(echoes), 2, LANES)
            for batch in range(len(scale)):
                starts = np.ascontiguousarray(
                    2 * lines.starts[batch * LANES : (batch + 1) * LANES, first_line + echoes].T
                )
                own = batch, slice(shot, shot + 1)
                _readouts_to_x(samples, starts, lines.coil_stride, scale[own], to_x, hybrid, energy[own])
                for band, transform in enumerate(transforms):
                    columns = encoding.maps_by_column, encoding.spans[band], band * encoding.height
                    _unfold(hybrid, transform, phase, *columns, out[batch], shot)
        first_line += len(pattern.ky)
    return out, energy


@kernel
def _unpack(images: np.ndarray, support: np.ndarray, out: np.ndarray) -> None:
    nx, shots, ny = images.shape[:3]
    tile = local((8, 2 * nx + 1))  # a few whole rows: reading across columns in place would thrash the cache
    flat = out.reshape(-1, 1)
    for shot in range(shots):
        for top in range(0, ny, 8):
            rows = min(8, ny - top)
            for x in range(nx):
                for y in range(rows):
                    for part in range(2):
                        value = load(images, (x, shot, top + y, part)) if support[top + y, x] else splat(0)
                        store(tile, (y, 2 * x + part), value)
            for y in range(rows):
                from_lanes(tile[y, : 2 * nx], flat, (shot * ny + top + y) * 2 * nx, out[0].size, len(out))


def unpack(images: np.ndarray, support: np.ndarray, out: np.ndarray) -> None:
    """Write the images, zeroed outside the support, to `out`: complex64 (image, shot, row, x)."""
    for batch, packed in enumerate(images):
        _unpack(packed, support, out[batch * LANES : (batch + 1) * LANES].view(np.float32))
