"""`msdwi.estimate_maps` and `msdwi.reconstruct`: the pipeline for one slice group whose k-space is an array.

A calibration can hold more than an array of maps has room for: the phase between the readout polarities, the maps of
what folds over, and warnings. The array then carries it as an attribute. `np.array` and `np.save` drop attributes, so
its values are marked too, by a root sum of squares just under 1, and `reconstruct` can tell what it has lost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from msdwi.calibration.readings import find_ghost, polarity_readings
from msdwi.calibration.scan import calibrate_kspace
from msdwi.data.acquisition import (
    LEAST_CALIBRATION,
    Acquisition,
    Image,
    Pattern,
    Patterns,
    acquired_rows,
    can_calibrate,
    ky_of,
    odd_of,
    patterns_of,
)
from msdwi.data.calibration import SUMMARY, Calibration, Sensitivities, normalised
from msdwi.data.kspace import Extra, Lines
from msdwi.data.notes import Notes
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.numerics.fourier import centre
from msdwi.pipeline.slices import SliceGroup
from msdwi.recon import health
from msdwi.recon.methods import METHODS, require_method
from msdwi.settings.base import build
from msdwi.settings.config import ReconstructSettings

MARK = 1 - 2e-5  # that root sum of squares: a hundred times float32's rounding, and far below any error of the maps
LEAST_SAMPLES = 4  # along each axis: those that a cubic phase needs
LOST = (
    "These maps were made by estimate_maps, which also found a ghost, fold-over or a reason for doubt. That is lost by "
    "np.array, np.save, changes to the maps, or shots that read other rows, so the images may have ghosts. Pass the "
    "maps as they were returned, and keep them with pickle."
)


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


class CoilMaps(np.ndarray):
    """Coil maps with the calibration that they are part of, which copies, pickles and arithmetic keep."""

    calibration: Calibration | None
    patterns: Patterns  # of the shots that it was made from, with the polarities that it found

    def __array_finalize__(self, origin: Any) -> None:
        self.calibration = getattr(origin, "calibration", None)
        self.patterns = getattr(origin, "patterns", ())

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        if array.shape == self.shape and array.dtype.kind == "c":
            return super().__array_wrap__(array, context, return_scalar)
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.ndarray.view, (np.asarray(self), CoilMaps), vars(self)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.calibration.warnings) if self.calibration else ()


@dataclass(frozen=True, eq=False)
class GridKSpace:
    """The `KSpace` of an array (volume, coil, ky, kx), which is read in place."""

    samples: np.ndarray
    patterns: Patterns
    maps: Sequence[np.ndarray] = ()  # of each band, if they are given
    noise_std: float | None = None
    ghost_correction: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def scan(self) -> Scan:
        volumes, coils, rows, nx = self.samples.shape
        bands = np.arange(len(self.maps) or 1)
        acquisition = Acquisition.of(rows, {(volume, 0): self.patterns for volume in range(volumes)}, bands[None])
        return Scan("array", (nx, rows, len(bands)), np.eye(4), volumes, acquisition, coils)

    @property
    def coils(self) -> int:
        return int(self.samples.shape[1])

    @property
    def given_maps(self) -> bool:
        return bool(self.maps)

    def lines(self, group: int, images: Sequence[Image]) -> Lines:
        return Lines.of_grid(self.samples, ky_of(self.patterns))[np.array([image.volume for image in images])]

    def optional(self, kind: Extra, index: int) -> np.ndarray | None:
        return self.maps[index] if kind == "maps" and self.maps else None


def _complex_array(name: str, value: np.ndarray, axes: tuple[str, ...], *, finite: bool) -> np.ndarray:
    """`value` as complex64 in C order, copied only if it is not."""
    value = np.asarray(value)
    if value.ndim != len(axes) or not value.size or value.dtype.kind not in "iufc":
        raise InputError(name, f"must be numbers with the axes ({', '.join(axes)}), not {value.dtype} {value.shape}")
    value = np.ascontiguousarray(value, np.complex64)
    if finite and not np.isfinite(value).all():
        raise InputError(name, "has values that are not finite")
    return value


def _sampling_array(sampling: np.ndarray, rows: int) -> np.ndarray:
    sampling = np.asarray(sampling)
    if sampling.ndim != 2 or sampling.shape[1] != rows or not np.isin(sampling, (0, 1)).all():
        raise InputError("sampling", f"must be boolean with the axes (shot, ky = {rows}), not {sampling.shape}")
    if not sampling.any():
        raise InputError("sampling", "marks no row as acquired")
    if len(shared := np.flatnonzero(sampling.sum(0) > 1)):
        raise InputError("sampling", f"gives row {shared[0]} to more than one shot, but kspace holds each row once")
    return sampling.astype(bool)


def _checked_filters(filters: np.ndarray, method: str, volumes: int, shots: int, bands: int) -> np.ndarray:
    """With their axis of bands, which a single slice's lack."""
    filters = np.asarray(filters)
    if not METHODS[method].takes_filters:
        raise InputError("filters", f"apply to irls and irls-cs, not to {method}")
    filters = filters[:, :, None] if filters.ndim == 5 else filters
    lags = filters.shape[1] if filters.ndim == 6 else 0
    if filters.shape != (volumes, lags, bands, lags, 2 * shots, 2 * shots) or not np.isfinite(filters).all():
        raise InputError("filters", f"must be an earlier result's filters for {volumes} volumes of {shots} shots")
    return filters


