"""Good and corrupted scans: what is left of each effect, and what health checks flag. 128 × 128, 8 images a scan"""

import logging
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

import msdwi
from benchmarks.common import table
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import simulate_kspace

HEIGHTS_MM = (-15, 17, 45, 68)  # of the slice, from the temporal lobes to near the vertex; each has its own seed
WRONG = 1.5  # times the error of the same image without the effect
BASE = SimulatedProtocol(slices=1, directions=7, ghost=0)
FOLDED = {"fov_mm": (210, 180), "scalp": 0.4, "fold_rows": 14}
IN_VIVO = {"off_resonance_hz": 100, "decay_per_s": 20, "scalp": 0.4}
SHOTS = {"dark_shots": 1, "pulsed_shots": 1, "moved_shots": 1, "spikes": 1, "restless_mm": 0.5, "eddy_ghost_rad": 0.3}
TOGETHER = FOLDED | SHOTS | {"b0_phase_rad": 0.5, "ghost_2d_rad": 0.3}
STILL = [(*kind, height) for kind in ((8, 2), (8, 3), (8, 4), (16, 4), (32, 4), (32, 6)) for height in (-15, 45)]
FIRST_SEED = 100  # no limit was set on these
SNR_AT_B0 = 2.3  # the protocol's SNR, over that of its weighted images
SCANS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # the protocol, and what corrupts it
    "clean": ({}, {}),
    "clean, a third of the SNR": ({"snr": 13}, {}),
    "clean, 8 coils": ({"coils": 8}, {}),
    "clean, 2 shots": ({"shots": 2}, {}),
    "clean, with scalp, decay and 100 Hz off resonance": (IN_VIVO, {}),
    "b=0 shots 0.5 rad apart": ({}, {"b0_phase_rad": 0.5}),
    "b=0 shots 1 rad apart": ({}, {"b0_phase_rad": 1.0}),
    "b=0 shots 3 rad apart": ({}, {"b0_phase_rad": 3.0}),
    "ghost, with 0.3 rad that is not linear": ({}, {"ghost": 1, "ghost_2d_rad": 0.3}),
    "fold-over": ({"scalp": 0.4}, FOLDED),
    "shots that lost 70%": ({}, {"dark_shots": 3}),
    "shots in systole": ({}, {"pulsed_shots": 3}),
    "shots 2 mm and 2° away": ({}, {"moved_shots": 3}),
    "the same, of 2 shots": ({"shots": 2}, {"moved_shots": 3}),
    "a restless head, 1 mm and 1°": ({}, {"restless_mm": 1.0}),
    "the same, with 6 shots and 32 coils": ({"shots": 6, "coils": 32}, {"restless_mm": 1.0}),
    "a ghost of 0.5 rad that follows the gradient": ({}, {"eddy_ghost_rad": 0.5}),
    "spikes": ({}, {"spikes": 3}),
    "fold-over and a 2-D ghost": (IN_VIVO, FOLDED | {"ghost_2d_rad": 0.3}),
    "all of these, with 0.5 rad at b=0": (IN_VIVO, TOGETHER),
    "all, with 2 shots": (IN_VIVO | {"shots": 2}, TOGETHER),
    "all, with 3 shots": (IN_VIVO | {"shots": 3}, TOGETHER),
    "all, with 6 shots and 32 coils": (IN_VIVO | {"shots": 6, "coils": 32}, TOGETHER),
    "8 shots with 8 coils": ({"coils": 8}, {"shots": 8}),
}


@dataclass(frozen=True)
class Outcome:
    errors: np.ndarray  # (volume,)
    flagged: np.ndarray  # (volume,): its own measures, or its slice's maps, are beyond a limit
    corrupted: set[tuple[int, int]]  # (volume, shot), in truth
    listed: set[tuple[int, int]]


@cache
def _outcome(protocol: SimulatedProtocol, seed: int) -> Outcome:
    kspace, truth = simulate_kspace(protocol, seed)
    maps = msdwi.estimate_maps(kspace[0, 0, 0], protocol.sampling)
    result = msdwi.reconstruct(kspace[0, 0], protocol.sampling, maps, noise=truth.noise_std)
    brain = truth.mask[:, :, 0].T
    expected = truth.acquired[:, :, 0].T[:, brain]
    errors = np.linalg.norm(result.magnitude[:, brain] - expected, axis=1) / np.linalg.norm(expected, axis=1)
    corrupted = {(fault.volume, fault.shot) for fault in truth.spoilt if fault.fault != "moved"}  # it is registered
    return Outcome(errors, result.doubtful, corrupted, {(volume, shot) for volume, shot, _ in result.spoilt_shots})


def _row(name: str) -> tuple[Any, ...]:
    protocol, effect = SCANS[name]
    clean = [replace(BASE, centre_mm=(1, -17, height), **protocol) for height in HEIGHTS_MM]
    outcomes = [_outcome(replace(one, **effect), seed) for seed, one in enumerate(clean)]
    ratios = np.concatenate([outcomes[seed].errors / _outcome(one, seed).errors for seed, one in enumerate(clean)])
    flagged = np.concatenate([one.flagged for one in outcomes])
    wrong = ratios > WRONG
    return (
        name,
        f"{np.median(ratios):.2f} ({ratios.max():.2f})",
        f"{flagged[wrong].sum()} of {wrong.sum()}",
        f"{flagged[~wrong].sum()} of {(~wrong).sum()}",
        f"{sum(len(one.corrupted & one.listed) for one in outcomes)} of {sum(len(one.corrupted) for one in outcomes)}",
        sum(len(one.listed - one.corrupted) for one in outcomes),
    )


def _false_alarms(snr: float) -> tuple[Any, ...]:
    """On still heads. `snr` is about that of the weighted images."""
    results = []
    for seed, (coils, shots, height) in enumerate(STILL, FIRST_SEED):
        protocol = replace(
            BASE, matrix=(80, 80), centre_mm=(1, -17, height), coils=coils, shots=shots, snr=snr * SNR_AT_B0
        )
        kspace, truth = simulate_kspace(replace(protocol, **IN_VIVO), seed)
        maps = msdwi.estimate_maps(kspace[0, 0, 0], protocol.sampling)
        results.append(msdwi.reconstruct(kspace[0, 0], protocol.sampling, maps, noise=truth.noise_std))
    faults = [fault for result in results for *_, fault in result.spoilt_shots]
    doubtful = np.concatenate([result.doubtful for result in results])
    return snr, len(doubtful), *map(faults.count, ("moved", "lost_signal", "spike")), doubtful.sum()


def run(options: Namespace) -> None:
    logging.getLogger("msdwi").setLevel(logging.ERROR)
    columns = "scan", "error ratio, median (worst)", "wrong, flagged", "right, flagged", "corrupted, listed", "others"
    table(list(columns), [_row(name) for name in SCANS])
    columns = "SNR", "images", "shots left out", "weighted", "spikes", "images flagged"
    table(list(columns), [_false_alarms(snr) for snr in (5, 10, 20, 80)])
