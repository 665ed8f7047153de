"""`msdwi.reconstruct`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdwi.api.arguments import complex_array, sampling_array
from msdwi.api.maps import CoilMaps, logged
from msdwi.calibration.caipi import CaipiSearch, find_caipi
from msdwi.calibration.sources import Calibration, Unweighted, with_image_phases
from msdwi.data.acquisition import Acquisition, Patterns, ky_of
from msdwi.data.calibration import Sensitivities
from msdwi.errors import InputError
from msdwi.numerics.fourier import centre
from msdwi.recon import health
from msdwi.recon.encoding import Encoding
from msdwi.recon.lines import Lines
from msdwi.recon.methods import METHODS, require_method
from msdwi.recon.noise import estimate_noise
from msdwi.recon.reconstruct import reconstruct_images
from msdwi.settings.base import build
from msdwi.settings.config import ReconstructSettings


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """One slice's images, in the units of the data.

    magnitude       (volume, y, x): the root mean square of the shots, or their weighted mean if some lost signal
    shots           (volume, shot, y, x), complex; zero for a shot that was left out
    noise           σ of one k-space sample, as given or estimated
    residual        (volume,): the root-mean-square data residual over σ; about 1 when the model fits
    converged       (volume,), boolean
    filters         IRLS's last weights, one entry a volume, to pass to a later call; None for other methods
    shot_mismatch   (volume,): how far the shots differ in magnitude, as a share of the image
    spoilt_shots    (volume, shot, fault) for each shot that was not used as it came: lost_signal, moved or spike
    warnings        sentences on images that may be wrong; they are logged too
    doubtful        (volume,), boolean: the images that a warning on the maps or on their own measures is about
    caipi_shift     of a multiband group, as given or found

    For a multiband group `magnitude`, `shots` and `shot_mismatch` have an axis of bands before y, or last.
    """

    magnitude: np.ndarray
    shots: np.ndarray
    noise: float
    residual: np.ndarray
    converged: np.ndarray
    filters: np.ndarray | None
    shot_mismatch: np.ndarray | None = None
    spoilt_shots: tuple[tuple[int, int, str], ...] = ()
    warnings: tuple[str, ...] = ()
    doubtful: np.ndarray | None = None
    caipi_shift: int = 0


def _checked_filters(filters: np.ndarray, method: str, volumes: int, encoding: Encoding) -> np.ndarray:
    """With their axis of bands, which a single slice's lack."""
    filters = np.asarray(filters)
    if not METHODS[method].takes_filters:
        raise InputError("filters", f"apply to irls and irls-cs, not to {method}")
    filters = filters[:, :, None] if filters.ndim == 5 else filters
    lags = filters.shape[1] if filters.ndim == 6 else 0
    shots = encoding.shots
    if filters.shape != (volumes, lags, encoding.bands, lags, 2 * shots, 2 * shots) or not np.isfinite(filters).all():
        raise InputError("filters", f"must be an earlier result's filters for {volumes} volumes of {shots} shots")
    return filters


def _checked_maps(maps: np.ndarray, shape: tuple[int, ...]) -> CoilMaps:
    """One slice's, with their `sensitivities` filled in."""
    checked = complex_array("maps", maps, ("coil", "y", "x"), finite=True).view(CoilMaps)
    if checked.shape != shape:
        raise InputError("maps", f"have the shape {checked.shape}, but one volume of kspace has {shape}")
    checked.sensitivities = Sensitivities(np.asarray(checked))
    if isinstance(maps, CoilMaps) and maps.sensitivities:
        tall = maps.sensitivities.maps.copy()
        tall[:, centre(tall.shape[1], shape[1])] = checked  # which the caller may have changed in place
        vars(checked).update(vars(maps), sensitivities=replace(maps.sensitivities, maps=tall))
    return checked


def _single_band(maps: CoilMaps, patterns: Patterns, rows: int) -> Encoding:
    """The polarities that the maps remember hold only for the shots that they were estimated from."""
    assert maps.sensitivities
    known = {pattern.ky: pattern for pattern in maps.patterns}
    if all(pattern.ky in known for pattern in patterns):
        return Encoding.of([maps.sensitivities], tuple(known[pattern.ky] for pattern in patterns), rows)
    return Encoding(maps.sensitivities.maps, patterns, rows)


