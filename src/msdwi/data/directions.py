"""Which way shots run along ky. Off-resonance moves the images of trains that run up and down in opposite ways."""

from collections.abc import Sequence

import numpy as np

from msdwi.data.acquisition import Patterns, ky_of, shot_of


def direction(ky: Sequence[int]) -> int:
    """1 for an echo train that ends on a higher row than it began, and otherwise -1."""
    return 1 if ky[-1] >= ky[0] else -1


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
