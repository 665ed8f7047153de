"""Q-ball ODFs, plain or with constant solid angle, by DIPY's models."""

import warnings
from dataclasses import dataclass

import numpy as np
from dipy.reconst.shm import CsaOdfModel, QballModel, convert_sh_descoteaux_tournier

from msdwi.io.series import Series
from msdwi.models.peaks import PEAKS, find_peaks
from msdwi.models.requirements import Shell, coefficient_count, qball_shell
from msdwi.models.voxels import Voxels, empty_map, fit_voxels, shell_table
from msdwi.settings.config import FitSettings

UNIT_INTEGRAL = 0.5 / np.sqrt(np.pi)  # the first coefficient of a function that integrates to one


@dataclass(frozen=True, eq=False)
class QballMaps:
    """Maps on the series' grid, in world RAS, zero where nothing was fitted."""

    odf: np.ndarray  # (i, j, k, coefficient), in MRtrix's basis; each ODF integrates to one
    gfa: np.ndarray
    peaks: np.ndarray  # (i, j, k, 9): three vectors as long as the ODF is there, strongest first, or zero
    fitted: np.ndarray  # bool: the mask without its unusable voxels
    shell: Shell  # its `order` is the ODF's


def fit_qball(series: Series, mask: np.ndarray, settings: FitSettings, threads: int = 1) -> QballMaps:
    """Fit analytical q-ball or its constant-solid-angle form to one shell, and find the ODFs' peaks.

    A shell's b-values scatter, which would pass for anisotropy. Each sample is first brought to their mean along
    its own exponential decay.

    Parameters
    ----------
    series, mask, threads
        As for `fit_tensor`. The b=0 volumes and those of `qball_shell` are used.
    settings
        The shell, the kind of ODF, its harmonic order and smoothing, and the peaks' threshold and separation.

    Returns
    -------
    ODFs (i, j, k, coefficient) in MRtrix's basis, their GFA (i, j, k) and their peaks (i, j, k, 9), in world RAS.

    Raises
    ------
    InputError
        If no shell determines the harmonics, or the table lacks the shell that is asked for.

    References
    ----------
    Descoteaux et al., Magn Reson Med 2007;58:497. Aganj et al., Magn Reson Med 2010;64:554 (constant solid angle).
    """
    shell = qball_shell(series.bvals, series.gradients, settings)
    with warnings.catch_warnings():  # DIPY's models offer only the basis that DIPY deprecates
        warnings.filterwarnings("ignore", "The legacy descoteaux07", PendingDeprecationWarning)
        model = (CsaOdfModel if settings.odf == "csa" else QballModel)(
            shell_table(series, shell), shell.order, smooth=settings.smoothing, assume_normed=True
        )
    bvals = series.bvals[shell.volumes]
    exponents = bvals.mean() / bvals
    odf = empty_map(mask, coefficient_count(shell.order))
    gfa = empty_map(mask)
    peaks = empty_map(mask, 3 * PEAKS)
    fitted = np.zeros(mask.shape, bool)

    def fit(where: Voxels, signal: np.ndarray) -> None:
        signal[:, -len(exponents) :] **= exponents
        harmonics = convert_sh_descoteaux_tournier(model.fit(signal).shm_coeff)
        positive = harmonics[:, 0] > 0  # uneven directions and a wild sample can leave nothing to normalise by
        where = tuple(index[positive] for index in where)
        harmonics = harmonics[positive]
        harmonics *= UNIT_INTEGRAL / harmonics[:, :1]
        odf[where] = harmonics
        fitted[where] = True
        gfa[where] = np.linalg.norm(harmonics[:, 1:], axis=1) / np.linalg.norm(harmonics, axis=1)
        peaks[where] = find_peaks(harmonics, settings.peak_threshold, settings.peak_separation_deg)

    fit_voxels(fit, series, mask, shell, "Q-ball fit", threads)
    return QballMaps(odf, gfa, peaks, fitted, shell)
