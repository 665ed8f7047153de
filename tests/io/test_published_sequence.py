"""A published 5-shot diffusion sequence, played on a known head along pypulseq's own trajectory, to images."""

import shutil

import numpy as np
import pytest
from scipy import ndimage
from support.raw_files import write_mrd
from support.raw_pulseq import pp
from support.raw_scans import Line, Phantom, centred, complex_noise

import msdwi

SIZE, FOV_M, SAMPLES, SNR = 310, 0.22, 400, 20
SIGNAL, DIFFUSIVITY = np.array([0, 1.0, 0.7, 1.8]), np.array([0, 0.8, 0.7, 3.0]) * 1e-3  # air, grey, white and fluid


def b_value(moments, excited_s, refocused_s, stop_s):
    """From the gradients' antiderivatives, in s/mm²."""
    times = np.arange(excited_s, stop_s, 1e-5)
    k = [m(times) - m(excited_s) - 2 * (times > refocused_s) * (m(refocused_s) - m(excited_s)) for m in moments]
    return (2 * np.pi) ** 2 * np.sum(np.square(k)) * 1e-5 * 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*older Pulseq format")
def test_the_images_are_those_of_the_head(shared_data, tmp_path):
    sequence = pp.Sequence()
    sequence.read(shutil.copy(shared_data / "pulseq/five_shot_diffusion.seq", tmp_path / "scan.seq"), True)
    k, _, excited_s, refocused_s, sampled_s = map(np.array, sequence.calculate_kspace())
    kx, ky = k[:2].reshape(2, -1, SAMPLES)
    excitation = np.searchsorted(excited_s, sampled_s[::SAMPLES]) - 1
    upper = sequence.rf_times()[1][0] / sequence.get_gradients()[2](excited_s) > 0  # frequency over gradient
    moments = [gradient.antiderivative() for gradient in sequence.get_gradients()]

    labels = ndimage.zoom(
        np.load(shared_data / "phantom/tissue_labels.npz")["labels"][1:3], (1, *[SIZE / 768] * 2), order=0
    )
    phantom = Phantom(nx=SIZE, ny=SIZE, coils=16, slices=1)
    y, x = phantom.grid
    x_m = centred(SIZE) * FOV_M / SIZE
    std = (SIGNAL * np.exp(-1000 * DIFFUSIVITY))[labels[labels > 0]].mean() / SNR
    rng = np.random.default_rng(0)
    lines, bvals = [], []
    for number in np.unique(excitation):
        own = np.flatnonzero(excitation == number)
        times_s = excited_s[number], refocused_s[refocused_s > excited_s[number]][0], sampled_s[own[0] * SAMPLES]
        bvals.append(b := b_value(moments, *times_s))
        terms = rng.uniform(-np.pi, np.pi, 6) @ np.stack([x**0, 2 * x, 2 * y, 4 * x * x, 4 * x * y, 4 * y * y], 1)
        image = (SIGNAL * np.exp(-b * DIFFUSIVITY))[labels[int(upper[number])]] * np.exp(1j * terms * (b > 100))
        hybrid = np.exp(-2j * np.pi * np.outer(ky[own].mean(1), x_m)) @ (phantom.maps * image)
        for echo, along in zip(hybrid.swapaxes(0, 1), kx[own], strict=True):
            ghost = np.exp(0.5j * np.sign(along[-1] - along[0]) * (0.4 + 2 * x[0]))
            samples = (echo * ghost) @ np.exp(-2j * np.pi * np.outer(x_m, along)) / np.sqrt(SIZE * SAMPLES)
            lines.append(Line(samples + std * np.sqrt(SIZE / SAMPLES) * complex_noise(samples.shape, rng)))

    with msdwi.open_scan(write_mrd(tmp_path / "scan.h5", phantom, lines)) as scan:
        series = msdwi.reconstruct_scan(scan)
    assert (series.data.shape, series.warnings) == ((SIZE, SIZE, 2, 3), [])
    assert np.allclose(np.sort(series.bvals), np.sort(bvals).reshape(3, -1).mean(1), atol=1)
    true = (SIGNAL * np.exp(-np.outer(series.bvals, DIFFUSIVITY)))[:, labels][:, labels > 0]
    found = series.data.T[:, labels > 0]
    found /= np.median(found[0] / true[0])
    errors = np.linalg.norm(found - true, axis=1) / np.linalg.norm(true, axis=1)
    assert (errors < np.where(series.bvals < 100, 0.019, 0.052)).all()
