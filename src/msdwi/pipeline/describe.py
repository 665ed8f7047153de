"""What an input holds, and every reason to refuse it that can be found quickly."""

from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msdwi.calibration.merging import CLEAN, LEAST_COILS, merge
from msdwi.calibration.readings import Centre
from msdwi.convert.prescan import Prescan
from msdwi.convert.separate import SeparateScans
from msdwi.convert.sorting.bands import reference_needed
from msdwi.convert.sorting.placement import CalibrationScan
from msdwi.convert.sorting.reference import refuse_uncalibrated
from msdwi.convert.sorting.sort import SortedScan, sort_scan
from msdwi.data.acquisition import acquired_rows, can_calibrate
from msdwi.data.directions import one_way, reversed_volumes, usual_direction
from msdwi.data.notes import Notes
from msdwi.data.scan import Description, Scan
from msdwi.data.shells import shells
from msdwi.errors import InputError
from msdwi.files import stamp, unchanged
from msdwi.io.bids import tables_beside
from msdwi.io.gradients.resolve import resolve_table
from msdwi.io.raw.formats import identify
from msdwi.io.raw.raw_file import COUNTERS, Kind, RawFile
from msdwi.io.raw.readers import companions, open_raw
from msdwi.settings.config import AcquisitionSettings, ConvertSettings, GradientSettings

HEAD_READOUTS = 60_000  # a scan with more than this is judged by its first volumes, if the rest can only repeat them
CHECKED_BYTES = 64 << 20  # of samples, spread over the scan
PROBED_SLICES = 3  # for ghosts, if the scan may be a multiband one that does not say so
ENCODING_KEYS = "PhaseEncodingAxis", "PhaseEncodingDirection", "TotalReadoutTime", "ReversedVolumes"


def _continued(scan: Scan, volumes: int) -> Scan:
    """The scan with its last volume repeated, until it has that many."""
    shots = scan.acquired.shots
    last = shots[shots[:, 0] == scan.volumes - 1]
    added = [last + np.array([step, 0, 0]) for step in range(1, volumes - scan.volumes + 1)]
    return replace(scan, volumes=volumes, acquisition=replace(scan.acquired, shots=np.concatenate([shots, *added])))


def _plan_from_head(
    source: RawFile, head: np.ndarray, settings: ConvertSettings, separate: CalibrationScan | None
) -> SortedScan | None:
    """The plan of a scan that is stored volume by volume, keeps its sampling and is as long as announced; else None."""
    protocol = source.protocol
    imaging = np.flatnonzero(head["kind"] == Kind.IMAGE)
    varying = [name for name in COUNTERS if len(imaging) and np.ptp(head[name][imaging])]
    counter = settings.volume_counter or protocol.volume_counter or next(iter(varying), "repetition")
    steps = np.diff(head[counter][imaging].astype(int))
    ends = imaging[np.flatnonzero(steps)] + 1
    volumes = protocol.counts.get(counter, 0)
    if len(ends) < 3 or steps.min() < 0 or np.ptp(np.diff(ends)) or volumes <= len(ends):
        return None
    if not source.ends_after(int(ends[0]), int(ends[1] - ends[0]), volumes - 1):
        return None
    protocol.counts[counter] = len(ends)
    with suppress(InputError):  # the whole index gives the truer message
        plan = sort_scan(source, head[: ends[-1]], settings, separate)
        later = {image.patterns for image in plan.scan.acquired.images if image.volume > 0}
        if plan.numbering.counter == counter and len(later) == 1:
            return replace(plan, scan=_continued(plan.scan, volumes))
    return None


def quick_plan(source: RawFile, settings: ConvertSettings, separate: CalibrationScan | None = None) -> SortedScan:
    head = source.index(None if settings.salvage else HEAD_READOUTS)
    if len(head) != HEAD_READOUTS or settings.salvage:
        return sort_scan(source, head, settings, separate)
    return _plan_from_head(source, head, settings, separate) or sort_scan(source, source.index(), settings, separate)


