"""The search for each image's ghost, against residuals whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest

import msdwi
from msdwi.pipeline.slices import SliceGroup
from msdwi.recon.ghost import fit_ghosts
from msdwi.settings.config import ReconstructSettings
from msdwi.simulate.encoding import EDDY_GHOST
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import simulate_kspace, write_scan

GRADIENTS = SimulatedProtocol(directions=30).gradients
LAW = np.array([[0.3, 0.5], [-0.2, 0.9], [0.1, -0.4]])
SHARE = 0.04
METRIC = np.diag([1, 0.03])  # of a head that fills 60% of the field of view


def size(ghost_rad):
    return np.sqrt(np.einsum("ni,ij,nj->n", ghost_rad, METRIC, ghost_rad))


def fitted(true_rad, error_rad, gradients, seed=0):
    """The residual has the noise that leaves `error_rad` in one image's own fit, and saturates."""
    seen_rad = true_rad + error_rad * np.random.default_rng(seed).normal(size=true_rad.shape) / np.diag(METRIC) ** 0.5

    def show(images, tried_rad):
        left = seen_rad[images] - tried_rad
        shown = SHARE * left / np.hypot(1, size(left) / max(0.1, 5 * error_rad))[:, None]
        return shown, np.tile(METRIC / (SHARE * error_rad**2), (len(images), 1, 1))

    return fit_ghosts(show, gradients, 4)


def test_in_weak_signal_the_images_find_together_what_none_shows_alone():
    true_rad = GRADIENTS @ LAW
    alone, pooled = (size(fitted(true_rad, 0.12, given) - true_rad).mean() for given in (0 * GRADIENTS, GRADIENTS))
    assert alone > 0.7 * size(true_rad).mean()
    assert pooled < 0.4 * alone


def test_a_flipped_and_scaled_table_pools_alike():
    found, flipped = (fitted(GRADIENTS @ LAW, 0.12, given) for given in (GRADIENTS, GRADIENTS[:, ::-1] * [2, -2, 2]))
    np.testing.assert_allclose(flipped, found, atol=1e-9)


def test_an_image_that_clearly_departs_from_the_law_keeps_its_own():
    true_rad = GRADIENTS @ LAW
    true_rad[7] += [0.8, 0]
    assert size(fitted(true_rad, 0.003, GRADIENTS) - true_rad).max() < 0.04


def test_a_ghost_that_shows_as_a_negligible_one_is_followed_up():
    def show(images, tried_rad):
        left = [0.2, 0] - tried_rad
        return SHARE * left / np.hypot(1, size(left) / 0.02)[:, None], 1e7 * METRIC[None]

    np.testing.assert_allclose(fit_ghosts(show, np.zeros((1, 3)), 4), [[0.2, 0]], atol=0.02)


def test_noise_is_seldom_taken_for_a_ghost():
    assert np.mean([fitted(0 * GRADIENTS @ LAW, 0.12, GRADIENTS, seed).any(1) for seed in range(100)]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("shots", [2, 3, 4, 6])
def test_large_ghosts_are_removed_from_every_image(shots):
    clean = SimulatedProtocol(matrix=(72, 72), slices=1, directions=7, ghost=0, shots=shots, coils=24)
    errors = []
    for protocol in (clean, replace(clean, eddy_ghost_rad=0.5)):
        kspace, truth = simulate_kspace(protocol, 0)
        maps = msdwi.estimate_maps(kspace[0, 0, 0], protocol.sampling)
        found = msdwi.reconstruct(kspace[0, 0], protocol.sampling, maps, noise=truth.noise_std).magnitude
        errors.append(np.linalg.norm((found - truth.acquired[:, :, 0].T)[:, truth.mask[:, :, 0].T], axis=1))
    assert (errors[1] < 1.1 * errors[0]).all()


@pytest.mark.slow
def test_a_scans_table_reaches_the_fit(tmp_path):
    """The ghosts are too small for this signal to show in one image."""
    weak = SimulatedProtocol(matrix=(48, 48), slices=1, directions=40, shots=2, coils=8, snr=4, eddy_ghost_rad=0.06)
    write_scan(weak, tmp_path / "scan.h5", 0)
    with msdwi.open_scan(tmp_path / "scan.h5") as scan:
        calibration = msdwi.calibrate(scan)
        group = SliceGroup(scan._converter, calibration, 0, scan._description.amplitudes)
        pooled = group.volumes(range(41), ReconstructSettings()).ghost_rad
        alone = SliceGroup(scan._converter, calibration, 0).volumes(range(41), ReconstructSettings()).ghost_rad
        whole = msdwi.reconstruct_scan(scan, calibration)
    true_rad = abs(weak.eddy_ghost_rad * weak.gradients @ EDDY_GHOST.T) @ [1, 1 / 4]
    assert abs(pooled - true_rad).mean() < 0.6 * abs(alone - true_rad).mean()
    assert whole.sidecar["GhostCorrection"]["LargestOfOneImageRad"] == pytest.approx(pooled.max(), abs=1e-3)