def _multiband(
    maps: list[CoilMaps], first: np.ndarray, patterns: Patterns, rows: int, shift: int | None
) -> tuple[Encoding, CaipiSearch]:
    """`first` are the lines of the first volume."""
    slices = [Sensitivities(one.sensitivities.maps) for one in maps if one.sensitivities]
    search = find_caipi(slices, first, patterns, rows, shift)
    image = Unweighted("first", first, search.caipi.applied(patterns, len(slices)))
    found = with_image_phases([Calibration(one, "given") for one in slices], image, rows)
    return Encoding.of([one.sensitivities for one in found], image.patterns, rows), search


def reconstruct(
    kspace: np.ndarray,
    sampling: np.ndarray,
    maps: np.ndarray | Sequence[np.ndarray],
    method: str = ReconstructSettings.method,
    *,
    noise: float | None = None,
    filters: np.ndarray | None = None,
    caipi_shift: int | None = None,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct every volume of one slice, or of the slices that were excited together.

    kspace      (volume, coil, ky, kx), centred at n // 2, in the scale of an orthonormal FFT, with white noise
    sampling    boolean (shot, ky): the rows that each shot acquired; other rows are ignored
    maps        (coil, y, x), with unit root sum of squares or zero, as from `estimate_maps`. For a multiband
                group, a list with the maps of each slice from the lowest up; its first volume must then be b=0
    method      irls-cs, irls, svs-cs, svs, muse, muse-tv, sense, lifted-cs, lifted, llr or sr
    noise       σ, with E|n|² = σ² for one sample; estimated if not given
    filters     `Reconstruction.filters` of an earlier IRLS run with the same shot phases, at any resolution
    caipi_shift n, if each band gains 2π / n on the one below from echo to echo, or 0; found if not given
    settings    filter_size, weight, p and the others of the config's `reconstruct` section

    Raises `InputError` for arguments that do not fit.
    """
    chosen = build(ReconstructSettings, {"method": method, **settings}, "reconstruct")
    kspace = complex_array("kspace", kspace, ("volume", "coil", "ky", "kx"), finite=False)
    sampling = sampling_array(sampling, kspace.shape[2])
    multiband = np.ndim(maps[0]) == 3 if isinstance(maps, Sequence) and maps else np.ndim(maps) == 4
    slices = [_checked_maps(one, kspace.shape[1:]) for one in (maps if multiband else [maps])]  # type: ignore[arg-type]
    if noise is not None and not 0 < noise < np.inf:
        raise InputError("noise", f"must be above zero, not {noise}")
    if caipi_shift is not None and (len(slices) == 1 or caipi_shift not in range(-16, 17)):
        raise InputError("caipi_shift", "must be a whole number from -16 to 16, and needs the maps of several slices")
    require_method(chosen.method, len(slices), "method")

    acquisition = replace(Acquisition.from_sampling(sampling), slice_groups=np.arange(len(slices))[None])
    lines = Lines.of_grid(kspace, ky_of(acquisition.usual))
    warnings = health.sampling_warnings(acquisition, lines.coils)
    if len(slices) > 1:
        first = complex_array("kspace", lines.image(0), ("ky", "coil", "kx"), finite=True)
        encoding, search = _multiband(slices, first, acquisition.usual, acquisition.rows, caipi_shift)
        caipi_shift = search.caipi.shift
        warnings += health.caipi_warnings(search.misfit, search.clear)
    else:
        encoding = _single_band(slices[0], acquisition.usual, acquisition.rows)
    if filters is not None:
        filters = _checked_filters(filters, chosen.method, len(kspace), encoding)
    noise = estimate_noise(lines, encoding.patterns, encoding.rows) if noise is None else float(noise)
    images = reconstruct_images(encoding, lines, chosen, noise, filters)
    measures = images.residual[None], images.converged[None], images.snr.T, images.mismatch.T
    warnings += health.image_warnings(*measures)
    map_warnings = tuple(dict.fromkeys(warning for one in slices for warning in one.warnings))

    shot_numbers = np.flatnonzero(sampling.any(1))
    shots = images.shots
    if len(shot_numbers) < len(sampling):
        shots = np.zeros((len(kspace), len(sampling), *shots.shape[2:]), np.complex64)
        shots[:, shot_numbers] = images.shots
    spoilt = {(image, int(shot_numbers[shot]), fault) for image, shot, _, fault, _ in images.faults.tolist()}
    band = slice(None) if multiband else 0
    return Reconstruction(
        images.magnitude[:, band],
        shots[:, :, band],
        noise,
        images.residual,
        images.converged,
        None if images.filters is None else images.filters[:, :, band],
        images.mismatch[:, band],
        tuple(sorted(spoilt)),
        map_warnings + logged(warnings),
        np.any(health.doubtful(*measures), axis=0) | bool(map_warnings),
        caipi_shift or 0,
    )