def _calibrated(kspace: np.ndarray, patterns: Patterns) -> tuple[Calibration, Patterns]:
    """From one image (coil, ky, kx) whose ghost may not have been corrected. Also returns its shots' polarities."""
    _, rows, nx = kspace.shape
    lines = kspace[:, ky_of(patterns)].swapaxes(0, 1)
    fit = find_ghost(lines, polarity_readings(patterns), rows)
    corrected = np.zeros_like(kspace)
    corrected[:, ky_of(patterns)] = fit.ghost.remove(lines, odd_of(fit.patterns)).swapaxes(0, 1)
    calibration = calibrate_kspace(GridKSpace(corrected[None], fit.patterns), [0])

    found = calibration.sensitivities[0]
    if fit.ghost.phase_rad(nx).any():  # the caller's k-space still has it
        rest_rad = np.zeros(found.maps.shape[1:]) if found.polarity_rad is None else found.polarity_rad
        found = replace(found, polarity_rad=rest_rad + fit.ghost.phase_rad(nx))
    return Calibration({0: found}, calibration.summary), fit.patterns


def _in_view(calibration: Calibration, rows: int) -> np.ndarray:
    return calibration.maps()[:, centre(calibration.maps().shape[1], rows)]


def _coil_maps(kspace: np.ndarray, patterns: Patterns) -> CoilMaps:
    calibration, patterns = _calibrated(kspace, patterns)
    maps = _in_view(calibration, kspace.shape[1]).copy().view(CoilMaps)
    found = calibration.sensitivities[0]
    if found.maps.shape != maps.shape or found.polarity_rad is not None or calibration.warnings:
        maps *= MARK
        maps.calibration = calibration
        maps.patterns = patterns
    return maps


