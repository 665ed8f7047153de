"""What each term of the forward model costs: three slices at the 7 T protocol, through the workflow's own jobs"""

import shutil
from argparse import Namespace
from dataclasses import replace

from benchmarks.common import raw_scan, table
from benchmarks.jobs import measure
from benchmarks.workflow import lifted_product_seconds, solver_seconds
from msdwi.simulate.protocol import PRESETS

SLICES = 3
SCANS = {
    "nothing wrong": {},
    "blip-up/down": {"blip_reversed": True, "off_resonance_hz": 100.0},
    "every image's shots registered": {"restless_mm": 1.0},
    "a ghost in every image": {"eddy_ghost_rad": 0.5},
}


def run(options: Namespace) -> None:
    unit = lifted_product_seconds()
    rows = []
    for number, (name, effects) in enumerate(SCANS.items()):
        protocol = replace(PRESETS["7t"], slices=SLICES, **effects)
        scan = raw_scan(options.scratch, f"model-{number}-{SLICES}", protocol)
        results = options.scratch / "results"
        measured = measure(scan, results, "--", "reconstruct", timed=False)
        images = SLICES * protocol.volumes
        solver = solver_seconds(results) / images
        calibration = measured.of("calibrate")[0].cpu_s / images
        largest = round(max(job.mb for job in measured.of("reconstruct")))
        rows.append((name, solver, solver / unit, (solver + calibration) / unit, largest))
        shutil.rmtree(results)
    table(["scan", "CPU s an image", "lifted products", "with the calibration", "a slice job's MB"], rows)
