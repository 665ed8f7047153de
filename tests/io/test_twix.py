"""Siemens twix: files written here, and a measured phantom."""

from dataclasses import replace

import numpy as np
import pytest
import twixtools
from scipy import ndimage
from support.raw_files import converted, described, write_twix
from support.raw_scans import Line, Phantom, complex_noise, error, stored_lines

from msdwi.convert.converter import convert
from msdwi.errors import InputError
from msdwi.io.raw.twix.reader import TwixFile
from msdwi.numerics.fourier import to_image
from msdwi.settings.config import ConvertSettings

PHANTOM = Phantom(shots=4, handedness=-1, voxel_mm=(2, 2, 3))


def test_multi_shot_with_ramp_sampling_off_centre(tmp_path):
    phantom = replace(PHANTOM, nx=32, ramp=True, demodulation=1)
    store = converted(write_twix(tmp_path / "scan.dat", phantom))
    assert error(store, phantom) < 0.0016
    assert np.array_equal(store.scan.sampling, phantom.sampling)
    assert store.scan.echo_time_ms == 61
    assert "Doe" not in str(store.manifest())


def test_a_gradient_echo_reference_is_not_regridded(tmp_path):
    phantom = replace(PHANTOM, ramp=True, demodulation=1, step=2, shots=1)
    reference = replace(phantom, ramp=False, epi=False).calibration(range(6, 18))
    stored = converted(write_twix(tmp_path / "scan.dat", phantom, reference + phantom.lines())).optional(
        "calibration", 0
    )
    assert np.allclose(stored[:, 6:18], replace(phantom, first_row=0, step=1).kspace(0)[0, 0, :, 6:18], atol=0.02)


def test_the_last_measurement_is_read_unless_another_is_chosen(tmp_path):
    first = replace(PHANTOM, nx=16, volumes=1, shots=1)
    path = write_twix(tmp_path / "scan.dat", PHANTOM, earlier=[(first, None)])
    assert error(converted(path), PHANTOM) < 1e-4
    assert error(converted(path, twix_measurement=1), first) < 1e-4
    with pytest.raises(InputError, match="has 2 measurements"):
        converted(path, twix_measurement=3)


@pytest.mark.parametrize("adjustment", [True, False])
def test_noise_lines_whiten_the_coils(tmp_path, adjustment):
    rng, gains = np.random.default_rng(0), np.array([[1], [4], [2], [1]])
    noise = [Line(gains * complex_noise((4, 64), rng), "noise") for _ in range(200)]
    lines = [replace(line, data=gains * line.data) for line in PHANTOM.lines()]
    earlier = [(PHANTOM, noise)] if adjustment else []
    store = converted(
        write_twix(tmp_path / "scan.dat", PHANTOM, lines if adjustment else noise + lines, earlier=earlier)
    )
    truth = PHANTOM.kspace(0) * np.sqrt(np.mean(gains**2))
    assert np.linalg.norm(stored_lines(store, 0) - truth) < 0.017 * np.linalg.norm(truth)
    assert store.noise_std is None


def free_table(path, volumes, **diffusion):
    """The table of a scan whose protocol lists (1, 0, 0), a zero vector, (0, 0.3, 0.4) and another zero vector."""
    vectors = {"[0].dSag": 1.0, "[2].dCor": 0.3, "[2].dTra": 0.4}
    entries = {f"sFreeDiffusionData.asDiffDirVector{name}": value for name, value in vectors.items()}
    entries |= {"ulMode": 128, "lDiffDirections": 4, "lDiffWeightings": 2, "alBValue[1]": 2000} | diffusion
    changes = {f"sDiffusion.{name}": value for name, value in entries.items()}
    write_twix(path, replace(PHANTOM, volumes=volumes, slices=1), changes=changes).with_suffix(".b").unlink()
    return described(path)


def test_a_free_diffusion_table_along_the_magnets_axes(tmp_path):
    found = free_table(tmp_path / "scan.dat", 5)
    assert found.bvals.tolist() == [0, 2000, 0, 500, 0]
    assert np.allclose(found.gradients[[1, 3]], [[-1, 0, 0], [0, 0.6, -0.8]])  # left; anterior and inferior


def test_a_free_diffusion_table_along_the_gradients_axes(tmp_path):
    found = free_table(tmp_path / "scan.dat", 5, **{"sFreeDiffusionData.ulCoordinateSystem": 2})
    read, phase, across = PHANTOM.axes.T
    assert np.allclose(found.gradients[[1, 3]], [-phase, -0.6 * read + 0.8 * across], atol=1e-5)


