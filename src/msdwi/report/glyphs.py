"""Directions and ODFs drawn over a `View`, coloured red for left-right, green for front-back and blue for up-down.

All of them take an oriented slice (`view.cut`) of a map in world RAS, and draw only within the axes' current limits.
"""

from functools import cache

import numpy as np
from dipy.core.sphere import unit_icosahedron
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.tri import Triangulation

from msdwi.data.frames import unit
from msdwi.models.peaks import amplitudes
from msdwi.report.views import View

LIGHT = unit(np.array([-0.3, 0.4, 1.0]))  # on the screen: from the upper left, in front


def _visible(ax: Axes, view: View, values: np.ndarray, where: np.ndarray | None) -> np.ndarray:
    left, right = ax.get_xlim()
    bottom, top = ax.get_ylim()
    centres = view.centres()
    shown = ((centres > (left, bottom)) & (centres < (right, top))).all(-1) & values.any(-1)
    return np.asarray(shown if where is None else shown & where)


def direction_lines(
    ax: Axes, view: View, vectors: np.ndarray, where: np.ndarray | None = None, width: float = 0.8
) -> LineCollection:
    """A line for each pixel of `vectors` (row, column, 3); one that lies in the slice nearly spans its pixel."""
    shown = _visible(ax, view, vectors, where)
    directions = unit(vectors[shown])
    centres = view.centres()[shown]
    half = 0.47 * view.pixel_mm.min() * directions @ view.screen_axes[:2].T
    segments = list(np.stack([centres - half, centres + half], 1))
    lines = LineCollection(segments, colors=abs(directions).clip(0, 1), linewidths=width)
    ax.add_collection(lines, autolim=False)
    return lines


@cache
def _mesh(subdivisions: int) -> tuple[np.ndarray, np.ndarray]:
    """A sphere's vertices and its triangles, anticlockwise from outside."""
    sphere = unit_icosahedron.subdivide(n=subdivisions)
    inward = np.linalg.det(sphere.vertices[sphere.faces]) < 0
    return sphere.vertices, np.where(inward[:, None], sphere.faces[:, ::-1], sphere.faces)


def odf_glyphs(
    ax: Axes,
    view: View,
    odf: np.ndarray,
    where: np.ndarray | None = None,
    size: np.ndarray | None = None,
    subdivisions: int = 3,
) -> None:
    """A shaded surface for each pixel of `odf` (row, column, coefficient), in MRtrix's basis.

    Each is min-max normalised, as is usual for q-ball, and fills the share `size` (row, column) of its pixel.
    Zoom first: a thousand glyphs take about a second, and a quarter of that with one of the `subdivisions` fewer.
    """
    shown = _visible(ax, view, odf, where)
    vertices, faces = _mesh(subdivisions)
    radii = amplitudes(odf[shown], vertices)
    radii -= radii.min(1, keepdims=True)
    radii *= 0.5 * view.pixel_mm.min() / radii.max(1, keepdims=True).clip(1e-6)
    if size is not None:
        radii *= size[shown][:, None]
    corners = (radii[..., None] * (vertices @ view.screen_axes.T))[:, faces]  # (glyph, face, corner, 3)
    normals = unit(np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0]))
    glyph, face = np.nonzero(normals[..., 2] > 0)
    far_first = np.argsort(corners[glyph, face, :, 2].sum(1), kind="stable")
    glyph = glyph[far_first]
    face = face[far_first]
    hues = abs(vertices[faces].sum(1))
    lit = 0.4 + 0.6 * (normals[glyph, face] @ LIGHT).clip(0, 1)
    colours = (0.1 + 0.9 * hues / hues.max(1, keepdims=True))[face] * lit[:, None]
    if not len(face):
        return
    triangles = corners[glyph, face, :, :2] + view.centres()[shown][glyph, None]
    mesh = Triangulation(triangles[..., 0].ravel(), triangles[..., 1].ravel(), np.arange(3 * len(face)).reshape(-1, 3))
    surfaces = TriMesh(mesh, facecolors=colours.repeat(3, axis=0), rasterized=True)  # polygons take 4 times as long
    ax.add_collection(surfaces, autolim=False)
