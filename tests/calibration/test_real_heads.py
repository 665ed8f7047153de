"""Calibration from b=0 data that have ghosts or fold over, judged by the weighted images that follow."""

import numpy as np
import pytest
from scipy import ndimage
from support.shots import SIZE, Head, X, Y, motion_phases
from support.slices import dft, error, random_complex, spectrum

import msdwi
from msdwi.calibration.sources import SliceCalibration, Unweighted, calibrate_slice, with_image_phases
from msdwi.data.acquisition import ky_of, patterns_of
from msdwi.data.calibration import Sensitivities

BREATHING = np.exp(0.5j * np.array([0.5 + X, -1.3 + 2 * Y, 1.3 - 3 * X * Y, -0.5 - X - Y]))
TWO_DIMENSIONAL = 1.5 * Y + 3 * X**2


def weighted_error(head):
    kspace = head.kspace()
    maps = msdwi.estimate_maps(kspace[0], head.sampling)
    assert maps.shape == kspace.shape[1:]
    return head.error(msdwi.reconstruct(kspace, head.sampling, maps, noise=head.noise).magnitude[1:])


def unweighted(head, name):
    patterns = patterns_of(head.sampling)
    return Unweighted(name, head.kspace()[0][:, ky_of(patterns)].swapaxes(0, 1), patterns)


def torn():
    """A head that moved between its b=0 shots, which no phase explains."""
    head = Head()
    head.images[0, 1::2] = np.roll(head.images[0, 1::2], 5, axis=-1)
    return head


@pytest.fixture(scope="module")
def floor():
    return weighted_error(Head())


def test_phases_between_the_b0_shots_are_measured_and_removed(floor):
    head = Head()
    head.images[0] *= BREATHING
    spread_rad = np.sqrt(np.average(np.angle(BREATHING).var(0), weights=head.image**2))
    assert calibrate_slice([unweighted(head, "b=0")], SIZE).shot_rad == pytest.approx(spread_rad, rel=0.1)
    assert weighted_error(head) < 1.15 * floor


@pytest.mark.parametrize("polarity_rad", [TWO_DIMENSIONAL, 0.8 + 4 * X], ids=["2-D", "linear"])
def test_a_phase_between_the_polarities_enters_the_operator(polarity_rad, floor):
    head = Head(polarity_rad=polarity_rad)
    assert weighted_error(head) < 1.15 * floor


def test_shots_that_begin_with_the_other_polarity_are_found(floor):
    head = Head(polarity_rad=0.8 + 4 * X)
    first_rows = np.flatnonzero(head.sampling.any(0))[:2]
    kspace = head.kspace()
    head.sampling[:, first_rows] = False  # partial Fourier cuts two shots an echo shorter
    maps = msdwi.estimate_maps(kspace[0], head.sampling)
    assert head.error(msdwi.reconstruct(kspace, head.sampling, maps, noise=head.noise).magnitude[1:]) < 1.2 * floor


def test_a_head_that_folds_over_is_unfolded():
    head = Head(rows=44)
    assert weighted_error(head) < 0.11  # exact maps leave 0.055: these very smooth coils are hard to follow


def test_the_effects_together(floor):
    head = Head(polarity_rad=TWO_DIMENSIONAL)
    head.images[0] *= BREATHING
    head.images[2, 1] *= 0.4
    assert weighted_error(head) < 1.3 * floor


def test_the_best_b0_image_is_taken():
    found = calibrate_slice([unweighted(torn(), "moved"), unweighted(Head(), "still")], SIZE)
    assert found.source == "still"


@pytest.mark.parametrize(("head", "source"), [(torn(), "reference"), (Head(), "b=0")], ids=["moved", "still"])
def test_a_reference_scan_is_taken_only_if_it_is_better(head, source):
    reference = spectrum(head.maps * np.sqrt(head.image)) + random_complex(np.random.default_rng(0), 12, 64, 64) / 100
    reference[:, abs(Y[:, 0]) > 12 / SIZE] = 0
    assert calibrate_slice([unweighted(head, "b=0")], SIZE, reference.astype(np.complex64)).source == source


