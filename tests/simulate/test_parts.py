from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from msdwi.errors import InputError
from msdwi.io.series import Series
from msdwi.settings.config import SimulateSettings
from msdwi.simulate import coils, tissue
from msdwi.simulate.images import complex_noise
from msdwi.simulate.protocol import PRESETS, spread_directions
from msdwi.simulate.rawfile import sample_bytes, write_scan
from msdwi.simulate.stage import simulate_stage, single_shot_stage
from msdwi.simulate.truth import Truth


@pytest.mark.parametrize(
    ("name", "matrix", "lines", "voxel_mm", "bvalue", "averages"),
    [("3t", 256, 152, [0.82, 0.82, 4], 700, 2), ("7t", 192, 120, [1.1, 1.1, 1.1], 1000, 1)],
)
def test_presets_are_the_papers(name, matrix, lines, voxel_mm, bvalue, averages):
    protocol = PRESETS[name]
    assert protocol.sampling.shape == (4, matrix)
    assert protocol.sampling.sum(1).tolist() == [lines // 4] * 4
    assert nib.affines.voxel_sizes(protocol.affine) == pytest.approx(voxel_mm, abs=0.01)
    assert protocol.bvals.tolist() == [0] + [bvalue] * 60
    assert (protocol.coils, protocol.averages) == (32, averages)


@pytest.mark.parametrize(("count", "first", "apart_deg"), [(60, 60, 14), (60, 30, 22), (30, 30, 19), (6, 6, 62)])
def test_directions_and_their_first_half_are_even(count, first, apart_deg):
    directions = spread_directions(count)[:first]
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1)
    assert np.degrees(np.arccos(abs(np.triu(directions @ directions.T, 1)).max())) > apart_deg
    assert np.linalg.eigvalsh(directions.T @ directions / first) == pytest.approx(1 / 3, abs=0.03)


def test_the_template_has_a_brains_volume_and_its_tissues_at_their_mni_coordinates():
    grey, white, brain = (tissue.template(name) for name in ("grey", "white", "brain"))
    assert brain.shape == tissue.SHAPE
    assert 1.7 < brain.sum() / 1e6 < 2.0  # litres; the template is larger than most heads
    for side in (-1, 1):
        putamen, capsule, ventricle = (
            tuple((np.array([side * x, y, z]) - tissue.ORIGIN_MM).astype(int))
            for x, y, z in [(25, 4, 0), (24, -16, 14), (8, 0, 20)]
        )
        assert grey[putamen] > 0.5
        assert white[capsule] > 0.5
        assert brain[ventricle] - grey[ventricle] - white[ventricle] > 0.5


def test_loop_b1_equals_the_biot_savart_sum():
    points = np.random.default_rng(0).normal(0, 60, (50, 3))
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    wire = 40 * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    offsets = points[:, None] - wire
    distance2 = (offsets**2).sum(-1, keepdims=True) + coils.CONDUCTOR_MM**2
    expected = np.pi * (np.cross(np.cross([0, 0, 1], wire), offsets) / distance2**1.5).mean(1)
    assert coils.loop_b1(points, np.array([0, 0, 1.0]), 40) == pytest.approx(expected, rel=1e-6)


def test_noise_is_gaussian_white_and_circular():
    noise = complex_noise((301, 333), 2.0, np.random.default_rng(0)).ravel()
    assert stats.kstest(noise.view(np.float32), "norm", (0, np.sqrt(2))).pvalue > 0.01
    assert abs(np.mean(noise**2)) < 0.05
    assert abs(np.mean(noise[1:] * noise[:-1].conj())) < 0.05


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("slices", 0),
        ("snr", np.inf),
        ("matrix", (64, 0)),
        ("directions", -1),
        ("partial_fourier", 0.4),
        ("shots", 81),
        ("fold_rows", -1),
        ("dark_loss", 1.5),
        ("directions", 0),
    ],
)
def test_an_impossible_protocol_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"^{name}: must"):
        replace(PRESETS["demo"], **{name: value})


def test_slices_that_do_not_fill_their_bands_are_refused(tmp_path):
    with pytest.raises(InputError, match="slices: must be a multiple of the 2 bands"):
        simulate_stage(tmp_path, SimulateSettings("multiband", slices=5))


def test_a_scan_too_large_for_the_disk_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="fewer slices"):
        write_scan(replace(PRESETS["7t"], slices=10**9), tmp_path / "scan.h5")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_stages_write_a_scan_and_a_twin_that_covers_it(tmp_path):
    settings = SimulateSettings(slices=1, directions=6)
    simulate_stage(tmp_path, settings)
    single_shot_stage(tmp_path, settings)
    truth, twin = Truth.load(tmp_path / "scan.h5"), Series.load(tmp_path / "singleshot.nii.gz")
    assert truth.acquired.shape == (128, 128, 1, 7)
    assert Truth.load(tmp_path / "reversed.h5").acquired.shape == (128, 128, 1, 1)
    assert 1 < (tmp_path / "scan.h5").stat().st_size / sample_bytes(truth.protocol) < 1.05
    assert twin.voxel_mm == pytest.approx(2)
    assert twin.gradients == pytest.approx(truth.protocol.gradients, abs=1e-6)
    slab = nib.affines.apply_affine(np.linalg.solve(twin.affine, truth.protocol.affine), np.argwhere(truth.mask))
    assert (slab > 3).all()
    assert (slab < np.array(twin.data.shape[:3]) - 4).all()
