"""A scan that has a whole fraction of the slices that it announces, with no label or reference that says why.

It is a multiband scan, whose slices cannot be separated, or it merely lacks the others. CAIPI shifts lay each band
over the others as ghosts that no phase removes, which tells the two apart.
"""

from dataclasses import replace

import numpy as np

from msdwi.calibration.merging import Centre
from msdwi.convert.prescan import Prescan
from msdwi.convert.sorting.bands import reference_needed
from msdwi.convert.sorting.sort import SortedScan
from msdwi.data.acquisition import acquired_rows, can_calibrate
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import RawFile
from msdwi.settings.config import ConvertSettings

PROBED_SLICES = 3
COLLAPSED = 0.05  # a ghost level: simulated bands with CAIPI shifts gave 0.07 to 0.5, and a clean measured head 0.04
LEAST_COILS = 4  # that the ghost level can be measured with


def _ghost_level(source: RawFile, plan: SortedScan, settings: ConvertSettings) -> float | None:
    """Of the brightest image, in some slices, once its shots are merged; None if it cannot be measured."""
    acquisition = plan.scan.acquired
    last = max(image.volume for image in acquisition.images if image.lines.stop <= plan.echoes.shape[1])
    indexed = replace(acquisition, shots=acquisition.shots[acquisition.shots[:, 0] <= last])
    prescan = Prescan(source, replace(plan, scan=replace(plan.scan, acquisition=indexed)), settings)
    patterns = prescan.brightest.patterns
    if prescan.coils < LEAST_COILS or not can_calibrate(acquired_rows(patterns, acquisition.rows)):
        return None
    places = (np.arange(PROBED_SLICES) + 0.5) * len(plan.echoes) / PROBED_SLICES
    images = [prescan.brightest_lines(group) for group in set(places.astype(int).tolist())]
    centres = [Centre(lines, patterns, acquisition.rows) for lines in images if lines.any()]
    return max((centre.merge().ghost_level for centre in centres), default=None)


def checked_for_collapse(source: RawFile, plan: SortedScan, settings: ConvertSettings) -> SortedScan:
    """Refuse a scan with `suspected_bands`, unless its images look like single slices. Then add a warning."""
    bands = plan.suspected_bands
    imaged = len(plan.echoes)
    level = _ghost_level(source, plan, settings)
    if level is None or level > COLLAPSED:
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
