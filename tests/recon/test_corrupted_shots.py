"""Shots that lost signal, moved or have a spike; weak signal; and the warnings on images that are wrong."""

import numpy as np
import pytest
from scipy import ndimage
from support.shots import Head, X, Y, anatomy

import msdwi
from msdwi.recon import dispatch


def reconstruct(head, kspace=None, method="irls-cs"):
    kspace = head.kspace() if kspace is None else kspace
    maps = msdwi.estimate_maps(kspace[0], head.sampling)
    return msdwi.reconstruct(kspace, head.sampling, maps, method, noise=head.noise)


@pytest.fixture(scope="module")
def clean():
    """Volume 2 with nothing wrong."""
    return reconstruct(Head()).magnitude[2]


def with_spike(head, height):
    kspace = head.kspace()
    row = np.flatnonzero(head.sampling[1])[9]
    kspace[2, :, row, 41] += height * head.noise * np.exp(2j * np.arange(head.coils) ** 2)
    return kspace


@pytest.mark.parametrize("changes", [{}, {"snr": 300}, {"shots": 2}, {"coils": 6, "shots": 3}], ids=str)
def test_a_clean_scan_is_solved_once_and_gets_no_warning(changes, monkeypatch):
    solved = []
    solve = dispatch.Solver.solve
    monkeypatch.setattr(dispatch.Solver, "solve", lambda self, images: solved.extend(images) or solve(self, images))
    result = reconstruct(Head(**changes))
    assert solved == [0, 1, 2, 3]
    assert result.warnings == ()
    assert result.spoilt_shots == ()
    assert not result.doubtful.any()


@pytest.mark.slow
@pytest.mark.parametrize(("snr", "coils"), [(5, 16), (10, 12)])
def test_a_still_head_loses_no_shot_in_weak_signal(snr, coils):
    heads = [Head(snr=snr, coils=coils, seed=seed) for seed in range(8)]
    results = list(map(reconstruct, heads))
    assert [one.spoilt_shots for one in results] == [()] * 8
    errors = np.array([list(map(head.error, one.magnitude[1:])) for head, one in zip(heads, results, strict=True)])
    is_flagged = np.array([one.doubtful[1:] for one in results])
    assert (errors[is_flagged] > 1.25 * np.median(errors)).all()


@pytest.mark.parametrize("gain", [0.25, 1 - 0.9 * np.exp(-(X**2 + Y**2) / 0.03)], ids=["everywhere", "in the middle"])
def test_a_shot_that_lost_signal_does_not_darken_the_image(gain, clean):
    head = Head()
    head.images[2, 1] *= gain
    result = reconstruct(head)
    middle = np.hypot(X, Y) < 0.15
    assert result.spoilt_shots == ((2, 1, "lost_signal"),)
    assert result.magnitude[2, middle].mean() == pytest.approx(clean[middle].mean(), rel=0.03)
    assert head.error(result.magnitude[2]) < 1.17 * head.error(clean)


def test_other_methods_weight_their_shots_too():
    head = Head(shots=2)
    head.images[2, 1] *= 0.4
    result = reconstruct(head, method="sense")
    assert result.spoilt_shots == ((2, 1, "lost_signal"),)
    inside = head.image > 0.2
    assert result.magnitude[2, inside].sum() == pytest.approx(result.magnitude[1, inside].sum(), rel=0.03)


def moved(images, poses):
    """Each shot's magnitude at its pose (y, x, degrees), by SciPy's splines."""
    sizes = [
        ndimage.shift(ndimage.rotate(abs(one), turn, reshape=False, order=5), shift, order=5)
        for one, (*shift, turn) in zip(images, poses, strict=True)
    ]
    return np.array(sizes) * np.exp(1j * np.angle(images))


@pytest.mark.parametrize("shots", [2, 3, 4, 6])
def test_a_restless_head_is_reconstructed_at_its_mean_pose_from_every_shot(shots):
    head = Head(shots=shots, coils=16, volumes=2)
    still = head.error(reconstruct(head).magnitude[1])
    poses = np.random.default_rng(shots).normal(0, [0.7, 0.7, 1.5], (shots, 3))
    head.images[1] = moved(head.images[1], poses - poses.mean(0))
    result = reconstruct(head)
    assert abs(result.shots[1]).max() < 1.5 * result.magnitude[1].max()
    assert (result.spoilt_shots, result.doubtful[1]) == ((), False)
    assert head.error(result.magnitude[1]) < 1.15 * still


def test_one_twitch_does_not_move_the_image(clean):
    head = Head()
    head.images[2] = moved(head.images[2], np.outer([0, 0, 0, 1], [1.2, -0.8, 2]))
    result = reconstruct(head)
    assert result.spoilt_shots == ()
    assert head.error(result.magnitude[2]) < 1.15 * head.error(clean)


