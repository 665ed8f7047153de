"""The moves of the single-image model, against the formula."""

import numpy as np
import pytest
from scipy import ndimage

from msdwi.recon.poses import Moves, Plane

POSES = np.array([[0.0, 0.0, 0.0], [3.0, -2.0, 0.1], [-1.0, 0.5, -0.05]])


@pytest.fixture(params=[(48, 40), (45, 37)], ids=str)
def plane(request):
    return Plane(request.param, np.array([1.5, 2.0]))


def blobs(y_mm, x_mm):
    return np.exp(-((y_mm - 8) ** 2 + (x_mm + 5) ** 2) / 40) + np.exp(-((y_mm + 6) ** 2) / 60 - (x_mm - 9) ** 2 / 30)


def test_a_move_turns_from_x_towards_y_and_then_shifts(plane):
    found = Moves(plane, POSES).forward(blobs(plane.y_mm, plane.x_mm)[None])
    for image, (shift_y, shift_x, turn) in zip(found[:, 0], POSES, strict=True):
        before = (plane.x_mm - shift_x + 1j * (plane.y_mm - shift_y)) * np.exp(-1j * turn)
        np.testing.assert_allclose(image, blobs(before.imag, before.real), atol=1e-4)


def test_the_adjoint_of_the_moves(plane):
    rng = np.random.default_rng(0)
    image, shots = rng.normal(size=(2, *plane.shape)), rng.normal(size=(3, 2, *plane.shape))
    moves = Moves(plane, POSES)
    assert np.vdot(moves.forward(image), shots) == pytest.approx(np.vdot(image, moves.adjoint(shots)), rel=1e-5)


def test_the_changes_are_the_derivatives_by_the_pose(plane):
    image = ndimage.gaussian_filter(blobs(plane.y_mm, plane.x_mm), 0.5)[None]
    changes = plane.changes(Moves(plane, POSES).forward(image), POSES)
    for change, step in zip(changes, 1e-2 * np.eye(3), strict=True):
        difference = (Moves(plane, POSES + step).forward(image) - Moves(plane, POSES - step).forward(image)) / 2e-2
        np.testing.assert_allclose(change, difference, atol=2e-3 * abs(change).max())
