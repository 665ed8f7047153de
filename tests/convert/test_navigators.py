"""The phase between even and odd navigator echoes."""

import numpy as np
import pytest
from support.raw_files import converted, write_mrd
from support.raw_scans import Phantom

from msdwi.convert.epi.lines import navigator_product

PHASE = np.linspace(-1, 1, 5)


def product(*excitations, drift=0.0):
    """Each excitation is a string of polarities, and has its own phase. `drift` is added from echo to echo."""
    odd = np.array([sign == "-" for echoes in excitations for sign in echoes], bool)
    owners = np.arange(len(excitations)).repeat([len(echoes) for echoes in excitations])
    phases = (2.0 * owners + drift * np.arange(len(odd)))[:, None] + odd[:, None] * PHASE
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
def test_phases_between_the_shots_do_not_draw_a_navigator_fit_off(tmp_path, sign, step_rad):
    """A half turn between the polarities would partly undo such a rise, and shift the image."""
    phantom = Phantom(nx=32, ny=48, coils=12, shots=4, volumes=1, slices=1, noise=1.0)
    lines = phantom.lines()
    for line in lines:
        line.data = line.data * np.exp(1j * sign * step_rad * line.shot)
    removed = converted(write_mrd(tmp_path / "scan.h5", phantom, lines)).ghost_correction
    assert (*removed["OffsetRad"], *removed["EchoShiftSamples"]) == pytest.approx(phantom.ghost, abs=0.005)
