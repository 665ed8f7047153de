"""What twix files share with the ISMRMRD files that are converted from them. It needs neither format's library."""

from pathlib import Path

import numpy as np

from msdwi.errors import InputError
from msdwi.io.layout import beside
from msdwi.io.raw.raw_file import Kind, Protocol

SIEMENS_TICK_S = 0.0025  # of a readout's time stamp


def flag_flat_top_reference(readouts: np.ndarray, protocol: Protocol, flat_top: int) -> None:
    """Give a gradient-echo reference the encoding numbered `flat_top`, which has no ramp times.

    Siemens files leave it in the encoding of the ramp-sampled EPI lines. It is known by having no reversed line.
    """
    imaging = readouts["kind"] == Kind.IMAGE
    if not readouts["reverse"][imaging].any():
        return
    main = readouts["encoding"][imaging.argmax()]
    calibration = (readouts["kind"] == Kind.CALIBRATION) & (readouts["encoding"] == main)
    for reference in (calibration & readouts["band_reference"], calibration & ~readouts["band_reference"]):
        if protocol.encodings[main].ramp and not readouts["reverse"][reference].any():
            readouts["encoding"][reference] = flat_top


def check_without_sequence(path: Path, readouts: np.ndarray) -> str:
    """Refuse a Pulseq scan that has no .seq file and no labels. If it has labels, return the warning to give."""
    needed = f"the .seq file that was played: put it beside the data as {beside(path, '.seq').name}"
    if not readouts["reverse"].any():
        raise InputError(path, f"is a Pulseq scan. Its order, polarity and ramps are only in {needed}")
    return f"This Pulseq scan is read by its labels alone. Its ramp sampling and field of view may need {needed}."
