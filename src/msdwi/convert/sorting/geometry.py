"""The image grid and its place in the scanner."""

from dataclasses import dataclass

import numpy as np

from msdwi.convert.sorting.timing import FIELD_OF_VIEW, SLICE_OFFSET, SLICE_SPACING, check_size
from msdwi.data.frames import LPS_AXES
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import EncodingSpace, Protocol, RawFile, check_limit
from msdwi.settings.config import ConvertSettings

TOLERANCE_MM = 0.05


@dataclass(frozen=True)
class ImageMatrix:
    nx: int
    ny: int
    rows: int  # of k-space; more than ny with phase oversampling
    voxel_mm: tuple[float, float]

    @classmethod
    def of(cls, source: RawFile, encoding: EncodingSpace) -> "ImageMatrix":
        """The header's reconstruction grid, without interpolation and never coarser than what was encoded."""
        encoded = encoding.encoded
        recon = encoding.recon
        acquired_mm = np.divide(encoded.fov_mm, encoded.matrix)
        asked_mm = np.divide(recon.fov_mm, recon.matrix)
        dx = acquired_mm[0]
        dy = min(acquired_mm[1], asked_mm[1] * max(dx / asked_mm[0], 1))
        rows = round(encoded.fov_mm[1] / dy)
        dy = encoded.fov_mm[1] / rows
        nx = min(round(recon.fov_mm[0] / dx), encoded.matrix[0])
        ny = min(round(recon.fov_mm[1] / dy), rows)
        check_limit(source.path, "voxels along an in-plane axis", max(nx, rows))
        if min(nx, ny) < 8:
            raise InputError(source.path, f"has a matrix of {nx} × {ny}; the least is 8 × 8")
        check_size(FIELD_OF_VIEW, nx * dx, source.protocol.notes)
        return cls(nx, ny, rows, (float(dx), float(dy)))


@dataclass(frozen=True, eq=False)
class SliceStack:
    """The slices of some readouts, in spatial order."""

    slices: np.ndarray  # each readout's, or -1 if it lies in none
    positions: np.ndarray  # (slice, 3), LPS mm
    axes: np.ndarray  # rows: the read, phase and slice directions, LPS

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def has_positions(self) -> bool:
        return bool(np.ptp(self.positions, axis=0).max() > TOLERANCE_MM)


def _orientation(source: RawFile, axes: np.ndarray) -> np.ndarray:
    """The read, phase and slice directions (rows, LPS) that all slices share."""
    if not axes.any():
        source.protocol.notes.warn(
            "The file states no orientation, so read, phase and slice are taken as left, posterior and superior. "
            "Left and right may be swapped, and only gradients given in the logical frame will fit the image."
        )
        return np.eye(3)
    if abs(axes - axes[0]).max() > 1e-3:
        raise InputError(source.path, "has slices of different orientations; only one parallel stack can be read")
    first = axes[0].copy()
    if not first[2].any():
        first[2] = np.cross(first[0], first[1])
    if abs(first @ first.T - np.eye(3)).max() > 0.02:
        raise InputError(source.path, "has read, phase and slice directions that are not orthogonal unit vectors")
    return first / np.linalg.norm(first, axis=1, keepdims=True)


def _label_slices(source: RawFile, readouts: np.ndarray, imaging: np.ndarray) -> np.ndarray:
    """A label for each readout's slice: its counter or, if the file leaves that unset, its position."""
    positions = readouts["position"][imaging]
    if np.ptp(readouts["slice"][imaging]) == 0 and np.ptp(positions, axis=0).max() > TOLERANCE_MM:
        lines = readouts["line"][imaging]
        places = np.unique(positions, axis=0)
        if len(places) <= (lines == lines[0]).sum() // _volumes_at_least(readouts, imaging):
            source.protocol.notes.assume("The slice counter is unset, so slices are told apart by position.")
            return np.unique(readouts["position"], axis=0, return_inverse=True)[1]
    return readouts["slice"].astype(np.intp)


def _volumes_at_least(readouts: np.ndarray, imaging: np.ndarray) -> int:
    return max(len(np.unique(readouts[name][imaging])) for name in ("repetition", "set", "contrast", "phase"))


