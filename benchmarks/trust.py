"""Error by shots, coils and bands, over that of one shot and band with those coils: 128 × 128, mean (worst)"""

import logging
from argparse import Namespace
from dataclasses import replace

import numpy as np

import msdwi
from benchmarks.common import table
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import simulate_kspace

COLUMNS = ((1, 2), (1, 4), (1, 6), (1, 8), (2, 1), (2, 2), (2, 4), (3, 1), (3, 2), (3, 4), (4, 2))  # bands, shots
COILS = (4, 8, 16, 32)
SLAB_MM = 100  # that the bands share


def _errors(protocol: SimulatedProtocol) -> np.ndarray:
    """Of each weighted volume, over all its slices. A multiband scan's maps come from a single-band b=0 scan."""
    kspace, truth = simulate_kspace(protocol)
    reference = kspace if protocol.bands == 1 else simulate_kspace(replace(protocol, bands=1, directions=0))[0]
    maps = [msdwi.estimate_maps(one[0, 0], protocol.sampling) for one in reference]
    groups = np.arange(protocol.slices).reshape(protocol.bands, -1).T
    results = [
        msdwi.reconstruct(data[0], protocol.sampling, [maps[k] for k in group], noise=truth.noise_std).magnitude
        for data, group in zip(kspace, groups, strict=True)
    ]
    brain = truth.mask.T
    expected = truth.acquired.T[1:, brain]
    return np.linalg.norm(np.hstack(results)[1:, brain] - expected, axis=1) / np.linalg.norm(expected, axis=1)


def run(options: Namespace) -> None:
    logging.getLogger("msdwi").setLevel(logging.ERROR)
    rows = []
    for coils in COILS:
        plain = {
            bands: SimulatedProtocol(
                slices=bands, directions=7, coils=coils, shots=1, ghost=0, motion_mm=0, motion_deg=0
            )
            for bands in {bands for bands, _ in COLUMNS}
        }
        plain = {bands: replace(one, slice_mm=SLAB_MM / bands) if bands > 1 else one for bands, one in plain.items()}
        single = {bands: _errors(protocol) for bands, protocol in plain.items()}
        ratios = [_errors(replace(plain[bands], bands=bands, shots=shots)) / single[bands] for bands, shots in COLUMNS]
        rows.append((coils, *(f"{ratio.mean():.2f} ({ratio.max():.2f})" for ratio in ratios)))
    table(["coils", *(f"{bands} × {shots}" for bands, shots in COLUMNS)], rows)
