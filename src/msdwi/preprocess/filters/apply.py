"""A run's optional filters and their files. They assume the noise and ringing as acquired, so they come first."""

from functools import reduce
from typing import Any

import numpy as np

from msdwi.data.notes import Notes
from msdwi.data.shells import is_b0
from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, save_image
from msdwi.preprocess.filters import MIN_COMPONENTS
from msdwi.preprocess.filters.mppca import denoise, measured_volumes, patch_shape
from msdwi.settings.config import PreprocessSettings

FEW_SLICES = 8  # an axis shorter than this is taken to run across the slices
MAX_NOISE_CORRELATION = 0.5  # of neighbours: zero filling to twice the matrix gives 0.64, and 5/8 partial Fourier 0.47


def slice_axis(shape: tuple[int, ...], sidecar: dict[str, Any]) -> int:
    """The axis across the acquired slices: the sidecar's, or else a thin slab's, or else the third."""
    if "SliceEncodingDirection" in sidecar:
        return "ijk".index(sidecar["SliceEncodingDirection"][0])
    return int(np.argmin(shape[:3])) if min(shape[:3]) < FEW_SLICES <= shape[2] else 2


def _review_coverage(sidecar: dict[str, Any], notes: Notes) -> None:
    partial_fourier = sidecar.get("PartialFourier")
    if partial_fourier is None:
        notes.assume("The input states no partial Fourier factor, so Gibbs removal took k-space to be fully covered.")
    elif partial_fourier < 1 and not sidecar.get("Reconstruction", {}).get("method", "").endswith("-cs"):
        notes.warn(
            f"Gibbs removal assumes full k-space, and this scan has partial Fourier {partial_fourier:.3g}. "
            "The wider ringing from the short side of k-space stays, unless the reconstruction restored that side.",
            harmless=True,
        )


def _review_independence(images: np.ndarray, notes: Notes) -> None:
    """Warn if neighbours share their noise, which is the weakest principal component of one slice (i, j, volume)."""
    images = images[..., :64].astype(float)
    noise = images @ np.linalg.eigh(np.tensordot(images, images, ((0, 1), (0, 1))))[1][:, 0]
    correlation = max(np.sum(own[1:] * own[:-1]) for own in (noise, noise.T)) / (np.sum(noise**2) + 1e-30)
    if correlation > MAX_NOISE_CORRELATION:
        notes.warn(
            f"Neighbouring voxels share their noise (correlation {correlation:.2f}), as after zero filling or other "
            "interpolation. Denoising then leaves most of it, and the noise map is too low."
        )


def _denoise_measured(data: np.ndarray, missing: dict[int, np.ndarray], threads: int) -> np.ndarray:
    """`denoise`, without the voxels that every volume lacks: bridged, they would repeat their neighbours' noise."""
    if len(missing) < data.shape[3]:
        return denoise(data, threads)
    bridged = reduce(np.logical_and, missing.values(), data.any(axis=3))
    bridges = data[bridged]
    data[bridged] = 0
    noise = denoise(data, threads)
    data[bridged] = bridges
    return noise


def filter_run(
    paths: ScanPaths,
    name: str,
    series: Series,
    missing: dict[int, np.ndarray],
    sidecar: dict[str, Any],
    settings: PreprocessSettings,
    threads: int,
    notes: Notes,
) -> None:
    """Denoise a run and remove its ringing, in place and as far as `settings` ask.

    They leave the noise map and, for the report, one volume as it was before and after each, in `paths.filtered`.

    Parameters
    ----------
    paths, name
        The scan's files, and the name of this run of it.
    series, missing
        From `bridge_samples`: finite float32 (i, j, k, volume), and by volume the samples (i, j, k) that were bridged.
    sidecar
        The run's, for its slice axis and its partial Fourier factor.
    settings
        `denoise` and `gibbs` turn the two filters on.
    threads
        How many patches or volumes are worked on at once.
    notes
        Gains the assumptions and warnings.

    References
    ----------
    Veraart et al., NeuroImage 2016;142:394 (MP-PCA).
    Kellner et al., Magn Reson Med 2016;76:1574 (local subvoxel shifts).
    """
    noise_map = paths.noise_of(name)
    examples = {step: paths.filter_example(name, step) for step in ("denoising", "unringing")}
    if not (settings.denoise or settings.gibbs):
        return
    data = series.data
    magnitudes = data.min() >= 0
    volumes = measured_volumes(data)

    if settings.denoise and len(volumes) < MIN_COMPONENTS:
        notes.warn(
            f"The series {name} was not denoised: MP-PCA needs at least {MIN_COMPONENTS} volumes.", harmless=True
        )
        if data.shape[3] >= MIN_COMPONENTS:  # the workflow could not know that some are blank, and expects a map
            save_image(noise_map, np.full(data.shape[:3], np.nan), series.affine, {"Model": "mppca", "Volumes": 0})
    elif settings.denoise:
        weighted = data[..., volumes[is_b0(series.bvals[volumes]).argmin()]]
        before = weighted.copy()
        slices = np.moveaxis(data, slice_axis(data.shape, sidecar), 0)
        _review_independence(slices[len(slices) // 2][..., volumes], notes)
        noise = _denoise_measured(data, missing, threads)
        facts = {"Model": "mppca", "PatchSize": patch_shape((*noise.shape, len(volumes))), "Volumes": len(volumes)}
        save_image(noise_map, noise, series.affine, facts, threads)
        save_image(examples["denoising"], np.stack([before, weighted], -1), series.affine, threads=threads)

    if settings.gibbs:
        from msdwi.preprocess.filters.gibbs import unring

        _review_coverage(sidecar, notes)
        unweighted = data[..., is_b0(series.bvals).argmax()]
        before = unweighted.copy()
        unring(data, slice_axis(data.shape, sidecar), threads)
        save_image(examples["unringing"], np.stack([before, unweighted], -1), series.affine, threads=threads)

    if magnitudes:
        data.clip(0, out=data)
