"""Arrays are read a region at a time, and equal what NumPy and SciPy load."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from scipy.io import savemat
from support.raw_files import CONTAINERS, described, save_arrays, write_sidecar
from support.raw_scans import complex_noise

from msdwi.errors import InputError
from msdwi.io.raw.arrays import stored
from msdwi.io.raw.arrays.axes import NamedArray
from msdwi.io.raw.arrays.files import open_array, reading
from msdwi.io.raw.arrays.sidecar import Stored

ARRAY = complex_noise((7, 9, 30, 11), np.random.default_rng(0)).astype(np.complex64)


def whole(path, variable=None):
    with ExitStack() as stack, reading(path):
        opened = open_array(path, variable, stack)
        out = np.empty(opened.shape, np.complex64)
        opened.read_into(out, (0,) * out.ndim)
    return out.T if opened.reversed else out


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_regions_in_any_order(tmp_path, monkeypatch, container):
    for name, value in {"WINDOW_BYTES": 9000, "RESTART_BYTES": 5000, "CURSORS": 2, "SHORT_RUN_BYTES": 64}.items():
        monkeypatch.setattr(stored, name, value)
    rng = np.random.default_rng(1)
    with ExitStack() as stack:
        opened = open_array(save_arrays(tmp_path / f"a.{container[:3]}", container, a=ARRAY), None, stack)
        expected = (ARRAY.T if opened.reversed else ARRAY).reshape(opened.shape)
        for _ in range(12):
            corner = rng.integers(opened.shape)
            stops = rng.integers(corner, opened.shape) + 1
            out = np.empty(stops - corner, np.complex64)
            opened.read_into(out, tuple(corner))
            assert np.array_equal(out, expected[tuple(map(slice, corner, stops))])


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_array_among_variables_of_other_kinds(tmp_path, compressed):
    variables = {
        "note": "text",
        "n": 3,
        "info": {"te": 60.0},
        "k": ARRAY.astype(complex),
        "c": np.array([1, "a"], object),
    }
    savemat(tmp_path / "a.mat", variables | {"mask": np.eye(4, dtype=np.int16)}, do_compression=compressed)
    assert np.array_equal(whole(tmp_path / "a.mat", "k"), ARRAY)
    assert np.array_equal(whole(tmp_path / "a.mat", "mask"), np.eye(4))


@pytest.mark.parametrize("container", ["mat5", "npz-compressed"])
def test_a_changed_byte_in_a_compressed_array_is_noticed(tmp_path, container):
    path = save_arrays(tmp_path / "a.bin", container, a=ARRAY)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"damaged|truncated"):
        whole(path)


@pytest.mark.parametrize("container", ["mat5", "npz-compressed"])
def test_inspection_holds_little_of_a_compressed_array(tmp_path, monkeypatch, container):
    monkeypatch.setattr(stored, "RESTART_BYTES", 1 << 20)
    monkeypatch.setattr(stored, "CURSORS", 8)
    array = np.ones((64, 64, 8, 128), np.complex64, order="F")  # 32 MB
    path = save_arrays(tmp_path / "scan.bin", container, kspace=array)
    write_sidecar(path, axes="kx ky coil slice", matrix=[64, 64], shots=2, voxel_mm=[2, 2, 2])
    tracemalloc.start()
    slices = described(path).scan.shape[2]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert slices == 128
    assert peak < array.nbytes / 3


def test_threads_each_get_their_own_image(tmp_path):
    array = np.arange(64)[:, None, None] * np.ones((32, 32), np.complex64)
    path = save_arrays(tmp_path / "a.npy", "npy", a=array)
    with ExitStack() as stack, ThreadPoolExecutor(4) as pool:
        named = NamedArray(Stored(path, None, ("slice", "ky", "kx")), stack)
        images = pool.map(lambda index: named.image(("ky", "kx"), slice=index % 64), range(640))
        assert [image[5, 5] for image in images] == [index % 64 for index in range(640)]
