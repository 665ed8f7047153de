"""Faults are put into sound series. They must be repaired or named, and the sound series must raise no alarm."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from support.heads import STILL, corrected, simulated, volumes

from msdwi.files import read_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series
from msdwi.preprocess.motion.registration import MAX_GROUP, groups
from msdwi.preprocess.stage import preprocess_stage
from msdwi.settings.config import PreprocessSettings
from msdwi.simulate.protocol import spread_directions

SMALL = {"matrix": (48, 48), "slices": 8, "slice_mm": 4.0, "bvalue": 1000.0, "b0_count": 4, "snr": 50.0}
ONE_B0 = np.r_[0, 4:20]
SPREAD_B0 = np.r_[0, 4:9, 1, 9:15, 2, 15:20, 3]


def head(order):
    series, truth = simulated(**SMALL, **STILL)
    order = np.r_[np.flatnonzero(series.bvals == 0), np.flatnonzero(series.bvals)][order]
    return volumes(series, order), truth


def staged(folder, series, sidecar=None, runs=None, **settings):
    """The corrected images, their sidecar and the table of slices."""
    paths = ScanPaths(folder, "sub-01")
    for name, run in (runs or {paths.name: series}).items():
        run.save(replace(paths, name=name).recon, sidecar or {"PhaseEncodingDirection": "j"})
    preprocess_stage(paths, PreprocessSettings(**settings), 1, runs=runs and list(runs))
    table = pd.read_csv(paths.slice_table, sep="\t")
    return Series.load(paths.preproc).data, read_json(beside(paths.preproc, ".json")), table


def error(found, wanted, mask):
    return np.linalg.norm((found - wanted)[mask]) / np.linalg.norm(wanted[mask])


def faults(table):
    return table[~table["fault"].isin(["none", "not_judged"])]


def test_a_sound_head_has_no_warning_and_its_true_measures(tmp_path):
    from dipy.core.gradients import gradient_table
    from dipy.stats.qc import neighboring_dwi_correlation

    series, truth = head(SPREAD_B0)
    data, sidecar, table = staged(tmp_path, series)
    assert (sidecar["Warnings"], len(faults(table)), len(table)) == ([], 0, 160)
    assert not sidecar["Preprocessing"]["DriftRemoved"]
    quality, sigma = sidecar["Quality"], truth.noise_std / np.sqrt(2)
    still = truth.still[truth.mask]
    assert quality["SignalToNoiseB0"] == pytest.approx(np.median(still[:, 0]) / sigma, rel=0.1)
    contrast = np.sqrt(still[:, truth.protocol.bvals > 0].var(axis=1, ddof=1).mean())
    assert quality["ContrastToNoise"] == [{"BValue": 1000, "Ratio": pytest.approx(contrast / sigma, rel=0.15)}]
    dipys = neighboring_dwi_correlation(data, gradient_table(series.bvals, bvecs=series.gradients), mask=truth.mask)
    assert quality["NeighbourCorrelation"] == pytest.approx(dipys, abs=0.03)


@pytest.mark.parametrize("fault", ["moved", "unexplained"])
def test_stripes_and_a_spike_are_told_apart_and_replaced(tmp_path, fault):
    sound, truth = head(ONE_B0)
    data = sound.data.copy()
    if fault == "moved":
        data[:, :, 1::2, 5] = ndimage.rotate(data[..., 5], 6, reshape=False)[:, :, 1::2].clip(0)
    else:
        data[:, :, 3, 5] = abs(data[:, :, 3, 5] + np.percentile(data[..., 5], 85) * np.exp(1j * np.arange(48)))
    found, sidecar, table = staged(tmp_path, replace(sound, data=data))
    assert faults(table)[["volume", "fault", "replaced"]].drop_duplicates().to_numpy().tolist() == [[5, fault, 1]]
    left, given = (error(images[..., 5], sound.data[..., 5], truth.mask) for images in (found, data))
    assert left < {"moved": 0.53, "unexplained": 0.2}[fault] * given
    assert ("moved between slices" in sidecar["Warnings"][0]) == ("HarmlessWarnings" in sidecar) == (fault == "moved")


def test_a_dim_slice_of_the_only_b0_is_named_twice_over(tmp_path):
    series, _ = head(ONE_B0)
    series.data[:, :, 4, 0] *= 0.4
    _, sidecar, table = staged(tmp_path, series)
    assert faults(table)[["volume", "slice", "fault", "replaced"]].to_numpy().tolist() == [[0, 4, "lost_signal", 0]]
    impossible, dropout = sidecar["Warnings"]
    assert "negative diffusivity, in slice 4." in impossible
    assert "every map is wrong in slice 4." in dropout
    assert "HarmlessWarnings" not in sidecar


def test_a_bright_lesion_is_no_dropout_of_the_only_b0():
    series, _ = head(ONE_B0)
    series.data[12:22, 18:30, 4] *= np.where(series.bvals > 0, 5, 2.5).astype(np.float32)
    assert not corrected(series, "none").slices.flagged.any()


@pytest.mark.parametrize(("blank", "reference"), [(0, 1), (1, 0)])
def test_a_blank_b0_is_replaced_by_the_other_which_is_the_reference(tmp_path, blank, reference):
    sound, truth = head(np.r_[1, ONE_B0])
    found, sidecar, _ = staged(tmp_path, replace(sound, data=sound.data * (np.arange(18) != blank)))
    assert sidecar["Preprocessing"]["ReferenceVolume"] == reference
    assert error(found, sound.data, truth.mask) < 0.03


@pytest.mark.parametrize(("order", "wanted", "removed"), [(SPREAD_B0, 1, 1), (SPREAD_B0, 0, 0), (np.r_[:20], 1, 0)])
def test_drift_is_removed_or_named(tmp_path, order, wanted, removed):
    sound, truth = head(order)
    gains = np.linspace(1, 0.85, 20, dtype=np.float32)
    found, sidecar, _ = staged(tmp_path, replace(sound, data=sound.data * gains), remove_drift=bool(wanted))
    levels = found[truth.mask].mean(axis=0) / sound.data[truth.mask].mean(axis=0)
    np.testing.assert_allclose(levels, 1 if removed else gains, atol=0.006)
    assert ["drifts by" in sentence for sentence in sidecar["Warnings"]] == [True]
    assert ("HarmlessWarnings" in sidecar) == sidecar["Preprocessing"]["DriftRemoved"] == removed


def test_noise_alone_is_named_and_nothing_is_read_into_it(tmp_path):
    series, _ = head(ONE_B0)
    noise = np.random.default_rng(0).rayleigh(1, series.data.shape).astype(np.float32)
    (warning,) = staged(tmp_path, replace(series, data=noise))[1]["Warnings"]
    assert "hardly any signal: its SNR at b=0 is" in warning


@pytest.mark.parametrize(("order", "across", "phase"), [((2, 0, 1), "i", "k"), ((0, 2, 1), "j-", "k")])
def test_the_order_of_the_axes_changes_nothing(tmp_path, order, across, phase):
    series, truth = simulated(**SMALL)
    series = replace(series, data=series.data.copy())
    series.data[:, :, 3, 9] *= 0.3
    usual = staged(tmp_path, series)[0]
    poses = pd.read_csv(ScanPaths(tmp_path, "sub-01").motion, sep="\t").filter(regex="trans|rot")
    stored = replace(series, data=series.data.transpose(*order, 3), affine=series.affine[:, [*order, 3]])
    found, sidecar, _ = staged(tmp_path, stored, {"SliceEncodingDirection": across, "PhaseEncodingDirection": phase})
    assert sidecar["Preprocessing"]["ReplacedSlices"] == [[9, 3]]
    assert error(found.transpose(*np.argsort(order), 3), usual, truth.mask) < 0.006
    np.testing.assert_allclose(
        pd.read_csv(ScanPaths(tmp_path, "sub-01").motion, sep="\t")[poses.columns], poses, atol=0.08
    )


@pytest.mark.parametrize("names", [("with", "without"), ("without", "with")])
def test_a_run_with_no_b0_is_joined_by_its_shell(tmp_path, names):
    series, truth = head(ONE_B0)
    parts = {"with": volumes(series, np.r_[:9]), "without": volumes(series, np.r_[9:17])}
    first, second = (parts[name] for name in names)
    runs = {"sub-01_run-1": first, "sub-01_run-2": replace(second, data=2 * np.roll(second.data, 2, axis=0))}
    found, sidecar, _ = staged(tmp_path, None, runs=runs)
    assert sidecar["Warnings"] == []
    assert error(found, np.concatenate([first.data, second.data], axis=-1), truth.mask) < 0.03


def fibre_phantom(bvals, gradients):
    """The head's white matter as one bundle."""
    grey, white, fluid = np.moveaxis(simulated(**SMALL, **STILL)[1].tissue[:, :, 3:5, :, None], 3, 0)
    along = (gradients @ [0.6, 0.8, 0]) ** 2
    data = 900 * grey * np.exp(-8e-4 * bvals) + 700 * white * np.exp(-bvals * (3e-4 + 1.4e-3 * along))
    data += 1800 * fluid * np.exp(-3e-3 * bvals)
    noise = np.random.default_rng(0).normal(0, 7, (2, *data.shape))
    return Series(np.hypot(data + noise[0], noise[1]).astype(np.float32), np.diag([4.0, 4, 4, 1]), bvals, gradients)


