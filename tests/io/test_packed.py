import gzip

import nibabel as nib
import numpy as np
import pytest

from msdwi import InputError
from msdwi.io import packed
from msdwi.io.series import load_image, save_image

CONTENT = np.random.default_rng(0).integers(0, 9, 10_000, np.uint8).tobytes()


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "BLOCK_BYTES", 700)
    return tmp_path / "file.nii.gz"


def write(path):
    with path.open("wb") as file:
        packed.write_packed(file, [memoryview(CONTENT[:352]), memoryview(CONTENT[352:])], 2)


@pytest.mark.parametrize("most_blocks", [100, 3])
def test_any_part_is_what_gzip_reads(path, monkeypatch, most_blocks):
    monkeypatch.setattr(packed, "MOST_BLOCKS", most_blocks)
    write(path)
    assert gzip.decompress(path.read_bytes()) == CONTENT
    with packed.open_packed(path) as file:
        assert isinstance(file, packed.ListedBlocks) == (most_blocks == 100)
        for start, size in np.random.default_rng(1).integers(0, 11_000, (30, 2)).tolist():
            file.seek(start)
            assert file.read(size) == CONTENT[start : start + size]


@pytest.mark.parametrize("damage", [lambda old: old[:-900], lambda old: old[:2000] + b"\xff\0" + old[2002:]])
def test_a_damaged_file_is_named(path, damage):
    write(path)
    path.write_bytes(damage(path.read_bytes()))
    with packed.open_packed(path) as file, pytest.raises(InputError, match=r"file\.nii\.gz.*truncated or damaged"):
        file.read()


@pytest.mark.parametrize("writer", ["msdwi", "nibabel"])
def test_threads_load_a_series_whoever_packed_it(path, writer):
    data = np.random.default_rng(2).random((9, 8, 5, 7), np.float32)
    if writer == "msdwi":
        save_image(path, data, np.eye(4))
    else:
        nib.save(nib.Nifti1Image(data, np.eye(4)), path)
    np.testing.assert_array_equal(load_image(path, threads=3)[0], data)
