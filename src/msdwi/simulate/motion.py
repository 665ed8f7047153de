"""Head motion between volumes, and the distortion that eddy currents add."""

from dataclasses import dataclass

import numpy as np

from msdwi.data.frames import voxel_axes
from msdwi.simulate.protocol import SimulatedProtocol, rigid

HEAD_CENTRE_MM = (0.0, -18.0, 5.0)


@dataclass(frozen=True, eq=False)
class Motion:
    rigid: np.ndarray  # (volume, 4, 4), world to world: where tissue of the first volume has moved to
    mappings: np.ndarray  # (volume, 4, 4), voxel to voxel: where it appears, eddy currents included
    eddy_rows: np.ndarray  # (volume, 4), linear in the voxel: their displacement, if it is not the same for all shots


def _wander(volumes: int, rms: float, rng: np.random.Generator) -> np.ndarray:
    """(volume, 3) starting at zero: a drift with some jitter."""
    path = rng.standard_normal((volumes, 3)).cumsum(0) + rng.standard_normal((volumes, 3))
    path -= path[0]
    return path * rms / np.sqrt(np.mean(path**2)) if volumes > 1 else path


def _eddy_currents(protocol: SimulatedProtocol, rng: np.random.Generator) -> np.ndarray:
    """(volume, 4, 4), voxel to voxel.

    Each gradient axis leaves a field gradient mostly along itself, and a uniform field. Either displaces along the
    phase axis: the read gradient shears, the phase gradient scales, and the slice gradient shifts slice by slice.
    """
    drive = protocol.gradients @ voxel_axes(protocol.affine) * np.sqrt(protocol.bvals / 1000)[:, None]
    drive *= 1 + 0.05 * rng.standard_normal(drive.shape)
    slopes = drive @ (np.eye(3) + 0.15 * rng.standard_normal((3, 3))) * protocol.eddy_mm / 100
    slopes *= protocol.voxel_mm / protocol.voxel_mm[1]
    shifts = drive @ rng.normal(0, 0.5, 3) * protocol.eddy_mm / protocol.voxel_mm[1]
    distortions = np.tile(np.eye(4), (protocol.volumes, 1, 1))
    distortions[:, 1] += np.c_[slopes, shifts - slopes @ protocol.centre_voxel]
    return distortions


def draw_motion(protocol: SimulatedProtocol, rng: np.random.Generator) -> Motion:
    turns, shifts = (_wander(protocol.volumes, rms, rng) for rms in (protocol.motion_deg, protocol.motion_mm))
    moves = np.array([rigid(turn, shift, HEAD_CENTRE_MM) for turn, shift in zip(turns, shifts, strict=True)])
    eddies = _eddy_currents(protocol, rng)
    in_voxels = np.linalg.inv(protocol.affine) @ moves @ protocol.affine
    if protocol.blip_reversed:
        return Motion(moves, in_voxels, (eddies - np.eye(4))[:, 1])
    return Motion(moves, eddies @ np.linalg.inv(protocol.affine) @ moves @ protocol.affine, np.zeros((len(moves), 4)))
