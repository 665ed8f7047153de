"""What conversion learns from a few of a scan's images: the noise, and each slice group's virtual coils and ghost."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdwi.calibration.phases import Ghost
from msdwi.calibration.readings import contenders, find_ghost, fit_ghost, polarity_readings
from msdwi.convert.epi.coils import Whitening, compression, covariance, whitening
from msdwi.convert.epi.lines import CoilMixing, GroupCorrection, LineReader, RawImage, from_navigators
from msdwi.convert.sorting.echoes import shots_by_polarity
from msdwi.convert.sorting.reference import brightest_image
from msdwi.convert.sorting.sort import SortedScan
from msdwi.convert.store import stored_coils
from msdwi.data.acquisition import Pattern, Patterns, ky_of, odd_of, shot_of
from msdwi.data.directions import direction, one_way, runs_both_ways
from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import LARGEST_SAMPLE, Noise, RawFile
from msdwi.settings.config import ConvertSettings

LEAST_KEPT = 0.98  # of the signal's energy, below which compression gets a warning
SHARPER = 0.002  # in the logarithm of an image's summed magnitude: the lead that an unusual demodulation needs
CAIPI_BIAS_RAD = 0.25  # on simulated scans of 2 and 3 bands the blips put a ghost's fit off by up to 0.16


@dataclass(frozen=True, eq=False)
class GroupPrescan(GroupCorrection):
    """A slice group's correction, with what `Prescan.review` judges."""

    energies: np.ndarray  # of the coil combinations, strongest first
    line_energy: np.ndarray  # of the brightest image's echoes


def _turned_shots(lines: np.ndarray, guessed: Patterns, rows: int) -> list[int]:
    """The shots that begin with the other polarity than `guessed`, by an unweighted image's `lines` (line, coil, kx).

    Each direction along ky is fitted alone. They share one ghost, whose sign shows how their polarities pair.
    """
    turned = []
    ghosts = []
    for sign in dict.fromkeys(direction(pattern.ky) for pattern in guessed):
        kept, patterns = one_way(guessed, sign)
        fit = find_ghost(lines[kept], polarity_readings(patterns), rows)
        ghosts.append(fit.ghost.phase_rad(lines.shape[-1]))
        opposite = np.sin(ghosts[0]) @ np.sin(ghosts[-1]) < 0
        shots = zip(np.unique(shot_of(guessed)[kept]).tolist(), patterns, fit.patterns, strict=True)
        turned += [shot for shot, guess, found in shots if (found != guess) != opposite]
    return sorted(turned)


