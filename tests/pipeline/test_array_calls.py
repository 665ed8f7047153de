"""What `reconstruct` makes of the maps that it is given."""

import copy
import pickle

import numpy as np
import pytest
from support.shots import Head, X, Y
from support.slices import error

import msdwi

HEADS = {"ghost": Head(polarity_rad=0.8 + 4 * X + 1.6 * Y), "fold-over": Head(rows=44)}


@pytest.fixture(scope="module", params=HEADS)
def case(request):
    head = HEADS[request.param]
    kspace = head.kspace()
    maps = msdwi.estimate_maps(kspace[0], head.sampling)
    return head, kspace, maps, msdwi.reconstruct(kspace, head.sampling, maps, noise=head.noise)


def lost(result):
    return any("estimate_maps" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keep",
    [
        copy.deepcopy,
        lambda maps: maps.astype(complex),
        lambda maps: 3 * maps,
        lambda maps: pickle.loads(pickle.dumps(maps)),
    ],
    ids=["copy", "astype", "scaled", "pickle"],
)
def test_copies_keep_the_calibration(case, keep):
    head, kspace, maps, expected = case
    result = msdwi.reconstruct(kspace[1:], head.sampling, keep(maps), noise=head.noise)
    assert error(result.magnitude, expected.magnitude[1:]) < 0.01
    assert not lost(result)


@pytest.mark.slow
def test_the_bare_values_are_completed_from_their_own_volume_or_give_a_warning(case, tmp_path):
    head, kspace, maps, expected = case
    np.save(tmp_path / "maps.npy", maps)
    bare = np.load(tmp_path / "maps.npy")
    result = msdwi.reconstruct(kspace, head.sampling, bare, noise=head.noise)
    assert error(result.magnitude, expected.magnitude) < 0.01
    assert not lost(result)

    result = msdwi.reconstruct(kspace[1:], head.sampling, bare, noise=head.noise)
    assert lost(result)
    assert result.doubtful.all()


def test_maps_that_no_longer_match_their_calibration_give_a_warning(case):
    head, kspace, maps, _ = case
    assert lost(msdwi.reconstruct(kspace[:1, ::-1], head.sampling, maps[::-1], "sense"))


@pytest.mark.parametrize("rows", [1, 4, 6])
def test_a_sampling_with_fewer_rows_keeps_the_calibration(case, rows):
    head, kspace, maps, expected = case
    sampling = head.sampling.copy()
    sampling[:, np.flatnonzero(sampling.any(0))[:rows]] = False
    result = msdwi.reconstruct(kspace[1:], sampling, maps, noise=head.noise)
    assert head.error(result.magnitude) < 1.3 * head.error(expected.magnitude[1:])
    assert not lost(result)


def test_a_sampling_with_more_rows_keeps_the_ghost_and_other_shots_give_a_warning():
    head = HEADS["ghost"]
    kspace = head.kspace()
    fewer = head.sampling.copy()
    fewer[:, np.flatnonzero(fewer.any(0))[:4]] = False
    maps = msdwi.estimate_maps(kspace[0], fewer)
    assert head.error(msdwi.reconstruct(kspace[1:], head.sampling, maps, noise=head.noise).magnitude) < 0.05
    assert lost(msdwi.reconstruct(kspace[:1], head.sampling[:2] | head.sampling[2:], maps, "sense"))


@pytest.mark.parametrize(
    "scale", [1e-25, 40.0, 1e25, 1.5 + np.cos(5 * X + 3 * Y)], ids=["tiny", "40", "huge", "shaded"]
)
def test_maps_that_are_not_normalised_give_the_same_image(scale):
    head = Head(volumes=2)
    kspace = head.kspace()[1:]
    plain, scaled = (msdwi.reconstruct(kspace, head.sampling, maps) for maps in (head.maps, scale * head.maps))
    assert error(scaled.magnitude, plain.magnitude) < 0.01
    assert scaled.warnings == ()
