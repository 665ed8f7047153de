"""Which way shots run along ky. Off-resonance moves the images of trains that run up and down in opposite ways."""

from collections.abc import Sequence

import numpy as np

from msdwi.data.acquisition import Acquisition, Patterns, acquired_rows, can_calibrate, ky_of, shot_of


def direction(ky: Sequence[int]) -> int:
    """1 for an echo train that ends on a higher row than it began, and otherwise -1."""
    return 1 if ky[-1] >= ky[0] else -1


def runs_both_ways(patterns: Patterns) -> bool:
    """Whether an image is a blip-up/down one."""
    return len({direction(pattern.ky) for pattern in patterns}) > 1


def volume_directions(acquisition: Acquisition) -> np.ndarray:
    """The `direction` that each volume's shots share, or 0 if they differ."""
    signs = np.array([direction(pattern.ky) for pattern in acquisition.patterns])[acquisition.shots[:, 2]]
    volumes = acquisition.shots[:, 0]
    return np.trunc(np.bincount(volumes, signs) / np.bincount(volumes)).astype(int)


def usual_direction(acquisition: Acquisition) -> int:
    """That of most volumes, or else of the first. It is 0 if any volume runs both ways."""
    signs = volume_directions(acquisition)
    return int(np.sign(signs.sum()) or signs[0]) if signs.all() else 0


def reversed_volumes(acquisition: Acquisition, kept: Sequence[int] | np.ndarray) -> list[int]:
    """The places, among the `kept` volumes of the input, of those that run against the `usual_direction`."""
    opposite = np.flatnonzero(volume_directions(acquisition) * usual_direction(acquisition) < 0)
    return list(np.flatnonzero(np.isin(kept, opposite)).tolist())


def calibrating_volumes(acquisition: Acquisition, b0_volumes: Sequence[int]) -> list[int]:
    """The unweighted volumes that are distorted as most volumes are, unless only reversed ones can give coil maps."""
    usual = np.delete(np.array(b0_volumes, int), reversed_volumes(acquisition, b0_volumes)).tolist()
    full = {
        image.volume
        for image in acquisition.images_of(b0_volumes)
        if can_calibrate(acquired_rows(image.patterns, acquisition.rows))
    }
    return list(usual if usual and (not full or full.intersection(usual)) else b0_volumes)


def one_way(patterns: Patterns, sign: int | None = None) -> tuple[np.ndarray, Patterns]:
    """The part of an image that is distorted alike and reads no row twice: boolean over its echoes, and its patterns.

    It has the shots whose `direction` is `sign`, or else that of most echoes, and the first echo on each row.
    """
    signs = np.array([direction(pattern.ky) for pattern in patterns])[shot_of(patterns)]
    alike = np.flatnonzero(signs == (sign or np.sign(signs.sum()) or 1))
    kept = np.zeros(len(signs), bool)
    kept[alike[np.unique(ky_of(patterns)[alike], return_index=True)[1]]] = True
    parts = (pattern.only(kept[shot_of(patterns) == shot]) for shot, pattern in enumerate(patterns))
    return kept, tuple(part for part in parts if part.ky)
