"""Denoising and Gibbs removal of simulated series, on one core"""

import logging
import re
import shutil
from argparse import Namespace
from collections.abc import Callable
from contextlib import chdir
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.denoise.gibbs import gibbs_removal
from dipy.denoise.localpca import mppca
from dipy.reconst.dti import TensorModel
from scipy import ndimage

import msdwi
from benchmarks.common import MSDWI, command, table, timed
from msdwi.io.layout import ScanPaths
from msdwi.io.series import load_image, save_image
from msdwi.preprocess.filters.gibbs import unring
from msdwi.preprocess.filters.mppca import denoise
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import PRESETS, SimulatedProtocol
from msdwi.simulate.rawfile import simulate_kspace
from msdwi.simulate.truth import Truth

SLAB = replace(PRESETS["7t"], slices=10, motion_mm=0, motion_deg=0, eddy_mm=0)
PART = np.s_[56:104, 72:120]  # of the slab, for the slow programs
NOISY = SimulatedProtocol(matrix=(96, 96), slices=4, slice_mm=2.2, coils=12, ghost=0)
B0_SNRS = (5.5, 8.2, 11.0)  # they give the weighted images an SNR of 3, 4.5 and 6
PHASE_BLURS = (0.7, 1.0, 2.0, 4.0)  # standard deviations, in pixels
ERRORS = ["NRMSE", "FA error, rms", "FA bias", "MD bias, %"]


def _errors(data: np.ndarray, truth: Truth) -> list[float]:
    """Within the brain: of the weighted images, and of the tensors against those of the noise-free images."""
    expected = truth.acquired[truth.mask]
    found = data[truth.mask]
    model = TensorModel(gradient_table(truth.protocol.bvals, bvecs=truth.protocol.gradients))
    fit = model.fit(found.clip(1e-3 * expected.mean()))
    true_fit = model.fit(expected)
    fa_error = fit.fa - true_fit.fa
    nrmse = np.linalg.norm((found - expected)[:, 1:]) / np.linalg.norm(expected[:, 1:])
    md_bias = 100 * (np.median(fit.md / true_fit.md) - 1)
    return [float(value) for value in (nrmse, np.sqrt(np.mean(fa_error**2)), fa_error.mean(), md_bias)]


def _on_a_copy(in_place: Callable[[np.ndarray], object], data: np.ndarray) -> np.ndarray:
    copy = np.array(data, np.float32, order="F")
    in_place(copy)
    return copy


def _mrtrix(program: str, scratch: Path, data: np.ndarray) -> np.ndarray:
    save_image(scratch / "given.nii", data, np.eye(4))
    command(program, "-force", "-nthreads", 0, scratch / "given.nii", scratch / "filtered.nii")
    return np.array(load_image(scratch / "filtered.nii")[0])


def _beside_others(data: np.ndarray, truth: Truth, scratch: Path) -> None:
    truth = replace(truth, acquired=truth.acquired[PART], tissue=truth.tissue[PART])
    data = data[PART]
    denoisers = {"msdwi": partial(_on_a_copy, denoise), "DIPY": mppca}
    unringers = {"msdwi": partial(_on_a_copy, unring), "DIPY": partial(gibbs_removal, inplace=False)}
    for programs, name in ((denoisers, "dwidenoise"), (unringers, "mrdegibbs")):
        if shutil.which(name):
            programs[name] = partial(_mrtrix, name, scratch)
    _on_a_copy(unring, data[..., :1])  # compiles
    rows = [["none", "", *_errors(data, truth)]]
    for name, program in denoisers.items():
        seconds, denoised = timed(partial(program, data))
        rows.append([name, seconds, *_errors(denoised, truth)])
    print(f"{' × '.join(map(str, data.shape))} values of the 7 T protocol:")
    table(["denoising", "CPU s", *ERRORS], rows)
    table(["Gibbs removal", "CPU s"], ([name, timed(partial(one, data))[0]] for name, one in unringers.items()))


def _whole_brain(paths: ScanPaths, slices: int) -> None:
    rows = []
    for name in ("neither", "denoise", "gibbs"):
        settings = '{"correction": "none"' + ("}" if name == "neither" else f', "{name}": true}}')
        with chdir(paths.results):
            options = ("--scan", paths.name, "--settings", settings, "--threads", 1)
            _, seconds, output = command(MSDWI, "stage", "preprocess", *options)
        rows.append([name, seconds, re.findall(r"(\d+) MB at most", output)[0]])
    print(f"The job with `correction: none`, on the slab repeated to 192 × 192 × {slices} × 61:")
    table(["filter", "CPU s", "MB"], rows)


def _real_images(shots: np.ndarray, blur: float) -> np.ndarray:
    """(i, j, k, volume) from (volume, shot, k, y, x): the mean real part, once each shot's smooth phase is gone."""
    phase = np.angle(ndimage.gaussian_filter(shots, blur, axes=(3, 4)))
    return (shots * np.exp(-1j * phase)).real.mean(axis=1).T


def _real_or_magnitude() -> None:
    rows = []
    for b0_snr in B0_SNRS:
        kspace, truth = simulate_kspace(replace(NOISY, snr=b0_snr))
        maps = [msdwi.estimate_maps(one[0, 0], NOISY.sampling) for one in kspace]
        slices = [
            msdwi.reconstruct(one[0], NOISY.sampling, own, noise=truth.noise_std)
            for one, own in zip(kspace, maps, strict=True)
        ]
        snr = float(np.sqrt(2) * truth.acquired[truth.mask][:, 1:].mean() / truth.noise_std)
        magnitude = np.stack([one.magnitude for one in slices], axis=1).T
        shots = np.stack([one.shots for one in slices], axis=2)
        real = [_errors(_on_a_copy(denoise, _real_images(shots, blur)), truth) for blur in PHASE_BLURS]
        rows.append([snr, "magnitude", *_errors(magnitude, truth)])
        rows.append([snr, "magnitude, denoised", *_errors(_on_a_copy(denoise, magnitude), truth)])
        rows.append([snr, "real, denoised", *min(real)])
    print("Reconstructed from k-space. The real images have the blur of the phase that gave the least NRMSE:")
    table(["SNR", "images", *ERRORS], rows)


def run(options: Namespace) -> None:
    logging.getLogger("msdwi").setLevel(logging.ERROR)
    paths = ScanPaths(options.scratch / "filters", "sub-01")
    series, truth = simulate_series(SLAB, 0)
    replace(series, data=series.data.T[:, np.arange(options.brain) % SLAB.slices].T).save(
        paths.recon, {"PartialFourier": 1}
    )
    _beside_others(series.data, truth, paths.results)
    _real_or_magnitude()
    _whole_brain(paths, options.brain)
    shutil.rmtree(paths.results)
