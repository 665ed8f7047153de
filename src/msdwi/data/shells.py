"""Which volumes are unweighted, and which share a b-value. All b-values are in s/mm²."""

from itertools import pairwise

import numpy as np

B0_THRESHOLD = 50.0  # scanners store b=0 as anything up to this
RAISED_B0_THRESHOLD = 100.0  # or up to this at 7 T, where the imaging gradients' own weighting is counted
HIGHEST_B0 = 300.0  # the most that gradients.b0_threshold may be
SHELL_GAP = 80.0  # sorted b-values further apart than this start a new shell
SHELL_WIDTH = 0.15  # of a shell's mean b-value; at b=1000 the brain's signal changes by a tenth across it
MAX_SHELLS = 10  # the smallest usual q-space grid has 14 radii


def is_b0(bvals: np.ndarray) -> np.ndarray:
    """Bool (volume,): the reference volumes of a whole table, which are its lowest if none is up to `B0_THRESHOLD`.

    Inspection writes each table so that this agrees with gradients.b0_threshold, which later stages need not know.
    """
    bvals = np.asarray(bvals, float)
    lowest = bvals.min(initial=np.inf)
    if B0_THRESHOLD < lowest <= HIGHEST_B0:
        return bvals <= max(RAISED_B0_THRESHOLD, lowest * (1 + SHELL_WIDTH))
    return bvals <= B0_THRESHOLD


def shells(bvals: np.ndarray) -> dict[int, np.ndarray]:
    """The weighted volumes' indices by each shell's rounded mean b-value, lowest first.

    No shell is wider than `SHELL_WIDTH`, so a ramp of b-values gives many, some of a single volume.
    """
    weighted = np.flatnonzero(~is_b0(bvals))
    weighted = weighted[np.argsort(bvals[weighted], kind="stable")]
    pending = np.split(weighted, np.flatnonzero(np.diff(bvals[weighted]) > SHELL_GAP) + 1) if len(weighted) else []
    found: dict[int, np.ndarray] = {}
    while pending:
        volumes = pending.pop()
        values = bvals[volumes]
        if np.ptp(values) <= SHELL_WIDTH * values.mean():
            bvalue = round(values.mean())
            found[bvalue] = np.union1d(volumes, found.get(bvalue, volumes))
        else:
            widest_step = np.argmax(values[1:] / values[:-1])
            pending += np.split(volumes, [widest_step + 1])
    return dict(sorted(found.items()))


def forms_shells(bvals: np.ndarray) -> bool:
    """False for a ramp or a q-space grid: there are many shells, or they are wider than the gaps between them."""
    groups = [bvals[volumes] for volumes in shells(bvals).values()]
    apart = (upper.min() - lower.max() > max(np.ptp(lower), np.ptp(upper)) for lower, upper in pairwise(groups))
    return len(groups) <= MAX_SHELLS and all(apart)


def describe_bvals(bvals: np.ndarray) -> str:
    """Such as "1 at b=0, 30 at b=1000"."""
    unweighted = is_b0(bvals)
    parts = [f"{unweighted.sum()} at b=0"]
    if forms_shells(bvals):
        parts += [f"{len(volumes)} at b={bvalue}" for bvalue, volumes in shells(bvals).items()]
    else:
        weighted = bvals[~unweighted]
        parts.append(f"{len(weighted)} from b={weighted.min():.0f} to {weighted.max():.0f}, not in shells")
    return ", ".join(parts)
