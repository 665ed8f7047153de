"""The judge's false alarms and misses, on simulated heads that its limits were not set on"""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.common import table
from msdwi.data.notes import Notes
from msdwi.preprocess.correction import Corrected, correct
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.review import review_drift, review_quality
from msdwi.preprocess.runs import Run
from msdwi.settings.config import PreprocessSettings
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import SimulatedProtocol

SEEDS = range(200, 212)
SLICE = 5


def protocol(rng: np.random.Generator) -> SimulatedProtocol:
    motion = rng.uniform(0, 1.5)
    return SimulatedProtocol(
        matrix=(64, 64),
        slices=10,
        slice_mm=rng.uniform(2.5, 5),
        centre_mm=(1.0, -17.0, rng.uniform(-10, 35)),
        b0_count=int(rng.integers(1, 4)),
        directions=int(rng.choice([6, 12, 20, 30])),
        bvalue=float(rng.choice([700, 1000, 2000, 3000])),
        snr=float(np.exp(rng.uniform(np.log(12), np.log(100)))),
        motion_mm=motion,
        motion_deg=motion,
        eddy_mm=rng.uniform(0, 2),
    )


def dimmed(volume: np.ndarray) -> None:
    volume[..., SLICE] *= 0.6


def turned(volume: np.ndarray) -> None:
    volume[..., 1::2] = ndimage.rotate(volume, 5, reshape=False, mode="nearest")[..., 1::2].clip(0)


def spiked(volume: np.ndarray) -> None:
    i, j = np.indices(volume.shape[:2])
    volume[..., SLICE] = abs(volume[..., SLICE] + np.percentile(volume, 85) * np.exp(0.9j * i + 0.5j * j))


def ghosted(volume: np.ndarray) -> None:
    volume[:] = 0.6 * volume + 0.4 * np.roll(volume, volume.shape[1] // 4, axis=1)


FAULTS: dict[str, tuple[Callable[[np.ndarray], None], int]] = {  # and the volume that it strikes
    "a weighted slice at 60%": (dimmed, -2),
    "a b=0 slice at 60%": (dimmed, 0),
    "odd slices turned by 5°": (turned, -4),
    "a spike as bright as the tissue": (spiked, -2),
    "a ghost of 40% in one volume": (ghosted, -2),
}


def _alarmed(result: Corrected) -> bool:
    notes = result.fits[0].notes.joined(Notes())
    review_quality(result.quality, notes)
    review_drift(result.fits[0], notes)
    return bool(notes.warnings or result.fits[0].slices.flagged.any())


def run(options: Namespace) -> None:
    found: dict[str, list[bool]] = {name: [] for name in ("none", *FAULTS)}
    for seed in SEEDS:
        series = simulate_series(protocol(np.random.default_rng(seed)), seed)[0]
        for name, outcomes in found.items():
            data = series.data.copy()
            if name in FAULTS:
                spoil, volume = FAULTS[name]
                spoil(data[..., volume])
            result = correct([Run(replace(series, data=data), PhaseEncoding(series.affine))], PreprocessSettings())
            outcomes.append(bool(result.fits[0].slices.flagged[volume].any()) if name in FAULTS else _alarmed(result))
    table(["fault", "scans", "found"], [[name, len(own), sum(own)] for name, own in found.items()])
