from dataclasses import replace

import numpy as np
import pytest
from support import fibres

from msdwi.data.frames import fsl_axes
from msdwi.data.scan import Scan
from msdwi.files import read_json
from msdwi.io.gradients.resolve import resolve_table
from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, save_image
from msdwi.models.gradient_check import check_stage, check_table
from msdwi.preprocess.mask import brain_mask
from msdwi.settings.config import GradientSettings

TABLE = fibres.scheme((1000, 12))


def tubes(affine, shape=(36, 36, 20), count=60):
    """Straight bundles, 7 mm across, at random in isotropic tissue."""
    rng = np.random.default_rng(0)
    points = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T
    field = np.zeros((*shape, 3))
    for direction in fibres.random_directions(rng, count):
        through = points[tuple(rng.integers(shape))]
        field[np.linalg.norm(np.cross(points - through, direction), axis=-1) < 3.5] = direction
    series = fibres.series_of([field], affine, TABLE, noise=0.02)
    series.data[~field.any(-1), 1:] *= 0.6
    return series, np.ones(shape, bool)


def reordered(series, order, signs):
    """The series as it would be read with the rows of its .bvec reordered and negated."""
    axes = fsl_axes(series.affine)
    return replace(series, gradients=((series.gradients @ axes)[:, order] * signs) @ axes.T)


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize(
    ("written", "options", "suggestion"),
    [
        ("fsl", {}, None),
        ("flipped", {}, {"axes": "x,-y,z"}),
        ("cycled", {}, {"axes": "z,-x,y"}),
        ("cycled", {"axes": "y,x,-z"}, {"axes": "z,-x,y"}),
        ("fsl", {"axes": "x,z,y"}, {"axes": "x,y,z"}),
        ("lps", {}, {"axes": "x,y,z", "frame": "lps"}),
    ],
)
def test_the_suggested_settings_restore_the_table(tmp_path, caplog, handedness, written, options, suggestion):
    series, mask = tubes(fibres.oblique(handedness))
    x, y, z = (series.gradients @ fsl_axes(series.affine)).T
    tables = {"fsl": (x, y, z), "flipped": (x, -y, z), "cycled": (-y, z, x), "lps": (series.gradients * [-1, -1, 1]).T}
    np.savetxt(tmp_path / "scan.bvec", tables[written])
    np.savetxt(tmp_path / "scan.bval", series.bvals)
    scan = Scan("ismrmrd", mask.shape, series.affine, len(series.bvals))

    def resolved(settings):
        return resolve_table(tmp_path / "scan.h5", scan, None, None, None, GradientSettings(**settings))

    paths = ScanPaths(tmp_path, "sub-01")
    resolved(options).save(paths.description)
    replace(series, gradients=resolved(options).gradients).save(paths.preproc, {})
    save_image(paths.mask, mask, series.affine)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    check_stage(paths)

    result = read_json(paths.gradient_check)
    assert result["Suggestion"] == suggestion
    assert result["Verdict"] == ("suspect" if suggestion else "consistent")
    assert len(result["Warnings"]) == len(caplog.records) == bool(suggestion)
    assert not suggestion or f"`axes: {suggestion['axes']}`" in caplog.text
    assert fibres.angle(resolved(options | (suggestion or {})).gradients, series.gradients)[1:].max() < 1e-3
    assert all(path.read_bytes() == content for path, content in before.items())


def test_one_slice_shows_a_flip_in_its_plane_but_not_across_it():
    series, mask = tubes(fibres.oblique(1), (80, 80, 1), 120)
    across = check_table(reordered(series, [0, 1, 2], [1, 1, -1]), mask)
    assert (across["Verdict"], across["Warnings"]) == ("undecided", [])
    assert "flip along the slice axis cannot be seen" in across["Assumptions"][0]
    (warning,) = check_table(reordered(series, [0, 1, 2], [-1, 1, 1]), mask)["Warnings"]
    assert "-x,y,z" in warning
    assert "x,-y,z" in warning


def test_fine_voxels_are_averaged():
    series, mask = tubes(fibres.oblique(1, (0.5, 0.5, 2)), (160, 120, 10), 40)
    assert check_table(reordered(series, [1, 0, 2], 1), mask)["Suggestion"] == {"axes": "y,x,z"}


@pytest.mark.parametrize("case", ["noise", "uniform", "zero", "nan", "empty mask", "tiny", "few directions"])
def test_data_without_evidence_raise_no_alarm(case):
    shape = (3, 1, 1) if case == "tiny" else (30, 30, 12)
    table = fibres.scheme((1000, 3)) if case == "few directions" else TABLE
    series = fibres.series_of([np.zeros((*shape, 3))], fibres.oblique(1), table, noise=0.05 * (case != "uniform"))
    series = replace(series, data=series.data * {"zero": 0, "nan": np.nan}.get(case, 1))
    result = check_table(series, np.full(shape, case != "empty mask"))
    assert (result["Verdict"], result["Warnings"]) == ("undecided", [])


def test_a_measured_whole_head(shared_data):
    series = Series.load(shared_data / "dwi/sagittal.nii.gz")
    mask = brain_mask(series)
    assert check_table(series, mask)["Verdict"] == "consistent"
    for axes, order, signs in [
        ("-x,y,z", [0, 1, 2], [-1, 1, 1]),
        ("x,y,-z", [0, 1, 2], [1, 1, -1]),
        ("z,y,x", [2, 1, 0], 1),
    ]:
        assert check_table(reordered(series, order, signs), mask)["Suggestion"] == {"axes": axes}
    for start in range(0, 48, 2):
        slab = replace(series, data=series.data[:, :, start : start + 2])
        assert not check_table(slab, mask[:, :, start : start + 2])["Warnings"]


def test_a_measured_cap_of_cortex_favours_the_true_table(shared_data):
    series = Series.load(shared_data / "dwi/sagittal.nii.gz")
    result = check_table(replace(series, data=series.data[:, :, 44:]), brain_mask(series)[:, :, 44:])
    assert result["Scores"][0]["Axes"] == "x,y,z"


def test_two_measured_slices_that_are_not_neighbours(shared_data):
    series = Series.load(shared_data / "dwi/b1k_b2k.nii.gz")
    mask = brain_mask(series)
    result = check_table(series, mask)
    assert not result["Warnings"]
    assert "cannot tell it from `axes: x,y,-z`." in result["Summary"]
    for axes, order, signs in [("x,-y,z", [0, 1, 2], [1, -1, 1]), ("y,x,z", [1, 0, 2], 1), ("x,z,y", [0, 2, 1], 1)]:
        assert f"`axes: {axes}`" in check_table(reordered(series, order, signs), mask)["Warnings"][0]
