"""What a scan acquired: which lines each shot read, in what order, and of which slices."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import compress, count, groupby
from typing import Any, Self

import numpy as np

from msdwi.numerics.fourier import centre

MOST_SHOTS = 16
LEAST_CALIBRATION = 8  # adjacent rows through the centre of k-space


@dataclass(frozen=True)
class Pattern:
    """One echo train. Echoes are in the order of time, one echo spacing apart."""

    ky: tuple[int, ...]  # each echo's row on the k-space grid
    odd: tuple[bool, ...]  # whether it was read with the second readout polarity
    band_rad: tuple[tuple[float, ...], ...] = ()  # blipped CAIPI: at each echo, the phase of each band
    times: tuple[float, ...] = ()  # each echo's, in echo spacings after the centre of k-space; see `timed`

    @classmethod
    def of(cls, ky: np.ndarray, odd: np.ndarray) -> Self:
        return cls(tuple(ky.tolist()), tuple(odd.tolist()))

    @classmethod
    def alternating(cls, ky: Iterable[int]) -> Self:
        rows = tuple(map(int, ky))
        return cls(rows, tuple(echo % 2 == 1 for echo in range(len(rows))))

    def band_phases(self, bands: int) -> np.ndarray:
        """The factor exp(iφ) on each band's signal, as (band, echo)."""
        return np.exp(1j * np.transpose(self.band_rad)) if self.band_rad else np.ones((bands, len(self.ky)), complex)

    @property
    def step(self) -> float:
        """The rows from one echo to the next; negative if the train runs down ky."""
        return float(np.median(np.diff(self.ky))) if len(self.ky) > 1 else 1.0

    def timed(self, rows: int) -> Self:
        """With its `times`, on a grid of that many `rows`. A train that starts late only has another phase."""
        crossing = np.median(np.arange(len(self.ky)) - (np.array(self.ky) - rows // 2) / self.step)
        return replace(self, times=tuple((np.arange(len(self.ky)) - crossing).tolist()))

    def turned(self) -> Self:
        """Begun with the other polarity."""
        return replace(self, odd=tuple(not odd for odd in self.odd))

    def only(self, kept: Sequence[bool] | np.ndarray) -> Self:
        """Without the echoes for which `kept` is false."""
        return type(self)(*(tuple(compress(values, kept)) for values in vars(self).values()))

    def cropped(self, rows: slice) -> Self:
        """The echoes within those `rows`, on a grid of these alone."""
        within = self.only([rows.start <= row < rows.stop for row in self.ky])
        return replace(within, ky=tuple(row - rows.start for row in within.ky))


Patterns = tuple[Pattern, ...]  # those of one image's shots


@dataclass(frozen=True)
class Image:
    """The shots that together make one average of one volume."""

    volume: int
    average: int
    patterns: Patterns
    lines: slice  # its echoes among all those of a slice group, shot after shot


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Every slice group is excited by the same shots."""

    rows: int  # of the k-space grid, whose centre is row rows // 2
    patterns: Patterns  # the distinct ones
    shots: np.ndarray  # (shot, 3): its volume, average and pattern number, sorted by volume and average
    slice_groups: np.ndarray  # (group, band): the output slices that one excitation covers

    @classmethod
    def of(cls, rows: int, images: dict[tuple[int, int], Patterns], slice_groups: np.ndarray) -> Self:
        """From the patterns of each (volume, average)."""
        numbers: dict[Pattern, int] = {}
        shots = [
            (*image, numbers.setdefault(pattern, len(numbers))) for image in sorted(images) for pattern in images[image]
        ]
        return cls(rows, tuple(numbers), np.array(shots), slice_groups)

    @classmethod
    def from_sampling(cls, sampling: np.ndarray, volumes: int = 1, slices: int = 1, averages: int = 1) -> Self:
        """A single-band scan whose images all have the boolean `sampling` (shot, ky)."""
        images = dict.fromkeys(np.ndindex(volumes, averages), patterns_of(sampling))
        return cls.of(sampling.shape[1], images, np.arange(slices)[:, None])  # type: ignore[arg-type]

    @cached_property
    def images(self) -> list[Image]:
        images = []
        stop = 0
        for (volume, average), shots in groupby(self.shots.tolist(), key=lambda shot: shot[:2]):
            patterns = tuple(self.patterns[number] for _, _, number in shots)
            start = stop
            stop = start + len(ky_of(patterns))
            images.append(Image(volume, average, patterns, slice(start, stop)))
        return images

    def images_of(self, volumes: Sequence[int]) -> list[Image]:
        return [image for image in self.images if image.volume in volumes]

    def place_of(self, index: int) -> tuple[int, int]:
        """The group and the band of an output slice."""
        group, band = np.argwhere(self.slice_groups == index)[0].tolist()
        return group, band

    @property
    def lines(self) -> int:
        """The number of echoes of one slice group."""
        return int(self.images[-1].lines.stop)

    @property
    def bands(self) -> int:
        return int(self.slice_groups.shape[1])

    @cached_property
    def usual(self) -> Patterns:
        """The patterns that most images have; of two as common, the later."""
        return Counter(image.patterns for image in reversed(self.images)).most_common(1)[0][0]

    @cached_property
    def blip_reversed(self) -> bool:
        """Whether the shots of an image run both ways along ky."""
        return len({pattern.step > 0 for pattern in self.usual}) > 1

    @property
    def sampling(self) -> np.ndarray:
        """The usual patterns as a boolean mask (shot, ky)."""
        return np.array([acquired_rows((pattern,), self.rows) for pattern in self.usual])

    @property
    def acceleration(self) -> float:
        """How many rows of the grid there are for each acquired one, where the usual image has any."""
        ky = np.unique(ky_of(self.usual))
        return float(np.diff(ky).mean()) if len(ky) > 1 else 1.0

    @property
    def undersampling(self) -> int:
        """How many pixels fold onto one in a single shot."""
        shared = self.blip_reversed or len(set(ky := ky_of(self.usual))) < len(ky)  # the shots may not interleave
        folds = max(abs(pattern.step) for pattern in self.usual) if shared else len(self.usual) * self.acceleration
        return round(folds) * self.bands

    @property
    def partial_fourier(self) -> float:
        """The share of the symmetric range of ky that the usual image covers."""
        ky = ky_of(self.usual)
        before = self.rows // 2 - ky.min()
        after = ky.max() + 1 - self.rows // 2
        if abs(before - after) <= len(self.usual) * self.acceleration:
            return 1.0
        return float((before + after) / (2 * max(before, after)))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        patterns = tuple(
            Pattern(tuple(one["ky"]), tuple(one["odd"]), tuple(map(tuple, one["band_rad"])))
            for one in stored["patterns"]
        )
        return cls(stored["rows"], patterns, np.array(stored["shots"]), np.array(stored["slice_groups"]))


@dataclass(frozen=True)
class Caipi:
    """Blipped CAIPI (Setsompop et al., Magn Reson Med 2012;67:1210), which shifts the bands against each other.

    At step n, band b has the phase 2π n (b − still_band) / shift.
    """

    shift: int = 0  # the bands lie 1 / |shift| of a shot's field of view apart; 0 for no blips
    still_band: float = 0
    by_line: bool = False  # the steps are the image's lines in rising ky, and not each shot's echoes

    def applied(self, patterns: Patterns, bands: int) -> Patterns:
        if not self.shift:
            return patterns
        line = dict(zip(np.sort(ky_of(patterns)).tolist(), count()))
        step_rad = 2 * np.pi * (np.arange(bands) - self.still_band) / self.shift

        def with_phases(pattern: Pattern) -> Pattern:
            steps = [line[row] for row in pattern.ky] if self.by_line else range(len(pattern.ky))
            return replace(pattern, band_rad=tuple(tuple((step * step_rad).tolist()) for step in steps))

        return tuple(map(with_phases, patterns))


def patterns_of(sampling: np.ndarray) -> Patterns:
    """The shots of a boolean mask (shot, ky), taken to run up ky with alternating polarity. Empty ones are left out."""
    return tuple(Pattern.alternating(np.flatnonzero(rows)) for rows in sampling if rows.any())


def ky_of(patterns: Sequence[Pattern]) -> np.ndarray:
    """Each echo's row, shot after shot."""
    return np.concatenate([pattern.ky for pattern in patterns]).astype(int)


def odd_of(patterns: Sequence[Pattern]) -> np.ndarray:
    """Each echo's polarity, shot after shot."""
    return np.concatenate([pattern.odd for pattern in patterns]).astype(bool)


def shot_of(patterns: Sequence[Pattern]) -> np.ndarray:
    """Each echo's shot."""
    return np.repeat(np.arange(len(patterns)), [len(pattern.ky) for pattern in patterns])


def acquired_rows(patterns: Sequence[Pattern], rows: int) -> np.ndarray:
    """Boolean over the grid's `rows`."""
    return np.isin(np.arange(rows), ky_of(patterns))


def central_rows(acquired: np.ndarray) -> range:
    """The unbroken run of acquired rows around the centre of k-space. `acquired` is boolean over ky."""
    middle = len(acquired) // 2
    gaps = np.flatnonzero(~acquired)
    return range(gaps[gaps <= middle].max(initial=-1) + 1, gaps[gaps >= middle].min(initial=len(acquired)))


def central_region(acquired: np.ndarray, nx: int, size: int) -> tuple[slice, slice]:
    """The ky and kx of the fully sampled centre of k-space, at most `size` samples a side."""
    run = central_rows(acquired)
    first = max(run.start, min(len(acquired) // 2 - size // 2, run.stop - size))
    return slice(first, min(first + size, run.stop)), centre(nx, min(nx, size))


def can_calibrate(acquired: np.ndarray) -> bool:
    return len(central_rows(acquired)) >= min(LEAST_CALIBRATION, len(acquired))
