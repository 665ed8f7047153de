"""Each volume's transform from the reference volume, and what follows from it: rotated gradients and motion tables."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from msdwi.data.frames import from_world, to_world, voxel_axes
from msdwi.data.notes import Notes, track
from msdwi.data.shells import is_b0, shells
from msdwi.io.series import Series
from msdwi.preprocess.mask import erode
from msdwi.preprocess.motion.groupwise import align_shell
from msdwi.preprocess.motion.pairwise import BLURS, Target
from msdwi.preprocess.motion.transforms import (
    EDDY,
    ROTATION,
    TRANSLATION,
    Grid,
    affine_generators,
    compose,
    decompose,
    model_generators,
    rigid_generators,
)
from msdwi.preprocess.spline import resample

SURFACE = 1 / 30  # of the width: the depth of the region's rim, which has the brain's surface in it
MIN_SHELL = 6  # volumes, which can determine a tensor
MAX_GROUP = 128  # volumes: the memory of a joint step grows with their square
POOL_SIZE = 8  # at least. On simulated ramps, fewer leave the eddy currents open, and more mix unlike contrasts.
DARK_FLUID_B = 800  # s/mm². Below it fluid is about as bright as tissue, which makes a poor target for other groups.
MIN_SPREAD = 0.15  # of a shell's directions along every axis, for its eddy currents to be extrapolated
UNANCHORED = (
    "Some weighted volumes look too unlike the others to be registered to them, so they were only aligned among "
    "themselves. Check in the report that the b=0 and the weighted images lie in one place."
)

HEAD_RADIUS_MM = 50.0  # for framewise displacement (Power et al., NeuroImage 2012;59:2142)
MIN_WEIGHTED = 6  # volumes, to tell an eddy shift from a translation


def in_parts(members: np.ndarray) -> list[np.ndarray]:
    """A shell's volumes in parts of up to `MAX_GROUP`. They are drawn at random, so each has well spread directions."""
    shuffled = np.random.default_rng(0).permutation(members)
    return list(map(np.sort, np.array_split(shuffled, -(-len(members) // MAX_GROUP)))) if len(members) else []


def groups(bvals: np.ndarray) -> list[np.ndarray]:
    """The indices of the volumes that are registered together: b=0, then from the largest group down.

    Each shell is a group. Smaller ones, as in a ramp of b-values, are pooled with their neighbours in b: alone they
    could only be registered across contrast, and the errors would add up along the ramp.
    """
    found = list(shells(bvals).values())
    weighted = [members for members in found if len(members) >= MIN_SHELL]
    if small := [members for members in found if len(members) < MIN_SHELL]:
        by_b = np.concatenate(small)
        weighted += np.array_split(by_b, max(len(by_b) // POOL_SIZE, 1))
    weighted.sort(key=len, reverse=True)
    return [part for members in (np.flatnonzero(is_b0(bvals)), *weighted) for part in in_parts(members)]


def diffusion_directions(series: Series) -> np.ndarray:
    """The gradients (volume, 3), with those of a small b that stands for b=0 set to zero."""
    return series.gradients * ~is_b0(series.bvals)[:, None]


def register_model(
    series: Series, region: np.ndarray, phase_axis: int, pool: Executor, notes: Notes | None = None
) -> np.ndarray:
    """Estimate each volume's rigid motion and eddy currents.

    Each shell is aligned within itself, and its mean is then anchored to the nearest b-value that is already in place.
    The anchor is rigid. The brain looks larger at b=0, where fluid is bright, and a free scale would believe it.

    Parameters
    ----------
    series
        Finite images (i, j, k, volume).
    region
        Boolean (i, j, k): where the images are compared.
    phase_axis
        0, 1 or 2: the voxel axis along which eddy currents displace the image.
    pool
        The threads that share the work.
    notes
        Gains a warning if a shell could not be anchored.

    Returns
    -------
    Transforms (volume, 4, 4), from a point of the first b=0 volume, or else of the first volume, to where each volume
    shows it. Positions are in mm along the image's axes, from its centre.

    References
    ----------
    Andersson and Sotiropoulos, NeuroImage 2015;122:166.
    """
    grid = Grid.of(series.data.shape, series.affine)
    transforms = np.empty((len(series.bvals), 4, 4))
    placed: dict[float, tuple[np.ndarray, np.ndarray]] = {}  # each group's mean image, and the transform to it
    gradients = diffusion_directions(series)
    grouped = groups(series.bvals)
    for members in track(grouped, "Registering", len(grouped)):
        b = float(series.bvals[members].mean()) if gradients[members].any() else 0.0
        volumes = [series.data[..., member] for member in members]
        within = align_shell(volumes, gradients[members], series.bvals[members], grid, region, phase_axis, pool)
        aligned = pool.map(resample, volumes, [grid] * len(volumes), within)
        mean = np.divide(sum(aligned), len(volumes), dtype=np.float32)
        if placed:
            spread = np.linalg.eigvalsh(np.cov(gradients[members].T, bias=True))[0]
            generators = rigid_generators() if b == 0 or spread > MIN_SPREAD**2 else model_generators(phase_axis)
            nearest = min(placed, key=lambda other: abs(other - b))
            image, to_target = placed[nearest]
            target = Target(image, grid, region)
            match = target.register(mean, grid, generators[grid.measurable(generators)])
            kept = target.supported(mean, match.transform, phase_axis)
            if notes and grid.largest_move(region, kept, match.transform) > 1:
                notes.warn(UNANCHORED)
            anchor = kept @ to_target
        else:
            anchor = np.eye(4)
        if not placed or b == 0 or b >= DARK_FLUID_B:
            placed.setdefault(b, (mean, anchor))
        transforms[members] = within @ anchor
    return relative_to(transforms, int(is_b0(series.bvals).argmax()), phase_axis)


def relative_to(transforms: np.ndarray, reference: int, phase_axis: int) -> np.ndarray:
    """The `transforms` from the head's pose in that volume, without the eddy currents that it may have."""
    pose = decompose(transforms[[reference]], phase_axis)
    pose[:, EDDY] = 0
    moved = compose(decompose(transforms @ np.linalg.inv(compose(pose, phase_axis)), phase_axis), phase_axis)
    return np.where(abs(moved - np.eye(4)) < 1e-9, np.eye(4), moved)


def register_affine(series: Series, region: np.ndarray, pool: Executor) -> np.ndarray:
    """Transforms (volume, 4, 4) with twelve free parameters against the first b=0, as FSL's eddy_correct has.

    A rigid fit comes first. The affine one leaves out the brain's surface, whose fluid would enlarge every volume.
    """
    grid = Grid.of(series.data.shape, series.affine)
    reference = np.argmax(is_b0(series.bvals))
    b0 = series.data[..., reference]
    interior = erode(region, grid, SURFACE * grid.width_mm)
    stages = [
        (Target(b0, grid, region, BLURS[:-1]), rigid_generators()),
        (Target(b0, grid, interior, BLURS[1:]), affine_generators()),
    ]

    def register(volume: int) -> np.ndarray:
        transform = np.eye(4)
        for target, generators in stages if volume != reference else ():
            free = generators[grid.measurable(generators)]
            transform = target.register(series.data[..., volume], grid, free, transform).transform
        return transform

    count = len(series.bvals)
    return np.array(list(track(pool.map(register, range(count)), "Registering", count)))


def rotate_gradients(series: Series, transforms: np.ndarray, phase_axis: int) -> np.ndarray:
    """The gradients (volume, 3) in world RAS, as the moved head felt them. Eddy currents turn nothing."""
    axes = voxel_axes(series.affine)
    rotations = Rotation.from_rotvec(decompose(transforms, phase_axis)[:, ROTATION])
    return to_world(rotations.apply(from_world(series.gradients, axes), inverse=True), axes)


def _eddy_shift(series: Series, along_phase_mm: np.ndarray) -> np.ndarray:
    """The part of the translation that follows the gradient, fitted to its changes so that slow motion drops out."""
    amplitudes = diffusion_directions(series) * np.sqrt(series.bvals.clip(0))[:, None]
    if amplitudes.any(axis=1).sum() < MIN_WEIGHTED:
        return np.zeros_like(along_phase_mm)
    return amplitudes @ np.linalg.lstsq(np.diff(amplitudes, axis=0), np.diff(along_phase_mm))[0]


def motion_table(series: Series, transforms: np.ndarray, phase_axis: int) -> pd.DataFrame:
    """A row for each volume of the uncorrected `series`: its pose in world RAS, about the centre of the image.

    `transforms` are (volume, 4, 4). docs/correction.md gives the columns and their units.
    """
    parameters = decompose(transforms, phase_axis)
    axes = voxel_axes(series.affine)
    shift_mm = _eddy_shift(series, parameters[:, phase_axis])
    translation_mm = (parameters[:, TRANSLATION] - np.outer(shift_mm, np.eye(3)[phase_axis])) @ axes.T
    rotation = parameters[:, ROTATION] @ axes.T * np.sign(np.linalg.det(axes))  # a mirror reverses a rotation vector
    pose_mm = np.c_[translation_mm, HEAD_RADIUS_MM * rotation]
    shears = np.delete(parameters[:, EDDY], phase_axis, axis=1)
    columns = {
        **{f"trans_{axis}": values for axis, values in zip("xyz", translation_mm.T, strict=True)},
        **{f"rot_{axis}": values for axis, values in zip("xyz", rotation.T, strict=True)},
        "eddy_scale": parameters[:, EDDY][:, phase_axis],
        "eddy_shear_read": shears[:, 0],
        "eddy_shear_slice": shears[:, 1],
        "eddy_shift": shift_mm,
        "framewise_displacement": np.abs(np.diff(pose_mm, axis=0, prepend=pose_mm[:1])).sum(axis=1),
    }
    return pd.DataFrame(columns).round(9) + 0.0  # no rounding dust, and no negative zeros
