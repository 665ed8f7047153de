"""Diffusion directions spread by electrostatic repulsion."""

from functools import cache

import numpy as np

from msdwi.gradients.frames import unit

STEPS = 400


def spiral(count: int, lowest: float) -> np.ndarray:
    """Evenly spaced unit vectors on the golden spiral, from the pole down to z = `lowest`."""
    z = 1 - (1 - lowest) * (np.arange(count) + 0.5) / max(count, 1)
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]


@cache
def spread_directions(count: int) -> np.ndarray:
    """(count, 3) unit vectors, even as axes. Both signs occur. From 12 on, the first half is even too."""
    points = spiral(count, 0.0)
    points = np.r_[points[::2], points[1::2]]
    first_half = np.arange(count) < ((count + 1) // 2 if count >= 12 else 0)
    charge = (1 + 2 * np.outer(first_half, first_half)) * (1 - np.eye(count))
    for step in range(STEPS if count > 1 else 0):
        cosine = points @ points.T * (charge > 0)
        force = (charge * ((1 + cosine) ** -2 - (1 - cosine) ** -2)) @ points
        force -= points * (force * points).sum(1, keepdims=True)
        points = unit(points + unit(force) * 0.3 * (1 - step / STEPS) ** 2 / np.sqrt(count))
    points[1::2] *= -1  # so that eddy currents average out over the scan, as in a scanner's own tables
    points.flags.writeable = False
    return points
