"""Where the stored lines of an array lie in k-space, and which shot read each.

Stored lines are numbered through (shot, ky) as the array has them. Their "merged" index is the one they would have
with the shots interleaved along ky.
"""

from dataclasses import dataclass

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.arrays.sidecar import Sidecar


@dataclass(frozen=True, eq=False)
class Rows:
    merged: np.ndarray  # (stored line,)
    line: np.ndarray  # (stored line,): steps of one are neighbouring rows of k-space
    shot: np.ndarray  # (volume, stored line)
    centre_line: int


def _interleaved(sidecar: Sidecar, shots: int, line: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Shots take turns over the acquired lines or, if some shots were skipped, over all lines."""
    if shots > filled.sum() // 2:
        raise InputError(sidecar.path, f"has `shots: {shots}`, too many for {filled.sum()} acquired lines")
    for labels in ((np.cumsum(filled) - 1) % shots, line % shots):
        steps = [abs(np.diff(line[filled & (labels == shot)])) for shot in range(shots)]
        if shots == 1 or len(np.unique(np.concatenate(steps))) == 1:
            return labels
    raise InputError(
        sidecar.kspace.file,
        f"has acquired lines that are not {shots} evenly interleaved shots: lines are missing, or `shots` is wrong. "
        "For uneven sampling, give the shots their own axis",
    )


def _shots_by_volume(sidecar: Sidecar, shots: int, line: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """The shot of each line, for `filled` (volume, stored line).

    If some volume has all the lines, the others have skipped some of its shots, unless that leaves them only one.
    Otherwise, as in shifted interleaves, each volume deals its own lines to the shots.
    """
    samplings, which = np.unique(filled, axis=0, return_inverse=True)
    usual = samplings[np.bincount(which).argmax()]
    every = filled.max(0)
    if (samplings == every).all(1).any():
        labels = _interleaved(sidecar, shots, line, every)
        if len(set(labels[usual])) != 1:
            return np.broadcast_to(labels, filled.shape)
    return np.array([_interleaved(sidecar, shots, line, own) if own.any() else 0 * line for own in samplings])[which]


def _evenly_spaced(sidecar: Sidecar, count: int, grid_rows: int) -> tuple[int, int]:
    """The step in ky between `count` merged lines, and the line at the centre in such steps of one."""
    keys = sidecar.keys
    step = (keys.acceleration or 1) if count < grid_rows else 1
    if keys.centre_line is None and count < grid_rows:
        raise InputError(
            sidecar.path,
            f"needs `centre_line`: the array has {count} of {grid_rows} lines, so say which of them, counted "
            "from 0, is the centre of k-space",
        )
    centre = step * (grid_rows // 2 if keys.centre_line is None else keys.centre_line)
    after = (count - 1) * step - centre
    if centre >= count * step or centre > grid_rows // 2 + 1 or after > grid_rows - grid_rows // 2:
        raise InputError(
            sidecar.path,
            f"has a `centre_line` that does not place the array's {count} lines within the {grid_rows} rows of "
            "k-space. It counts the array's own lines, from 0",
        )
    return step, centre


def _is_packed(by_volume: np.ndarray, count: int, room: int, grid_rows: int) -> bool:
    """Whether each shot holds only its own echoes. That would make `count` lines, where there is `room` for some.

    Zero-filled shots may share lines too. They are known by being too many to interleave, and by their zeros or length.
    """
    has_gaps = (np.diff(by_volume.astype(int)) > 0).any()
    return bool(by_volume.sum(1).max() > 1 and (count <= room or not (has_gaps or by_volume.shape[2] == grid_rows)))


def locate_rows(sidecar: Sidecar, by_volume: np.ndarray, grid_rows: int) -> Rows:
    """`by_volume`, bool (volume, shot, ky), marks the stored lines that hold data."""
    keys = sidecar.keys
    filled = by_volume.max(0)
    shot, ky = np.indices(filled.shape).reshape(2, -1)
    if len(filled) > 1 and keys.shots not in (None, len(filled)):
        raise InputError(sidecar.path, f"has `shots: {keys.shots}`, but the shot axis has length {len(filled)}")
    merged = ky * len(filled) + shot
    count = int(merged[filled.ravel()].max() + 1)
    if not _is_packed(by_volume, count, len(keys.rows or range(grid_rows)), grid_rows):
        merged, count = ky, filled.shape[1]
    if count > grid_rows and keys.rows is None:
        raise InputError(
            sidecar.kspace.file,
            f"has {count} lines along ky, more than the {grid_rows} that `matrix` and `phase_oversampling` allow; "
            "check them and the order of `axes`",
        )
    if keys.rows is None:
        step, centre = _evenly_spaced(sidecar, count, grid_rows)
        line = merged * step
    else:
        if len(keys.rows) != count or max(keys.rows) >= grid_rows:
            raise InputError(sidecar.path, f"`rows` must list {count} rows from 0 to {grid_rows - 1}")
        line = np.array(keys.rows)[merged.clip(max=count - 1)]
        centre = grid_rows // 2
    if len(filled) == 1 and keys.shots is not None:
        shot = _shots_by_volume(sidecar, keys.shots, line, by_volume[:, 0])
    return Rows(merged, line, np.broadcast_to(shot, (len(by_volume), len(line))), centre)
