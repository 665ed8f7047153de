"""Tiny encodings, their explicit matrices, and the solver's layout."""

from dataclasses import replace

import numpy as np
from support.slices import dft, interleaved, random_complex

from msdwi.data.acquisition import Pattern, ky_of, patterns_of
from msdwi.data.kspace import Lines
from msdwi.numerics import lanes
from msdwi.recon.encoding import Encoding
from msdwi.recon.problem import Problem


def close(actual, expected, tolerance=2e-5):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(expected).max())


def encoding_of(shape, regular, rng, bands=1, folded=0, polarity=False, field=False):
    """Each band has `folded` rows beyond each end of the field of view."""
    maps = random_complex(rng, 3, bands * (shape[0] + 2 * folded), shape[1])
    maps[:, :2, 1] = maps[:, -1, 2] = maps[:, :, 0] = maps[:, 3, 4] = 0  # a ragged support with a hole
    scattered = rng.permutation(shape[0]) % 3 == np.arange(2)[:, None]
    patterns = [
        Pattern(one.ky[::-1], one.odd, tuple(map(tuple, rng.uniform(0, 6, (len(one.ky), bands)))) if bands > 1 else ())
        for one in patterns_of(interleaved(shape[0], 2, 0.75) if regular else scattered)
    ]
    patterns = [replace(one, times=tuple(rng.normal(size=len(one.ky)))) for one in patterns]
    phases = (rng.normal(size=maps.shape[1:]) if wanted else None for wanted in (polarity, field))
    return Encoding(maps, tuple(patterns), shape[0], bands, *phases)


def matrix_of(encoding, shot):
    """From the pixels of the slice group's image to (echo, coil, kx)."""
    pattern, ny = encoding.patterns[shot], encoding.rows
    band, y = np.divmod(np.arange(encoding.shape[0]), encoding.height)
    rows = []
    for echo, (ky, odd) in enumerate(zip(pattern.ky, pattern.odd, strict=True)):
        phase = -2 * np.pi * (ky - ny // 2) * (y - encoding.height // 2) / ny
        phase = phase[:, None] + (np.array(pattern.band_rad[echo])[band, None] if pattern.band_rad else 0)
        phase = phase + (0 if encoding.polarity_rad is None else (odd - 0.5) * encoding.polarity_rad)
        phase = phase - (
            0 if encoding.off_resonance is None else 2 * np.pi * pattern.times[echo] * encoding.off_resonance
        )
        seen = encoding.maps * np.exp(1j * phase) / np.sqrt(ny)
        rows.append(np.einsum("cyx,kx->ckyx", seen, dft(encoding.shape[1])).reshape(-1, seen[0].size))
    return np.concatenate(rows)


def problem_of(encoding, kspace, noise=1.0):
    lines = Lines.of_grid(kspace, ky_of(encoding.patterns))
    return Problem(encoding, lines, noise)


def data_of(kspace, pattern):
    return kspace[..., pattern.ky, :].swapaxes(-3, -2).reshape(*kspace.shape[:-3], -1)


def packed(shots):
    """(LANES, shot, y, x) as one batch."""
    out = lanes.zeros(1, shots.shape[3], *shots.shape[1:3], 2)
    out[0] = np.stack([shots.real, shots.imag]).transpose(4, 2, 3, 0, 1)
    return out


def unpacked(images):
    return (
        (images[..., 0, :] + 1j * images[..., 1, :])
        .transpose(0, 4, 2, 3, 1)
        .reshape(-1, *images.shape[2:4], images.shape[1])
    )


def explicit_weights(lifted, epsilon, p):
    values, vectors = np.linalg.eigh(lifted.conj().T @ lifted / len(lifted))
    return vectors * (values + epsilon) ** (p / 2 - 1) @ vectors.conj().T
