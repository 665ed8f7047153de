"""Ghost fits in a multiband scan.

Navigators have no CAIPI blips, so they serve as they are. The blips bias a fit to the image lines, which is therefore
only a start: calibration fits each band's own phase once it has the coil maps.
"""

import numpy as np

from msdwi.convert.epi.ghost import Ghost, from_data, from_navigators, refinement
from msdwi.convert.epi.lines import CoilMixing, LineReader, RawImage
from msdwi.data.scan import Scan

CAIPI_BIAS_RAD = 0.25  # on simulated scans of 2 and 3 bands the fit was off by up to 0.16


def under_caipi(ghost: Ghost, scan: Scan, may_be_corrected: bool) -> Ghost:
    """What to keep of a fit to a slice group's lines. Data that `may_be_corrected` need a clear one.

    Half a turn more can clear a shifted band as well as the true phase clears the others, so the smaller is taken.
    The search for the CAIPI shift tries both.
    """
    offset_rad = (ghost.offset_rad + np.pi / 2) % np.pi - np.pi / 2
    if may_be_corrected and abs(offset_rad) + abs(ghost.slope_rad) * scan.shape[0] / 4 < CAIPI_BIAS_RAD:
        return Ghost()
    return Ghost(offset_rad, ghost.slope_rad)


def reference_ghost(reader: LineReader, raw: RawImage, coils: CoilMixing, rows: np.ndarray, refine: bool) -> Ghost:
    """That of one slice of an EPI reference, which need not be its group's. `rows` has each readout's row."""
    numbers = raw.lines.numbers
    data = reader.columns(raw.lines, coils), rows[numbers], reader.odd[numbers]
    ghost = from_navigators(reader.navigator_product(raw, coils)) if len(raw.excitations) else None
    if ghost is None:
        return from_data(*data)
    return ghost + refinement(*data, ghost) if refine else ghost
