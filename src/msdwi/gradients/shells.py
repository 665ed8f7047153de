"""Which volumes are unweighted, and which share a b-value."""

import numpy as np

B0_THRESHOLD = 50.0  # s/mm²; scanners store b=0 as anything up to this
SHELL_GAP = 80.0  # s/mm²; sorted b-values further apart than this start a new shell


def is_b0(bvals: np.ndarray) -> np.ndarray:
    return np.asarray(bvals) <= B0_THRESHOLD


def shells(bvals: np.ndarray) -> dict[int, np.ndarray]:
    """The weighted volumes' indices by each shell's rounded mean b-value, lowest first."""
    weighted = np.flatnonzero(~is_b0(bvals))
    weighted = weighted[np.argsort(bvals[weighted], kind="stable")]
    groups = np.split(weighted, np.flatnonzero(np.diff(bvals[weighted]) > SHELL_GAP) + 1)
    return {round(bvals[group].mean()): np.sort(group) for group in groups if len(group)}
