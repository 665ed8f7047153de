"""Judging every source of coil maps for a slice, and calibrating from the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msdwi.calibration.espirit import espirit
from msdwi.calibration.merging import CLEAN, STAGES, Merged, ghost_level, merge, without_phases
from msdwi.calibration.misfit import Misfit
from msdwi.calibration.phases import monomials
from msdwi.calibration.readings import Centre
from msdwi.data.acquisition import Patterns, acquired_rows, can_calibrate, ky_of, shot_of
from msdwi.data.calibration import Sensitivities
from msdwi.data.directions import runs_both_ways
from msdwi.numerics.fourier import positions
from msdwi.recon.encoding import Encoding
from msdwi.recon.ghost import NEGLIGIBLE_RAD

MOST_TRIED = 3  # unweighted images, in the order of their ghosts as they came
FOLD_ROUNDS = 4  # at most, of maps and phases in turn, where the head folds over and the phases are not negligible
REPAIR_ROUNDS = 3  # likewise of maps and the echoes that have spikes
REPAIR_GAIN = 0.6  # an echo is a spike if no more than this share of the ghosts is left without it
LARGEST_MISFIT = 0.2  # beyond this, phases that were fitted through given maps are not believed
WILD_RAD = 0.75  # shot phases beyond this have many false optima, so their fit must be twice as good


@dataclass(frozen=True, eq=False)
class Unweighted:
    """One b=0 image."""

    name: str
    lines: np.ndarray  # (line, coil, kx), shot after shot
    patterns: Patterns

    def distinct(self) -> "Unweighted":
        """With each row only from the first shot that read it."""
        ky = ky_of(self.patterns)
        first = np.isin(range(len(ky)), np.unique(ky, return_index=True)[1])
        kept = (pattern.only(first[shot_of(self.patterns) == shot]) for shot, pattern in enumerate(self.patterns))
        return replace(self, lines=self.lines[first], patterns=tuple(pattern for pattern in kept if pattern.ky))


@dataclass(frozen=True, eq=False)
class SliceCalibration:
    """One slice's sensitivities, and how they came about. Phases are root mean squares over the signal."""

    sensitivities: Sensitivities
    source: str  # an `Unweighted.name`, "reference" or "given"
    ghost_level: float = 0.0  # in the data that the maps came from, as a share of the signal
    shot_rad: float = 0.0  # between the shots of the unweighted image
    polarity_rad: float = 0.0  # between the polarities, beyond what conversion removed
    ambiguous: bool = False  # the image may be shifted by a ghost's distance: see `Placement`


def _sensitivities(maps: np.ndarray, rows: int, polarity: np.ndarray, polarity_rad: float) -> Sensitivities:
    """`polarity` are coefficients of the `monomials`."""
    if polarity_rad < NEGLIGIBLE_RAD:
        return Sensitivities(maps)
    terms = monomials(positions(maps.shape[1], rows), positions(maps.shape[2]))
    return Sensitivities(maps, np.tensordot(polarity, terms, 1).astype(np.float32))


def _best_merged(images: Sequence[Unweighted], rows: int) -> tuple[Unweighted, Merged] | None:
    usable = [image for image in images if can_calibrate(acquired_rows(image.patterns, rows)) and image.lines.any()]
    centres = {image: Centre(image.lines, image.patterns, rows) for image in usable}
    if len(usable) > 1:
        usable.sort(key=lambda image: centres[image].column_costs().sum())
    tried = []
    for image in usable[:MOST_TRIED]:
        merged = merge(centres[image])
        if merged.ghost_level < CLEAN and not merged.ambiguous:
            return image, merged
        tried.append((image, merged))
    return min(tried, key=lambda pair: pair[1].ghost_level, default=None)


