"""Placing a separate calibration scan in a scan's slices, by the geometry that each file states.

Its coil images are evaluated at points of the scan's slice: within its own slices by their Fourier series, and across
them by the nearest. Beyond the scan's field of view they are cut off along x and folded along y, as the scan's own are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msdwi.convert.sorting.bands import Likeness, SliceGrouping, fitting_groups, stated_bands, whole_multiple
from msdwi.convert.sorting.geometry import TOLERANCE_MM, ImageMatrix, SliceStack
from msdwi.data.acquisition import central_rows
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import RawFile
from msdwi.numerics.fourier import centre, positions, to_image, to_kspace

KEPT = 16  # samples on each side of the centre of k-space: all that coil maps use
POINTS = 48  # a side, at which the images are evaluated
BAND = POINTS - KEPT - 4  # higher frequencies would alias onto the kept ones, or near them
MIDDLE = 0.3  # of the field of view, to each side: this part of a slice must lie in the calibration scan
LEAST_AREA = 0.8  # of the field of view, below which a smaller calibration scan gets a warning
FARTHEST_MM = 6.0  # likewise, from a slice to the calibration scan's nearest
LEAST_AGREEMENT, DOUBTFUL_AGREEMENT = 0.2, 0.4  # in `Likeness.agreement`; docs/raw-data.md has the measurements


@dataclass(frozen=True, eq=False)
class CalibrationScan:
    path: Path
    coils: int
    slices: int
    origin: np.ndarray  # the centre of its first slice, LPS mm
    spans: np.ndarray  # columns: its field of view along read and along phase, and the step between slices
    kspace: Callable[[int], np.ndarray]  # a slice's zero-filled centre (coil, ky, kx), as the coils received it
    warnings: tuple[str, ...]

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Of `points` (..., 3) in LPS mm: shares of its field of view from the centre, and the slice number."""
        return np.asarray((points - self.origin) @ np.linalg.inv(self.spans).T)


