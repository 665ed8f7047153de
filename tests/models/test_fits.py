from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peak_directions
from dipy.reconst.dti import TensorModel
from support import fibres

from msdwi.errors import InputError
from msdwi.models import sharpening, voxels
from msdwi.models.peaks import amplitudes, find_peaks, harmonic_basis
from msdwi.models.qball import fit_qball
from msdwi.models.requirements import diffusivity_shell, qball_shell, skipped_fits, tensor_shell, unmet_settings
from msdwi.models.tensor import fit_diffusivity, fit_tensor
from msdwi.settings.config import FitSettings

SHAPE = (6, 5, 4)
MASK = np.ones(SHAPE, bool)
FIRST, OTHER = fibres.random_directions(np.random.default_rng(0), 2, *SHAPE)
SECOND = np.cross(FIRST, OTHER) / np.linalg.norm(np.cross(FIRST, OTHER), axis=-1, keepdims=True)
BUNDLES = [FIRST, SECOND, np.cross(FIRST, SECOND)]


def phantom(bundles=1, shell=(1000, 30), noise=0.0):
    return fibres.series_of(BUNDLES[:bundles], fibres.oblique(1), fibres.scheme(shell), noise)


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_a_known_tensor_at_any_intensity_scale(scale):
    series = phantom()
    maps = fit_tensor(replace(series, data=series.data * np.float32(scale)), MASK)
    for name, value in {"ad": 1.7e-3, "rd": 0.3e-3, "md": 2.3e-3 / 3, "fa": 1.4 / np.sqrt(1.7**2 + 0.18)}.items():
        np.testing.assert_allclose(getattr(maps, name), value, rtol=1e-4)
    assert fibres.angle(maps.v1, FIRST).max() < 0.01
    np.testing.assert_allclose(maps.colorfa, 0.799 * abs(FIRST), atol=1e-3)
    np.testing.assert_allclose(maps.diffusivity[..., 4], 1.4e-3 * FIRST[..., 0] * FIRST[..., 2], atol=1e-7)


@pytest.mark.parametrize(("fit", "name"), [(fit_tensor, "diffusivity"), (fit_qball, "peaks")])
def test_threads_do_not_change_a_fit(monkeypatch, fit, name):
    monkeypatch.setattr(voxels, "CHUNK", 7)
    one, many = (getattr(fit(phantom(noise=0.05), MASK, FitSettings(), threads), name) for threads in (1, 4))
    assert one.any(-1).all()
    np.testing.assert_array_equal(one, many)


def test_the_tensor_equals_dipys_on_noisy_data():
    series = phantom(noise=0.1)
    ours = fit_tensor(series, MASK)
    dipy = TensorModel(gradient_table(series.bvals, bvecs=series.gradients)).fit(series.data.astype(float))
    np.testing.assert_allclose(ours.diffusivity, dipy.lower_triangular()[..., [0, 2, 5, 1, 3, 4]], atol=2e-9)
    np.testing.assert_allclose(ours.fa, dipy.fa, atol=1e-5)


@pytest.mark.parametrize(("odf", "peaks_from"), [("qball", "fod"), ("qball", "odf"), ("csa", "odf")])
@pytest.mark.parametrize("bundles", [1, 2, 3])
def test_known_fibres_and_crossings(odf, peaks_from, bundles):
    maps = fit_qball(phantom(bundles, (3000, 90)), MASK, FitSettings(odf=odf, peaks_from=peaks_from))
    peaks = maps.peaks.reshape(*SHAPE, 3, 3)
    assert (peaks.any(-1).sum(-1) == bundles).all()
    assert (np.diff(np.linalg.norm(peaks, axis=-1)) <= 1e-7).all()
    for bundle in BUNDLES[:bundles]:
        assert fibres.angle(peaks, bundle[..., None, :]).min(-1).max() < 0.95
    values = amplitudes(maps.odf, fibres.spiral(2000))
    np.testing.assert_allclose(4 * np.pi * values.mean(-1), 1, rtol=2e-3)
    np.testing.assert_allclose(maps.gfa, values.std(-1) / np.sqrt((values**2).mean(-1)), rtol=1e-2)


def test_constant_solid_angle_odfs_approach_the_analytic_one():
    directions, series = fibres.spiral(200), phantom(shell=(1000, 120))
    maps = fit_qball(series, MASK, FitSettings(odf="csa", harmonic_order=12, smoothing=0))
    along = (FIRST @ directions.T) ** 2
    exact = (along / 1.7 + (1 - along) / 0.3) ** -1.5 / (4 * np.pi * np.sqrt(1.7 * 0.3**2))
    np.testing.assert_allclose(amplitudes(maps.odf, directions), exact, atol=0.02 * exact.max())