def _from_unweighted(image: Unweighted, merged: Merged, rows: int) -> SliceCalibration:
    ambiguous = merged.ambiguous
    maps = espirit(merged.kspace)
    # Merging gives a pixel one phase, but what folds onto it has that of its own place. The maps can tell them apart.
    for _ in range(FOLD_ROUNDS):
        if maps.shape[1] == rows or max(merged.shot_rad, merged.polarity_rad) < 3 * NEGLIGIBLE_RAD:
            break
        misfit = Misfit(image.lines, Encoding(maps, image.patterns, rows))
        if len(merged.phases.shots) != misfit.coarse.shots:
            break
        phases, _ = misfit.fit(start=merged.phases)
        centre = Centre(misfit.without_fold_phases(image.lines, phases), image.patterns, rows)
        last = merged.phases
        merged = without_phases(centre, centre.fit(STAGES[-1:], phases)[0])
        maps = espirit(merged.kspace)
        changes = merged.phases.shots - last.shots, merged.phases.polarity - last.polarity
        if max(centre.model.size_rad(change)[0] for change in changes) < NEGLIGIBLE_RAD / 5:
            break
    sensitivities = _sensitivities(maps, rows, merged.phases.polarity[0], merged.polarity_rad)
    return SliceCalibration(
        sensitivities, image.name, merged.ghost_level, merged.shot_rad, merged.polarity_rad, ambiguous
    )


def with_image_phases(slices: Sequence[SliceCalibration], image: Unweighted, rows: int) -> list[SliceCalibration]:
    """For maps from elsewhere: add the smooth phase of an unweighted image, and the phase between its polarities.

    The `slices` are those that were excited together.
    """
    encoding = Encoding.of([one.sensitivities for one in slices], image.patterns, rows)
    misfit = Misfit(image.lines, encoding)
    phases, left = misfit.fit()
    shot_rad = misfit.model.size_rad(phases.shots).tolist()
    if not 0 < left < LARGEST_MISFIT / (2 if max(shot_rad) > WILD_RAD else 1):
        return list(slices)
    maps = encoding.maps.reshape(len(encoding.maps), len(slices), encoding.height, -1).swapaxes(0, 1)
    maps = maps * misfit.image_phases(phases, maps.shape[2:])[:, None]
    polarity_rad = misfit.model.size_rad(phases.polarity).tolist()
    field = encoding.off_resonance
    fields = [None] * len(slices) if field is None else list(np.split(field, len(slices)))
    return [
        replace(
            one,
            sensitivities=replace(
                _sensitivities(maps[band], rows, phases.polarity[band], polarity_rad[band]), off_resonance=fields[band]
            ),
            shot_rad=shot_rad[band],
            polarity_rad=polarity_rad[band],
        )
        for band, one in enumerate(slices)
    ]


def from_reference(kspace: np.ndarray) -> SliceCalibration:
    """From a calibration scan's zero-filled k-space (coil, ky, kx)."""
    return SliceCalibration(Sensitivities(espirit(kspace)), "reference", ghost_level(kspace))


def calibrate_slice(images: Sequence[Unweighted], rows: int, reference: np.ndarray | None = None) -> SliceCalibration:
    """One slice's sensitivities, from the best of its unweighted `images` and its `reference` scan, if it has one.

    The images are preferred, since they are distorted as the weighted ones are, unless they have far more ghost.
    """
    best = _best_merged([image.distinct() for image in images], rows)
    own = None if best is None else _from_unweighted(*best, rows)
    dropped = np.zeros(len(best[0].lines) if best else 0, bool)
    for _ in range(REPAIR_ROUNDS):
        if not (best and own and own.sensitivities.maps.any()):
            break
        image, merged = best
        misfit = Misfit(image.lines, Encoding(own.sensitivities.maps, image.patterns, rows))
        if len(merged.phases.shots) != misfit.coarse.shots:
            break
        lines = misfit.without_outliers(image.lines, merged.phases, dropped)
        on_trial = not dropped.any()  # a spike may hide wholly in maps that came from it, but they then have ghosts
        if on_trial and (own.ghost_level < CLEAN or runs_both_ways(image.patterns)):  # whose field gives ghosts too
            break
        if on_trial:
            lines = misfit.without_outliers(image.lines, merged.phases, dropped, at_least_one=True)
        repaired = merge(Centre(lines, image.patterns, rows))
        if on_trial and repaired.ghost_level > REPAIR_GAIN * own.ghost_level:
            break
        best = replace(image, lines=lines), repaired
        own = _from_unweighted(*best, rows)
    if reference is not None:
        other = from_reference(reference)
        if own is None or own.ambiguous or own.ghost_level > 0.02 + 1.5 * other.ghost_level:
            return with_image_phases([other], best[0] if best else images[0], rows)[0]
    _, coils, nx = images[0].lines.shape
    return own or SliceCalibration(Sensitivities(np.zeros((coils, rows, nx), np.complex64)), images[0].name)  # if empty