def test_a_free_diffusion_tables_normalisation_is_an_assumption(tmp_path):
    assert "ulNormalization" not in str(free_table(tmp_path / "scan.dat", 5).scan.assumptions)
    found = free_table(tmp_path / "scan.dat", 5, **{"sFreeDiffusionData.ulNormalization": 2})
    assert "ulNormalization 2" in str(found.scan.assumptions)


def test_a_free_diffusion_table_whose_averages_are_volumes(tmp_path):
    found = free_table(tmp_path / "scan.dat", 11, **{"alAverages[0]": 3, "alAverages[1]": 2})
    assert found.bvals.tolist() == [0, 2000, 0, 500, 0] * 2 + [0]


@pytest.mark.parametrize(("volumes", "mode", "cause"), [(5, 8, "no gradient table"), (7, 128, "5 entries")])
def test_a_table_that_is_built_in_or_does_not_fit_is_not_used(tmp_path, volumes, mode, cause):
    with pytest.raises(InputError, match=cause):
        free_table(tmp_path / "scan.dat", volumes, ulMode=mode)


def test_the_index_agrees_with_twixtools_own_reader(shared_data):
    path = shared_data / "twix" / "epi.dat"
    theirs = twixtools.read_twix(str(path), verbose=False)[-1]
    source = TwixFile(path, None, salvage=False)
    readouts = source.index()
    samples = source.samples(readouts, np.arange(len(readouts)))
    source.close()
    assert np.array_equal(samples, [block.data for block in theirs["mdb"]])
    assert np.array_equal(readouts["line"], [block.cLin for block in theirs["mdb"]])
    assert np.allclose(readouts["axes"][0].T, theirs["geometry"][0].prs_to_pcs()[:, [1, 0, 2]], atol=1e-5)


def measured(shared_data, tmp_path, name, **settings):
    """The root-sum-of-squares image (read, phase) and its affine."""
    store = convert(shared_data / "twix" / f"{name}.dat", tmp_path / name, ConvertSettings(**settings))
    return np.linalg.norm(to_image(stored_lines(store, 0)[0, 0]), axis=0).T, store.scan.affine


def gre_on_grid(shared_data, tmp_path, affine):
    image, own = measured(shared_data, tmp_path, "gre")
    smooth = ndimage.gaussian_filter(image, 1)[..., None]
    return ndimage.affine_transform(smooth, np.linalg.inv(own) @ affine, output_shape=(80, 80, 1), mode="nearest")[
        ..., 0
    ]


def test_ghost_correction_of_the_measured_phantom(shared_data, tmp_path):
    ratios = {}
    for method in ("none", "navigators", "data", "auto"):
        image, affine = measured(shared_data, tmp_path, "epi", ghost_correction=method)
        gre = gre_on_grid(shared_data, tmp_path, affine)
        inside = gre > 0.3 * gre.max()
        ratios[method] = image[~ndimage.binary_dilation(ndimage.binary_fill_holes(inside), iterations=3)].mean()
        ratios[method] /= image[inside].mean()
    assert max(ratios["navigators"], ratios["data"]) < 0.09 < ratios["none"]
    assert ratios["auto"] < 0.9 * ratios["navigators"]


def test_the_measured_epi_lines_up_with_the_gradient_echo_scan(shared_data, tmp_path):
    image, affine = measured(shared_data, tmp_path, "epi")
    gre = gre_on_grid(shared_data, tmp_path, affine)

    def match(other):
        return np.corrcoef(other.ravel(), gre.ravel())[0, 1]

    assert match(image) > 0.9
    assert match(image) > max(map(match, [image[::-1], image[:, ::-1], np.roll(image, 1, 0), np.roll(image, -1, 0)]))


def test_the_air_in_the_measured_phantom_is_at_the_top(shared_data, tmp_path):
    """It lay head first supine, so the liquid's flat surface faces anterior."""
    image, affine = measured(shared_data, tmp_path, "gre")
    widths = (ndimage.gaussian_filter(image, 1) > 0.3 * image.max()).sum(0)
    anterior_mm = affine[1, 1] * np.arange(len(widths))
    centre_mm = np.median(anterior_mm[widths > 0.9 * widths.max()])
    reach_mm = anterior_mm[widths > 0.3 * widths.max()] - centre_mm
    assert reach_mm.max() < -reach_mm.min() - 4