class Prescan:
    def __init__(
        self, source: RawFile, sorted_scan: SortedScan, settings: ConvertSettings, noise: Noise | None
    ) -> None:
        self.source = source
        self.sorted = sorted_scan
        self.scan = sorted_scan.scan  # with the polarities that the data show
        self.refine = settings.ghost_correction == "auto"
        self.notes = Notes()
        self.white, self.noise_std = self._measure_noise(noise)
        self.received = CoilMixing(np.eye(self.scan.coils))
        self.coils = min(stored_coils(self.scan, settings), len((self.white or self.received).matrix))
        self.middle = sorted_scan.echoes[len(sorted_scan.echoes) // 2]
        self.brightest = brightest_image(
            source, sorted_scan.readouts, self.scan.acquired.images, self.middle, self.scan.acquired.rows
        )
        self.reader = self._line_reader()
        if sorted_scan.regridders.ramp_sampled:
            self._choose_demodulation()
        if not sorted_scan.polarity_known and sorted_scan.ghost_correction != "none":
            self._find_polarity()

    def _line_reader(self) -> LineReader:
        odd = self.sorted.readouts["reverse"].copy()
        if not self.sorted.readouts["reverse"][self.middle].any():
            odd[self.sorted.echoes] = np.concatenate([odd_of(image.patterns) for image in self.scan.acquired.images])
        navigators = self.sorted.navigators if self.sorted.ghost_correction == "navigators" else {}
        return LineReader(self.source, self.sorted.regridders, odd, navigators)

    def _read(self, numbers: np.ndarray) -> AbstractContextManager[RawImage]:
        return self.reader.receive(self.reader.request(numbers))

    def _measure_noise(self, found: Noise | None) -> tuple[Whitening | None, float | None]:
        if found is None:
            return None, None
        noise, noise_dwell_us = found
        if not abs(noise).max(initial=0) < LARGEST_SAMPLE:
            raise InputError(self.source.path, "has non-finite (NaN or infinite) samples in its noise scan")
        line = self.sorted.readouts[self.sorted.echoes[0, 0]]
        white = whitening(noise, min(self.scan.shape[0] / line["samples"], 1))
        if white is None:
            self.notes.warn("The noise scan is empty or too short to use, so the coils are not whitened.")
            return None, None
        if (dead := self.scan.coils - len(white.matrix)) > 0:
            self.notes.warn(f"{dead} receive channels have no noise of their own, and are left out as dead.")
        dwell_us = float(line["dwell_us"])
        ratio = 1.0 if noise_dwell_us == dwell_us else noise_dwell_us / dwell_us if dwell_us > 0 else math.nan
        if not 0 < ratio < math.inf:
            self.notes.assume(
                "The noise scan's bandwidth is not recorded, so it whitens the coils but does not set the noise level."
            )
            return white, None
        return white, white.std * math.sqrt(ratio) * self.sorted.regridders.noise_gain

    def _choose_demodulation(self) -> None:
        """No header records it, so the maker's habit is followed unless another choice gives a sharper image.

        The ranking's cost is blind to it: the ramps lie outside the centre of k-space, and both polarities blur alike.
        """
        expected = self.source.protocol.demodulation
        kept, patterns = one_way(self.brightest.patterns)
        in_rising_ky = np.flatnonzero(kept)[ky_of(patterns).argsort()]
        spread = {}
        with self._read(self.middle[self.brightest.lines][in_rising_ky]) as raw:
            for sign in dict.fromkeys([expected, 0, 1, -1]):
                self.sorted.regridders.set_demodulation(sign)
                image = np.linalg.norm(np.fft.ifft(self.reader.columns(raw.lines, self.received), axis=0), axis=1)
                spread[sign] = math.log(image.sum() or 1)  # its energy stays the same
        best = contenders(spread, SHARPER)[0]
        self.sorted.regridders.set_demodulation(best)
        if best != expected:
            self.notes.assume(
                "Ramp samples are taken to carry "
                + ("no phase", "the usual phase", "the phase of a reversed read direction")[best]
                + " from the off-centre field of view, which gives the sharpest image."
            )

    def _find_polarity(self) -> None:
        """From the middle slice group, for the whole scan."""
        acquisition = self.scan.acquired
        guessed = self.brightest.patterns
        with self._read(self.middle[self.brightest.lines]) as raw:
            lines = self.reader.kspace(raw.lines, self.received, Ghost())
        if turned := _turned_shots(lines, guessed, acquisition.rows):
            patterns = tuple(guess.turned() if shot in turned else guess for shot, guess in enumerate(guessed))
            self.notes.assume(
                f"The data show that shots {', '.join(map(str, turned))} (counted from 0) begin with the other readout "
                "polarity."
            )
            alike = [image.patterns for image in acquisition.images if len(image.patterns) == len(guessed)]
            wrong = {shots[shot] for shots in alike for shot in turned} - set(patterns)  # as in shifted interleaves
            played = tuple(pattern.turned() if pattern in wrong else pattern for pattern in acquisition.patterns)
            self.scan = replace(self.scan, acquisition=replace(acquisition, patterns=played))
            self.brightest = replace(self.brightest, patterns=patterns)
            self.reader = self._line_reader()

    def fit(self, group: int) -> GroupPrescan:
        """Find a slice group's virtual coils and ghost."""
        with self._read(self.sorted.echoes[group, self.brightest.lines]) as raw:
            lines = self.reader.columns(raw.lines, self.received)
            matrix = (self.white or self.received).matrix
            energies = np.zeros(self.coils)
            if self.coils < len(matrix):
                matrix, energies = compression(covariance(lines), matrix, self.coils)
            coils = CoilMixing(matrix)
            navigated = self.reader.navigated_ghost(raw, coils) or self._pooled_navigators(group, coils)
            extra = self._ghost_left(raw, coils, self.brightest.patterns, navigated, self.scan.acquired.bands)
        ghost, extra = (navigated + extra, extra) if navigated else (extra, Ghost())
        return GroupPrescan(coils, ghost, extra, energies, np.vecdot(lines, lines).real.sum(1, dtype=float))

    def brightest_lines(self, group: int) -> np.ndarray:
        """A slice group's `brightest` image as conversion would store it: (line, coil, kx)."""
        found = self.fit(group)
        with self._read(self.sorted.echoes[group, self.brightest.lines]) as raw:
            return self.reader.corrected(raw, found).copy()

    def _pooled_navigators(self, group: int, coils: CoilMixing) -> Ghost | None:
        """The fit to the navigators of all of a slice group's images."""
        if not self.reader.navigators:
            return None
        product = np.zeros(self.reader.nx, complex)
        for image in self.scan.acquired.images:
            with self._read(self.sorted.echoes[group, image.lines]) as raw:
                product += self.reader.navigator_product(raw, coils)
        return from_navigators(product)

    def _ghost_left(
        self, raw: RawImage, coils: CoilMixing, patterns: Patterns, navigated: Ghost | None, bands: int
    ) -> Ghost:
        """What an image's own lines add to its navigators' ghost, if it has any: later echoes' eddy currents differ.

        Navigators stand against a fit that is in doubt, as with skipped lines, wild shots, shots that run both
        ways or CAIPI blips. Under those blips a fit is only a start, and calibration finds each band's own phase once
        it has the coil maps.
        """
        in_doubt = np.diff(np.sort(ky_of(patterns))).max(initial=1) > 1 or bands > 1 or runs_both_ways(patterns)
        if self.sorted.ghost_correction == "none" or (navigated and (in_doubt or not self.refine)):
            return Ghost()
        kept, patterns = one_way(patterns)
        lines = self.reader.kspace(raw.lines, coils, navigated or Ghost())[kept]
        half_turn = not navigated and bands == 1  # under CAIPI it can clear a shifted band; `find_caipi` tries both
        if not navigated and self.sorted.readouts["reverse"][raw.lines.numbers].any():  # nothing has corrected these
            return fit_ghost(lines, patterns, self.scan.acquired.rows, half_turn).ghost
        found = find_ghost(lines, [patterns], self.scan.acquired.rows, half_turn)
        doubtful = found.ambiguous if navigated else bands > 1 and found.ghost.size_rad < CAIPI_BIAS_RAD
        return Ghost() if doubtful else found.ghost

    def calibration_scan(self, index: int, shared: GroupCorrection) -> np.ndarray:
        """Zero-filled k-space (coil, ky, kx)."""
        in_rising_ky = self.sorted.calibration[index]
        shots = shots_by_polarity(self.reader.odd[in_rising_ky])
        trains = [in_rising_ky[shot::shots] for shot in range(shots)]
        numbers = np.concatenate(trains)
        with self._read(numbers) as raw:
            if not self.reader.odd[numbers].any():
                lines = self.reader.kspace(raw.lines, shared.coils, Ghost())
            elif self.scan.acquired.bands > 1:  # one slice's ghost need not be its group's
                patterns = tuple(Pattern.of(self.sorted.rows[train], self.reader.odd[train]) for train in trains)
                navigated = self.reader.navigated_ghost(raw, shared.coils)
                extra = self._ghost_left(raw, shared.coils, patterns, navigated, bands=1)
                lines = self.reader.kspace(raw.lines, shared.coils, (navigated or Ghost()) + extra)
            else:
                lines = self.reader.corrected(raw, shared)
        kspace = np.zeros((self.coils, self.scan.acquired.rows, self.reader.nx), np.complex64)
        kspace[:, self.sorted.rows[numbers]] = lines.swapaxes(0, 1)
        return kspace

    def ghost_record(self, groups: list[GroupPrescan]) -> dict[str, Any]:
        """What was removed from each group's brightest image. The sidecar gives it for even echoes over odd ones."""
        return {
            "Method": self.sorted.ghost_correction,
            "OffsetRad": [round(0.0 - group.ghost.offset_rad, 4) for group in groups],
            "EchoShiftSamples": [round(0.0 - group.ghost.slope_rad / (2 * np.pi), 4) for group in groups],
        }

    def review(self, groups: list[GroupPrescan]) -> Notes:
        """What only the samples can show."""
        notes = Notes()
        energies = np.sum([group.energies for group in groups], axis=0)
        if (kept := energies[: self.coils].sum()) < LEAST_KEPT * energies.sum():
            notes.warn(
                f"{self.coils} virtual coils keep only {kept / energies.sum():.1%} of the signal's energy; "
                "raise convert.virtual_coils."
            )
        line_energy = np.sum([group.line_energy for group in groups], axis=0)
        if not line_energy.any() and len(groups) == len(self.sorted.echoes):
            raise InputError(self.source.path, "holds only zeros")
        numbers = self.middle[self.brightest.lines]
        rows = self.scan.acquired.rows
        peak = numbers[line_energy.argmax()]
        away = abs(self.sorted.rows[peak] - rows // 2)
        widest_gap = np.diff(np.sort(self.sorted.rows[numbers])).max()
        if away > max(3, rows // 32, widest_gap) and line_energy.max() > 3 * line_energy.min():
            notes.warn(
                f"The signal peaks at line {self.sorted.readouts['line'][peak]} (counted from 0), {away} rows from the "
                "stated centre of k-space. If the centre is wrong, set convert.centre_line."
            )
        return notes