@pytest.mark.parametrize("seed", range(4))
def test_wild_b0_shots_do_not_corrupt_a_references_maps(seed):
    head = Head(volumes=1)
    ripples = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(4, SIZE, SIZE)), (0, 7, 7))
    head.images[0] *= motion_phases(np.random.default_rng(seed), 4) * np.exp(0.25j * ripples / ripples.std())
    given = SliceCalibration(Sensitivities(head.maps.astype(np.complex64)), "reference")
    (found,) = with_image_phases([given], unweighted(head, "b=0"), SIZE)
    assert found.polarity_rad < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_b0_shots_with_any_phases_give_a_right_image_or_a_warning(seed, floor):
    head = Head()
    head.images[0] *= motion_phases(np.random.default_rng(seed), 4)
    warnings = msdwi.estimate_maps(head.kspace()[0], head.sampling).warnings
    assert any("b=0" in warning for warning in warnings) or weighted_error(head) < 1.3 * floor


def test_maps_from_a_head_that_moved_give_a_warning_on_every_image():
    head = torn()
    kspace = head.kspace()
    result = msdwi.reconstruct(kspace, head.sampling, msdwi.estimate_maps(kspace[0], head.sampling))
    assert "motion between the b=0 shots" in result.warnings[0]
    assert result.doubtful.all()


def test_one_coils_maps_reach_the_corners():
    image = 1 + 0.5 * np.cos(9 * X) * np.sin(7 * Y)
    maps = msdwi.estimate_maps(spectrum(image)[None], np.ones((1, SIZE), bool))
    np.testing.assert_allclose(abs(maps), 1, atol=1e-4)


def test_the_effects_together_on_a_measured_head(shared_data):
    """Its 16 coil images are cropped in k-space to 64 × 64, and stand for the maps times the image."""
    measured = np.load(shared_data / "coils/brain_16ch.npy")[:, 16:80, 16:80]
    coil_images = dft(SIZE).conj() @ measured @ dft(SIZE).conj()
    truth = np.linalg.norm(coil_images, axis=0)
    errors = []
    for corrupted in (False, True):
        head = Head(coils=16, polarity_rad=TWO_DIMENSIONAL * corrupted)
        head.maps = coil_images / truth
        head.images[0] = truth / np.quantile(truth, 0.7)
        head.images[1:] = [motion_phases(np.random.default_rng(n), 4) * head.images[0] for n in range(3)]
        head.images[0] *= 3 * BREATHING**corrupted
        head.images[2, 1] *= 0.4**corrupted
        kspace = head.kspace()
        result = msdwi.reconstruct(kspace, head.sampling, msdwi.estimate_maps(kspace[0], head.sampling))
        inside = truth > 0.15 * truth.max()
        errors.append(np.mean([error(image, abs(head.images[1, 0]), inside) for image in result.magnitude[1:]]))
    assert errors[0] < 0.08
    assert errors[1] < 1.25 * errors[0]


@pytest.mark.parametrize("shot_rad", [(0, 0, 0, 0), (0, 0.7, -0.5, 0.3)], ids=str)
def test_a_measured_four_shot_phantom_has_no_ghosts(shared_data, shot_rad):
    kspace = np.load(shared_data / "ge/four_shot.npy") * np.tile(np.exp(1j * np.array(shot_rad)), 16)[:, None]
    sampling = np.arange(64) % 4 == np.arange(4)[:, None]
    result = msdwi.reconstruct(kspace[None], sampling, msdwi.estimate_maps(kspace, sampling))
    cartesian = np.linalg.norm(dft(64).conj() @ np.load(shared_data / "ge/cartesian.npy") @ dft(64).conj(), axis=0)
    phantom = cartesian > 0.3 * cartesian.max()
    image = result.magnitude[0] * cartesian[phantom].mean() / result.magnitude[0, phantom].mean()
    assert error(image, cartesian, ndimage.binary_erosion(phantom, iterations=3)) < 0.03
    assert (result.spoilt_shots, result.warnings) == ((), ())