def estimate_maps(kspace: np.ndarray, sampling: np.ndarray) -> np.ndarray:
    """Coil maps (coil, y, x) for `reconstruct`, by ESPIRiT (Uecker et al., Magn Reson Med 2014;71:990).

    kspace      unweighted, (coil, ky, kx), centred at n // 2, and with its centre fully sampled
    sampling    boolean (shot, ky): the rows that each shot acquired

    The maps have unit root sum of squares around the object and are zero elsewhere, or everywhere if the slice is
    empty. Their common phase is that of the blurred image, so that the image itself is nearly real, which conjugate
    symmetry relies on. Phases between the shots and between the readout polarities are removed first.

    The array remembers the second, and the maps of whatever folds over, through `copy` and `pickle`. Given a bare
    copy of its values, `reconstruct` finds them again if its first volume is this one, and warns if not.
    """
    kspace = _complex_array("kspace", kspace, ("coil", "ky", "kx"), finite=True)
    sampling = _sampling_array(sampling, kspace.shape[1])
    if min(kspace.shape[1:]) < LEAST_SAMPLES:
        raise InputError("kspace", f"needs {LEAST_SAMPLES} samples along ky and kx, but has the shape {kspace.shape}")
    if not can_calibrate(np.any(sampling, axis=0)):
        raise InputError("sampling", f"coil maps need {LEAST_CALIBRATION} unbroken rows through the centre of k-space")
    maps = _coil_maps(kspace, patterns_of(sampling))
    Notes(warnings=list(maps.warnings)).show()
    return maps


def _is_marked(maps: np.ndarray) -> bool:
    norms = np.linalg.norm(abs(maps).astype(float), axis=0)
    return bool(norms.any() and abs(np.median(norms[norms > 0]) - MARK) < (1 - MARK) / 10)


def _are_alike(maps: np.ndarray, others: np.ndarray) -> bool:
    """Whether two sets of normalised maps differ only in a phase for each pixel, and in where they are zero."""
    if maps.shape != others.shape:
        return False
    both = maps.any(0) & others.any(0)
    return bool(both.any() and abs((maps.conj() * others).sum(0))[both].mean() > 0.999)


def _with_polarities(pattern: Pattern, known: Patterns) -> Pattern | None:
    """The polarities of the `known` shot that read these rows, continued if it read fewer. None if no one shot did."""
    like = [shot for shot in known if set(shot.ky) & set(pattern.ky)]
    if len(like) != 1:
        return None
    odd_at = dict(zip(like[0].ky, like[0].odd, strict=True))
    if set(pattern.ky) <= odd_at.keys():
        return replace(pattern, odd=tuple(odd_at[row] for row in pattern.ky))
    turned = {odd != odd_at[row] for row, odd in zip(pattern.ky, pattern.odd, strict=True) if row in odd_at}
    return None if len(turned) > 1 else pattern.turned() if True in turned else pattern


