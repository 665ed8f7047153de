"""Reconstruct one slice by any method."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from msdwi.errors import InputError
from msdwi.recon.arguments import complex_array, sampling_array
from msdwi.recon.batch import Lines
from msdwi.recon.encoding import Encoding
from msdwi.recon.noise import estimate_noise
from msdwi.recon.problem import Problem, Solution
from msdwi.settings.base import build
from msdwi.settings.reconstruct import ReconstructSettings

MOST_SHOTS = 16
PIXELS_AT_ONCE = 64 * 4 * 192 * 192  # of shot images; bounds the working memory
_SOLVERS = {"irls": "irls", "lifted": "lifted_irls", "svs": "svs", "muse": "muse", "sense": "sense"}


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """One slice's images, in the units of the data.

    magnitude   (volume, y, x): the root mean square of the shots
    shots       (volume, shot, y, x), complex
    noise       σ of one k-space sample, as given or estimated
    residual    (volume,): the root-mean-square data residual over σ; about 1 when the model fits
    converged   (volume,), boolean
    filters     IRLS's last weights, one entry a volume, to pass to a later call; None for other methods
    """

    magnitude: np.ndarray
    shots: np.ndarray
    noise: float
    residual: np.ndarray
    converged: np.ndarray
    filters: np.ndarray | None


def reconstruct(
    kspace: np.ndarray,
    sampling: np.ndarray,
    maps: np.ndarray,
    method: str = ReconstructSettings.method,
    *,
    noise: float | None = None,
    filters: np.ndarray | None = None,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct every volume of one slice.

    kspace      (volume, coil, ky, kx), centred at n // 2, in the scale of an orthonormal FFT, with white noise
    sampling    boolean (shot, ky): the rows that each shot acquired; other rows are ignored
    maps        (coil, y, x), with unit root sum of squares or zero, as from `estimate_maps`
    method      irls-cs, irls, svs-cs, svs, muse, sense, lifted-cs or lifted
    noise       σ, with E|n|² = σ² for one sample; estimated if not given
    filters     `Reconstruction.filters` of an earlier IRLS run with the same shot phases, at any resolution
    settings    filter_size, weight, p, iterations and cg_iterations, as in the config's `reconstruct` section

    Raises `InputError` for arguments that do not fit.
    """
    chosen = build(ReconstructSettings, {"method": method, **settings}, "reconstruct")
    kspace = complex_array("kspace", kspace, ("volume", "coil", "ky", "kx"), finite=False)
    sampling = sampling_array(sampling, kspace.shape[2])
    maps = complex_array("maps", maps, ("coil", "y", "x"), finite=True)
    if maps.shape != kspace.shape[1:]:
        raise InputError("maps", f"have the shape {maps.shape}, but one volume of kspace has {kspace.shape[1:]}")
    if noise is not None and not 0 < noise < np.inf:
        raise InputError("noise", f"must be above zero, not {noise}")
    if filters is not None:
        filters = _checked_filters(filters, method, len(kspace), int(sampling.any(1).sum()))
    return reconstruct_lines(Lines(kspace, np.arange(kspace.shape[2])), sampling, maps, chosen, noise, filters)


def _checked_filters(filters: np.ndarray, method: str, volumes: int, shots: int) -> np.ndarray:
    filters = np.asarray(filters)
    if not method.startswith("irls"):
        raise InputError("filters", f"apply to irls and irls-cs, not to {method}")
    lags = filters.shape[1] if filters.ndim == 5 else 0
    if filters.shape != (volumes, lags, lags, 2 * shots, 2 * shots) or not np.isfinite(filters).all():
        raise InputError("filters", f"must be an earlier result's filters for {volumes} volumes of {shots} shots")
    return filters


def _unit(lines: Lines, acquired: np.ndarray, noise: float) -> float:
    """The noise level, unless the data are so clean that their own scale must serve. Zero for no data."""
    ky = np.flatnonzero(acquired)
    nearest = ky[np.argsort(abs(ky - len(acquired) // 2))[:2]]
    peak = abs(lines.data[:, :, lines.rows[nearest]]).max() / np.sqrt(len(acquired) * lines.data.shape[3])
    unit = np.maximum(noise, 1e-4 * peak) or 1e-4 * abs(lines.data[:, :, lines.rows[ky]]).max()
    if not np.isfinite(unit):
        raise InputError("kspace", "has values that are not finite")
    return float(unit)


def _solver(settings: ReconstructSettings) -> Callable[[Problem, ReconstructSettings], Solution]:
    family = settings.method.removesuffix("-cs")
    return getattr(import_module(f"msdwi.recon.{family}"), _SOLVERS[family])


def reconstruct_lines(
    lines: Lines,
    sampling: np.ndarray,
    maps: np.ndarray,
    settings: ReconstructSettings,
    noise: float | None,
    filters: np.ndarray | None = None,
) -> Reconstruction:
    """`reconstruct`, for checked arguments and k-space that may hold the acquired rows only."""
    used, volumes = sampling.any(1), len(lines.data)
    encoding = Encoding(maps, sampling[used])
    if encoding.shots > MOST_SHOTS:
        raise InputError("sampling", f"has {encoding.shots} shots; the limit is {MOST_SHOTS}")
    if settings.filter_size > min(encoding.shape):
        raise InputError("filter_size", f"{settings.filter_size} is larger than the matrix, {encoding.shape}")
    noise = estimate_noise(lines, np.any(sampling, axis=0)) if noise is None else float(noise)
    unit = _unit(lines, np.any(sampling, axis=0), noise)
    shots = np.zeros((volumes, len(sampling), *encoding.shape), np.complex64)
    magnitude = np.zeros((volumes, *encoding.shape), np.float32)
    residual, converged, found = np.zeros(volumes), np.ones(volumes, bool), []
    step = 16 * max(PIXELS_AT_ONCE // (16 * encoding.shots * encoding.support.size), 1)
    for start in range(0, volumes if unit > 0 else 0, step):
        part, problem = slice(start, start + step), Problem(encoding, lines.volumes(start, start + step), unit)
        if filters is None:
            solution = _solver(settings)(problem, settings)
        else:
            solution = import_module("msdwi.recon.irls").irls_given(problem, settings, filters[part])
        for volume, images in enumerate(solution.shots, start):
            power = np.square(images.view(np.float32)).sum(0)
            magnitude[volume] = np.sqrt((power[:, ::2] + power[:, 1::2]) / encoding.shots) * unit
            shots[volume, used] = images * unit
        misfit = problem.by_volume(problem.energy) - solution.explained
        residual[part], converged[part] = np.sqrt(misfit.clip(0) / encoding.samples), solution.converged
        found += [] if solution.filters is None else [solution.filters]
    return Reconstruction(magnitude, shots, noise, residual, converged, np.concatenate(found) if found else None)
