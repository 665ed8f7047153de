"""From a file's index of readouts to the scan that they make up. Few samples are read."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msdwi.convert.epi.lines import LineReader
from msdwi.convert.epi.regrid import Regridders
from msdwi.convert.sorting.bands import Likeness, SliceGrouping
from msdwi.convert.sorting.echoes import sort_echoes
from msdwi.convert.sorting.geometry import ImageMatrix, SliceStack, find_slices, slice_step, stack_affine, voxel_steps
from msdwi.convert.sorting.images import ABSENT, Numbering, number_volumes, sort_lines
from msdwi.convert.sorting.placement import CalibrationScan, PlacedGrouping, PlacedScan
from msdwi.convert.sorting.reference import (
    assign_navigators,
    brightest_image,
    choose_reference,
    drop_navigator_echo,
    has_full_centre,
    refuse_uncalibrated,
)
from msdwi.convert.sorting.timing import scan_timing
from msdwi.convert.sorting.unflagged import UnflaggedLines, flag_by_segment
from msdwi.data.acquisition import Acquisition, ky_of, odd_of
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import Kind, RawFile, check_limit, pulseq_advice, refuse_acquisition
from msdwi.settings.config import ConvertSettings

FIRST_VOLUMES = 3  # that inspection indexes even in a long scan, so that it decides as conversion does


@dataclass(frozen=True, eq=False)
class SortedScan:
    scan: Scan
    readouts: np.ndarray
    numbering: Numbering
    regridders: Regridders
    echoes: np.ndarray  # readout numbers (slice group, line), in the order of `Acquisition.images`
    rows: np.ndarray  # each readout's row on the k-space grid
    polarity_known: bool  # else the patterns' polarities are a guess, which conversion tests on the data
    navigators: dict[int, np.ndarray]  # by the number of the line that they precede
    ghost_correction: str  # navigators, data or none
    calibration: list[np.ndarray]  # for each output slice, readout numbers in rising ky; empty if the scan has none
    suspected_bands: int  # above 1 if the file knows of that many times the imaged slices, and nothing shows why
    separate: Callable[[int], np.ndarray] | None  # an output slice's k-space (coil, ky, kx) from a calibration scan


def _image_lines(source: RawFile, readouts: np.ndarray) -> np.ndarray:
    imaging = np.flatnonzero(readouts["kind"] == Kind.IMAGE)
    if not len(imaging):
        raise InputError(source.path, "holds no image lines; if it has several measurements, the scan is usually last")
    if np.ptp(readouts["partition"][imaging]):
        raise refuse_acquisition(source.path, "3-D")
    for name, what in {"coils": "coil count", "samples": "length", "encoding": "encoding space"}.items():
        if np.ptp(readouts[name][imaging]):
            raise InputError(source.path, f"has image lines that differ in {what}")
    first = readouts[imaging[0]]
    if not first["coils"]:
        raise InputError(source.path, "has image lines with no active coil")
    check_limit(source.path, "coils", first["coils"])
    check_limit(source.path, "samples in a readout", readouts["samples"][readouts["kind"] >= Kind.NAVIGATOR].max())
    return imaging


def _place_rows(
    source: RawFile, readouts: np.ndarray, imaging: np.ndarray, grid: ImageMatrix, centre: int | None
) -> np.ndarray:
    """Each readout's row on the k-space grid. `centre` is the user's value of the line counter at its centre."""
    first = readouts[imaging[0]]
    centres = readouts["centre_line"].astype(np.int32)
    if centre is not None:
        centres[centres == first["centre_line"]] = min(centre, 1 << 20)
    centres[imaging] = centres[imaging[0]]
    rows = readouts["line"] - centres + grid.rows // 2
    low = rows[imaging].min()
    high = rows[imaging].max()
    if low < -1 or high > grid.rows or not low <= grid.rows // 2 <= high or low == high:
        lines = readouts["line"][imaging]
        raise InputError(
            source.path,
            f"has lines {lines.min()} to {lines.max()}, which do not fit a grid of {grid.rows} rows centred on line "
            f"{centres[imaging[0]]}. Readouts are missing, or the centre is wrong: set convert.centre_line. "
            f"{pulseq_advice(source.path)}",
        )
    if low < 0 or high == grid.rows:
        source.protocol.notes.assume("An outermost line lies just off the k-space grid and is left out.")
    return rows


def _ghost_method(source: RawFile, odd: np.ndarray, navigated: bool, asked: str) -> str:
    """Where the ghost correction comes from, given the polarity of an image's lines."""
    if asked == "navigators" and not navigated:
        raise InputError(source.path, "has no ghost navigators; set convert.ghost_correction to auto or data")
    if asked == "none" or odd.all() or not odd.any():
        return "none"
    if asked == "auto" and not navigated:
        source.protocol.notes.assume("There are no ghost navigators, so ghosts are corrected from the data alone.")
    return "navigators" if navigated and asked != "data" else "data"


