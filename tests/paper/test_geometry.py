"""Nothing is mirrored or misplaced on its way to the page."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine

from msdwi.io.series import Series
from msdwi.paper.page import FigurePage
from msdwi.paper.resolution import in_plane_of
from msdwi.paper.shown import align_in_plane, transforms_from
from msdwi.paper.zooms import box_of
from msdwi.preprocess.motion.registration import motion_table
from msdwi.preprocess.motion.transforms import Grid, compose
from msdwi.report.views import View
from msdwi.simulate.protocol import SimulatedProtocol

SLAB = SimulatedProtocol(matrix=(40, 48), fov_mm=(40, 48), slices=9, directions=12)
HANDS = [SLAB, replace(SLAB, right_handed=True)]


@pytest.mark.parametrize("protocol", HANDS)
def test_the_motion_table_gives_back_its_transforms(protocol):
    transforms = compose(np.random.default_rng(0).normal(size=(13, 9)) * np.repeat([2, 0.03, 0.01], 3), 1)
    series = Series(np.zeros((*protocol.shape, 13)), protocol.affine, protocol.bvals, protocol.gradients)
    table = motion_table(series, transforms, 1)
    np.testing.assert_allclose(transforms_from(table, protocol.affine), transforms, atol=1e-9)


def test_a_slice_is_moved_by_the_transform_at_its_own_height():
    grid, transform = Grid.of(SLAB.shape, SLAB.affine), np.eye(4)
    transform[0, 3], transform[1, 2] = 2, 0.3  # slice 8 is 10 mm up, so it is seen 2 mm along i and 3 mm along j
    images = np.zeros((40, 48, 1, 1), np.float32)
    images[22, 13] = 1
    aligned = align_in_plane(images, [8], grid, transform[None])
    assert aligned[20, 10, 0, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("protocol", HANDS)
def test_a_zoom_box_holds_exactly_its_voxels(protocol):
    view, plane = View(protocol.affine, protocol.shape, 4), np.zeros(protocol.matrix, bool)
    plane[7:13, 27:33] = True
    left, right, bottom, top = box_of(view, (10, 30, 6))
    within = ((view.centres() > (left, bottom)) & (view.centres() < (right, top))).all(-1)
    np.testing.assert_array_equal(within, view.orient(plane))


@pytest.mark.parametrize("protocol", HANDS)
def test_the_subjects_left_is_drawn_by_the_letter_l(protocol):
    view = View(protocol.affine, protocol.shape, 4)
    world_x = apply_affine(protocol.affine, np.moveaxis(np.indices(protocol.shape), 0, -1))[:, :, 4, 0]
    ax = FigurePage("", ["one"], [1.2], "", False).panel(0, 0, view, world_x, view.extent)
    drawn, letters = ax.images[0].get_array(), {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert (drawn[:, -1] < drawn[:, 0]).all()  # RAS: x falls towards the subject's left
    assert letters["L"] > letters["R"]


@pytest.mark.parametrize("protocol", HANDS)
def test_the_single_shot_scan_is_shown_at_its_own_size_in_the_same_place(protocol):
    other = replace(SLAB, matrix=(40, 40), fov_mm=(80, 80), slices=20, slice_mm=2, tilt_deg=(0, 3, 10))
    positions = apply_affine(other.affine, np.moveaxis(np.indices(other.shape), 0, -1))
    view, mask = View(protocol.affine, protocol.shape, 6), np.zeros(protocol.matrix, bool)
    mask[:10] = True
    series, inside = in_plane_of(view, Series(positions, other.affine, np.zeros(3), np.eye(3)), mask)
    coarse = View(series.affine, inside.shape, 0)
    assert inside.shape == (20, 24, 1)
    assert inside[:5].all()
    assert not inside[5:].any()
    np.testing.assert_allclose(coarse.extent, view.extent)
    places = np.array([view.locate(point) for point in coarse.cut(series.data).reshape(-1, 3)])
    assert abs(places - coarse.centres().reshape(-1, 2)).max() < 1.3  # half a turned voxel
