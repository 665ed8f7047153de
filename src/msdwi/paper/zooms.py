"""Zoom boxes: [i, j, width] in voxels, from the config or where the scan's own tensor fit has most to show."""

from typing import Literal

import numpy as np
from scipy import ndimage

from msdwi.errors import InputError
from msdwi.paper.shown import ShownSlices
from msdwi.report.views import Box, View

Zoom = tuple[int, int, int]
Subject = Literal["detail", "fold", "bundle", "border"]
LEAST_WIDTH = 6  # voxels
WHITE_FA = 0.25
SULCUS_MD = 1.3  # times the slice's median
SULCUS_DEPTH = (0.04, 0.17)  # below the brain's outline, over the root of its area


def _interest(shown: ShownSlices, subject: Subject, number: int) -> np.ndarray:
    fa, v1 = (shown.cut(shown.paths.tensor(param))[:, :, number] for param in ("fa", "v1"))
    mask = shown.mask[:, :, number]
    fa = fa * (shown.tissue[:, :, number] & ndimage.binary_erosion(mask, iterations=2))  # the rim's FA is noise
    in_plane = 1 - (v1 @ shown.views[0].screen_axes[2]) ** 2
    if subject == "bundle":
        return fa**2 * in_plane
    colour = ndimage.gaussian_filter(fa[..., None] * abs(v1), (0.7, 0.7, 0))
    if subject == "detail":
        return np.linalg.norm(np.gradient(colour, axis=1), axis=-1)  # along the axis that partial Fourier blurs
    brain = ndimage.binary_fill_holes(mask)
    depth = ndimage.distance_transform_edt(np.pad(brain, 1))[1:-1, 1:-1] / np.sqrt(brain.sum())
    axes = v1[..., :, None] * v1[..., None, :] * (fa > 0)[..., None, None]
    turning = 1 - np.linalg.norm(ndimage.gaussian_filter(axes, (2, 2, 0, 0)), axis=(2, 3))
    if subject == "border":
        white = np.linalg.norm(colour, axis=-1) > WHITE_FA
        return white * turning * in_plane * (depth < SULCUS_DEPTH[1])
    md = shown.cut(shown.paths.tensor("md"))[:, :, number]
    sulci = (md > SULCUS_MD * np.median(md[mask])) & (depth > SULCUS_DEPTH[0]) & (depth < SULCUS_DEPTH[1])
    return ndimage.binary_dilation(sulci, iterations=3) * (fa > 0) * turning * in_plane


def strongest(interest: np.ndarray, width: int, taken: list[Zoom]) -> Zoom:
    """The box within the image that holds most, clear of those `taken` if there is room."""
    total = ndimage.uniform_filter(interest.astype(float), width, mode="constant")
    i, j = np.indices(total.shape)
    for other_i, other_j, other_width in taken:
        total[np.maximum(abs(i - other_i), abs(j - other_j)) < 0.75 * (width + other_width)] -= 2 * interest.max() + 1
    fitting = total[tuple(slice(width // 2, size - (width - 1) // 2) for size in total.shape)]
    first_i, first_j = np.unravel_index(fitting.argmax(), fitting.shape)
    return int(first_i) + width // 2, int(first_j) + width // 2, width


def choose(shown: ShownSlices, subjects: list[Subject], share: float, slices: int = 1) -> list[Zoom]:
    """The config's boxes, or else one for each subject, `share` of the brain's length wide, for the first `slices`."""
    shape = shown.mask.shape[:2]
    for i, j, width in shown.role.zooms or ():
        if not (0 <= i < shape[0] and 0 <= j < shape[1] and 2 <= width <= min(shape)):
            limits = f"{shown.role.scan} has {shape[0]} x {shape[1]} voxels, and a box is at least 2 wide"
            raise InputError(f"figures.zooms_{shown.role.field}", f"has [{i}, {j}, {width}], but {limits}")
    if shown.role.zooms:
        return list(shown.role.zooms)
    length = np.ptp(np.argwhere(shown.mask[:, :, 0]), axis=0).max()
    width, zooms = min(max(round(share * length), LEAST_WIDTH), *shape), list[Zoom]()
    for subject in subjects:
        interest = np.sum([_interest(shown, subject, number) for number in range(slices)], axis=0)
        zooms.append(strongest(interest, width, zooms))
    return zooms


def box_of(view: View, zoom: Zoom) -> Box:
    """In the plot coordinates of a slice across the third axis."""
    first = np.subtract(zoom[:2], zoom[2] // 2 + 0.5)
    corners = [view.locate(view.affine[:3] @ [*corner, view.index, 1]) for corner in (first, first + zoom[2])]
    (left, right), (bottom, top) = np.sort(corners, axis=0).T
    return left, right, bottom, top
