"""The phase between even and odd navigator echoes."""

import numpy as np
import pytest
from support.shots import Head

from msdwi.convert.epi.ghost import Ghost, navigator_product, refinement
from msdwi.data.acquisition import ky_of, odd_of, patterns_of
from msdwi.numerics.fourier import to_image

PHASE = np.linspace(-1, 1, 5)


def product(*excitations, drift=0.0):
    """Each excitation is a string of polarities, and has its own phase. `drift` is added from echo to echo."""
    odd = np.array([sign == "-" for echoes in excitations for sign in echoes], bool)
    owners = np.arange(len(excitations)).repeat([len(echoes) for echoes in excitations])
    phases = (2.0 * owners + drift * np.arange(len(odd)))[:, None] - odd[:, None] * PHASE
    return navigator_product(np.exp(1j * phases)[:, None] * np.array([[0.6], [0.8j]]), odd, owners)


@pytest.mark.parametrize(
    ("excitations", "pairs"),
    [(["+-+"], 2), (["-+-", "+-+"], 4), (["+-"], 1), (["-+", "+-+", "++"], 3), (["+", "-", "+"], 0), (["+--"], 1)],
)
def test_echoes_are_paired_only_within_an_excitation(excitations, pairs):
    assert np.allclose(product(*excitations), pairs * np.exp(1j * PHASE))


def test_three_echoes_cancel_off_resonance():
    assert np.allclose(np.angle(product("+-+", "-+-+", drift=0.4)), PHASE)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("step_rad", [0.5, 0.9])
def test_phases_between_the_shots_do_not_draw_a_navigator_fit_far_off(sign, step_rad):
    """A half turn between the polarities would partly undo such a rise, and shift the image."""
    head = Head(volumes=1)
    head.images[0] *= np.exp(1j * sign * step_rad * np.arange(4))[:, None, None]
    patterns = patterns_of(head.sampling)
    lines = np.fft.ifftshift(to_image(head.kspace()[0][:, ky_of(patterns)], axes=(-1,)), -1).swapaxes(0, 1)
    assert abs(refinement(lines, ky_of(patterns), odd_of(patterns), Ghost()).offset_rad) < 0.5
