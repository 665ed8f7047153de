"""`msdwi.estimate_maps`."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from msdwi.api.arguments import complex_array, sampling_array
from msdwi.calibration.sources import Unweighted, calibrate
from msdwi.convert.epi.ghost import from_data
from msdwi.convert.epi.polarity import find_polarity
from msdwi.data.acquisition import LEAST_CALIBRATION, Patterns, can_calibrate, ky_of, odd_of, patterns_of
from msdwi.data.calibration import Sensitivities
from msdwi.errors import InputError
from msdwi.numerics.fourier import centre, to_image, to_kspace
from msdwi.recon import health

log = logging.getLogger(__name__)


class CoilMaps(np.ndarray):
    """Coil maps, with what else calibration found. Arrays that are made from them hold the maps alone."""

    sensitivities: Sensitivities | None = None
    patterns: Patterns = ()
    warnings: tuple[str, ...] = ()

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __reduce__(self) -> tuple[Any, ...]:
        return np.ndarray.view, (np.asarray(self), CoilMaps), vars(self)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state)


def logged(warnings: list[str]) -> tuple[str, ...]:
    for warning in warnings:
        log.warning("%s", warning)
    return tuple(warnings)


def estimate_maps(kspace: np.ndarray, sampling: np.ndarray) -> np.ndarray:
    """Coil maps (coil, y, x) from unweighted k-space (coil, ky, kx) whose centre is fully sampled.

    `sampling` is boolean, (shot, ky). The maps have unit root sum of squares around the object and are zero
    elsewhere, or everywhere if the slice is empty. Their common phase is that of the blurred image, so that the
    image itself is nearly real, which conjugate symmetry relies on.

    Phases between the shots and between the readout polarities are removed first. The array that is returned also
    remembers the second, and the maps of whatever folds over, for `reconstruct`; a copy of it does not.
    """
    kspace = complex_array("kspace", kspace, ("coil", "ky", "kx"), finite=True)
    _, rows, nx = kspace.shape
    sampling = sampling_array(sampling, rows)
    if not can_calibrate(np.any(sampling, axis=0)):
        raise InputError("sampling", f"coil maps need {LEAST_CALIBRATION} unbroken rows through the centre of k-space")
    patterns = patterns_of(sampling)
    columns = np.fft.ifftshift(to_image(kspace[:, ky_of(patterns)], axes=(-1,)), -1).swapaxes(0, 1)
    patterns = find_polarity(columns, patterns)
    ghost = from_data(columns, ky_of(patterns), odd_of(patterns), only_if_clear=True)
    lines = to_kspace(np.fft.fftshift(ghost.remove(columns, odd_of(patterns)), -1), axes=(-1,))
    found = calibrate([Unweighted("b=0", lines, patterns)], rows)

    sensitivities = found.sensitivities
    if ghost.offset_rad or ghost.slope_rad:
        linear = np.zeros(sensitivities.maps.shape[1:]) - ghost.offset_rad - ghost.slope_rad * (np.arange(nx) - nx // 2)
        rest = 0 if sensitivities.polarity_rad is None else sensitivities.polarity_rad
        sensitivities = replace(sensitivities, polarity_rad=linear + rest)
    maps = sensitivities.maps[:, centre(sensitivities.maps.shape[1], rows)].copy().view(CoilMaps)
    maps.sensitivities = sensitivities
    maps.patterns = patterns
    maps.warnings = logged(health.map_warnings(np.array([found.ghost_level]), np.array([found.ambiguous])))
    return maps
