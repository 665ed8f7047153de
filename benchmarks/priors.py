"""The priors: resolution and noise apart, rough shot phases, and llr beside BART. Simulated, on one thread"""

import logging
import shutil
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

import msdwi
from benchmarks.bart import tuned_bart
from benchmarks.common import Case, table, timed
from msdwi.numerics.fourier import to_kspace
from msdwi.simulate.images import complex_noise
from msdwi.simulate.protocol import PRESETS, SimulatedProtocol
from msdwi.simulate.rawfile import simulate_kspace

METHODS = {
    "irls-cs": {"method": "irls-cs"},
    "irls-cs, weight_mirrored_rows: false": {"method": "irls-cs", "weight_mirrored_rows": False},
    "irls": {"method": "irls"},
    "llr": {"method": "llr"},
    "sr": {"method": "sr"},
}
VOLUMES = 16  # a whole batch of the fast solver
CLEAN = 1000  # a scan with this many times the SNR stands for one without noise
FAINT = 0.2  # the texture that probes for faint detail, over the noise
ROUGH_MM = 8.0  # the standard deviation of the Gaussian that smooths a rough phase, of 1 rad


class Scan:
    """One slice without noise, to which any noise and any change of the object can be added."""

    def __init__(self, protocol: SimulatedProtocol) -> None:
        still = replace(protocol, slices=1, directions=VOLUMES - 1, ghost=0, motion_mm=0, motion_deg=0, eddy_mm=0)
        kspace, truth = simulate_kspace(replace(still, snr=CLEAN * still.snr))
        self.noise = CLEAN * truth.noise_std
        self.rng = np.random.default_rng(0)
        maps = msdwi.estimate_maps(self.with_noise(kspace[0, 0, 0]), still.sampling)
        self.clean = Case(kspace[0, 0], still.sampling, maps, truth.acquired[:, :, 0].T, truth.mask[:, :, 0].T)
        self.phases = np.exp(1j * np.angle(self.reconstruct(self.clean.kspace).shots)).astype(np.complex64)

    def with_noise(self, kspace: np.ndarray) -> np.ndarray:
        return kspace + complex_noise(kspace.shape, self.noise, self.rng)

    def encoded(self, shots: np.ndarray) -> np.ndarray:
        """The k-space of objects (volume, shot or 1, y, x), under the scan's shot phases and estimated maps."""
        rows = self.clean.sampling[:, None, :, None]
        maps = np.asarray(self.clean.maps)
        return np.array([(to_kspace(one[:, None] * maps) * rows).sum(0) for one in shots * self.phases], np.complex64)

    def reconstruct(self, kspace: np.ndarray, **settings) -> msdwi.Reconstruction:
        return msdwi.reconstruct(kspace, self.clean.sampling, self.clean.maps, noise=self.noise, **settings)

    def share(self, images: np.ndarray) -> float:
        """The norm of the weighted volumes within the brain, over the truth's."""
        brain = self.clean.brain
        return float(np.linalg.norm(images[1:, brain]) / np.linalg.norm(self.clean.truth[1:, brain]))


def detail_kept(found: np.ndarray, true: np.ndarray, case: Case) -> float:
    """The slope of the found k-space on the true one, over the rows that partial Fourier left out.

    Noise does not bias a slope, so this is the modulation transfer at fine scales along the phase-encode axis.
    """
    window = ndimage.gaussian_filter(case.brain.astype(float), 1)
    left_out = ~case.sampling.any(0)
    found, true = (to_kspace(images[1:] * window)[:, left_out] for images in (found, true))
    return float(np.vdot(true, found).real / np.vdot(true, true).real)


def resolution_and_noise() -> None:
    scan = Scan(PRESETS["7t"])
    case = scan.clean
    first = scan.with_noise(case.kspace)
    second = scan.with_noise(case.kspace)
    texture = FAINT * scan.noise * scan.rng.standard_normal(case.truth.shape) * case.brain
    textured = first + scan.encoded(texture[:, None])
    rows = []
    for name, settings in METHODS.items():
        images = scan.reconstruct(first, **settings).magnitude
        seconds, again = timed(partial(scan.reconstruct, second, **settings))
        change = scan.reconstruct(textured, **settings).magnitude - images
        noise = scan.share(images - again.magnitude) / 2**0.5
        details = detail_kept(images, case.truth, case), detail_kept(change, texture, case)
        rows.append((name, scan.share(images - case.truth), noise, *details, seconds / VOLUMES))
    print("\n7 T protocol, 192 × 192, 32 coils. Noise is from two draws of it. Detail is 1 at full resolution.")
    table(["method", "NRMSE", "noise", "anatomy's detail kept", "faint detail kept", "s an image"], rows)


def beside_bart(scan: Scan, case: Case, folder: Path) -> None:
    """On one volume. BART gets its best settings, and the overall gain that suits it, both chosen against the truth."""
    volume = 1
    rows = []
    for name, settings in (("llr", {}), ("llr, p: 1", {"p": 1})):
        seconds, result = timed(partial(scan.reconstruct, case.kspace, method="llr", **settings))
        rows.append((name, case.error(result.magnitude[volume], volume), seconds / VOLUMES))
    rows.append(tuned_bart(case, volume, scan.noise, folder))
    print("The smooth phases again, in one volume.")
    table(["method", "NRMSE", "s an image"], rows)


def run(options: Namespace) -> None:
    logging.getLogger("msdwi").setLevel(logging.ERROR)
    resolution_and_noise()

    protocol = SimulatedProtocol()
    scan = Scan(protocol)
    truth = scan.clean.truth
    scan.noise = float(truth[1:, scan.clean.brain].mean() / 20)
    field = ndimage.gaussian_filter(
        scan.rng.normal(size=scan.phases.shape), ROUGH_MM / protocol.voxel_mm[0], axes=(2, 3)
    )
    smooth = scan.with_noise(scan.clean.kspace)
    rough = scan.with_noise(scan.encoded(truth[:, None] * np.exp(1j * field / field.std())))
    rows = [
        (name, *(scan.share(scan.reconstruct(kspace, **settings).magnitude - truth) for kspace in (smooth, rough)))
        for name, settings in METHODS.items()
    ]
    print("NRMSE at 128 × 128, with 4 shots, 16 coils, 5/8 of the rows, and an SNR of 20 in the weighted volumes.")
    table(["method", "smooth shot phases", "rough shot phases"], rows)
    if shutil.which("bart"):
        beside_bart(scan, replace(scan.clean, kspace=smooth), options.scratch)
    else:
        print("BART is not installed.")
