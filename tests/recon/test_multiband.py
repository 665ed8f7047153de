"""Slices that were excited together, through the Python interface."""

from dataclasses import dataclass

import numpy as np
import pytest
from support.shots import Head, X, Y

import msdwi
from msdwi.calibration.caipi import find_caipi
from msdwi.data.acquisition import ky_of, patterns_of
from msdwi.data.calibration import Sensitivities


@dataclass
class Group:
    bands: int = 2
    shift: int = 2
    shots: int = 2

    def __post_init__(self):
        heights = np.linspace(-0.2, 0.2, self.bands)
        self.heads = [Head(self.shots, 16, 3, height=height, seed=band) for band, height in enumerate(heights)]
        self.sampling = self.heads[0].sampling
        self.maps = [msdwi.estimate_maps(head.kspace()[0], self.sampling) for head in self.heads]

    def kspace(self):
        echo = (self.sampling * (self.sampling.cumsum(1) - 1)).sum(0)
        step = np.exp(2j * np.pi * echo / self.shift)[:, None] if self.shift else 1
        return self.heads[0].with_noise(sum(head.signal() * step**band for band, head in enumerate(self.heads)))

    def reconstruct(self, method="irls-cs", **options):
        return msdwi.reconstruct(self.kspace(), self.sampling, self.maps, method, noise=1 / 30, **options)

    def worst_error(self, result):
        return max(head.error(result.magnitude[1:, band]) for band, head in enumerate(self.heads))


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "shift"), [(2, 2), (2, 3), (2, -3), (2, 0), (3, 3), (3, -3)])
def test_the_caipi_shift_and_its_sign_are_found_and_the_slices_come_apart(bands, shift):
    group = Group(bands, shift)
    result = group.reconstruct()
    assert result.caipi_shift == shift
    assert result.shots.shape == (3, 2, bands, 64, 64)
    assert group.worst_error(result) < {2: 0.044, 3: 0.06}[bands]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "limit"), [("sense", 0.085), ("muse", 0.048), ("irls", 0.045)])
def test_other_methods(method, limit):
    group = Group()
    assert group.worst_error(group.reconstruct(method, caipi_shift=2)) < limit


@pytest.mark.slow
@pytest.mark.parametrize("method", ["llr", "sr"])
def test_the_other_priors_part_the_slices_as_irls_does(method):
    group = Group()
    ours, standard = (group.worst_error(group.reconstruct(name, caipi_shift=2)) for name in (method, "irls"))
    assert ours < 1.05 * standard


def test_a_method_that_cannot_is_refused_by_name():
    with pytest.raises(msdwi.InputError, match="svs-cs cannot reconstruct a multiband scan"):
        Group().reconstruct("svs-cs")


@pytest.mark.slow
def test_a_wrong_stated_shift_gives_a_warning():
    assert "CAIPI shift is in doubt" in Group(shift=3).reconstruct(caipi_shift=2).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("shots", [2, 4])
def test_a_marker_leaks_under_a_thousandth_into_the_other_slice(shots):
    group = Group(shots=shots)
    before = group.reconstruct(caipi_shift=2).magnitude[1:]
    marker = np.hypot(Y - 0.12, X + 0.1) < 0.06
    group.heads[0].images[1:] *= 1 + marker
    change = group.reconstruct(caipi_shift=2).magnitude[1:] - before
    assert change[:, 0, marker].mean() == pytest.approx(group.heads[0].image[marker].mean(), rel=0.01)
    for rows in range(0, 64, 32 // shots):  # wherever the marker can alias to
        leaked = change[:, 1, np.roll(marker, rows, axis=0)].mean()
        assert abs(leaked) < 0.001 * change[:, 0, marker].mean()


@pytest.mark.slow
def test_the_slices_may_differ_in_their_ghost_phase():
    group = Group()
    floor = group.worst_error(group.reconstruct())
    group.heads[0].polarity_rad = 0.3 + X
    group.heads[1].polarity_rad = -0.3 - 0.5 * X
    assert group.worst_error(group.reconstruct()) < 1.05 * floor


def test_a_shot_that_lost_signal_is_weighted_in_every_slice():
    group = Group()
    for head in group.heads:
        head.images[2, 1] *= 0.4
    result = group.reconstruct()
    assert result.spoilt_shots == ((2, 1, "lost_signal"),)
    assert result.magnitude[2].sum((1, 2)) == pytest.approx(result.magnitude[1].sum((1, 2)), rel=0.03)


@pytest.mark.slow
def test_the_search_allows_for_a_ghost_fit_that_is_half_a_turn_out():
    group = Group(3, 3)
    patterns = patterns_of(group.sampling)
    signs = np.concatenate([(-1.0) ** np.arange(len(pattern.ky)) for pattern in patterns])
    lines = group.kspace()[0][:, ky_of(patterns)].swapaxes(0, 1) * signs[:, None, None]
    search = find_caipi([Sensitivities(np.array(maps)) for maps in group.maps], lines, patterns, 64, half_turn=True)
    assert search.caipi.shift == 3
    assert search.misfit < 0.058
