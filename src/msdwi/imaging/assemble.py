"""From reconstructed slices to a NIfTI series with its gradient table, sidecar and tables of health."""

import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from msdwi.convert.store import Store
from msdwi.data.acquisition import Acquisition
from msdwi.data.notes import Notes
from msdwi.data.scan import Description
from msdwi.files import write_text
from msdwi.imaging.maps_file import read_caipi, read_summary
from msdwi.imaging.sidecar import acquisition_facts
from msdwi.imaging.slices import SliceResult
from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series
from msdwi.numerics.parallel import in_order
from msdwi.recon import health
from msdwi.recon.faults import ACTIONS, SPIKE
from msdwi.settings.config import ReconstructSettings

MEASURES = np.dtype([("residual", "f8"), ("converged", "?"), ("snr", "f8"), ("mismatch", "f8")])
MANY_SPOILT = 0.1  # of the images
log = logging.getLogger(__name__)


def _write_table(path: Path, columns: str, rows: list[tuple[Any, ...]]) -> None:
    lines = [columns.split(), *([f"{cell:.3f}" if isinstance(cell, float) else cell for cell in row] for row in rows)]
    write_text(path, "".join("\t".join(map(str, line)) + "\n" for line in lines))


def _shot_rows(faults: np.ndarray, slices: np.ndarray, acquisition: Acquisition, kept: list[int]) -> list[tuple]:
    """The table's rows for one slice group, with the volumes numbered as in the output."""
    rows = []
    for number, shot, band, fault, size in faults.tolist():
        image = acquisition.images[number]
        if image.volume in kept:
            rows.append((slices[band], kept.index(image.volume), image.average, shot, fault, size, ACTIONS[fault]))
    return rows


def _shot_warnings(rows: list[tuple], images: int, table: Path) -> list[str]:
    warnings = []
    if spikes := sum(row[4] == SPIKE for row in rows):
        warnings.append(
            f"Spikes were mended in {spikes} of the shots, as {table.name} lists. They come from loose metal or a "
            "faulty cable: tell whoever services the scanner."
        )
    if (spoilt := len({row[:2] for row in rows if row[4] != SPIKE})) > max(MANY_SPOILT * images, 2):
        warnings.append(
            f"In {spoilt} of {images} images a shot lost signal or moved, as {table.name} lists. That was allowed for, "
            "but these images are noisier. The head moved much, or the table vibrated: consider repeating the scan."
        )
    return warnings


def _calibration_facts(summary: np.ndarray, store: Store) -> dict[str, Any]:
    """Each list has an entry for every slice."""
    return {
        "CoilMaps": "given" if store.given_maps else "espirit",
        "Calibration": {
            "Source": summary["source"],
            "ShotPhaseRad": summary["shot_rad"].round(3),
            "RowsBeyondEdge": (summary["field_rows"] - store.scan.acquired.rows) // 2,
        },
        "GhostCorrection": store.ghost_correction | {"SecondOrderRad": summary["polarity_rad"].round(3)},
    }


def _caipi_facts(search: dict[str, Any], notes: Notes) -> dict[str, Any]:
    shift = search["caipi"]["shift"]
    words = f"1/{abs(shift)} of a shot's field of view, with the sign {'+-'[shift < 0]}" if shift else "nothing"
    if not search["stated"]:
        notes.assume(f"The data show that the bands are shifted by {words}; convert.caipi_shift overrides that.")
    if any(search["reference_shifts"]):
        notes.assume("The reference scan's slices were shifted as CAIPI shifts them, and were moved back.")
    notes.warnings += health.caipi_warnings(search["misfit"], search["clear"])
    return {"CaipiShift": shift, "CaipiMisfit": round(search["misfit"], 3)}


def assemble_stage(paths: ScanPaths, settings: ReconstructSettings, threads: int = 1) -> None:
    """Stack the slices, and write them with the scanner's affine and the gradient table."""
    store = Store.from_manifest(paths.conversion)
    description = Description.load(paths.description)
    summary = read_summary(paths.calibration)
    scan = store.scan
    nx, ny, slices = scan.shape
    kept = description.kept[description.kept < scan.volumes].tolist()
    data = np.empty((*scan.shape, len(kept)), np.float32, order="F")
    measures = np.empty((slices, scan.volumes), MEASURES)

    def place(group: int) -> list[tuple]:
        together = scan.acquired.slice_groups[group]
        result = SliceResult.load(paths.reconstructed_slice(group))
        data[:, :, together] = result.magnitude[kept].reshape(len(kept), -1, ny, nx).T
        for name in MEASURES.fields or ():
            measures[name][together] = getattr(result, name).T
        return _shot_rows(result.faults, together, scan.acquired, kept)

    spoilt = [row for rows in in_order(place, range(len(scan.acquired.slice_groups)), threads) for row in rows]
    measures = measures[:, kept]

    notes = Notes()
    notes.warnings += health.sampling_warnings(scan.acquired, store.coils)
    notes.warnings += health.map_warnings(summary["ghost_level"], summary["ambiguous"])
    notes.warnings += health.image_warnings(*(measures[name] for name in MEASURES.fields or ()))
    notes.warnings += _shot_warnings(spoilt, measures.size, paths.shot_table)
    sidecar = description.completed(acquisition_facts(store), notes) | _calibration_facts(summary, store)
    if scan.acquired.bands > 1:
        sidecar |= _caipi_facts(read_caipi(paths.calibration), notes)
    notes.show(log)
    sidecar |= {
        "SkullStripped": False,
        "Reconstruction": asdict(settings),
        "SpoiltShots": dict.fromkeys(ACTIONS, 0) | Counter(row[4] for row in spoilt),
        **description.scan.notes.joined(scan.notes).joined(notes).sidecar(),
    }

    rows = []
    for index, volume in np.ndindex(measures.shape):
        residual, converged, snr, mismatch = measures[index, volume].tolist()
        rows.append((index, volume, residual, int(converged), snr, mismatch, summary["ghost_level"][index]))
    _write_table(paths.residuals, "slice volume residual converged snr shot_mismatch map_ghost", rows)
    _write_table(paths.shot_table, "slice volume average shot fault size action", sorted(spoilt))
    series = Series(data, scan.affine, description.bvals[: len(kept)], description.gradients[: len(kept)])
    series.save(paths.recon, sidecar, threads=threads, copy=paths.recon_copy)
