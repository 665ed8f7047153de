"""Results must not change unless `__version__` does, since nothing else reruns users' jobs.

The record holds a few samples of each result. Another processor's rounding moves most samples by under 0.01%, but tips
a threshold here and there, such as a patch's rank. So a result counts as changed when many of its samples are, and a
change to a few voxels alone goes unnoticed. After raising the version, record the new results:

    .venv/bin/python tests/test_version.py

Add --unreleased to replace the record of a version that no user has yet.
"""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.slices import make_slice

import msdwi
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series, load_image
from msdwi.models.stages import qball_stage, tensor_stage
from msdwi.preprocess.distortion.field import field_stage
from msdwi.preprocess.stage import preprocess_stage
from msdwi.recon.methods import METHODS
from msdwi.settings.config import Config
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan
from msdwi.study.stages import assemble_stage, calibrate_stage, convert_stage, inspect_stage, reconstruct_stage

RECORD = Path(__file__).with_name("version.json")
SAMPLES = 48
TOLERANCE = 1e-3  # of the samples' root mean square
MAX_OUTLIERS = 0.2  # the share of the samples that may exceed it
SCAN = SimulatedProtocol(
    matrix=(40, 48), slices=4, slice_mm=5.0, directions=12, coils=8, shots=2, off_resonance_hz=100.0
)


def reconstruct_scan(protocol, paths, config, seed):
    raw = paths.results / f"{paths.name}.h5"
    write_scan(protocol, raw, seed)
    inspect_stage(paths, raw, None, None, config.convert, config.gradients, config.fit)
    convert_stage(paths, raw, config.convert)
    calibrate_stage(paths, [0])
    for index in range(protocol.slices // protocol.bands):
        reconstruct_stage(paths, index, config.reconstruct)
    assemble_stage(paths, config.reconstruct)


def workflow_results(folder):
    """From a seeded simulation and its reversed scan to the fits, at the default settings; then with the filters."""
    config = Config()
    paths = ScanPaths(folder, "sub-01")
    reconstruct_scan(SCAN, paths, config, 0)
    reconstruct_scan(SCAN.reversed_twin(), paths.reversed, config, 1)
    field_stage(paths, paths.name, paths.reversed.name, None, 1)
    preprocess_stage(paths, config.preprocess, 1, unwarp=True)
    tensor_stage(paths, config.fit)
    qball_stage(paths, config.fit)
    images = {"reconstructed": paths.recon, "field": paths.field, "corrected": paths.preproc}
    results = {name: load_image(path)[0] for name, path in images.items()}
    maps = {name: paths.tensor(name) for name in ("diffusivity", "fa", "md")} | {"odf": paths.qball("odf")}
    results |= {name: load_image(path)[0] for name, path in maps.items()}
    results["affine"] = load_image(paths.preproc)[1]
    results["gradients"] = np.loadtxt(beside(paths.preproc, ".bvec"))
    results["residuals"] = pd.read_csv(paths.residuals, sep="\t")["residual"].to_numpy()
    for name in ("denoise", "gibbs"):
        preprocess_stage(paths, replace(config.preprocess, correction="none", **{name: True}), 1)
        results[name] = Series.load(paths.preproc).data
    return results


def method_results():
    case = make_slice((24, 24), shots=2, coils=6)
    return {name: msdwi.reconstruct(*case.arguments, name, filter_size=4).magnitude for name in METHODS}


def measure(folder):
    return workflow_results(folder) | method_results()


def sampled(array):
    """Some of the values that are not zero, by their flat index."""
    places = np.random.default_rng(0).permutation(np.flatnonzero(np.nan_to_num(array)))[:SAMPLES]
    return {str(place): float(f"{array.flat[place]:.5g}") for place in sorted(places)}


def changed(record, results):
    """The names of the recorded results that now differ by more than rounding."""

    def is_same(samples, array):
        then = np.array(list(samples.values()))
        now = np.take(array, list(map(int, samples)), mode="wrap")
        return np.mean(abs(now - then) <= TOLERANCE * np.sqrt(np.mean(then**2))) >= 1 - MAX_OUTLIERS

    return [name for name, samples in record.items() if not is_same(samples, results.get(name, np.zeros(1)))]


@pytest.mark.slow
def test_results_are_those_recorded_for_this_version(tmp_path):
    record = json.loads(RECORD.read_text())
    assert record.pop("version") == msdwi.__version__, "Record this version's results: python tests/test_version.py"
    results = measure(tmp_path)
    assert changed(record, results) == [], "Results changed. Raise __version__, then run: python tests/test_version.py"
    assert results.keys() == record.keys(), "Record the added results: python tests/test_version.py"


def test_a_small_change_is_told_from_rounding():
    rng = np.random.default_rng(0)
    image = make_slice().image
    record = {"image": sampled(image)}
    tipped = rng.random(image.shape) < 0.05
    assert changed(record, {"image": image * (1 + 1e-4 * rng.normal(size=image.shape) + 0.1 * tipped)}) == []
    for other in (1.003 * image, image * (1 + 0.003 * rng.normal(size=image.shape)), image.T, np.nan * image):
        assert changed(record, {"image": other}) == ["image"]


def record_results(unreleased):
    record = json.loads(RECORD.read_text())
    with tempfile.TemporaryDirectory() as folder:
        results = measure(Path(folder))
    same_version = record.pop("version") == msdwi.__version__
    names = changed(record, results)
    print("Changed:", ", ".join(names) or "nothing")
    if names and same_version and not unreleased:
        sys.exit(f"Raise __version__ first or, if no user has {msdwi.__version__} yet, add --unreleased.")
    entries = {"version": msdwi.__version__} | {name: sampled(array) for name, array in results.items()}
    RECORD.write_text("{\n" + ",\n".join(f' "{name}": {json.dumps(entries[name])}' for name in entries) + "\n}\n")


if __name__ == "__main__":
    record_results("--unreleased" in sys.argv)
