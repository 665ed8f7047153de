"""What reaches the screen is judged from rendered pixels, for every order and sign of the voxel axes."""

from itertools import permutations, product

import numpy as np
import pytest
from dipy.core.sphere import unit_icosahedron
from dipy.reconst.shm import sf_to_sh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from msdwi.report.glyphs import direction_lines, odf_glyphs
from msdwi.report.views import View, scale_bar, window

SHAPE = (9, 12, 7)
TILT = Rotation.from_euler("xyz", [9, -6, 12], degrees=True).as_matrix()
LAYOUTS = list(product(permutations(range(3)), product([1, -1], repeat=3)))
TOWARDS = dict(zip("RASLPI", np.r_[np.eye(3), -np.eye(3)], strict=True))


def affine_of(order, signs):
    affine = np.eye(4)
    affine[:3, :3] = TILT @ np.eye(3)[:, order] * signs * [2.0, 1.5, 3.0]
    affine[:3, 3] = 11, -7, 5
    return affine


def canvas():
    figure = Figure((1.5, 1.5), dpi=100, facecolor="black")
    return figure.add_axes((0, 0, 1, 1))


def pixels(ax):
    """RGB, with row 0 at the top."""
    drawn = FigureCanvasAgg(ax.figure)
    drawn.draw()
    return np.asarray(drawn.buffer_rgba())[..., :3].astype(float)


@pytest.mark.parametrize(("order", "signs"), LAYOUTS)
def test_each_letter_is_on_the_side_that_it_names(order, signs):
    affine = affine_of(order, signs)
    world = np.moveaxis(np.indices(SHAPE), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    for axis in range(3):
        view = View(affine, SHAPE, 3, axis)
        assert view.letters == {0: "APIS", 1: "RLIS", 2: "RLPA"}[order[axis]]
        seen = view.cut(world)
        rightward, upward = seen[0, 1] - seen[0, 0], seen[1, 0] - seen[0, 0]
        assert rightward @ TOWARDS[view.letters[1]] > 0.9 * view.pixel_mm[0]
        assert upward @ TOWARDS[view.letters[3]] > 0.9 * view.pixel_mm[1]
        assert view.screen_axes[:2] * view.pixel_mm[:, None] == pytest.approx(np.array([rightward, upward]))
        assert view.locate(seen[2, 4]) == pytest.approx(view.centres()[2, 4])


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (1, -1, 1)])
def test_the_left_front_is_drawn_by_the_letters_l_and_a(signs):
    affine, ax = affine_of((0, 1, 2), signs), canvas()
    world = (np.moveaxis(np.indices(SHAPE), 0, -1) - [4, 5.5, 3]) @ affine[:3, :3].T
    view = View(affine, SHAPE, 3)
    view.show(ax, view.cut((world[..., 0] < -3) & (world[..., 1] > 3)))
    row, column = np.argwhere(pixels(ax)[..., 0] > 128).mean(0)
    assert column > 100
    assert row < 50
    view.mark(ax)
    places = {text.get_text(): text.get_position() for text in ax.texts}
    assert places["L"][0] > 0.9 > 0.1 > places["R"][0]
    assert places["A"][1] > 0.9 > 0.1 > places["P"][1]


@pytest.mark.parametrize("draw", ["line", "glyph"])
@pytest.mark.parametrize(("order", "signs"), LAYOUTS[::5])
def test_a_fibre_is_drawn_along_its_own_course(draw, order, signs):
    """The fibre joins two voxels of the slice, so it must point from one's pixel to the other's."""
    affine, ax = affine_of(order, signs), canvas()
    view, fibre = View(affine, SHAPE, 3), affine[:3, :3] @ [1, 2, 0]
    fibre /= np.linalg.norm(fibre)
    marks = np.zeros(SHAPE)
    marks[4, 5, 3], marks[5, 7, 3] = 1, 2
    start, end = (view.centres()[view.cut(marks) == mark][0] for mark in (1, 2))
    view.show(ax, view.cut(0 * marks), (start[0] - 1.2, start[0] + 1.2, start[1] - 1.2, start[1] + 1.2))
    if draw == "line":
        direction_lines(ax, view, view.cut(marks[..., None] * fibre), width=3)
    else:
        sphere = unit_icosahedron.subdivide(n=3)
        odf = sf_to_sh((sphere.vertices @ fibre) ** 8, sphere, sh_order_max=8, basis_type="tournier07", legacy=False)
        odf_glyphs(ax, view, view.cut(marks[..., None] * odf))
    image = pixels(ax)[::-1]
    lit = image.sum(-1) > 40
    long_axis = np.linalg.eigh(np.cov(np.argwhere(lit)[:, ::-1].T))[1][:, 1]
    assert abs(long_axis @ (end - start)) / np.linalg.norm(end - start) > np.cos(np.radians(3))
    assert image[lit].mean(0).argmax() == abs(fibre).argmax()


def test_glyphs_of_nothing_draw_nothing():
    ax, view = canvas(), View(np.eye(4), SHAPE, 0)
    view.show(ax, view.cut(np.zeros(SHAPE)), **window(np.full(SHAPE, np.nan)))
    odf_glyphs(ax, view, view.cut(np.zeros((*SHAPE, 15))))
    direction_lines(ax, view, view.cut(np.zeros((*SHAPE, 3))))
    assert not pixels(ax).any()


def test_the_scale_bar_is_as_long_as_it_says():
    ax, view = canvas(), View(np.diag([3.0, 1.5, 1, 1]), (50, 100, 1), 0)
    view.show(ax, np.zeros((100, 50)))
    scale_bar(ax)
    assert ax.texts[0].get_text() == "20 mm"
    assert (pixels(ax)[145, :, 0] > 128).sum() == pytest.approx(20, abs=1)  # 150 mm on 150 pixels
