"""The susceptibility field of a simulated 7 T pair (192 × 192 × 100), on one core"""

import re
from argparse import Namespace
from contextlib import chdir
from dataclasses import replace

import numpy as np

from benchmarks.common import MSDWI, command, table
from msdwi.io.layout import ScanPaths
from msdwi.io.series import load_image
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import PRESETS

PROTOCOL = replace(PRESETS["7t"], directions=0, off_resonance_hz=230.0)  # the demo's field, at 7 T


def run(options: Namespace) -> None:
    paths = ScanPaths(options.scratch / "distortion", "sub-01")
    readout_s = PROTOCOL.rows_per_hz
    forward, truth = simulate_series(PROTOCOL, 0)
    forward.save(paths.recon, {"PhaseEncodingDirection": "j", "TotalReadoutTime": readout_s})
    backward = simulate_series(PROTOCOL.reversed_twin(), 1)[0]
    backward.save(paths.reversed.recon, {"PhaseEncodingDirection": "j-", "TotalReadoutTime": readout_s})
    with chdir(paths.results):
        scans = ("--scan", paths.name, "--forward", paths.name, "--backward", paths.reversed.name)
        _, cpu, output = command(MSDWI, "stage", "field", *scans, "--threads", 1)
    megabytes = re.findall(r"(\d+) MB at most", output)[0]
    displacement = readout_s * truth.field_hz[truth.mask]
    error = readout_s * load_image(paths.field)[0][truth.mask] - displacement
    rms = [float(np.sqrt(np.mean(voxels**2))) for voxels in (displacement, error, error - error.mean())]
    heading = ["CPU s", "MB", "displacement, rms voxels", "largest", "error, rms voxels", "without its mean"]
    table(heading, [[cpu, megabytes, rms[0], float(np.abs(displacement).max()), *rms[1:]]])
