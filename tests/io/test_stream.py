"""MRD streams, written by the ismrmrd package's serializer."""

from dataclasses import replace

import numpy as np
import pytest
from support.raw_files import converted, described, ismrmrd, write_stream
from support.raw_scans import Line, Phantom, complex_noise, error

from msdwi.errors import InputError
from msdwi.io.raw.mrd.stream import MrdStream
from msdwi.pipeline import describe

PHANTOM = Phantom()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"  # the converter keeps this suffix


def test_readouts_among_every_other_kind_of_message(path):
    others = [
        ismrmrd.Waveform.from_array(np.ones((3, 7), np.uint32)),
        ismrmrd.Image.from_array(np.ones((2, 1, 5, 4), np.complex64), transpose=False),
        np.ones((3, 2), np.int16),
        "a remark",
        ismrmrd.ConfigText("<config/>"),
    ]
    store = converted(write_stream(path, PHANTOM, others=others))
    assert error(store, PHANTOM) < 1e-4
    assert np.allclose(store.scan.affine, PHANTOM.affine, atol=1e-3)
    assert np.allclose(described(path).gradients, PHANTOM.gradients)


def test_a_trajectory_between_a_readouts_header_and_its_samples(path):
    phantom = Phantom(nx=32, ramp=True, ghost=(0, 0))
    kx = -np.angle(phantom.encoders[0][17]) / (2 * np.pi)  # the phase of the column at x = 1
    lines = [replace(line, head={"traj": kx, "trajectory_dimensions": 1}) for line in phantom.lines()]
    write_stream(path, phantom, lines, edit=lambda xml: xml.replace("rampUpTime", "other"))
    assert error(converted(path), phantom) < 0.0043


def test_measurements_joined_in_one_file(path):
    first, rng = Phantom(nx=16), np.random.default_rng(0)
    noise = [Line(3 * complex_noise((4, 48), rng), "noise") for _ in range(200)]
    store = converted(write_stream(path, PHANTOM, earlier=[(first, None), (PHANTOM, noise)]))
    assert error(store, PHANTOM) < 0.013
    assert store.noise_std == pytest.approx(3, rel=0.05)
    assert error(converted(path, twix_measurement=1), first) < 1e-4


@pytest.mark.parametrize("earlier", [[], [(Phantom(volumes=10, nx=16), None)]])
def test_a_long_stream_is_described_from_its_start_unless_another_follows(path, monkeypatch, earlier):
    limits, index = [], MrdStream.index
    monkeypatch.setattr(describe, "HEAD_READOUTS", 200)
    monkeypatch.setattr(MrdStream, "index", lambda self, limit=None: limits.append(limit) or index(self, limit))
    scan = described(write_stream(path, Phantom(volumes=8), earlier=earlier)).scan
    assert (scan.shape[0], scan.volumes) == (24, 8)
    assert (None in limits) == bool(earlier)


def test_a_stream_needs_no_closing_message_but_no_unknown_one(path):
    content = write_stream(path, PHANTOM).read_bytes()
    path.write_bytes(content[:-2])
    assert described(path).scan.volumes == 3
    path.write_bytes(content[:-2] + b"\x77\x77")
    with pytest.raises(InputError, match=f"damaged at byte {len(content) - 2}"):
        described(path)