def slice_step(source: RawFile, stack: SliceStack, thickness_mm: float) -> np.ndarray:
    """The vector from one slice to the next."""
    positions = stack.positions
    normal = stack.axes[2]
    if not stack.has_positions:
        if len(positions) > 1:
            source.protocol.notes.warn(
                "All slices have the same position in the file, so they are stacked in the order of their counter "
                "with no gap. Interleaved slices would be out of order."
            )
        if thickness_mm <= 0:
            source.protocol.notes.assume("The file states no slice thickness; 1 mm is taken.")
        return normal * (thickness_mm if thickness_mm > 0 else 1.0)
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    gaps = np.diff(positions @ normal)
    stray = abs(positions - positions[0] - np.outer(np.arange(len(positions)), step)).max()
    if gaps.min() < TOLERANCE_MM or stray > max(TOLERANCE_MM, 0.02 * gaps.mean()):
        raise InputError(
            source.path,
            f"has slices that are not one evenly spaced stack (gaps of {gaps.min():.2f} to {gaps.max():.2f} mm): "
            "slices are missing, or there are several slabs",
        )
    return step


def _positions_to_mm(source: RawFile, readouts: np.ndarray, imaging: np.ndarray) -> None:
    """Slices that lie micrometres apart have their positions in metres."""
    _, first = np.unique(readouts["slice"][imaging], return_index=True)
    leaders = readouts[imaging[first]]
    heights = leaders["position"] @ leaders["axes"][0, 2]
    if len(heights) > 1 and 1e-4 < (gap := np.diff(np.sort(heights)).min()) < SLICE_SPACING.least:
        readouts["position"] *= 1000
        source.protocol.notes.warn(f"The slices' positions are {gap:.2g} mm apart, so they are taken to be in metres.")


def _in_plane_signs(protocol: Protocol, settings: ConvertSettings) -> np.ndarray:
    """What the flips do to the read and phase axes. They count from the directions that the file states."""
    signs = np.where([settings.flip_read, settings.flip_phase], -1, 1)
    if not protocol.axes_reversed or signs.min() > 0:
        return signs
    if signs.max() > 0:
        protocol.notes.warn(
            "Images from siemens_to_ismrmrd run against both directions that the file states, but only one of "
            "convert.flip_read and convert.flip_phase is set, so this one is mirrored. Set both, or neither."
        )
    return -signs


def find_slices(source: RawFile, readouts: np.ndarray, numbers: np.ndarray) -> SliceStack:
    """The slices that the readouts `numbers` lie in."""
    if not all(abs(readouts[name][numbers]).max() < 1e7 for name in ("position", "axes")):
        raise InputError(source.path, "has slice positions or directions that are not finite")
    _positions_to_mm(source, readouts, numbers)
    labels = _label_slices(source, readouts, numbers)
    names, first = np.unique(labels[numbers], return_index=True)
    check_limit(source.path, "slices", len(names))
    leaders = readouts[numbers[first]]
    axes = _orientation(source, leaders["axes"].astype(float))
    order = np.argsort(np.round(leaders["position"] @ axes[2], 2), kind="stable")
    positions = leaders["position"][order].astype(float)

    places = np.full(labels.max() + 1, -1, np.int32)
    places[names[order]] = np.arange(len(names))
    slices = places[labels]
    if (moved_mm := abs(readouts["position"][numbers] - positions[slices[numbers]]).max()) > 0.5:
        source.protocol.notes.warn(
            f"Slice positions change by up to {moved_mm:.1f} mm during the scan; the first volume's are used."
        )
    return SliceStack(slices, positions, axes)


def voxel_steps(source: RawFile, stack: SliceStack, grid: ImageMatrix, settings: ConvertSettings) -> np.ndarray:
    """Columns: from one voxel to the next along read and along phase, in LPS mm."""
    return np.asarray(stack.axes[:2].T * _in_plane_signs(source.protocol, settings) * grid.voxel_mm)


def stack_affine(
    source: RawFile, stack: SliceStack, grid: ImageMatrix, thickness_mm: float, settings: ConvertSettings
) -> np.ndarray:
    """From the voxels of the output, whose slices are the `stack`'s, to RAS mm."""
    step = slice_step(source, stack, thickness_mm)
    check_size(SLICE_SPACING, float(np.linalg.norm(step)), source.protocol.notes)
    check_size(SLICE_OFFSET, float(abs(stack.positions).max()), source.protocol.notes)
    if len(stack) < source.protocol.counts.get("slice", 0):
        source.protocol.notes.warn(
            f"The header announces {source.protocol.counts['slice']} slices but the file holds {len(stack)}."
        )
    columns = np.c_[voxel_steps(source, stack, grid, settings), step]
    affine = np.eye(4)
    affine[:3] = LPS_AXES @ np.c_[columns, stack.positions[0] - columns @ [grid.nx // 2, grid.ny // 2, 0]]
    return affine + 0.0
