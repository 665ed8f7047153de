import numpy as np
import pytest
from support.slices import make_slice

from msdwi.convert.compact import compacted, expanded
from msdwi.convert.converter import convert
from msdwi.convert.store import Store, kspace_bytes
from msdwi.settings.config import ConvertSettings
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan


@pytest.mark.parametrize("nx", [5, 48, 49, 193])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e15])
def test_each_sample_is_within_half_a_step(nx, scale):
    lines = (scale * np.random.default_rng(0).standard_normal((3, 2, 2 * nx))).astype("f4").view("c8")
    lines[1] = 0
    errors = abs((expanded(compacted(lines), nx) - lines).view("f4"))
    largest = abs(lines.view("f4")).max(-1, keepdims=True)
    assert (errors <= 0.501 / 127 * largest).all()
    assert (errors[..., max(nx - 46, 0) : nx + 46] <= 0.51 / 32767 * largest).all()


def test_rounding_is_far_below_the_noise():
    case = make_slice((192, 192))
    rounded = expanded(compacted(case.kspace), 192)
    assert np.std(rounded - case.kspace) < 0.02 * case.noise


def test_a_compact_store_is_read_as_the_exact_one(tmp_path):
    write_scan(SimulatedProtocol(matrix=(192, 32), slices=2, directions=6, coils=4), tmp_path / "scan.h5", 0)
    exact = convert(tmp_path / "scan.h5", tmp_path / "exact", ConvertSettings())
    convert(tmp_path / "scan.h5", tmp_path / "compact", ConvertSettings(), compact=True)
    compact = Store.open(tmp_path / "compact")
    images = exact.scan.acquired.images[5:1:-2]
    np.testing.assert_array_equal(compact.lines(1, images).image(1), compact.echoes(1)[images[1].lines])
    assert np.std(compact.echoes(1) - exact.echoes(1)) < 0.05 * exact.noise_std
    sizes = [sum(path.stat().st_size for path in store.folder.glob("kspace-*")) for store in (compact, exact)]
    assert sizes[0] < min(sizes[1] / 3, kspace_bytes(exact.scan, ConvertSettings(), compact=True))
