"""The workflow's stages from an input to its series of images. Each loads, calls `pipeline`, and saves.

Every job is a process of its own, so a stage imports only what it needs.
"""

import logging
import time
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from msdwi.convert.store import Store
from msdwi.data.calibration import Calibration
from msdwi.data.notes import INTERVAL_S, Notes
from msdwi.data.results import SliceResult
from msdwi.data.scan import Description
from msdwi.files import write_json, write_text
from msdwi.io.layout import ScanPaths
from msdwi.numerics.parallel import in_order
from msdwi.recon.methods import require_method
from msdwi.settings.config import (
    AcquisitionSettings,
    ConvertSettings,
    FitSettings,
    GradientSettings,
    ReconstructSettings,
)

if TYPE_CHECKING:
    from msdwi.pipeline.slices import SliceGroup

log = logging.getLogger(__name__)


def inspect_stage(
    paths: ScanPaths,
    source: Path,
    bval: Path | None,
    bvec: Path | None,
    convert: ConvertSettings,
    gradients: GradientSettings,
    fit: FitSettings,
    will_fit: bool = False,
    acquisition: AcquisitionSettings = AcquisitionSettings(),  # noqa: B008 - frozen
    mask: Path | None = None,
    method: str | None = None,
    most_untabled: int = 1,
    part: str | None = None,
    calibration_scan: Path | None = None,
    noise_scan: Path | None = None,
) -> None:
    """Describe a scan, and say now whatever would stop it later."""
    from msdwi.models.requirements import unmet_settings
    from msdwi.pipeline.describe import describe

    separate = {"calibration_scan": calibration_scan, "noise_scan": noise_scan}
    description = describe(source, convert, gradients, bval, bvec, acquisition, most_untabled, part, **separate)
    scan = description.scan
    if method and scan.acquisition:
        require_method(method, scan.acquisition.bands, source)
    if mask is not None:
        from msdwi.preprocess.supplied import read_mask

        read_mask(mask, scan.shape, scan.affine)
    unmet = unmet_settings(description.bvals, description.gradients, fit) if will_fit else []
    scan.notes.joined(Notes(warnings=unmet)).show()
    description.save(paths.description)


def convert_stage(
    paths: ScanPaths,
    source: Path,
    settings: ConvertSettings,
    threads: int = 1,
    calibration_scan: Path | None = None,
    noise_scan: Path | None = None,
    compact: bool = False,
) -> None:
    """Convert raw data to k-space, one file for each slice group. `compact` rounds it to a third of the bytes."""
    from msdwi.convert.converter import convert

    stamps = Description.load(paths.description).stamps
    separate = {"calibration_scan": calibration_scan, "noise_scan": noise_scan}
    store = convert(source, paths.kspace, settings, threads, stamps, compact=compact, **separate)
    write_json(paths.conversion, store.manifest())
    log.info("Converted %d slices of %d volumes to %d coils", store.scan.shape[2], store.scan.volumes, store.coils)


def calibrate_stage(
    paths: ScanPaths,
    b0_volumes: list[int],
    caipi_shift: int | None = None,
    threads: int = 1,
    fieldmap: Path | None = None,
    units: str | None = None,
) -> None:
    """Estimate the coil maps, a multiband scan's CAIPI shift, and the field of a scan whose shots run both ways."""
    from msdwi.calibration.scan import calibrate_kspace, given_field

    store = Store.open(paths.kspace)
    field_hz = given_field(store.scan, fieldmap, units) if fieldmap else None
    calibrate_kspace(store, b0_volumes, caipi_shift, threads=threads, field_hz=field_hz).save(paths.calibration)


def load_group(paths: ScanPaths, group: int, amplitudes: np.ndarray | None = None) -> "SliceGroup":
    """One slice group of a converted and calibrated scan."""
    from msdwi.pipeline.slices import SliceGroup

    store = Store.open(paths.kspace)
    calibration = Calibration.load(paths.calibration, store.scan.acquired.slice_groups[group].tolist())
    return SliceGroup(store, calibration, group, amplitudes)


def _report_progress(paths: ScanPaths, slices: int) -> None:
    """Each slice is its own job, so the scan's progress is read from when the others finished."""
    made = paths.calibration.stat().st_mtime
    try:
        times = sorted(path.stat().st_mtime for path in paths.reconstructed_slice(0).parent.glob("[0-9]*.npz"))
    except FileNotFoundError:  # the workflow has just cleared an old slice
        return
    times = [finished for finished in times if finished >= made]
    recent = times[-50:]
    if 2 < len(times) < slices and times[-1] // INTERVAL_S > times[-2] // INTERVAL_S:
        left = (time.time() - recent[0]) / (len(recent) - 1) * (slices - len(times))
        log.info("%d of %d slices done, %s left", len(times), slices, timedelta(seconds=round(left)))


def reconstruct_stage(paths: ScanPaths, index: int, settings: ReconstructSettings) -> None:
    """Reconstruct all the volumes of one slice group."""
    from msdwi.numerics.jit import preparation_seconds

    group = load_group(paths, index, Description.load(paths.description).amplitudes)
    started = time.process_time() - preparation_seconds()
    result = group.volumes(range(group.kspace.scan.volumes), settings)
    log.debug("solver: %.2f s of CPU", time.process_time() - started - preparation_seconds())
    result.save(paths.reconstructed_slice(index))
    log.debug("noise %.4g, largest residual %.2f times that", group.noise, result.residual.max())
    _report_progress(paths, len(group.acquisition.slice_groups))


def preview_stage(paths: ScanPaths, volume: int, settings: ReconstructSettings) -> None:
    """Keep the middle slice of one volume before and after reconstruction, with its shots, for the report."""
    scan = Store.open(paths.kspace).scan
    group, band = scan.acquired.place_of(scan.shape[2] // 2)
    load_group(paths, group).preview(band, min(volume, scan.volumes - 1), settings).save(paths.preview)


def _write_table(path: Path, records: np.ndarray) -> None:
    def text(cell: object) -> str:
        return f"{cell:.3f}" if isinstance(cell, float) else str(int(cell) if isinstance(cell, bool) else cell)

    write_text(
        path, "".join("\t".join(map(text, row)) + "\n" for row in [records.dtype.names or (), *records.tolist()])
    )


def assemble_stage(paths: ScanPaths, settings: ReconstructSettings, threads: int = 1) -> None:
    """Stack the slices, and write them with the scanner's affine and the gradient table."""
    from msdwi.pipeline.assemble import assemble

    store = Store.from_manifest(paths.conversion)
    description = Description.load(paths.description)
    calibration = Calibration.load(paths.calibration, slices=())
    scan = store.scan
    files = [paths.reconstructed_slice(group) for group in range(len(scan.acquired.slice_groups))]
    results = enumerate(in_order(SliceResult.load, files, threads))
    slices = list(range(scan.shape[2]))
    volumes = np.flatnonzero(description.kept < scan.volumes).tolist()
    series = assemble(description, store, calibration, results, settings, slices, volumes, range(scan.volumes))
    Notes.of_sidecar(series.sidecar).without(description.scan.notes.joined(scan.notes)).show()
    _write_table(paths.residuals, series.residuals)
    _write_table(paths.shot_table, series.corrupted_shots)
    _write_table(paths.poses, series.poses)
    series.save(paths.recon, threads=threads)