def through_the_slice(head, shot):
    head.images[2, shot] *= anatomy(7) / (head.image + 1e-9)


def test_a_shot_that_no_pose_explains_is_left_out(clean):
    head = Head()
    through_the_slice(head, 3)
    result = reconstruct(head)
    assert result.spoilt_shots == ((2, 3, "moved"),)
    assert not result.shots[2, 3].any()
    assert head.error(result.magnitude[2]) < 1.4 * head.error(clean)


def test_of_two_shots_that_one_cannot_be_told_so_there_is_a_warning():
    head = Head(shots=2)
    through_the_slice(head, 1)
    result = reconstruct(head)
    assert result.doubtful.tolist() == [False, False, True, False]
    assert "the head moved between shots" in result.warnings[0]


@pytest.mark.parametrize("changes", [{"shots": 1}, {"shots": 2}, {}, {"snr": 8}], ids=str)
def test_a_ghost_that_only_one_image_has_is_removed(changes):
    head = Head(**changes)
    kspace = head.kspace()
    without = head.error(reconstruct(head).magnitude[2])
    kspace[2] = Head(**changes, polarity_rad=0.4 - 2 * X).kspace()[2]
    assert head.error(reconstruct(head, kspace).magnitude[2]) < 1.1 * without


def test_a_spike_in_the_centre_of_the_unweighted_image_does_not_reach_the_maps(clean):
    head = Head()
    kspace = head.kspace()
    kspace[0, :, 35, 38] += 0.5 * abs(kspace[0]).mean(0).max() * np.exp(2j * np.arange(head.coils) ** 2)
    result = reconstruct(head, kspace)
    assert [fault for *_, fault in result.spoilt_shots] == ["spike"]
    assert head.error(result.magnitude[2]) < 1.05 * head.error(clean)


@pytest.mark.parametrize("height", [100, 10000])
def test_a_spike_is_repaired(height, clean):
    head = Head()
    result = reconstruct(head, with_spike(head, height))
    assert result.spoilt_shots == ((2, 1, "spike"),)
    assert head.error(result.magnitude[2]) < 1.03 * head.error(clean)


@pytest.mark.parametrize(("snr", "noise_floor"), [(3, 0.045), (6, 0.015)])
def test_weak_signal_is_not_darkened(snr, noise_floor):
    head = Head(shots=2, snr=snr)
    inside = ndimage.binary_erosion(head.image > 0.5, iterations=2)
    assert 0.99 < reconstruct(head).magnitude[1:, inside].mean() / head.image[inside].mean() < 1 + noise_floor


def test_a_middle_that_the_coils_cannot_unfold_at_that_snr_is_not_left_dark_in_silence():
    head = Head(snr=3)
    result = reconstruct(head)
    brightness = result.magnitude[1:, head.image > 0.5].mean(1) / head.image[head.image > 0.5].mean()
    assert brightness.min() > 0.8
    assert result.doubtful[1:][brightness < 0.9].all()


def test_wrong_maps_give_a_warning():
    head = Head()
    result = msdwi.reconstruct(head.kspace(), head.sampling, np.roll(head.maps, 9, axis=1), noise=head.noise)
    wrong = np.array([head.error(image) > 0.15 for image in result.magnitude[1:]])
    assert wrong.any()
    assert result.doubtful[1:][wrong].all()
    assert any("coil maps" in warning for warning in result.warnings)


def test_too_many_shots_for_the_coils_give_a_warning(caplog):
    result = reconstruct(Head(shots=6, coils=6))
    assert "undersampled 6 times, with 6 coils" in result.warnings[0]
    assert result.warnings[0] in caplog.text


def test_an_unconverged_image_and_a_high_residual_give_warnings():
    head = Head()
    kspace = head.kspace()
    result = msdwi.reconstruct(kspace, head.sampling, head.maps, noise=head.noise / 3, iterations=2, cg_iterations=1)
    assert any("did not converge" in warning for warning in result.warnings)
    assert any("residual is more than 2 times" in warning for warning in result.warnings)


@pytest.mark.slow
def test_one_coils_unweighted_shots_are_merged():
    head = Head(coils=1, volumes=1)
    head.sampling = np.arange(64) % 4 == np.arange(4)[:, None]
    kspace = head.kspace()
    merged = abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace[0, 0]), norm="ortho")))
    assert head.error(reconstruct(head).magnitude[0] / 3) < 1.05 * head.error(merged / 3)


def test_one_coils_weighted_shots_are_doubtful():
    assert reconstruct(Head(coils=1)).doubtful[1:].all()
