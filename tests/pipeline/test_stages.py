"""The stages between converted k-space and the series, on a store written here."""

import json

import nibabel as nib
import numpy as np
import pytest
from support.slices import error, interleaved, make_slice, spectrum

from msdwi import InputError
from msdwi.convert.store import MANIFEST, Store
from msdwi.data.acquisition import Acquisition, ky_of
from msdwi.data.scan import Description, Scan
from msdwi.files import write_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.pipeline.assemble import acquisition_facts
from msdwi.settings.config import Config, ReconstructSettings
from msdwi.study.resources import need
from msdwi.study.stages import assemble_stage, calibrate_stage, reconstruct_stage


def scan_of(sampling, coils=8, shape=(40, 40, 2), averages=1, **more):
    return Scan("array", shape, np.eye(4), 2, Acquisition.from_sampling(sampling, 2, shape[2], averages), coils, **more)


@pytest.mark.parametrize("maps_from", ["b0", "calibration", "maps"])
def test_averages_phase_oversampling_and_an_empty_slice(tmp_path, maps_from):
    sampling = interleaved(48, 2, 0.8, step=1 if maps_from == "b0" else 2)
    case, still = (
        make_slice((48, 40), sampling=sampling, volumes=2, coils=12),
        make_slice((48, 40), sampling=sampling, volumes=2, coils=12, swing=0),
    )
    paths, scan = ScanPaths(tmp_path, "sub-01"), scan_of(sampling, 12, averages=2)
    store = Store(paths.kspace, scan, 12, case.noise, maps_from == "maps")
    store.folder.mkdir(parents=True)
    extra = {
        "calibration": spectrum(case.maps * case.image) * (abs(np.arange(48) - 24) < 10)[:, None],
        "maps": 7 * case.maps,
    }
    kspace = np.concatenate([still.kspace, case.kspace / 2])
    echoes = kspace[:, :, ky_of(scan.acquired.usual)].swapaxes(1, 2).reshape(store.shape)
    for index, scale in enumerate([1, 0]):
        np.save(store.path("kspace", index), scale * echoes)
        if maps_from in extra:
            np.save(store.path(maps_from, index), scale * extra[maps_from].astype(np.complex64))
    for path in (store.folder / MANIFEST, paths.conversion):
        write_json(path, store.manifest())
    Description(scan, np.array([0.0, 1000]), np.array([[0.0, 0, 0], [1, 0, 0]])).save(paths.description)

    calibrate_stage(paths, [0], threads=2)
    for index in range(2):
        reconstruct_stage(paths, index, ReconstructSettings())
    assemble_stage(paths, ReconstructSettings(), threads=2)

    data, truth = nib.load(paths.recon).get_fdata(), case.image[4:44].T
    assert error(data[:, :, 0], np.stack([truth, truth / 2], -1), truth > 0) < 0.05
    assert not data[:, :, 1].any()
    assert json.loads(beside(paths.recon, ".json").read_text())["CoilMaps"] == (
        "given" if maps_from == "maps" else "espirit"
    )


def test_the_sidecar_has_bids_timing():
    scan = scan_of(interleaved(192, 4, 0.625, step=2), shape=(192, 192, 1), echo_spacing_ms=0.8, echo_time_ms=60.0)
    facts = acquisition_facts(Store(None, scan, 8, None))
    assert (facts["NumberShots"], facts["InPlaneAcceleration"], facts["EchoTime"]) == (4, 2, 0.06)
    assert facts["PartialFourier"] == pytest.approx(0.625, abs=0.01)
    assert facts["EffectiveEchoSpacing"] == pytest.approx(1e-4)
    assert facts["TotalReadoutTime"] == pytest.approx(0.0191)
    assert "RepetitionTime" not in facts


def test_resources_follow_the_scan_and_rise_on_a_retry():
    few, many = (scan_of(interleaved(192, 4), 32, (192, 192, slices)) for slices in (2, 2000))
    assert need("reconstruct", few, Config()) == need("reconstruct", many, Config())
    small, large = need("preprocess", few, Config()), need("preprocess", many, Config())
    assert small.mem_mb(1) < large.mem_mb(1) < large.mem_mb(2)
    assert small.runtime(1) < large.runtime(1) < large.runtime(2)


def test_a_store_from_a_later_release_is_refused(tmp_path):
    write_json(tmp_path / MANIFEST, {"FormatVersion": 4})
    with pytest.raises(InputError, match="upgrade msdwi"):
        Store.open(tmp_path)
