"""The conversion kernel equals its explicit matrices."""

import numpy as np
import pytest
from support.raw_scans import complex_noise

from msdwi.convert.epi.kernels import convert_readouts, in_lanes
from msdwi.convert.epi.regrid import columns_to_kspace, voxel_offsets
from msdwi.numerics.transform import dense, fourier


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize(("nx", "length", "samples"), [(12, 24, 24), (13, 29, 20), (15, 15, 15), (32, 48, 9)])
@pytest.mark.parametrize(("coils", "virtual"), [(1, 1), (7, 3), (20, 19)])
def test_the_kernel_equals_the_product_of_its_matrices(factored, nx, length, samples, coils, virtual):
    rng = np.random.default_rng(0)
    data = complex_noise((3, coils, samples + 2), rng).astype(np.complex64)
    data[..., [0, -1]] = np.nan
    mixing, phase = complex_noise((virtual, coils), rng), complex_noise(nx, rng).astype(np.complex64)
    inputs, x = np.arange(samples, 0, -1), voxel_offsets(nx)
    to_x = np.exp(2j * np.pi * np.outer(x, np.arange(samples) - 4) / length) / np.sqrt(length)
    to_k = np.exp(-2j * np.pi * np.outer(np.arange(nx) - nx // 2, x) / nx) / np.sqrt(nx)
    transform = fourier(inputs, samples + 2, -4, x, length, 1) if factored else dense(to_x, inputs)
    out, places = np.zeros((3, virtual, nx), np.complex64), np.array([2, 0])
    padded = np.pad(data, [(0, 0), (0, 0), (0, 3)], constant_values=np.nan)
    memory = np.concatenate([np.zeros(5, np.uint8), padded[::-1].ravel().view(np.uint8)])  # unaligned, and out of order
    stored = memory, 5 + padded[0].nbytes * np.array([2, 1, 0]), samples + 2, 24
    convert_readouts(*stored, in_lanes(mixing), transform, phase, columns_to_kspace(nx), places, out.view(np.float32))
    expected = (mixing @ data[[2, 0]][..., inputs] @ to_x.T * phase) @ to_k.T
    assert np.allclose(out[places], expected, atol=1e-4)
    assert not out[1].any()
