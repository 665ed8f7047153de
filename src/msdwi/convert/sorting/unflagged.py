"""Reversed lines that are stored in time order but carry no flag.

Such a line shows the object, and each coil's sensitivity, mirrored along x, so the image has a ghost that no phase
removes. Turning the lines is a reading, which is ranked against leaving them.

The ranking cannot say which lines run forward, since an image and its mirror cost the same. A line's `_asymmetry`
can, by comparison with a navigator or a reference line, whatever the ghost, the shots' phases and any CAIPI blips.
"""

import numpy as np

from msdwi.calibration.readings import contenders, fit_ghost
from msdwi.data.acquisition import Acquisition, Pattern, Patterns, odd_of
from msdwi.data.directions import one_way
from msdwi.io.raw.raw_file import RawFile

# The correlation of neighbouring echoes' asymmetries. Five measured phantom scans, a measured brain, simulated heads
# down to an SNR of 4, and noise gave -0.02 or more where they were sound.
ALTERNATING = -0.25


def _is_clearer_turned(lines: np.ndarray, patterns: Patterns, rows: int) -> bool:
    """Whether the odd echoes of an image's `lines` (line, coil, sample) should be turned."""
    kept, patterns = one_way(patterns)
    lines = lines[kept]
    readings = {False: lines, True: np.where(odd_of(patterns)[:, None, None], lines[..., ::-1], lines)}
    return contenders({turn: fit_ghost(read, patterns, rows).cost for turn, read in readings.items()})[0]


def flag_by_segment(source: RawFile, readouts: np.ndarray, image: np.ndarray, ky: np.ndarray, rows: int) -> None:
    """Take `segment` 1 as the flag, as Siemens' EPI has it, if that clears the `image`, whose lines are at `ky`."""
    segments = readouts["segment"][image]
    if source.protocol.shots_in_segment or set(segments.tolist()) != {0, 1}:
        return
    pattern = Pattern.of(ky, segments == 1)
    if _is_clearer_turned(source.checked_samples(readouts, image).astype(complex), (pattern,), rows):
        readouts["reverse"] = readouts["segment"] == 1
        source.protocol.notes.assume(
            "The lines with segment 1 are stored reversed but carry no flag. The data show that, and they were turned."
        )


def _asymmetry(lines: np.ndarray) -> np.ndarray:
    """(line, coil × x): each line's magnitude profile less its mirror image, over the profile's norm."""
    profile = abs(np.fft.fft(lines))
    mirrored = np.roll(profile[..., ::-1], 1, -1)
    norms = np.linalg.norm(profile, axis=(1, 2), keepdims=True)
    return ((profile - mirrored) / np.where(norms > 0, norms, 1)).reshape(len(lines), -1)


def _alternates(trains: list[np.ndarray]) -> bool:
    """Whether neighbouring echoes have opposite asymmetries, beyond rounding errors."""
    asymmetries = [_asymmetry(train) for train in trains]
    energy = sum(np.vdot(train, train) + 1e-6 * len(train) for train in asymmetries)
    return bool(sum(np.vdot(train[1:], train[:-1]) for train in asymmetries) < ALTERNATING * energy)


def _as_first_echo(train: np.ndarray) -> np.ndarray:
    """A train's summed asymmetry, with every second echo turned."""
    asymmetry = _asymmetry(train)
    return np.asarray(asymmetry[::2].sum(0) - asymmetry[1::2].sum(0))


class UnflaggedLines:
    """For a scan whose image lines have no `reverse` flag. The arguments are a `SortedScan`'s."""

    def __init__(self, source: RawFile, readouts: np.ndarray, acquisition: Acquisition, echoes: np.ndarray) -> None:
        self.source = source
        self.readouts = readouts
        self.middle = len(echoes) // 2
        self.middle_slice = acquisition.slice_groups[self.middle, acquisition.bands // 2]
        self.patterns = [pattern for image in acquisition.images for pattern in image.patterns]
        stops = np.cumsum([len(pattern.ky) for pattern in self.patterns])
        self.trains = np.split(echoes, stops[:-1], axis=1)  # readout numbers (slice group, echo) of each shot
        self.first = int(self.trains[0][self.middle, 0])
        shots = acquisition.images[0].patterns
        probed = [self._samples(numbers[self.middle]) for numbers in self.trains[: len(shots)]]
        self.asymmetric = _alternates(probed)  # then each line's direction can be told
        alternating = tuple(Pattern.alternating(shot.ky) for shot in shots)
        self.found = self.asymmetric or _is_clearer_turned(np.concatenate(probed), alternating, acquisition.rows)
        self.forward = _as_first_echo(probed[0])  # the asymmetry of a forward line

    def _samples(self, numbers: np.ndarray) -> np.ndarray:
        return self.source.checked_samples(self.readouts, numbers).astype(complex)

    def _run_forward(self, numbers: np.ndarray) -> np.ndarray:
        """Boolean for each of these readouts; empty if that cannot be told."""
        lengths = self.readouts["samples"]
        if not (self.asymmetric and len(numbers) and (lengths[numbers] == lengths[self.first]).all()):
            return np.zeros(0, bool)
        return np.asarray(_asymmetry(self._samples(numbers)) @ self.forward > 0)

    def _vote(self, navigators: np.ndarray, reference: np.ndarray) -> int:
        """Positive if lines of known polarity show that the first echo runs forward, and 0 if there are none."""
        if self.source.protocol.polarity_stated:
            return -1 if self.readouts["odd"][self.first] else 1
        flags = self.readouts["reverse"][navigators]
        if flags.any() and len(found := self._run_forward(navigators)):
            return int(np.where(found != flags, 1, -1).sum())
        found = self._run_forward(reference)
        return 0 if _is_mixed(found) else int(np.where(found, 1, -1).sum())

    def flag(self, navigators: dict[int, np.ndarray], calibration: list[np.ndarray]) -> None:
        """Set `reverse` in the image lines, and in the calibration lines if they are EPI too."""
        none = np.zeros(0, np.intp)
        reference = calibration[self.middle_slice] if calibration else none
        vote = self._vote(navigators.get(self.first, none), reference)
        self.forward *= -1 if vote < 0 else 1
        starts_reversed = dict.fromkeys(self.patterns, vote < 0)
        if self.asymmetric:
            for pattern in starts_reversed:
                train = self._samples(self.trains[self.patterns.index(pattern)][self.middle])
                starts_reversed[pattern] = _as_first_echo(train) @ self.forward < 0
        for pattern, numbers in zip(self.patterns, self.trains, strict=True):
            self.readouts["reverse"][numbers] = (np.arange(len(pattern.ky)) % 2 == 1) != starts_reversed[pattern]
        if _is_mixed(forward := self._run_forward(reference)):
            lines = self.readouts["line"]
            for numbers in calibration:
                self.readouts["reverse"][numbers] |= np.isin(lines[numbers], lines[reference[~forward]])

        found = "Every second echo is stored reversed but carries no flag. The data show that, and they were turned."
        if vote:
            self.source.protocol.notes.assume(found)
        else:
            self.source.protocol.notes.warn(
                f"{found} The first echo is taken as the forward one. If it is not, the image is mirrored along the "
                "readout: compare it with the scanner's, and set convert.flip_read."
            )


def _is_mixed(forward: np.ndarray) -> bool:
    return bool(len(forward) and 0.25 < forward.mean() < 0.75)
