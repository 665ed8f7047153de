"""Running any method on some of a slice group's images, again if need be."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msdwi.data.acquisition import Pattern, ky_of, odd_of, shot_of
from msdwi.data.kspace import Lines
from msdwi.recon.baselines.lifted import lifted
from msdwi.recon.baselines.llr import llr
from msdwi.recon.baselines.muse import muse, muse_tv
from msdwi.recon.baselines.sense import sense
from msdwi.recon.baselines.sr import sr
from msdwi.recon.baselines.svs import svs
from msdwi.recon.eddy import stretched
from msdwi.recon.encoding import Encoding
from msdwi.recon.ghost import Shown, fit_ghosts, shown_ghosts, without_ghosts
from msdwi.recon.methods import METHODS
from msdwi.recon.problem import Problem
from msdwi.recon.solver.mussels import mussels, with_filters
from msdwi.settings.config import ReconstructSettings

PIXELS_AT_ONCE = 64 * 4 * 192 * 192  # of shot images; bounds the working memory
SOLVERS = {solver.__name__: solver for solver in (mussels, llr, sr, lifted, sense, muse, muse_tv, svs)}


class Solver:
    """Runs the chosen method, and holds the parts of every image's latest `Solution`."""

    def __init__(
        self, encoding: Encoding, lines: Lines, unit: float, settings: ReconstructSettings, given: np.ndarray | None
    ) -> None:
        self.encoding = encoding
        self.lines = lines
        self.unit = unit
        self.settings = settings
        self.given_filters = given
        self.dropped = np.zeros(lines.starts.shape)  # (image, line): the height of an outlier that is left out
        self.stretch = np.zeros(len(lines))  # as from `remove_eddies`
        self.shots = np.zeros((len(lines), encoding.shots, *encoding.shape), np.complex64)
        self.shrinkage = np.zeros((len(lines), *encoding.shape), np.float32)
        self.explained = np.zeros(self.shots.shape[:2])
        self.misfit = np.zeros(self.shots.shape[:2])  # ‖A m − y‖²
        self.converged = np.ones(len(lines), bool)
        self.filters: dict[int, np.ndarray] = {}
        self._centres: dict[int, np.ndarray] = {}
        self._latest = 0.0, replace(encoding)  # one at a time, since each keeps its large matrices

    @property
    def sound(self) -> np.ndarray:
        return np.asarray(self.dropped == 0)

    def encoding_of(self, image: int) -> Encoding:
        """With its own eddy currents."""
        if self._latest[0] != self.stretch[image]:
            self._latest = self.stretch[image], stretched(self.encoding, self.stretch[image])
        return self._latest[1]

    def sound_part(self, images: np.ndarray) -> tuple[Encoding, Lines]:
        """Of images that have the same stretch and sound echoes."""
        encoding = self.encoding_of(images[0])
        sound = self.sound[images[0]]
        if not sound.all():
            shots = shot_of(encoding.patterns)
            patterns = tuple(pattern.only(sound[shots == shot]) for shot, pattern in enumerate(encoding.patterns))
            encoding = replace(encoding, patterns=patterns)
        return encoding, self.lines[images].cropped(sound)

    def _solve_together(self, images: np.ndarray) -> None:
        problem = Problem(*self.sound_part(images), self.unit)
        if self.given_filters is None:
            solution = SOLVERS[METHODS[self.settings.method].solver](problem, self.settings)
        else:
            solution = with_filters(problem, self.settings, self.given_filters[images])
        self.shots[images] = solution.shots
        self.shrinkage[images] = solution.shrinkage
        self.explained[images] = solution.explained
        self.misfit[images] = (problem.energy - solution.explained).clip(0)
        self.converged[images] = solution.converged
        if solution.filters is not None:
            self.filters.update(zip(images.tolist(), solution.filters, strict=True))
        if solution.centre is not None:
            self._centres.update(zip(images.tolist(), solution.centre, strict=True))

    def _alike(self, images: np.ndarray) -> Iterator[np.ndarray]:
        """In lots that share their encoding."""
        at_once = 16 * max(PIXELS_AT_ONCE // (16 * self.shots[0].size), 1)
        kinds = np.c_[self.stretch, self.sound][images]
        for kind in np.unique(kinds, axis=0):
            alike = images[(kinds == kind).all(1)]
            for start in range(0, len(alike), at_once):
                yield alike[start : start + at_once]

    def solve(self, images: np.ndarray) -> None:
        for lot in self._alike(images):
            self._solve_together(lot)

    def _shown_ghosts(self, images: np.ndarray, tried_rad: np.ndarray) -> Shown:
        shown = np.zeros((len(images), 2))
        precisions = np.zeros((len(images), 2, 2))
        for lot in self._alike(images):
            own = np.isin(images, lot)
            solved = (
                np.array([self._centres[image] for image in lot]) if self._centres and not tried_rad.any() else None
            )
            shown[own], precisions[own] = shown_ghosts(
                Problem(*self.sound_part(lot), self.unit), tried_rad[own], solved
            )
        return shown, precisions

    def remove_ghosts(self, gradients: np.ndarray) -> np.ndarray:
        """Solve again the images that have a ghost of their own, without it. Returns what `fit_ghosts` does."""
        folds = self.encoding.bands * np.mean([abs(pattern.step) for pattern in self.encoding.patterns])
        ghost_rad = fit_ghosts(self._shown_ghosts, gradients, float(folds))
        if ghost_rad.any():
            self.lines = without_ghosts(self.encoding, self.lines, ghost_rad)
            self.solve(np.flatnonzero(ghost_rad.any(1)))
        return ghost_rad

    def merge_shots_that_agree(self) -> None:
        """With too few coils to unfold a shot, shots that fit the data as one image are better taken as one."""
        patterns = self.encoding.patterns
        one_shot = Pattern.of(ky_of(patterns), odd_of(patterns))
        merged = Solver(replace(self.encoding, patterns=(one_shot,)), self.lines, self.unit, self.settings, None)
        merged.solve(np.arange(len(self.lines)))
        agree = merged.misfit[:, 0] < 1.5 * self.encoding.samples.sum()
        self.shots[agree] = merged.shots[agree]
        self.shrinkage[agree] = merged.shrinkage[agree]
        self.explained[agree] = merged.explained[agree] / len(patterns)
        self.misfit[agree] = merged.misfit[agree] / len(patterns)
        self.converged[agree] = merged.converged[agree]

    def by_band(self, images: np.ndarray) -> np.ndarray:
        """From (..., row, x) to (..., band, y, x)."""
        return images.reshape(*images.shape[:-2], self.encoding.bands, self.encoding.height, -1)