def _place(
    source: RawFile,
    separate: CalibrationScan,
    imaged: SliceStack,
    grid: ImageMatrix,
    line: np.void,
    settings: ConvertSettings,
) -> PlacedGrouping:
    """`line` is the `READOUT` record of an image line."""
    if separate.coils != line["coils"]:
        raise InputError(
            separate.path,
            f"has {separate.coils} coils, but {source.path.name} has {line['coils']}; they must be the same",
        )
    centres = imaged.positions
    if not imaged.has_positions:
        step = slice_step(source, imaged, source.protocol.encodings[line["encoding"]].thickness_mm)
        centres = centres + np.outer(range(len(imaged)), step)
    placed = PlacedScan(separate, grid, voxel_steps(source, imaged, grid, settings))
    return PlacedGrouping(source, imaged, centres, placed, settings.bands)


def sort_scan(
    source: RawFile, readouts: np.ndarray, settings: ConvertSettings, separate: CalibrationScan | None = None
) -> SortedScan:
    """The scan that `readouts`, the index of `source`, make up. Their kinds and flags are corrected in place.

    A `separate` calibration scan takes the place of the file's own reference lines.
    """
    protocol = source.protocol
    drop_navigator_echo(source, readouts, settings.volume_counter or protocol.volume_counter)
    choose_reference(source, readouts)
    imaging = _image_lines(source, readouts)
    first = readouts[imaging[0]]
    encoding = protocol.encodings[first["encoding"]]
    grid = ImageMatrix.of(source, encoding)
    imaged = find_slices(source, readouts, imaging)
    numbering = number_volumes(source, readouts, imaging, imaged.slices, settings.volume_counter)
    lines = readouts["line"][imaging]
    images = sort_lines(source, imaging, imaged.slices[imaging], lines, numbering, settings.salvage)
    rows = _place_rows(source, readouts, imaging, grid, settings.centre_line)
    line_rows = images.lines + (rows[imaging[0]] - int(first["line"]))
    table = images.table[..., (line_rows >= 0) & (line_rows < grid.rows)]
    placed = separate and _place(source, separate, imaged, grid, first, settings)
    grouping = placed or SliceGrouping(source, readouts, imaged, rows, grid.rows, settings.bands)
    navigators = assign_navigators(readouts, grouping.labels, first["coils"])
    if not readouts["reverse"][imaging].any():
        probed = table[0, table.shape[1] // 2, 0]
        probed = probed[probed != ABSENT]
        flag_by_segment(source, readouts, probed, rows[probed], grid.rows)

    def find_echoes() -> tuple[Acquisition, np.ndarray]:
        patterns, echoes = sort_echoes(source, readouts, table, rows, navigators, settings.shots)
        return Acquisition.of(grid.rows, patterns, grouping.groups), echoes

    acquisition, echoes = find_echoes()
    flagged = bool(readouts["reverse"][imaging].any())
    if not flagged and (unflagged := UnflaggedLines(source, readouts, acquisition, echoes)).found:
        unflagged.flag(navigators, grouping.calibration)
        flagged = True
        acquisition, echoes = find_echoes()
    regridders = Regridders(source, readouts, echoes[0, acquisition.images[0].lines], grid.nx, grid.voxel_mm[0])

    if placed or len(grouping.possible) > 1:
        early = [image for image in acquisition.images if image.volume < FIRST_VOLUMES]
        bright = brightest_image(source, readouts, early, echoes[len(echoes) // 2], grid.rows)
        reader = LineReader(source, regridders, readouts["reverse"], {})
        grouping.settle(Likeness(reader, rows - grid.rows // 2, echoes[:, bright.lines], grouping))
        acquisition = replace(acquisition, slice_groups=grouping.groups)
    affine = stack_affine(source, grouping.stack, grid, encoding.thickness_mm, settings)
    calibration = grouping.calibration
    samplings = {image.patterns for image in acquisition.images}
    full_centre = any(has_full_centre(ky_of(shots), grid.rows) for shots in samplings)
    if not (full_centre or calibration or placed or source.has_maps):
        raise refuse_uncalibrated(source)

    navigated = any(0 < readouts["reverse"][group].sum() < len(group) for group in navigators.values())
    ghost = _ghost_method(source, odd_of(acquisition.usual), navigated, settings.ghost_correction)
    timing = scan_timing(protocol, readouts, acquisition, echoes)
    scan = Scan(
        source.format,
        (grid.nx, grid.ny, acquisition.slice_groups.size),
        affine,
        len(images.table),
        acquisition,
        int(first["coils"]),
        assumptions=tuple(protocol.notes.assumptions),
        warnings=tuple(protocol.notes.warnings),
        **timing,
    )
    polarity_known = flagged or protocol.polarity_stated
    return SortedScan(
        scan,
        readouts,
        numbering,
        regridders,
        echoes,
        rows,
        polarity_known,
        navigators,
        ghost,
        calibration,
        grouping.suspected_bands,
        placed.kspace if placed else None,
    )
