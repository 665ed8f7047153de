"""Samples read straight from an HDF5 file's heap are those that were written."""

import h5py
import ismrmrd
import numpy as np
import pytest

from msdwi.io.raw.blocks import Block
from msdwi.io.raw.mrd import records as mrd_records


@pytest.mark.parametrize(("samples", "dimensions"), [(8, 0), (200, 0), (1500, 0), (1500, 2), (9000, 0)])
def test_any_readouts_in_any_order(tmp_path, monkeypatch, samples, dimensions):
    rng, path = np.random.default_rng(0), tmp_path / "scan.h5"
    written = rng.normal(size=(40, 2, 2 * samples)).astype(np.float32).view(np.complex64)
    with ismrmrd.Dataset(path) as dataset:
        for line in written:
            dataset.append_acquisition(ismrmrd.Acquisition.from_array(line, np.ones((samples, dimensions), np.float32)))
    monkeypatch.delattr(mrd_records.Records, "read")  # no falling back on h5py
    memory = np.fromfile(path, np.uint8)
    with h5py.File(path, "r") as file, path.open("rb") as stream:
        records = mrd_records.HeapRecords(file["dataset/data"], stream.fileno())
        list(records.headers(len(written)))
        for numbers in (np.arange(40), rng.permutation(40), rng.permutation(40)[:9], np.array([39, 3, 3])):
            out = np.zeros_like(written[numbers])
            records.read(numbers, out)
            assert np.array_equal(out, written[numbers])
            places = records.locate(numbers)
            starts, stops = places.starts + mrd_records.HEADS.itemsize, places.stops
            assert [memory[a:b].tobytes() for a, b in zip(starts, stops, strict=True)] == [
                line.tobytes() for line in out
            ]
            assert mrd_records.confirms(Block(memory, starts), places)
            assert not mrd_records.confirms(Block(memory, starts + 8 * (numbers == numbers[-1])), places)
