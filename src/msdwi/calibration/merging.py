"""Merging the shots of an unweighted image into k-space that is fit to calibrate from, and how much ghost is left."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msdwi.calibration.phases import CUBIC, PLANE, PhasePolynomials
from msdwi.calibration.readings import HIGH_EPSILON, LOW_EPSILON, MIDDLE_EPSILON, SIZE, Centre, contenders
from msdwi.data.acquisition import central_region, shot_of
from msdwi.numerics.fourier import positions, to_kspace

STAGES = ((PLANE, HIGH_EPSILON), (CUBIC, MIDDLE_EPSILON), (CUBIC, LOW_EPSILON))
TRIALS = 60  # random sets of constant phases, if the first fit leaves a ghost
RESTARTS = 3  # from the best of them
CLEAN = 0.06  # a `ghost_level`: simulated slices gave 0.01, a measured head 0.04 to 0.058, shifted bands 0.07 to 0.5
LEAST_COILS, MOST_COILS = 4, 6  # that the ghost level is measured with
KERNEL = 4  # its patches of k-space, in samples a side


@dataclass(frozen=True, eq=False)
class Merged:
    kspace: np.ndarray  # (coil, ky, kx), zero but for its centre
    phases: PhasePolynomials
    shot_rad: float  # the root mean square over the signal of the shots' phases
    polarity_rad: float  # and of that between the polarities
    ghost_level: float  # what is left, as a share of the signal
    ambiguous: bool  # as in `Placement`


def ghost_level(kspace: np.ndarray) -> float:
    """The amplitude of whatever shares pixels with the object, over the object's own, in k-space (coil, ky, kx).

    The cost only ranks readings of the same data. This says whether the best of them is good.

    A ghost brings the coil sensitivities of the place that it came from. Capon's estimator (Proc IEEE 1969;57:1408)
    gives each pixel's power along each direction among the coils, and the second strongest is the ghost's. Noise
    alone makes that about twice the weakest. Rows near the edges, where a head may fold over, are left out.
    """
    centre = kspace[:, *central_region(np.any(kspace, axis=(0, 2)), kspace.shape[2], SIZE)].astype(complex)
    if len(centre) < LEAST_COILS or min(centre.shape[1:]) < KERNEL:
        return 0.0
    strongest = np.linalg.eigh(np.tensordot(centre, centre.conj(), ((1, 2), (1, 2))))[1][:, -MOST_COILS:]
    centre = np.tensordot(strongest.conj().T, centre, 1)
    coils = len(centre)
    patches = sliding_window_view(centre, (KERNEL, KERNEL), axis=(1, 2)).transpose(0, 3, 4, 1, 2)
    patches = patches.reshape(coils * KERNEL**2, -1) / np.sqrt(np.mean(abs(centre) ** 2))
    gram = patches @ patches.conj().T / patches.shape[1] + 1e-5 * np.eye(len(patches))
    weights = np.linalg.inv(gram).reshape(coils, KERNEL**2, coils, KERNEL**2)
    along_y, along_x = (
        np.exp(-2j * np.pi * np.outer(at, np.arange(KERNEL))) for at in (positions(7, 14), positions(12))
    )
    waves = np.kron(along_y, along_x)
    power = 1 / np.linalg.eigvalsh(np.einsum("pa,iajb,pb->pij", waves.conj(), weights, waves, optimize=True))
    return float(np.sqrt((power[:, 1] - 2 * power[:, -1]).clip(0).sum() / power[:, 0].sum()))


def without_phases(centre: Centre, phases: PhasePolynomials, ambiguous: bool = False) -> Merged:
    kspace = np.zeros(centre.shape, np.complex64)
    kspace[:, *centre.region] = to_kspace(np.linalg.solve(centre.model.matrices(phases), centre.hybrid).T)
    shot_rad, polarity_rad = (float(centre.model.size_rad(part)[0]) for part in (phases.shots, phases.polarity))
    return Merged(kspace, phases, shot_rad, polarity_rad, ghost_level(kspace), ambiguous)


def _restarts(centre: Centre) -> list[PhasePolynomials]:
    """The few sets of constant phases of the shots, among random trials, that cost least."""
    trials = np.random.default_rng(0).uniform(-np.pi, np.pi, (TRIALS, len(centre.patterns)))
    costs = [centre.column_costs(trial[shot_of(centre.patterns)], HIGH_EPSILON).sum() for trial in trials]
    return [PhasePolynomials.constant(trial) for trial in trials[np.argsort(costs)[:RESTARTS]]]


def merge(centre: Centre) -> Merged:
    """Remove the phases of the shots and polarities. The readings are: none, the fit from zero, and fits from afar."""
    zero = PhasePolynomials.zero(len(centre.patterns))
    if centre.shape[0] == 1:  # with one coil the rank follows the object's shape, and wrong cubics lower it
        return without_phases(centre, zero)
    phases, cost = centre.fit(STAGES)
    costs = {zero: float(centre.column_costs().sum()), phases: cost}
    if len(centre.patterns) > 1 and without_phases(centre, phases).ghost_level > CLEAN:
        costs |= dict(centre.fit(STAGES, start) for start in _restarts(centre))
    phases = contenders(costs)[0]
    place = centre.placement(phases)
    if np.ptp(place.turns_rad) > 1e-6:
        factors = np.exp(1j * np.tensordot(phases.shots[:, 0], centre.model.terms, 1))
        constants = np.angle((factors * centre.model.weights).sum((1, 2))) + place.turns_rad
        phases, _ = centre.fit(STAGES, PhasePolynomials.constant(constants))
    return without_phases(centre, phases, place.ambiguous)
