"""Q-ball ODFs, plain or with constant solid angle, by DIPY's models; their sharpened form; and the peaks."""

import warnings
from dataclasses import dataclass

import numpy as np
from dipy.reconst.shm import CsaOdfModel, QballModel, convert_sh_descoteaux_tournier

from msdwi.io.series import Series
from msdwi.models import sharpening
from msdwi.models.peaks import PEAKS, find_peaks
from msdwi.models.requirements import Shell, coefficient_count, qball_shell
from msdwi.models.voxels import Voxels, empty_map, fit_voxels, shell_table
from msdwi.settings.config import FitSettings

UNIT_INTEGRAL = 0.5 / np.sqrt(np.pi)  # the first coefficient of a function that integrates to one
FOD_ORDER = 8  # the constraint supplies what an ODF of order 4 or 6 lacks; one of order 2 shows no crossing to sharpen
RESPONSE_VOXELS = 30_000  # at most so many are searched for the response
MOST_SIGNAL = 2.0  # times the b=0 signal; a sample above it is a fault, which should not make a giant FOD


@dataclass(frozen=True, eq=False)
class QballMaps:
    """Maps on the series' grid, in world RAS, zero where nothing was fitted."""

    odf: np.ndarray  # (i, j, k, coefficient), in MRtrix's basis; each ODF integrates to one
    gfa: np.ndarray
    fod: np.ndarray  # the sharpened ODF, in the same basis; that of a voxel like the response integrates to one
    peaks: np.ndarray  # (i, j, k, 9): three vectors as long as the FOD or ODF is there, strongest first, or zero
    response: sharpening.Response
    fitted: np.ndarray  # bool: the mask without its unusable voxels
    shell: Shell  # its `order` is the ODF's


def _on_shell(signal: np.ndarray, bvals: np.ndarray) -> np.ndarray:
    """The weighted samples of a `fit_voxels` signal, each brought to the mean of their `bvals` along its own decay."""
    return signal[:, -len(bvals) :] ** (bvals.mean() / bvals)


def _response(series: Series, mask: np.ndarray, shell: Shell) -> sharpening.Response:
    bvals = series.bvals[shell.volumes]
    sample = np.zeros(mask.shape, bool)
    sample.flat[np.random.default_rng(0).permutation(np.flatnonzero(mask))[:RESPONSE_VOXELS]] = True
    signals = [np.zeros((0, len(bvals)))]
    fit_voxels(lambda _, signal: signals.append(_on_shell(signal, bvals)), series, sample, shell, "Response", 1)
    return sharpening.estimate_response(np.concatenate(signals), bvals.mean(), series.gradients[shell.volumes])


def fit_qball(series: Series, mask: np.ndarray, settings: FitSettings, threads: int = 1) -> QballMaps:
    """Fit analytical q-ball or its constant-solid-angle form to one shell, sharpen it, and find the peaks.

    A shell's b-values scatter, which would pass for anisotropy. Each sample is first brought to their mean along
    its own exponential decay. The FOD is always that of the plain q-ball ODF.

    Parameters
    ----------
    series, mask, threads
        As for `fit_tensor`. The b=0 volumes and those of `qball_shell` are used.
    settings
        The shell, the kind of ODF, its harmonic order and smoothing, and the peaks' source, threshold and separation.

    Returns
    -------
    ODFs and FODs (i, j, k, coefficient) in MRtrix's basis, GFA (i, j, k) and peaks (i, j, k, 9), in world RAS.

    Raises
    ------
    InputError
        If no shell determines the harmonics, or the table lacks the shell that is asked for.

    References
    ----------
    Descoteaux et al., Magn Reson Med 2007;58:497. Aganj et al., Magn Reson Med 2010;64:554 (constant solid angle).
    """
    shell = qball_shell(series.bvals, series.gradients, settings)
    table = shell_table(series, shell)
    with warnings.catch_warnings():  # DIPY's models offer only the basis that DIPY deprecates
        warnings.filterwarnings("ignore", "The legacy descoteaux07", PendingDeprecationWarning)
        plain, csa = (
            kind(table, shell.order, smooth=settings.smoothing, assume_normed=True)
            for kind in (QballModel, CsaOdfModel)
        )
    model = csa if settings.odf == "csa" else plain
    bvals = series.bvals[shell.volumes]
    gradients = series.gradients[shell.volumes]
    to_odf = convert_sh_descoteaux_tournier(plain.fit(np.eye(len(table.bvals))[-len(bvals) :]).shm_coeff)
    response = _response(series, mask, shell)
    fod_order = FOD_ORDER if shell.order > 2 else 2
    kernel = sharpening.convolution(response.signal(sharpening.SPHERE, bvals.mean(), gradients) @ to_odf, fod_order)
    limits = settings.peak_threshold, settings.peak_separation_deg
    fod = empty_map(mask, coefficient_count(fod_order))
    odf = empty_map(mask, coefficient_count(shell.order))
    gfa = empty_map(mask)
    peaks = empty_map(mask, 3 * PEAKS)
    fitted = np.zeros(mask.shape, bool)

    def fit(where: Voxels, signal: np.ndarray) -> None:
        signal[:, -len(bvals) :] = _on_shell(signal, bvals)
        harmonics = convert_sh_descoteaux_tournier(model.fit(signal).shm_coeff)
        positive = harmonics[:, 0] > 0  # uneven directions and a wild sample can leave nothing to normalise by
        where = tuple(index[positive] for index in where)
        harmonics = harmonics[positive]
        harmonics *= UNIT_INTEGRAL / harmonics[:, :1]
        odf[where] = harmonics
        fitted[where] = True
        gfa[where] = np.linalg.norm(harmonics[:, 1:], axis=1) / np.linalg.norm(harmonics, axis=1)
        weighted = signal[positive, -len(bvals) :].clip(max=MOST_SIGNAL)
        fod[where] = sharp = sharpening.deconvolve(weighted @ to_odf, kernel, fod_order)
        if settings.peaks_from == "fod":
            lobes = find_peaks(sharp, *limits)
            peaks[where] = sharpening.supported_peaks(lobes, weighted, response, bvals.mean(), gradients)
        else:
            peaks[where] = find_peaks(harmonics, *limits)

    fit_voxels(fit, series, mask, shell, "Q-ball fit", threads)
    return QballMaps(odf, gfa, fod, peaks, response, fitted, shell)
