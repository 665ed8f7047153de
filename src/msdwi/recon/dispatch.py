"""Running any method on some of a slice group's images, again if need be."""

from dataclasses import replace

import numpy as np

from msdwi.data.acquisition import shot_of
from msdwi.data.kspace import Lines
from msdwi.recon.baselines.lifted import lifted
from msdwi.recon.baselines.llr import llr
from msdwi.recon.baselines.muse import muse, muse_tv
from msdwi.recon.baselines.sense import sense
from msdwi.recon.baselines.sr import sr
from msdwi.recon.baselines.svs import svs
from msdwi.recon.encoding import Encoding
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
        self.sound = np.ones(lines.starts.shape, bool)  # (image, line): false for an echo that is left out
        self.used = np.ones((len(lines), encoding.shots), bool)
        self.shots = np.zeros((*self.used.shape, *encoding.shape), np.complex64)
        self.shrinkage = np.zeros((len(lines), *encoding.shape), np.float32)
        self.explained = np.zeros(self.used.shape)
        self.misfit = np.zeros(self.used.shape)  # ‖A m − y‖²
        self.converged = np.ones(len(lines), bool)
        self.filters: dict[int, np.ndarray] = {}

    def _problem(self, images: np.ndarray) -> Problem:
        """Of images that have the same sound echoes."""
        encoding = self.encoding
        sound = self.sound[images[0]]
        if not sound.all():
            shots = shot_of(encoding.patterns)
            patterns = tuple(pattern.only(sound[shots == shot]) for shot, pattern in enumerate(encoding.patterns))
            encoding = replace(encoding, patterns=patterns)
        return Problem(encoding, self.lines[images].cropped(sound), self.unit, self.used[images])

    def _solve_together(self, images: np.ndarray) -> None:
        problem = self._problem(images)
        if self.given_filters is None:
            solution = SOLVERS[METHODS[self.settings.method].solver](problem, self.settings)
        else:
            solution = with_filters(problem, self.settings, self.given_filters[images])
        self.shots[images] = solution.shots
        self.shrinkage[images] = solution.shrinkage
        self.explained[images] = solution.explained
        self.misfit[images] = (problem.by_image(problem.data.energy) - solution.explained).clip(0)
        self.converged[images] = solution.converged
        if solution.filters is not None:
            self.filters.update(zip(images.tolist(), solution.filters, strict=True))

    def solve(self, images: np.ndarray) -> None:
        at_once = 16 * max(PIXELS_AT_ONCE // (16 * self.shots[0].size), 1)
        for sound in np.unique(self.sound[images], axis=0):
            alike = images[(self.sound[images] == sound).all(1)]
            for start in range(0, len(alike), at_once):
                self._solve_together(alike[start : start + at_once])

    def by_band(self, images: np.ndarray) -> np.ndarray:
        """From (..., row, x) to (..., band, y, x)."""
        return images.reshape(*images.shape[:-2], self.encoding.bands, self.encoding.height, -1)
