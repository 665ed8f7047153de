"""Images that a user brings: a brain mask, and a measured field map. Both may be on any grid."""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.io.bids import json_sidecars
from msdwi.io.nifti import check_length, open_nifti, read_affine
from msdwi.io.text import read_mapping
from msdwi.preprocess.motion.transforms import Grid

MAX_VOXELS = 300_000_000  # a whole head at 0.4 mm has half as many
MAX_LABELS = 256  # an image with more distinct values is not a mask
HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577e6}  # the units that BIDS allows
FIELDMAP_BLUR = 1 / 100  # of the width: the Jacobian would turn the map's noise into the image's


def _read_volume(path: Path, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Real values (i, j, k), with zero for NaN, and the affine."""
    with open_nifti(path) as image:
        shape = (*map(int, image.shape), 1, 1)
        if math.prod(shape[3:]) != 1 or min(shape) < 1:
            raise InputError(path, f"has the shape {image.shape}; a {kind} is one volume")
        if math.prod(shape) > MAX_VOXELS:
            raise InputError(path, f"has {math.prod(shape)} voxels; the limit for a {kind} is {MAX_VOXELS}")
        if image.get_data_dtype().kind not in "iuf":
            raise InputError(path, f"holds complex or colour voxels, so it is not a {kind}")
        affine = read_affine(path, image.header)[0]
        check_length(path, image)
        values = image.get_fdata(dtype=np.float32).reshape(shape[:3])
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    if not values.any():
        raise InputError(path, f"holds only zeros or NaN, so it is not a {kind}")
    return values, affine


def _nearest(values: np.ndarray, own_affine: np.ndarray, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """A boolean image on another grid, by world position. It is False beyond its own field of view."""
    matrix = np.linalg.solve(own_affine, affine)
    return ndimage.affine_transform(values, matrix, output_shape=tuple(shape[:3]), order=0, mode="grid-constant")


def read_mask(path: Path, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """A user's mask as a boolean (i, j, k) on the grid of this shape and affine.

    Labels count where they are positive, and probabilities where they are over half of their maximum.
    """
    values, own_affine = _read_volume(path, "mask")
    labelled = np.array_equal(values, np.rint(values)) and len(np.unique(values)) <= MAX_LABELS
    if not labelled and values.max() > 1.5:
        raise InputError(path, "looks like an image, not a mask; give one that is 1 in the brain and 0 elsewhere")
    mask = _nearest(values > (0 if labelled else values.max() / 2), own_affine, shape, affine)
    if not mask.any():
        raise InputError(path, "has no voxel within the scan; a mask must be in the scan's own world coordinates")
    return mask


def _hz_per_unit(path: Path, notes: Notes) -> float:
    stated = (read_mapping(sidecar).get("Units") for sidecar in json_sidecars(path))
    units = next(filter(None, stated), None)
    if units is None:
        notes.assume("The field map has no sidecar that gives its Units, so it was taken to be in Hz.")
        return 1.0
    if str(units).strip().lower() not in HZ_PER_UNIT:
        raise InputError(path, f"is in {units!r} by its sidecar, but a field map must be in Hz, rad/s or T")
    return HZ_PER_UNIT[str(units).strip().lower()]


def read_fieldmap(
    path: Path, shape: tuple[int, ...], affine: np.ndarray, notes: Notes | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A measured field map in Hz on the grid of this shape and affine, and where it was measured: both (i, j, k).

    Zero and NaN are taken for what the map's own mask left out, and get the nearest measured value.
    """
    values, own_affine = _read_volume(path, "field map")
    measured = _nearest(values != 0, own_affine, shape, affine)
    if not measured.any():
        raise InputError(path, "does not overlap the scan; a field map must be in the scan's own world coordinates")
    spacing_mm = Grid.of(values.shape, own_affine).voxel_mm
    nearest = ndimage.distance_transform_edt(values == 0, spacing_mm, return_distances=False, return_indices=True)
    filled_hz = values[tuple(nearest)] * np.float32(_hz_per_unit(path, notes or Notes()))
    matrix = np.linalg.solve(own_affine, affine)
    field_hz = ndimage.affine_transform(filled_hz, matrix, output_shape=tuple(shape[:3]), order=1, mode="nearest")
    grid = Grid.of(shape, affine)
    return ndimage.gaussian_filter(field_hz, FIELDMAP_BLUR * grid.width_mm / grid.voxel_mm, mode="nearest"), measured
