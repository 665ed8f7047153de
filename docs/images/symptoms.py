"""Draws symptoms.png, from simulated scans."""

import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msdwi
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan

BASE = SimulatedProtocol(matrix=(96, 96), slices=1, directions=3, snr=60, motion_mm=0, motion_deg=0)
PANELS = {  # what is simulated, and how it is read
    "right": ({}, {}),
    "A: a ghost half a field away": ({"shots": 1, "coils": 1, "ghost": 2}, {"ghost_correction": "none"}),
    "B: copies in every volume": ({"b0_phase_rad": 3.0}, {}),
    "C: dark patches": ({"shots": 8, "coils": 4}, {}),
    "D: a dim, grainy middle": ({"snr": 7, "coils": 6}, {}),
    "E: a stretched front": ({"shots": 1, "off_resonance_hz": 150, "centre_mm": (1, -17, 0)}, {}),
}

figure, axes = plt.subplots(2, 3, figsize=(7.5, 5.5), layout="constrained")
for ax, (title, (effects, settings)) in zip(axes.flat, PANELS.items(), strict=True):
    with tempfile.TemporaryDirectory() as folder:
        write_scan(replace(BASE, **effects), Path(folder, "scan.h5"), 1)
        image = msdwi.reconstruct_scan(msdwi.open_scan(Path(folder, "scan.h5"), **settings)).data[:, :, 0, 1].T
    ax.imshow(image, cmap="gray", origin="lower", vmin=0, vmax=np.percentile(image, 99.5))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
