"""The same scan, however it is stored, gives the same k-space at the same place in the scanner."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support.raw_files import ARRAY_AXES, CONTAINERS, converted, described, write_array, write_mrd, write_twix
from support.raw_scans import Phantom, error, stored_lines

from msdwi.convert.converter import convert
from msdwi.settings.config import ConvertSettings

seeded = settings(derandomize=True, max_examples=30, deadline=None, database=None, phases=[Phase.generate])


@st.composite
def phantoms(draw):
    low, high = draw(st.sampled_from([(0, 0), (5, 0), (0, 5), (3, 3), (6, 2)]))  # partial Fourier, reduced resolution
    ny, extra = draw(st.integers(24, 29)), draw(st.sampled_from([0, 0, 5]))
    volumes = draw(st.integers(1, 3))
    return Phantom(
        nx=draw(st.integers(16, 21)),
        ny=ny,
        extra_rows=extra,
        first_row=low,
        last_row=ny + extra - 1 - high,
        slices=draw(st.integers(1, 3)),
        volumes=volumes,
        b0=draw(st.integers(0, volumes - 1)),
        averages=draw(st.integers(1, 2)),
        shots=draw(st.integers(1, 4)),
        oversampling=draw(st.integers(1, 2)),
        handedness=draw(st.sampled_from([1, -1])),
        order=" ".join(draw(st.permutations(["volume", "average", "slice", "shot"]))),
    )


def check(path, phantom, **options):
    store, description = converted(path, **options), described(path, **options)
    assert error(store, phantom) < 1e-4
    for scan in (store.scan, description.scan):
        assert scan.shape == (phantom.nx, phantom.ny, phantom.slices)
        assert (scan.volumes, scan.averages, scan.coils) == (phantom.volumes, phantom.averages, phantom.coils)
        assert np.array_equal(scan.sampling, phantom.sampling)
        assert np.allclose(scan.affine, phantom.affine, atol=1e-3)
        assert not scan.warnings
    assert np.allclose(description.gradients, phantom.gradients, atol=1e-5)


@pytest.mark.slow
@seeded
@given(
    phantom=phantoms(),
    counter=st.sampled_from(["repetition", "set", "contrast", "phase", "user_0", "user_7"]),
    named=st.booleans(),
    segment=st.sampled_from(["polarity", "shot", "unset"]),
    hidden_oversampling=st.booleans(),
    storage=st.sampled_from([None, {}, {"chunks": (1,)}, {"compression": "gzip"}]),
)
def test_ismrmrd(tmp_path_factory, phantom, **layout):
    check(write_mrd(tmp_path_factory.mktemp("mrd") / "scan.h5", phantom, **layout), phantom)


@pytest.mark.slow
@seeded
@given(phantom=phantoms(), vb=st.booleans())
def test_twix(tmp_path_factory, phantom, vb):
    phantom.handedness, phantom.voxel_mm = -1, (2.0, 2.0, 3.0)  # as Siemens has them
    check(write_twix(tmp_path_factory.mktemp("twix") / "scan.dat", phantom, vb=vb), phantom)


@pytest.mark.slow
@pytest.mark.parametrize("container", CONTAINERS)
@settings(seeded, max_examples=10)
@given(
    phantom=phantoms(),
    order=st.permutations(ARRAY_AXES),
    shot_axis=st.booleans(),
    filled=st.booleans(),
    negated=st.booleans(),
)
def test_array(tmp_path_factory, container, phantom, **layout):
    check(write_array(tmp_path_factory.mktemp("array"), phantom, container, **layout), phantom)


@pytest.mark.parametrize("writer", [write_mrd, write_twix, write_array])
def test_threads_do_not_change_the_kspace(tmp_path, monkeypatch, writer):
    monkeypatch.setattr(
        "msdwi.convert.converter.STRETCH_BYTES", 50e3
    )  # so that there are processes, as for a large scan
    phantom = Phantom(slices=3, volumes=6, handedness=-1, voxel_mm=(2.0, 2.0, 3.0))
    path = writer(tmp_path if writer is write_array else tmp_path / "scan", phantom)
    one, many = (convert(path, tmp_path / f"on-{threads}", ConvertSettings(), threads) for threads in (1, 4))
    assert error(many, phantom) < 1e-4
    for index in range(3):
        assert np.array_equal(stored_lines(one, index), stored_lines(many, index))