class PlacedScan:
    """A calibration `scan` on another's `grid`, whose voxels are the columns of `steps` apart in LPS mm."""

    def __init__(self, scan: CalibrationScan, grid: ImageMatrix, steps: np.ndarray) -> None:
        self.scan = scan
        self.grid = grid
        self.spans = steps * [grid.nx, grid.rows]

    def coordinates(self, position: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The calibration scan's (y, x, 3), at those shares of the field of view of the slice at `position`."""
        return self.scan.coordinates(position + np.stack(np.meshgrid(x, y), -1) @ self.spans.T)

    def inside(self, coordinates: np.ndarray) -> np.ndarray:
        """Within the field of view of its slices, or of their continuation."""
        return np.asarray((abs(coordinates[..., :2] + 1e-4) < 0.5).all(-1))

    def covers(self, position: np.ndarray) -> bool:
        middle = np.array([-MIDDLE, MIDDLE])
        corners = self.coordinates(position, middle, middle * self.grid.ny / self.grid.rows)
        half = self.scan.slices / 2
        return bool(self.inside(corners).all() and abs(corners[..., 2] + 0.5 - half).max() < half + 0.02)

    def kspace(self, position: np.ndarray) -> np.ndarray:
        """Zero-filled (coil, ky, kx), of the slice at `position`."""
        shares = positions(POINTS)
        coordinates = self.coordinates(position, shares, np.r_[shares - 1, shares, shares + 1])
        nearest = np.where(self.inside(coordinates), coordinates[..., 2].round().clip(0, self.scan.slices - 1), -1)
        to_ours = np.linalg.solve(self.scan.spans, self.spans)[:2].T  # from its (kx, ky) to ours
        images = np.zeros((*nearest.shape, self.scan.coils), np.complex64)
        measured = np.ones((2, 2 * KEPT + 1), bool)  # along our kx and our ky
        for index in np.unique(nearest[nearest >= 0]).astype(int).tolist():
            kspace = self.scan.kspace(index)
            ky, kx = (np.arange(size) - size // 2 for size in kspace.shape[1:])
            passed = (abs(np.stack(np.meshgrid(kx, ky), -1) @ to_ours.T) <= BAND).all(-1)
            x, y, _ = coordinates[nearest == index].T
            along_x, along_y = (np.exp(2j * np.pi * np.outer(*pair)).astype("c8") for pair in ((x, kx), (y, ky)))
            images[nearest == index] = np.matvec(np.tensordot(along_x, kspace * passed, (1, 2)), along_y)
            if kspace.any():
                measured &= _measured(kspace, np.linalg.pinv(to_ours))
        folded = to_kspace(images.reshape(3, POINTS, POINTS, -1).sum(0).transpose(2, 0, 1))
        kept = folded[:, centre(POINTS, 2 * KEPT + 1), centre(POINTS, 2 * KEPT + 1)] * np.outer(*measured[::-1])
        ny, nx = (min(size, 2 * KEPT + 1) for size in (self.grid.rows, self.grid.nx))
        placed = np.zeros((self.scan.coils, self.grid.rows, self.grid.nx), np.complex64)
        placed[:, centre(self.grid.rows, ny), centre(self.grid.nx, nx)] = kept[
            :, centre(2 * KEPT + 1, ny), centre(2 * KEPT + 1, nx)
        ]
        return placed


def _measured(kspace: np.ndarray, to_its: np.ndarray) -> np.ndarray:
    """Which of the kept samples along our kx and along our ky lie within a calibration slice's `kspace`."""
    runs = [central_rows(np.any(kspace, axis=(0, other))) for other in (1, 2)]
    low, high = np.transpose([(run.start, run.stop - 1) for run in runs]) - np.array(kspace.shape[:0:-1]) // 2
    its = np.multiply.outer(np.arange(-KEPT, KEPT + 1), to_its.T)
    return np.asarray(((its > low - 0.01) & (its < high + 0.01)).all(-1).T)


def _possible_stacks(
    source: RawFile, imaged: np.ndarray, normal: np.ndarray, bands: int, scan: CalibrationScan
) -> list[np.ndarray]:
    """The positions (slice, 3) that a multiband scan's slices may have, given the `imaged` ones of its groups."""
    if source.protocol.band_step_mm is not None:
        stack = np.concatenate([imaged + band * source.protocol.band_step_mm for band in range(bands)])
        return [stack[np.argsort(stack @ normal)]]
    groups = len(imaged)
    stacks = []
    if groups > 1 and (gaps := np.diff(imaged @ normal)).min() > TOLERANCE_MM:
        step = (imaged[-1] - imaged[0]) / round(gaps.sum() / gaps.min())
        firsts = {*range(0, bands * groups, groups), (bands - 1) * groups / 2}  # a band, or the group's centre
        stacks += [imaged[0] + np.outer(np.arange(bands * groups) - first, step) for first in sorted(firsts)]
    if scan.slices == bands * groups:
        heights = np.sort((scan.origin + np.outer(range(scan.slices), scan.spans[:, 2]) - imaged[0]) @ normal)
        stacks.append(imaged[0] + np.outer(heights, normal))
    return stacks


class PlacedGrouping(SliceGrouping):
    """With a separate calibration scan. Its slices may be any, so the output's follow from the image lines alone.

    `centres` are those of the `imaged` slices. The `possible` groupings number the places in `candidates`.
    """

    def __init__(
        self, source: RawFile, imaged: SliceStack, centres: np.ndarray, placement: PlacedScan, setting: int | None
    ) -> None:
        self.source = source
        self.imaged = imaged
        self.placement = placement
        self.calibration = []
        scan = placement.scan
        stated = stated_bands(source, setting)
        bands = stated or whole_multiple(source.protocol.counts.get("slice", 0), len(imaged))
        stacks = _possible_stacks(source, centres, imaged.axes[2], bands, scan) if bands > 1 else []
        found = [
            stack[groups]
            for stack in stacks
            for groups in fitting_groups(imaged, SliceStack(imaged.slices, stack, imaged.axes), bands)
        ]
        if not found and bands > 1 and stated:
            raise InputError(
                source.path,
                f"is a multiband scan of {bands} bands, whose positions do not show where those lie. The calibration "
                f"scan must then have just its {bands * len(imaged)} slices, and has {scan.slices}",
            )
        found += [centres[:, None]] * (bands == 1 or not stated)
        covered = [one for one in found if all(map(placement.covers, one.reshape(-1, 3)))]
        if not covered:
            lacking = min(sum(not placement.covers(place) for place in one.reshape(-1, 3)) for one in found)
            raise InputError(
                scan.path,
                f"does not cover {lacking} of the {found[0][..., 0].size} slices of {source.path.name}, by the "
                "positions, orientations and fields of view in the two files. A calibration scan must hold them all",
            )
        distinct = [
            one
            for number, one in enumerate(covered)
            if not any(one.shape == other.shape and abs(one - other).max() < 0.5 for other in covered[:number])
        ]
        self.candidates = np.concatenate([one.reshape(-1, 3) for one in distinct])
        stops = np.cumsum([one[..., 0].size for one in distinct])
        self.possible = [
            np.arange(stop - one[..., 0].size, stop).reshape(len(imaged), -1)
            for stop, one in zip(stops, distinct, strict=True)
        ]
        self._take(self.possible[0])
        self.suspected_bands = 1 if stated or self.groups.shape[1] > 1 else bands

    def _take(self, groups: np.ndarray | None) -> None:
        groups = self.possible[-1] if groups is None else groups
        self.numbers = groups.ravel()[np.argsort(self.candidates[groups.ravel()] @ self.imaged.axes[2])]
        self.groups = np.argsort(self.numbers)[groups - groups.min()]
        single = groups.shape[1] == 1
        self.stack = self.imaged if single else SliceStack(self.imaged.slices, self.positions, self.imaged.axes)

    @property
    def positions(self) -> np.ndarray:
        """Of the output's slices."""
        return np.asarray(self.candidates[self.numbers])

    def kspace(self, index: int) -> np.ndarray:
        """The calibration scan's, in that slice of the output."""
        return self.placement.kspace(self.positions[index])

    def reference_columns(self, likeness: Likeness, index: int) -> tuple[np.ndarray, np.ndarray]:
        kspace = self.placement.kspace(self.candidates[index])
        rows = np.flatnonzero(kspace.any((0, 2)) | (np.arange(kspace.shape[1]) == kspace.shape[1] // 2))
        return np.fft.ifftshift(to_image(kspace[:, rows], axes=(-1,)), -1).swapaxes(0, 1), rows - kspace.shape[1] // 2

    def settle(self, likeness: Likeness) -> None:
        """Also check that the calibration scan fits, since nothing else would show a wrong one before the images."""
        if len(self.possible) > 1:
            super().settle(likeness)
        scan = self.placement.scan
        notes = self.source.protocol.notes
        notes.assume("The separate calibration scan is placed by the geometry in the two files, with no head motion.")
        for warning in scan.warnings:
            if warning not in notes.warnings:
                notes.warn(f"In the calibration scan: {warning}")
        agreement = likeness.agreement(self.numbers[self.groups])
        doubt = f"its coils see the object differently (agreement {agreement:.2f}, where 1 is perfect)"
        causes = "It may have other coils or another order of them, be of another session, or state a wrong geometry"
        if agreement < LEAST_AGREEMENT:
            raise InputError(scan.path, f"does not fit {self.source.path.name}: {doubt}. {causes}")
        if agreement < DOUBTFUL_AGREEMENT:
            notes.warn(f"The calibration scan may not fit: {doubt}. {causes}.")
        shares = positions(POINTS)
        heights = shares * self.placement.grid.ny / self.placement.grid.rows
        area = self.placement.inside(self.placement.coordinates(self.positions.mean(0), shares, heights)).mean()
        if area < LEAST_AREA:
            notes.warn(
                f"The calibration scan covers only {area:.0%} of the field of view. Coil maps from it leave out what "
                "lies beyond, so check that the head is whole."
            )
        slices = scan.coordinates(self.positions)[:, 2]
        if (apart_mm := abs(slices - slices.round()).max() * np.linalg.norm(scan.spans[:, 2])) > FARTHEST_MM:
            notes.warn(f"Some slices are {apart_mm:.0f} mm from the calibration scan's nearest, and may show ghosts.")