def test_a_still_fibre_phantom_on_a_grid_is_left_alone():
    grid = np.array([q for q in itertools.product(range(-2, 3), repeat=3) if np.dot(q, q) <= 8 and q >= (0, 0, 0)])
    lengths = np.linalg.norm(grid, axis=1)
    result = corrected(fibre_phantom(450 * lengths**2, grid / lengths.clip(1)[:, None]))
    assert abs(result.transforms[:, :3, :3] - np.eye(3)).max() < 0.01
    assert not result.slices.flagged.any()


@pytest.mark.slow
def test_a_long_shell_is_registered_in_parts_that_agree():
    count = MAX_GROUP + 12
    gradients = np.r_[[[0, 0, 0]], spread_directions(count)]
    series = replace(fibre_phantom(np.r_[0, [1000.0] * count], 0.4 * gradients), gradients=gradients)
    assert list(map(len, groups(series.bvals))) == [1, 70, 70]
    series.data[..., 100:] = np.roll(series.data[..., 100:], 1, axis=0)
    np.testing.assert_allclose(corrected(series).transforms[:, 0, 3], 4.0 * (np.arange(count + 1) >= 100), atol=0.3)


def test_a_measured_cord_stays_where_it_is(shared_data):
    result = corrected(Series.load(shared_data / "cord/cord.nii.gz"))
    assert abs(result.transforms - np.eye(4)).max() < 0.01
    assert "only aligned among themselves" in result.notes.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "direction"), [("sagittal", "i"), ("b1k_b2k", "j")])
def test_measured_heads_raise_no_alarm(tmp_path, shared_data, name, direction):
    series = Series.load(shared_data / f"dwi/{name}.nii.gz")
    assert staged(tmp_path, series, {"PhaseEncodingDirection": direction})[1]["Warnings"] == []


@pytest.mark.parametrize("zoom", [1, 2])
def test_denoising_says_when_the_images_were_zero_filled(tmp_path, zoom):
    series, _ = head(ONE_B0)
    spectrum = np.fft.fftshift(np.fft.fft2(series.data[:, :, 3:5], axes=(0, 1)), (0, 1))
    data = abs(np.fft.ifft2(spectrum, (48 * zoom, 48 * zoom), (0, 1))).astype(np.float32)
    warnings = staged(tmp_path, replace(series, data=data), correction="none", denoise=True)[1]["Warnings"]
    assert any("zero filling" in sentence for sentence in warnings) == (zoom == 2)
