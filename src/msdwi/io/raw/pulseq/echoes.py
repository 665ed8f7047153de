"""Where in k-space each readout of a sequence lies, which excitations make up each volume, and its weighting."""

from dataclasses import dataclass

import numpy as np

from msdwi.io.raw.pulseq.blocks import Pulse, Timeline

# Shots of one volume differ by their imaging gradients. This much, in √b · direction, is √(s/mm²) plus a share.
SAME_WEIGHTING = (1.0, 0.02)
UNWEIGHTED = 30.0  # s/mm²: below this the direction is that of crushers, and says nothing about the volume
LINEAR_SHARE = 0.8  # of the b-value that must lie along one direction for a volume to have that direction


@dataclass(frozen=True, eq=False)
class Echoes:
    """One entry for each readout, in order of time, along the sequence's own x, y and z."""

    piece: np.ndarray  # its number in the timeline
    k_start: np.ndarray  # (readout, xyz), cycles/m: what to add to the piece's samples
    time_s: np.ndarray  # of its middle
    excitation: np.ndarray  # counted from 0; -1 before the first
    spin_echo: np.ndarray  # rises with each pulse
    place: np.ndarray  # in `Timeline.played`


@dataclass(frozen=True, eq=False)
class Excitations:
    piece: np.ndarray
    time_s: np.ndarray
    place: np.ndarray


class Trajectory:
    """k at the start of each piece that is played. An excitation sets it to zero, and a refocusing pulse negates it."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        played = timeline.played
        pulses = timeline.pieces["pulse"][played]
        durations_s = timeline.pieces["duration_s"][played]
        starts_s = np.cumsum(durations_s) - durations_s
        excited = np.flatnonzero(pulses == Pulse.EXCITATION)
        excitation = np.cumsum(pulses == Pulse.EXCITATION) - 1

        self.signs = np.where(np.cumsum(pulses == Pulse.REFOCUSING) % 2, -1.0, 1.0)[:, None]
        steps = self.signs * timeline.pieces["k_end"][played]
        dephasing = np.cumsum(steps, 0) - steps
        dephasing -= dephasing[np.r_[excited, 0][excitation]]
        self.k_start = self.signs * dephasing

        read = np.flatnonzero(timeline.pieces["samples"][played])
        times_s = starts_s[read] + timeline.pieces["middle_s"][played[read]]
        spin_echo = np.cumsum(pulses != Pulse.NONE)[read]
        self.echoes = Echoes(played[read], self.k_start[read], times_s, excitation[read], spin_echo, read)
        self.excitations = Excitations(played[excited], starts_s[excited], excited)

    def weighting(self, echo: int) -> tuple[float, np.ndarray, float]:
        """The b-value in s/mm² at the start of readout number `echo`, its unit direction, and its share along that.

        The b-matrix is (2π)² ∫ k kᵀ dt from the excitation. The b-value is its trace, and the direction its principal
        eigenvector, with the sign of the first diffusion gradient.
        """
        span = slice(self.excitations.place[self.echoes.excitation[echo]], self.echoes.place[echo])
        pieces = self.timeline.pieces[self.timeline.played[span]]
        k = self.k_start[span]
        cross = k.T @ pieces["k_integral"]
        integral = (k.T * pieces["duration_s"]) @ k + cross + cross.T + pieces["kk_integral"].sum(0)
        values, vectors = np.linalg.eigh((2 * np.pi) ** 2 * 1e-6 * integral)
        direction = vectors[:, -1]
        along = (k * self.signs[span] * self.signs[span][:1]) @ direction
        if len(along) and along[np.argmax(abs(along) >= abs(along).max() / 2)] < 0:
            direction = -direction
        return float(values.sum()), direction, float(values[-1] / (values.sum() or 1))


@dataclass(frozen=True, eq=False)
class Volumes:
    number: np.ndarray  # of each image line's volume
    shot: np.ndarray  # of each image line, counted within its image
    bvals: np.ndarray  # (volume,), s/mm²
    directions: np.ndarray  # (volume, xyz); zero for one that is not weighted along one direction


def _match(known: list[np.ndarray], weighting: np.ndarray) -> int:
    """The place of `weighting` among the `known` ones, to which it is added if it is new."""
    if known:
        distances = np.linalg.norm(np.array(known) - weighting, axis=1)
        if distances.min() < SAME_WEIGHTING[0] + SAME_WEIGHTING[1] * np.linalg.norm(weighting):
            return int(distances.argmin())
    known.append(weighting)
    return len(known) - 1


def find_volumes(trajectory: Trajectory, numbers: np.ndarray, rows: np.ndarray, images: np.ndarray) -> Volumes:
    """Sort the image lines `numbers`, given each one's row and a label for its slice and average.

    An excitation joins the first volume that has its diffusion weighting and still lacks its rows.
    """
    starts = np.flatnonzero(np.diff(trajectory.echoes.excitation[numbers], prepend=-1))
    weightings: list[np.ndarray] = []
    filled: dict[tuple[int, int], list[list[set[int]]]] = {}  # by weighting and image: each repeat's shots' rows
    volumes: dict[tuple[int, int], int] = {}  # by weighting and repeat
    tables: list[list[np.ndarray]] = []  # for each volume, its excitations' (b, direction)
    number = np.empty(len(numbers), np.intp)
    shot = np.empty(len(numbers), np.intp)
    for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(numbers)], strict=True):
        b, direction, share = trajectory.weighting(int(numbers[start]))
        is_weighted = b >= UNWEIGHTED
        direction = direction * (is_weighted and share >= LINEAR_SHARE)
        weighting = _match(weightings, is_weighted * np.sqrt(abs(b)) * np.r_[direction, not direction.any()])
        own = set(rows[start:stop].tolist())
        repeats = filled.setdefault((weighting, int(images[start])), [])
        repeat = next((n for n, shots in enumerate(repeats) if all(map(own.isdisjoint, shots))), len(repeats))
        if repeat == len(repeats):
            repeats.append([])
        repeats[repeat].append(own)
        volume = volumes.setdefault((weighting, repeat), len(volumes))
        if volume == len(tables):
            tables.append([])
        tables[volume].append(np.r_[b, direction])
        number[start:stop] = volume
        shot[start:stop] = len(repeats[repeat]) - 1
    table = np.array([np.mean(entries, axis=0) for entries in tables])
    return Volumes(number, shot, table[:, 0].round(1), table[:, 1:])
