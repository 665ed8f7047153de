"""Images that a user brings: a brain mask, and a measured field map. Both may be on any grid."""

import math
import re
from pathlib import Path

import numpy as np
from scipy import ndimage

from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.io.bids import read_sidecars
from msdwi.io.nifti import check_length, open_nifti, read_affine
from msdwi.preprocess.motion.transforms import Grid

MAX_VOXELS = 300_000_000  # a whole head at 0.4 mm has half as many
MAX_LABELS = 256  # an image with more distinct values is not a mask
HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577e6}  # the units that BIDS allows
FIELDMAP_BLUR = 1 / 100  # of the width: the Jacobian would turn the map's noise into the image's
# Where there is no signal, a phase difference is uniform noise, whose median departure is a quarter of the map's range
ROUGH_SHARE = 0.04  # of that range: a voxel's departure from the median of its neighbours
MIN_ROUGH_HZ = 5.0
WRAP_SHARE = 0.8  # of the range: a step between neighbours that only a phase wrap makes
MAX_WRAPS = 0.002  # of the measured voxels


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


def _hz_per_unit(path: Path, values: np.ndarray, units: str | None, notes: Notes) -> float:
    """A phase is refused: it needs unwrapping, and its sign depends on the maker."""
    sidecar = read_sidecars(path, ("Units", "ImageType", "EchoTime1"))
    stated = str(sidecar.get("Units", "")).strip().lower()
    if stated in HZ_PER_UNIT:
        return HZ_PER_UNIT[stated]
    named = re.search(r"phasediff|_(ph|phase[12]?)[._]", path.name.lower())
    typed = re.search(r"\b(P|PHASE)\b", str(sidecar.get("ImageType", ""))) or "EchoTime1" in sidecar
    scaled = 4000 < values.max() <= 4096 and np.array_equal(values, np.rint(values))  # Siemens's 12 bits
    if named or typed or scaled or stated in ("rad", "arbitrary"):
        advice = "unwrap and convert it, as fsl_prepare_fieldmap does, and give its Units in a .json sidecar"
        raise InputError(path, f"is a phase image by its name, sidecar or values, and not a field map; {advice}")
    if stated:
        raise InputError(path, f"is in {sidecar['Units']!r} by its sidecar, but a field map must be in Hz, rad/s or T")
    if units is None:
        notes.warn(
            "The field map has no sidecar that gives its Units, so it was taken to be in Hz. FSL writes rad/s, which "
            "would make the correction 6.3 times too strong. Set preprocess.fieldmap_units."
        )
    return HZ_PER_UNIT[(units or "Hz").lower()]


def _filled(values: np.ndarray, known: np.ndarray, spacing_mm: np.ndarray) -> np.ndarray:
    """Each voxel has the value of the nearest that is `known`."""
    nearest = ndimage.distance_transform_edt(~known, spacing_mm, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _measured(map_hz: np.ndarray, spacing_mm: np.ndarray, notes: Notes) -> np.ndarray:
    """Boolean (i, j, k): where a map is neither masked out nor noise. A true field is smooth, however steep."""
    given = map_hz != 0
    filled_hz = _filled(map_hz, given, spacing_mm)
    range_hz = np.ptp(np.percentile(map_hz[given], [0.5, 99.5]))
    rough = abs(filled_hz - ndimage.median_filter(filled_hz, 3)) > max(ROUGH_SHARE * range_hz, MIN_ROUGH_HZ)
    noise = ndimage.uniform_filter(np.float32(rough & given), 5) > 0.5 * ndimage.uniform_filter(np.float32(given), 5)
    measured = given
    if (noise & given).any():  # near it, keep the voxels that lie in line with their neighbours, and those too
        bends_hz = np.max([abs(ndimage.convolve1d(filled_hz, [1, -2, 1], axis)) for axis in range(3)], axis=0)
        usual_hz = np.median(bends_hz[given & ~noise]) if (given & ~noise).any() else 0
        smooth = ndimage.binary_dilation(bends_hz < max(3 * usual_hz, ROUGH_SHARE / 2 * range_hz))
        near = ndimage.maximum_filter(noise & given, 5) | rough
        measured = given & (~near | smooth & ndimage.maximum_filter(~noise, 3))
        share = 1 - measured.sum() / given.sum()
        notes.assume(f"{share:.0%} of the field map is noise, as where there is no signal, and was masked out.")
    steps_hz = (abs(np.diff(np.where(measured, map_hz, np.nan), axis=axis)) for axis in range(3))
    wraps = sum(np.count_nonzero(step > WRAP_SHARE * range_hz + MIN_ROUGH_HZ) for step in steps_hz)
    if wraps > MAX_WRAPS * measured.sum():
        notes.warn(
            "The field map jumps from one end of its range to the other. Unwrap it: the correction is wrong there."
        )
    return measured


def read_fieldmap(
    path: Path, shape: tuple[int, ...], affine: np.ndarray, notes: Notes | None = None, units: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A measured field map in Hz on the grid of this shape and affine, and where it was measured: both (i, j, k).

    Zero, NaN and noise are taken for places without signal, and get the nearest measured value. `units` apply if the
    map's sidecar names none.
    """
    notes = notes or Notes()
    values, own_affine = _read_volume(path, "field map")
    if not _nearest(values != 0, own_affine, shape, affine).any():
        raise InputError(path, "does not overlap the scan; a field map must be in the scan's own world coordinates")
    map_hz = values * np.float32(_hz_per_unit(path, values, units, notes))
    spacing_mm = Grid.of(values.shape, own_affine).voxel_mm
    known = _measured(map_hz, spacing_mm, notes)
    measured = _nearest(known, own_affine, shape, affine)
    if not measured.any():
        raise InputError(path, "holds only noise within the scan, so it is not a field map")
    filled_hz = _filled(map_hz, known, spacing_mm)
    matrix = np.linalg.solve(own_affine, affine)
    field_hz = ndimage.affine_transform(filled_hz, matrix, output_shape=tuple(shape[:3]), order=1, mode="nearest")
    grid = Grid.of(shape, affine)
    return ndimage.gaussian_filter(field_hz, FIELDMAP_BLUR * grid.width_mm / grid.voxel_mm, mode="nearest"), measured
