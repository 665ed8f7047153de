"""The stage that every scan starts with."""

from pathlib import Path

from msdwi.errors import InputError
from msdwi.layout import ScanPaths
from msdwi.models.requirements import require_fit
from msdwi.raw.describe import inspect_stage
from msdwi.scan import Description
from msdwi.settings.convert import ConvertSettings
from msdwi.settings.fit import FitSettings
from msdwi.settings.gradients import GradientSettings


def admit_stage(
    paths: ScanPaths,
    source: Path,
    bval: Path | None,
    bvec: Path | None,
    convert: ConvertSettings,
    gradients: GradientSettings,
    fit: FitSettings,
    will_fit: bool = False,
) -> None:
    """Describe a scan, and refuse now whatever would stop it later."""
    inspect_stage(paths, source, bval, bvec, convert, gradients)
    if will_fit:
        try:
            require_fit(Description.load(paths.description), source, fit)
        except InputError:
            paths.description.unlink()
            raise