def _check_samples(source: RawFile, plan: SortedScan) -> None:
    indexed = [image for image in plan.scan.acquired.images if image.lines.stop <= plan.echoes.shape[1]]
    images = sorted((echoes[image.lines] for echoes in plan.echoes for image in indexed), key=np.min)
    image_bytes = 8 * len(images[0]) * plan.scan.coils * int(plan.readouts["samples"][images[0][0]])
    count = np.clip(CHECKED_BYTES // image_bytes, 1, min(len(images), 128))
    for place in np.linspace(0, len(images) - 1, count).round().astype(int):
        source.checked_samples(plan.readouts, images[place])


def _ghost_level(source: RawFile, plan: SortedScan, settings: ConvertSettings) -> float | None:
    """Of the brightest image, in some slices, once its shots are merged; None if it cannot be measured."""
    acquisition = plan.scan.acquired
    last = max(image.volume for image in acquisition.images if image.lines.stop <= plan.echoes.shape[1])
    indexed = replace(acquisition, shots=acquisition.shots[acquisition.shots[:, 0] <= last])
    noise = source.noise(plan.readouts, plan.scan.coils)
    prescan = Prescan(source, replace(plan, scan=replace(plan.scan, acquisition=indexed)), settings, noise)
    kept, patterns = one_way(prescan.brightest.patterns)
    if prescan.coils < LEAST_COILS or not can_calibrate(acquired_rows(patterns, acquisition.rows)):
        return None
    places = (np.arange(PROBED_SLICES) + 0.5) * len(plan.echoes) / PROBED_SLICES
    images = [prescan.brightest_lines(group)[kept] for group in set(places.astype(int).tolist())]
    centres = [Centre(lines, patterns, acquisition.rows) for lines in images if lines.any()]
    return max((merge(centre).ghost_level for centre in centres), default=None)


def _checked_for_collapse(source: RawFile, plan: SortedScan, settings: ConvertSettings) -> SortedScan:
    """Refuse a scan with `suspected_bands`, unless its images look like single slices. Then add a warning.

    It has a whole fraction of the slices that it announces, with no label or reference that says why. If it is a
    multiband scan, CAIPI shifts lay each band over the others as ghosts that no phase removes.
    """
    bands = plan.suspected_bands
    imaged = len(plan.echoes)
    level = _ghost_level(source, plan, settings)
    if level is None or level > CLEAN:
        evidence = "cannot be shown to hold one slice each" if level is None else "look like several laid together"
        raise InputError(
            source.path,
            f"seems to be a multiband scan of {bands} bands: it images {imaged} of its {bands * imaged} slices, and "
            f"they {evidence}. To separate them it needs {reference_needed(source, bands * imaged)}. If it has that, "
            f"set convert.bands to {bands}. If it merely lacks the other slices, set convert.bands to 1",
        )
    warning = (
        f"Only {imaged} of {bands * imaged} slices were imaged. They look like single slices, but so may those of a "
        "multiband scan with no CAIPI shift. Set convert.bands to settle it."
    )
    return replace(plan, scan=replace(plan.scan, warnings=(*plan.scan.warnings, warning)))


def _check_calibration(source: RawFile, plan: SortedScan, description: Description) -> None:
    """The shots of a weighted volume differ too much in phase to give coil maps."""
    acquisition = plan.scan.acquired
    candidates = acquisition.images_of(description.b0_volumes) or acquisition.images
    full_centre = any(can_calibrate(acquired_rows(image.patterns, acquisition.rows)) for image in candidates)
    if not (full_centre or plan.calibration or plan.separate or source.has_maps):
        raise refuse_uncalibrated(source)


def _with_averages_checked(description: Description) -> Description:
    """Averages may differ by b-value. If they differ within one, the scan was probably cut short."""
    scan = description.scan
    averages = np.bincount([image.volume for image in scan.acquired.images])[description.kept]
    uneven = [str(b) for b, volumes in shells(description.bvals).items() if np.ptp(averages[volumes])]
    if not uneven:
        return description
    warning = (
        f"The volumes at b={', '.join(uneven)} do not all have the same number of averages, so some are noisier. "
        "The scan may have been cut short."
    )
    return replace(description, scan=replace(scan, warnings=(*scan.warnings, warning)))


def _stated_facts(source: Path, slices: int, settings: AcquisitionSettings) -> dict[str, Any]:
    """The config's `acquisition` section, by BIDS's names."""
    if settings.slice_timing_s and len(settings.slice_timing_s) != slices:
        times = len(settings.slice_timing_s)
        raise InputError(source, f"has {slices} slices, but acquisition.slice_timing_s has {times} times")
    facts = {
        "PhaseEncodingDirection": settings.phase_encoding_direction,
        "TotalReadoutTime": settings.total_readout_time_s,
        "SliceTiming": settings.slice_timing_s,
        "overrule": settings.overrule,
    }
    return {key: value for key, value in facts.items() if value}


def describe(
    source: Path,
    convert: ConvertSettings,
    gradients: GradientSettings,
    bval: Path | None,
    bvec: Path | None,
    acquisition: AcquisitionSettings = AcquisitionSettings(),  # noqa: B008 - frozen
    most_untabled: int = 1,
    part: str | None = None,
    *,
    calibration_scan: Path | None = None,
    noise_scan: Path | None = None,
) -> Description:
    """Describe raw data or a NIfTI series, with its gradient table, from its headers and a few of its samples.

    A scan of up to `most_untabled` volumes needs no table, as a reversed scan often has none: it is then all b=0.
    `part` is as for `resolve_table`.
    """

    def with_table(scan: Scan, table: tuple[np.ndarray, np.ndarray] | None, longer: bool) -> Description:
        if table is not None or bval or bvec or not 1 < scan.volumes <= most_untabled or any(tables_beside(source)):
            return resolve_table(source, scan, table, bval, bvec, gradients, allow_longer=longer, part=part)
        assumption = f"The scan has no gradient table, so its {scan.volumes} volumes were taken as b=0 images."
        scan = replace(scan, assumptions=(*scan.assumptions, assumption))
        zeros = np.zeros(scan.volumes), np.zeros((scan.volumes, 3))
        return resolve_table(source, scan, zeros, None, None, replace(gradients, frame="auto", reference=None))

    inputs = list(filter(None, (source, calibration_scan, noise_scan)))
    stamps = {str(path.absolute()): stamp(path) for one in inputs for path in (one, *companions(one))}
    if identify(source) == "nifti":
        if len(inputs) > 1:
            raise InputError(source, "is a NIfTI series, which has no use for a calibration or noise scan")
        from msdwi.io.raw.nifti import acquisition_facts, describe_nifti

        description = with_table(describe_nifti(source), None, False)
        facts = acquisition_facts(source, description.scan.shape, Notes())
    else:
        with (
            unchanged(stamps),
            closing(open_raw(source, convert)) as opened,
            closing(SeparateScans(opened, convert, calibration_scan, noise_scan)) as separate,
        ):
            plan = quick_plan(opened, convert, separate.calibration)
            if noise_scan:
                separate.noise(plan)
            _check_samples(opened, plan)
            if plan.suspected_bands > 1:
                plan = _checked_for_collapse(opened, plan, convert)
        table = opened.protocol.table
        first = plan.numbering.first
        if table is not None and len(table[0]) >= first + plan.scan.volumes:  # entry n belongs to counter value n
            table = table[0][first:], table[1][first:]
        description = _with_averages_checked(with_table(plan.scan, table, convert.salvage))
        _check_calibration(opened, plan, description)
        facts = description.scan.encoding_facts()
        if not usual_direction(plan.scan.acquired):
            acquisition = replace(acquisition, phase_encoding_direction=None)
        if opposite := reversed_volumes(plan.scan.acquired, description.kept):
            facts["ReversedVolumes"] = opposite
    description = replace(description, stated=_stated_facts(source, description.scan.shape[2], acquisition))
    facts = description.completed(facts, Notes())
    encoding = {key: facts[key] for key in ENCODING_KEYS if key in facts}
    return replace(description, encoding=encoding, stamps=stamps)
