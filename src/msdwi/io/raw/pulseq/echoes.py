"""Where in k-space each readout of a sequence lies, which excitations make up each volume, and its weighting."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from msdwi.data.directions import direction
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
        axis = vectors[:, -1]
        along = (k * self.signs[span] * self.signs[span][:1]) @ axis
        if len(along) and along[np.argmax(abs(along) >= abs(along).max() / 2)] < 0:
            axis = -axis
        return float(values.sum()), axis, float(values[-1] / (values.sum() or 1))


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


@dataclass(frozen=True)
class _Train:
    """One excitation's image lines."""

    weighting: int  # its place among the distinct ones
    image: int  # a label for its slice and average
    rows: frozenset[int]
    direction: int


def _complements(train: _Train, shots: list[_Train], may_share: bool, may_turn: bool) -> bool:
    """Whether a `train` is a further shot of the image that has these `shots`, and not a repeat."""
    alike = [shot.rows for shot in shots if shot.direction == train.direction]
    if len(alike) < len(shots) and not may_turn:
        return False
    if not may_share:
        return all(train.rows.isdisjoint(shot.rows) for shot in shots)
    return not (train.rows <= set().union(*alike) or any(train.rows >= rows for rows in alike))


def _gather(trains: list[_Train], loosely: bool, most_shots: float) -> list[tuple[int, list[_Train]]]:
    """For each train: which repeat of its weighting it belongs to, and all the shots of its image.

    It joins the first repeat that runs its way and lacks its rows. If `loosely`, the direction does not matter, and it
    may share rows with an image that the slice's last excitation went to.
    """
    repeats: dict[tuple[int, int], list[list[_Train]]] = defaultdict(list)
    latest: dict[int, list[_Train]] = {}
    found = []
    for train in trains:
        images = repeats[train.weighting, train.image]
        if not images or images[-1]:
            images.append([])
        for repeat, shots in enumerate(images):
            may_share = loosely and shots is latest.get(train.image)
            if len(shots) < most_shots and _complements(train, shots, may_share, loosely):
                shots.append(train)
                latest[train.image] = shots
                found.append((repeat, shots))
                break
    return found


def _is_interleaved(shots: list[_Train]) -> bool:
    rows = [row for shot in shots for row in shot.rows]
    return len(set(rows)) == len(rows) and len({shot.direction for shot in shots}) == 1


def find_volumes(
    trajectory: Trajectory, numbers: np.ndarray, rows: np.ndarray, images: np.ndarray, shots: int | None
) -> Volumes:
    """Sort the image lines `numbers`, given each one's row and a label for its slice and average.

    Shots may share rows or run both ways only if most weighted images then do. Otherwise such a train is a volume of
    its own, like a reversed b=0. `shots` is the user's number, and limits an image of the first kind.
    """
    starts = np.flatnonzero(np.diff(trajectory.echoes.excitation[numbers], prepend=-1))
    weightings: list[np.ndarray] = []
    table = np.zeros((len(starts), 4))  # each excitation's b-value and axis
    trains = []
    for entry, start, own in zip(table, starts, np.split(rows, starts[1:]), strict=True):
        b, axis, share = trajectory.weighting(int(numbers[start]))
        is_weighted = b >= UNWEIGHTED
        axis = axis * (is_weighted and share >= LINEAR_SHARE)
        entry[:] = b, *axis
        weighting = _match(weightings, is_weighted * np.sqrt(abs(b)) * np.r_[axis, not axis.any()])
        trains.append(_Train(weighting, int(images[start]), frozenset(own.tolist()), direction(own.tolist())))

    gathered = _gather(trains, True, shots or np.inf)
    begun = [own for train, (_, own) in zip(trains, gathered, strict=True) if own[0] is train]
    weighted = [own for own in begun if weightings[own[0].weighting].any()]
    if np.mean([_is_interleaved(own) for own in weighted or begun]) >= 0.5:
        gathered = _gather(trains, False, np.inf)

    volumes: dict[tuple[int, int], int] = {}  # by weighting and repeat
    places = []
    for train, (repeat, image) in zip(trains, gathered, strict=True):
        places.append((volumes.setdefault((train.weighting, repeat), len(volumes)), image.index(train)))
    volume, shot = np.transpose(places)
    table = np.array([table[volume == number].mean(0) for number in range(len(volumes))])
    lengths = np.diff(starts, append=len(numbers))
    return Volumes(volume.repeat(lengths), shot.repeat(lengths), table[:, 0].round(1), table[:, 1:])