@pytest.mark.parametrize("order", [4, 8, 12])
def test_peaks_equal_dipys_on_a_fine_mesh(order):
    settings = FitSettings(odf="csa", harmonic_order=order, smoothing=0.002)
    odfs = fit_qball(phantom(2, (2000, 120), noise=0.08), MASK, settings).odf[MASK].astype(float)
    mesh = default_sphere.subdivide(n=2)
    matched = []
    for peaks, values in zip(find_peaks(odfs, 0.5, 25), amplitudes(odfs, mesh.vertices), strict=True):
        peaks = peaks.reshape(3, 3)[peaks.reshape(3, 3).any(1)]
        directions = peak_directions(values, mesh, relative_peak_threshold=0.5, min_separation_angle=25)[0][:3]
        assert values.max() * (1 - 1e-6) <= np.linalg.norm(peaks[0]) <= values.max() * 1.01
        matched.append(len(peaks) == len(directions) and fibres.angle(peaks[:, None], directions).min(0).max() < 4)
    assert np.mean(matched) > 0.9  # the rest have a peak at the threshold, or on a ridge that the mesh breaks up


def test_a_quadratic_odf_has_one_peak_however_level_its_ridge():
    directions = fibres.spiral(20)
    values = 1 + (FIRST[MASK] @ directions.T) ** 2 + 0.99 * (SECOND[MASK] @ directions.T) ** 2
    peaks = find_peaks(np.linalg.lstsq(harmonic_basis(directions, 2), values.T)[0].T, 0.5, 25)
    assert fibres.angle(peaks[:, :3], FIRST[MASK]).max() < 0.05
    np.testing.assert_allclose(np.linalg.norm(peaks[:, :3], axis=1), 2, rtol=1e-5)
    assert not peaks[:, 3:].any()


def test_an_isotropic_voxel_has_no_peak():
    series = phantom()
    series.data[..., 1:] = 200
    assert not fit_qball(series, MASK, FitSettings()).peaks.any()


@pytest.mark.parametrize("odf", ["qball", "csa"])
def test_bad_voxels_give_zeros_and_leave_the_others_alone(monkeypatch, odf):
    series, mask, settings = phantom(noise=0.05), MASK.copy(), FitSettings(odf=odf)
    clean = [fit(series, mask, settings) for fit in (fit_tensor, fit_qball)]
    series.data[0, 0, 0, 3], series.data[1, 0, 0, 0], series.data[2, 0, 0], series.data[3, 0, 0] = np.nan, np.inf, 0, -1
    series.data[4, 0, 0, 1:], mask[5, 0, 0] = 0, False
    series.data[0, 1, 0, 5], series.data[1, 1, 0, 5], series.data[2, 1, 0, 0] = -3, 3e38, 1e-44
    monkeypatch.setattr(voxels, "CHUNK", 3)
    assert fit_qball(series, mask, settings).response.axial == pytest.approx(clean[1].response.axial, rel=0.02)
    monkeypatch.setattr(sharpening, "estimate_response", lambda *_: clean[1].response)  # which all voxels share
    for fit, before in zip((fit_tensor, fit_qball), clean, strict=True):
        for name, values in vars(fit(series, mask, settings)).items():
            if name not in ("shell", "response"):
                assert np.isfinite(values).all()
                assert not values[:, 0, 0].any()
                assert values[0, 1, 0].any() or name == "peaks"  # its wild sample may hide its fibre
                np.testing.assert_allclose(abs(values[:, 2:]), abs(getattr(before, name)[:, 2:]), atol=1e-5)


@pytest.mark.parametrize(("directions", "order"), [(6, 2), (14, 2), (20, 4), (30, 6), (44, 6), (60, 8), (90, 8)])
def test_the_order_follows_the_distinct_directions(directions, order):
    bvals, gradients = fibres.scheme((1000, directions))
    repeated = np.tile(bvals, 2), np.vstack([gradients, -gradients])
    shell = qball_shell(*repeated, FitSettings())
    assert (shell.directions, shell.order) == (directions, order)


