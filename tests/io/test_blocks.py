"""Whichever way a file is read, the bytes are the file's."""

import errno
import os
from contextlib import ExitStack

import numpy as np
import pytest
from support.raw_files import converted, write_mrd, write_twix
from support.raw_scans import Phantom, error

from msdwi.errors import InputError
from msdwi.io.raw import blocks
from msdwi.io.raw.blocks import BlockFile, Buffers

STORED = np.random.default_rng(0).integers(0, 256, 3_000_001, np.uint8)
WHOLE = np.array([0]), np.array([len(STORED)])


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "scan.dat"
    STORED.tofile(path)
    with ExitStack() as stack:
        yield BlockFile(path, stack.enter_context(path.open("rb")).fileno(), stack)


@pytest.fixture
def direct_file(file):
    if file.direct is None:
        pytest.skip("this file system has no direct reads")
    return file


def pretend(monkeypatch, cached):
    monkeypatch.setattr(blocks, "DIRECT_BYTES", 0)
    monkeypatch.setattr(BlockFile, "_is_cached", lambda *_: cached)


def holds(block, starts, stops):
    pairs = zip(block.starts, starts, stops, strict=True)
    return all(np.array_equal(block.memory[at : at + b - a], STORED[a:b]) for at, a, b in pairs)


@pytest.mark.parametrize("cached", [True, False, None])
@pytest.mark.parametrize(("count", "longest"), [(1, 9), (60, 100), (900, 5000), (8, 200_000)])
def test_any_ranges_in_any_order_up_to_the_last_byte(file, monkeypatch, cached, count, longest):
    pretend(monkeypatch, cached)
    rng, buffers = np.random.default_rng(count), Buffers()
    for _ in range(5):
        lengths = rng.integers(4, longest, count)
        starts = rng.integers(0, len(STORED) - lengths)
        starts[0] = len(STORED) - lengths[0]
        block = file.fetch(starts, starts + lengths, buffers, skip=3)()
        assert holds(block, starts + 3, starts + lengths)
        buffers.give(block.memory)


def test_what_lies_between_distant_readouts_is_not_read(file):
    starts = np.array([100, 2_900_000])
    assert len(file.fetch(starts, starts + 5000, Buffers(), 0)().memory) < 30_000


def test_only_what_is_not_cached_is_read_directly(direct_file, monkeypatch):
    used, preadv = [], os.preadv

    def answering(answer):
        def read(descriptor, buffers, offset, flags=0):
            if flags and answer:
                raise OSError(answer, os.strerror(answer))
            used.append(descriptor)
            return preadv(descriptor, buffers, offset)

        return read

    for answer, direct in ((0, False), (errno.EAGAIN, True), (errno.EOPNOTSUPP, False)):
        monkeypatch.setattr(os, "preadv", answering(answer))
        used.clear()
        assert holds(direct_file.fetch(*WHOLE, Buffers(), 0)(), *WHOLE)
        assert (direct_file.direct in used) == direct


def test_a_refused_direct_read_goes_through_the_cache(direct_file, monkeypatch):
    pretend(monkeypatch, False)
    direct, preadv = direct_file.direct, os.preadv

    def read(descriptor, *arguments):
        if descriptor == direct:
            raise OSError(errno.EINVAL, "Invalid argument")
        return preadv(descriptor, *arguments)

    monkeypatch.setattr(os, "preadv", read)
    assert holds(direct_file.fetch(*WHOLE, Buffers(), 0)(), *WHOLE)


@pytest.mark.parametrize("cached", [True, False])
def test_a_file_that_shrinks_is_named(file, monkeypatch, cached):
    pretend(monkeypatch, cached)
    os.truncate(file.path, 1_000_003)
    with pytest.raises(InputError, match=r"scan\.dat.*became shorter"):
        file.fetch(*WHOLE, Buffers(), 0)()


@pytest.mark.parametrize(("write", "name"), [(write_mrd, "scan.h5"), (write_twix, "scan.dat")])
def test_a_scan_read_directly_converts_to_its_known_kspace(tmp_path, monkeypatch, write, name):
    pretend(monkeypatch, False)
    phantom = Phantom(handedness=-1)  # the only handedness that twix has
    assert error(converted(write(tmp_path / name, phantom)), phantom) < 1e-4