def _recalled(
    given: np.ndarray, kspace: np.ndarray, notes: Notes, patterns: Patterns | None
) -> tuple[Sensitivities, Patterns]:
    """One slice's maps with all that was found with them, and the shots' `patterns` with their polarities.

    A band of a multiband group comes with no patterns: its `kspace` is not its own, and the group's has its own ghost.
    """
    checked = _complex_array("maps", given, ("coil", "y", "x"), finite=True)
    if checked.shape != kspace.shape[1:]:
        raise InputError("maps", f"have the shape {checked.shape}, but one volume of kspace has {kspace.shape[1:]}")
    maps = normalised(checked / (abs(checked).max() or 1))
    rows = maps.shape[1]
    calibration = getattr(given, "calibration", None)
    if calibration is None and not _is_marked(checked):
        return Sensitivities(maps), patterns or ()
    if (
        calibration is None
        and patterns
        and can_calibrate(acquired_rows(patterns, rows))
        and np.isfinite(kspace[0]).all()
    ):
        given = _coil_maps(kspace[0], patterns)
        calibration = given.calibration
    if calibration is None or not _are_alike(maps, _in_view(calibration, rows)):
        notes.warn(LOST)
        return Sensitivities(maps), patterns or ()

    notes.warnings += calibration.warnings
    found = calibration.sensitivities[0]
    tall = found.maps.copy()
    tall[:, centre(tall.shape[1], rows)] = maps  # which the caller may have masked or turned
    matched = [_with_polarities(pattern, getattr(given, "patterns", ())) for pattern in patterns or ()]
    if found.polarity_rad is not None and None in matched:
        notes.warn(LOST)
        return Sensitivities(tall), patterns or ()
    return replace(found, maps=tall), tuple(
        own or pattern for own, pattern in zip(matched, patterns or (), strict=True)
    )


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
    maps        (coil, y, x), as from `estimate_maps`; they are normalised to unit root sum of squares. For a multiband
                group, a list with the maps of each slice from the lowest up; its first volume must then be b=0
    method      irls-cs, irls, svs-cs, svs, muse, muse-tv, sense, lifted-cs, lifted, llr or sr
    noise       σ, with E|n|² = σ² for one sample; estimated if not given
    filters     `Reconstruction.filters` of an earlier IRLS run with the same shot phases, at any resolution
    caipi_shift n, if each band gains 2π / n on the one below from echo to echo, or 0; found if not given
    settings    filter_size, weight, p and the others of the config's `reconstruct` section

    The default is IRLS MUSSELS with conjugate symmetry (Mani et al., Magn Reson Med 2020;83:2253). Raises `InputError`
    for arguments that do not fit.
    """
    chosen = build(ReconstructSettings, {"method": method, **settings}, "reconstruct")
    kspace = _complex_array("kspace", kspace, ("volume", "coil", "ky", "kx"), finite=False)
    sampling = _sampling_array(sampling, kspace.shape[2])
    patterns = patterns_of(sampling)
    listed = np.ndim(maps[0]) == 3 if isinstance(maps, Sequence) and maps else np.ndim(maps) == 4
    by_band: list[Any] = list(maps) if listed else [maps]
    if noise is not None and not 0 < noise < np.inf:
        raise InputError("noise", f"must be above zero, not {noise}")
    if caipi_shift is not None and (len(by_band) == 1 or caipi_shift not in range(-16, 17)):
        raise InputError("caipi_shift", "must be a whole number from -16 to 16, and needs the maps of several slices")
    require_method(chosen.method, len(by_band), "method")
    if filters is not None:
        filters = _checked_filters(filters, chosen.method, len(kspace), len(patterns), len(by_band))

    of_maps = Notes()
    if len(by_band) == 1:
        sensitivities, patterns = _recalled(by_band[0], kspace, of_maps, patterns)
        grid = GridKSpace(kspace, patterns, noise_std=noise)
        calibration = Calibration({0: sensitivities}, np.zeros(1, SUMMARY))
    else:
        _complex_array("kspace", kspace[0][:, ky_of(patterns)], ("coil", "ky", "kx"), finite=True)
        grid = GridKSpace(kspace, patterns, [_recalled(one, kspace, of_maps, None)[0].maps for one in by_band], noise)
        calibration = calibrate_kspace(grid, [0], caipi_shift)
    group = SliceGroup(grid, calibration, 0)
    images = group.reconstruct(group.acquisition.images, chosen, filters)

    measures = images.residual[None], images.converged[None], images.snr.T, images.mismatch.T
    warnings = health.sampling_warnings(group.acquisition, grid.coils) + calibration.warnings
    notes = of_maps.joined(Notes(warnings=warnings + health.image_warnings(*measures, range(len(by_band)))))
    notes.show()
    shot_numbers = np.flatnonzero(sampling.any(1))
    shots = images.shots
    if len(shot_numbers) < len(sampling):
        shots = np.zeros((len(kspace), len(sampling), *shots.shape[2:]), np.complex64)
        shots[:, shot_numbers] = images.shots
    corrupted = {(image, int(shot_numbers[shot]), fault) for image, shot, _, fault, _ in images.faults.tolist()}
    band = slice(None) if listed else 0
    return Reconstruction(
        images.magnitude[:, band],
        shots[:, :, band],
        float(group.noise),
        images.residual,
        images.converged,
        None if images.filters is None else images.filters[:, :, band],
        images.mismatch[:, band],
        tuple(sorted(corrupted)),
        tuple(notes.warnings),
        np.any(health.doubtful(*measures), axis=0) | bool(of_maps.warnings) | (grid.coils < len(patterns)),
        calibration.search.caipi.shift,
    )