def test_the_choice_of_shell():
    table = fibres.scheme((300, 6), (1000, 3), (1200, 30), (2000, 60), (3000, 60), (5000, 20))
    assert set(table[0][tensor_shell(*table, FitSettings()).volumes]) == {300, 1000, 1200}
    assert qball_shell(*table, FitSettings()).bvalue == 3000
    assert len(tensor_shell(*fibres.scheme((200, 6), (2000, 30), (3000, 30)), FitSettings()).volumes) == 36
    chosen = FitSettings(tensor_shell=310, qball_shell=5000)
    assert (tensor_shell(*table, chosen).bvalue, qball_shell(*table, chosen).bvalue) == (300, 5000)


def cone(height):
    turn = np.arange(12) * np.pi / 12
    ring = np.c_[np.sqrt(1 - height**2) * np.c_[np.cos(turn), np.sin(turn)], np.full(12, height)]
    return np.r_[0, np.full(12, 1000)], np.vstack([np.zeros(3), ring])


RAMP = np.r_[0, np.random.default_rng(0).permutation(np.arange(100.0, 1401, 50))], fibres.scheme((1, 27))[1]


@pytest.mark.parametrize(
    ("table", "tensor", "diffusivity", "qball"),
    [
        (fibres.scheme(), "only b=0", "only b=0", "only b=0"),
        (fibres.scheme((1000, 2)), "2 distinct directions in all", "weight all axes alike", "2 distinct"),
        (fibres.scheme((1000, 5), (2000, 4)), None, None, "5 distinct directions on its fullest shell (b=1000)"),
        (cone(0), "one plane or cone", "weight all axes alike", "one plane or cone"),
        (cone(0.8), "one plane or cone", "weight all axes alike", "one plane or cone"),
        (RAMP, None, None, "do not form shells"),
    ],
)
def test_fits_that_a_table_cannot_support_are_skipped(table, tensor, diffusivity, qball):
    skipped = skipped_fits(*table)
    for sentence, cause in [(skipped.tensor, tensor), (skipped.diffusivity, diffusivity), (skipped.qball, qball)]:
        assert cause in sentence if cause else sentence is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"qball_shell": 2000}, "no shell at b=2000, which fit.qball_shell"),
        ({"tensor_shell": 700}, "30 at b=1000"),
        ({"harmonic_order": 8}, "needs 45"),
    ],
)
def test_settings_that_a_table_cannot_meet_are_foretold_and_refused(options, cause):
    series = phantom()
    settings = FitSettings(**options)
    (sentence,) = unmet_settings(series.bvals, series.gradients, settings)
    assert cause in sentence
    with pytest.raises(InputError, match=cause):
        (fit_tensor if "tensor_shell" in options else fit_qball)(series, MASK, settings)


@pytest.mark.parametrize("reference", [0, 60])
def test_the_tensor_of_a_ramp_uses_every_volume_at_its_own_b_value(reference):
    bvals = np.r_[reference, RAMP[0][1:] + 50]
    gradients = np.vstack([[0.6, 0.8, 0], RAMP[1][1:]])
    maps = fit_tensor(fibres.series_of([FIRST], np.eye(4), (bvals, gradients)), MASK)
    assert len(maps.shell.volumes) == 27
    np.testing.assert_allclose(maps.ad, fibres.AXIAL, rtol=1e-4)
    np.testing.assert_allclose(maps.rd, fibres.RADIAL, rtol=1e-4)


def test_scattered_b_values_do_not_pass_for_anisotropy():
    series = phantom()
    series.bvals[1:] += np.random.default_rng(0).uniform(-60, 60, 30)
    series.data[:] = np.exp(-series.bvals * 3e-3)
    assert fit_qball(series, MASK, FitSettings()).gfa.max() < 1e-5


@pytest.mark.parametrize(
    ("directions", "bvalues"),
    [
        (fibres.oblique(1, (1, 1, 1))[:3, :3], [1000] * 3),
        (np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3), [1000] * 4),
        (np.eye(3)[[0, 1, 2, 0, 0, 1, 2]], [500] * 3 + [1000] * 4),
    ],
)
def test_a_mean_diffusivity_without_a_tensor(directions, bvalues):
    table = np.r_[0.0, bvalues], np.vstack([np.zeros(3), directions])
    assert skipped_fits(*table).tensor
    md, fitted = fit_diffusivity(fibres.series_of([FIRST], np.eye(4), table), MASK, diffusivity_shell(*table))
    assert fitted.all()
    np.testing.assert_allclose(md, (fibres.AXIAL + 2 * fibres.RADIAL) / 3, rtol=1e-4)
