"""The simulated stand-ins for the paper's scans."""

from dataclasses import replace
from pathlib import Path

from msdwi.paper.contents import StandIn
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import PRESETS, SimulatedProtocol
from msdwi.simulate.rawfile import write_scan

# The demo's effects that strike every image. Corrupted shots are left out: MUSE, whose shots share one magnitude,
# could not use the repair that the other methods get. The field of view holds the whole head, so nothing folds over.
EFFECTS = {
    "3t": ("b0_phase_rad", "ghost_2d_rad", "decay_per_s", "scalp", "off_resonance_hz"),
    "7t": ("b0_phase_rad", "ghost_2d_rad", "decay_per_s", "scalp"),  # Figures 8 and 9 need an undistorted scan
}


def protocol(stand_in: StandIn) -> SimulatedProtocol:
    """The preset at another size, with the `EFFECTS`. Its coils, shots, motion and a voxel's SNR stay as they are."""
    effects = {name: getattr(PRESETS["demo"], name) for name in EFFECTS[stand_in.preset]}
    preset = replace(PRESETS[stand_in.preset], **effects)
    read, phase, slices = stand_in.shape
    return replace(
        preset,
        matrix=(read, phase),
        fov_mm=(preset.fov_mm[1] * read / phase, preset.fov_mm[1]),
        slices=slices,
        directions=stand_in.directions,
        averages=stand_in.averages,
        snr=preset.snr * (preset.averages / stand_in.averages) ** 0.5,
    )


def simulate_stage(folder: Path, stand_in: StandIn) -> None:
    """Simulate a scan for the figures: scan.h5, and its ground truth in truth/."""
    write_scan(protocol(stand_in), folder / "scan.h5", stand_in.seed)


def single_shot_stage(folder: Path, stand_in: StandIn) -> None:
    """Simulate the same brain at 2 mm, single-shot."""
    series, _ = simulate_series(protocol(stand_in).single_shot_twin(), stand_in.seed + 1, still=False)
    series.save(folder / "singleshot.nii.gz", {"PhaseEncodingDirection": "j", "Simulated": True})
