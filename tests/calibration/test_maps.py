import shutil
import subprocess

import numpy as np
import pytest
from support.slices import dft, error, interleaved, make_slice, random_complex

import msdwi


def mismatch(maps, truth, where):
    """The sine of the angle between two sets of maps, whatever their common phase."""
    return np.sqrt(np.clip(1 - abs((maps.conj() * truth).sum(0)[where]) ** 2, 0, 1)).mean()


@pytest.mark.parametrize("shape", [(64, 64), (63, 49)], ids=str)
@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("coils", [2, 12])
def test_maps_from_partial_fourier_data(shape, mirrored, coils):
    sampling = interleaved(shape[0], 2, 0.6)[:, :: -1 if mirrored else 1]
    case = make_slice(shape, coils=coils, sampling=sampling, swing=0)
    maps = msdwi.estimate_maps(case.kspace[0] * 1e-6, sampling)
    norm = np.linalg.norm(maps, axis=0)
    np.testing.assert_allclose(norm[case.inside | (norm > 0)], 1, atol=1e-5)
    assert mismatch(maps, case.maps, case.inside) < 0.015
    assert abs(np.angle((maps.conj() * case.maps).sum(0)[case.inside])).mean() < 0.03  # the image comes out real


def test_an_empty_slice_has_no_maps():
    noise = random_complex(np.random.default_rng(0), 8, 48, 48)
    assert not msdwi.estimate_maps(noise, interleaved(48, 2)).any()
    assert not msdwi.estimate_maps(0 * noise, interleaved(48, 2)).any()


def test_an_undersampled_centre_is_refused():
    case = make_slice(sampling=interleaved(48, 1, step=2))
    with pytest.raises(msdwi.InputError, match="unbroken rows"):
        msdwi.estimate_maps(case.kspace[0], case.sampling)


@pytest.mark.parametrize("shape", [(3, 16), (16, 3)], ids=str)
def test_a_matrix_too_small_to_fit_is_refused(shape):
    with pytest.raises(msdwi.InputError, match="needs 4 samples"):
        msdwi.estimate_maps(np.ones((4, *shape)), np.ones((1, shape[0])))


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_maps_of_a_measured_head_match_barts_espirit(shared_data, tmp_path):
    kspace = np.load(shared_data / "coils/brain_16ch.npy").astype(np.complex64)
    (tmp_path / "k.hdr").write_text("# Dimensions\n96 96 1 16\n")
    kspace.tofile(tmp_path / "k.cfl")
    subprocess.run(["bart", "ecalib", "-m1", "k", "maps"], cwd=tmp_path, check=True, capture_output=True)
    theirs = np.fromfile(tmp_path / "maps.cfl", np.complex64).reshape(kspace.shape)
    sampling, images = interleaved(96, 4, 0.625), dft(96).conj() @ kspace @ dft(96).conj()
    ours = msdwi.estimate_maps(kspace * sampling.any(0)[:, None], sampling)
    head = np.linalg.norm(images, axis=0) > 0.1 * np.linalg.norm(images, axis=0).max()
    left = [error(maps * (maps.conj() * images).sum(0), images, (..., head)) for maps in (ours, theirs)]
    assert mismatch(ours, theirs, head) < 0.03
    assert left[0] < 1.1 * left[1]
