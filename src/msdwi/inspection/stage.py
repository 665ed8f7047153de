"""The stage that every scan starts with."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from msdwi.data.notes import Notes
from msdwi.data.scan import Description
from msdwi.errors import InputError
from msdwi.inspection.describe import describe
from msdwi.io.layout import ScanPaths
from msdwi.models.requirements import unmet_settings
from msdwi.recon.methods import require_method
from msdwi.settings.config import AcquisitionSettings, ConvertSettings, FitSettings, GradientSettings

log = logging.getLogger(__name__)


def _stated_facts(source: Path, slices: int, settings: AcquisitionSettings) -> dict[str, Any]:
    """The config's `acquisition` section, by BIDS's names."""
    if settings.slice_timing_s and len(settings.slice_timing_s) != slices:
        times = len(settings.slice_timing_s)
        raise InputError(source, f"has {slices} slices, but acquisition.slice_timing_s has {times} times")
    facts = {
        "PhaseEncodingDirection": settings.phase_encoding_direction,
        "TotalReadoutTime": settings.total_readout_time_s,
        "SliceTiming": settings.slice_timing_s,
    }
    return {key: value for key, value in facts.items() if value}


def _phase_encoding(source: Path, description: Description) -> dict[str, Any]:
    scan = description.scan
    if scan.format == "nifti":
        from msdwi.io.raw.nifti import acquisition_facts

        facts = acquisition_facts(source, scan.shape, Notes())
    else:
        facts = scan.encoding_facts()
    facts = description.completed(facts, Notes())
    return {
        key: facts[key] for key in ("PhaseEncodingAxis", "PhaseEncodingDirection", "TotalReadoutTime") if key in facts
    }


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
    b0_volumes: int = 1,
) -> None:
    """Describe a scan, and say now whatever would stop it later.

    A scan of up to `b0_volumes` volumes needs no gradient table: it is then all b=0.
    """
    description = None
    if b0_volumes > 1 and not (bval or bvec):
        from msdwi.inspection.untabled import describe_as_b0

        description = describe_as_b0(source, convert, gradients, b0_volumes)
    description = description or describe(source, convert, gradients, bval, bvec)
    scan = description.scan
    if method and scan.acquisition:
        require_method(method, scan.acquisition.bands, source)
    description = replace(description, stated=_stated_facts(source, scan.shape[2], acquisition))
    description = replace(description, encoding=_phase_encoding(source, description))
    if mask is not None:
        from msdwi.preprocess.supplied import read_mask

        read_mask(mask, scan.shape, scan.affine)
    unmet = unmet_settings(description.bvals, description.gradients, fit) if will_fit else []
    Notes(list(scan.assumptions), [*scan.warnings, *unmet]).show(log)
    description.save(paths.description)
