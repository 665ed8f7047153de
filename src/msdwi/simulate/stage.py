"""The workflow's simulation stages."""

import logging
from dataclasses import replace
from pathlib import Path

from msdwi.settings.config import SimulateSettings
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import PRESETS, SimulatedProtocol
from msdwi.simulate.rawfile import write_scan

log = logging.getLogger(__name__)


def _chosen_protocol(settings: SimulateSettings) -> SimulatedProtocol:
    preset = PRESETS[settings.preset]
    return replace(preset, slices=settings.slices or preset.slices, directions=settings.directions or preset.directions)


def simulate_stage(folder: Path, settings: SimulateSettings) -> None:
    """Simulate a multi-shot scan: scan.h5, a b=0 volume with reversed phase encoding, and their truth in truth/."""
    protocol = _chosen_protocol(settings)
    log.info("Simulating %d x %d x %d voxels, %d volumes, %d coils", *protocol.shape, protocol.volumes, protocol.coils)
    write_scan(protocol, folder / "scan.h5", settings.seed)
    write_scan(protocol.reversed_twin(), folder / "reversed.h5", settings.seed + 2)


def single_shot_stage(folder: Path, settings: SimulateSettings) -> None:
    """Simulate the same brain at 2 mm, single-shot: singleshot.nii.gz with its .bval, .bvec and .json."""
    series, _ = simulate_series(_chosen_protocol(settings).single_shot_twin(), settings.seed + 1, still=False)
    series.save(folder / "singleshot.nii.gz", {"PhaseEncodingDirection": "j", "Simulated": True})
