"""The shots that go wrong: which they are, and what happens to them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from msdwi.data.frames import voxel_axes
from msdwi.simulate.coils import positions
from msdwi.simulate.protocol import SimulatedProtocol

Fault = Literal["dark", "pulsed", "moved", "spike"]
PULSE_WIDTH_MM = 20.0  # the standard deviation of the Gaussian region that pulsation darkens
PULSE_REACH_MM = 25.0  # how far from the slice's centre that region can lie, along each axis


@dataclass(frozen=True)
class CorruptedShot:
    """One excitation. How strongly it is corrupted is in the protocol; `detail` depends on the fault:

    dark     nothing
    pulsed   i, j: the voxel at which most signal is lost
    moved    i_mm, j_mm, turn_deg: the head's shift along the image's axes, and its turn about the slice's centre
    spike    ky, sample: the row of k-space, and the sample of its oversampled readout in time order
    """

    fault: Fault
    volume: int
    average: int
    slice: int  # of a multiband scan, the lowest of the slices that were excited together
    shot: int  # a row of `protocol.sampling`
    detail: dict[str, float]


def _detail(fault: Fault, shot: int, protocol: SimulatedProtocol, rng: np.random.Generator) -> dict[str, float]:
    if fault == "pulsed":
        i, j = protocol.centre_voxel[:2] + rng.uniform(-PULSE_REACH_MM, PULSE_REACH_MM, 2) / protocol.voxel_mm[:2]
        return {"i": float(i), "j": float(j)}
    if fault == "moved":
        shift_mm = protocol.moved_mm * np.exp(2j * np.pi * rng.random())
        turn_deg = protocol.moved_deg * rng.choice([-1, 1])
        return {"i_mm": float(shift_mm.real), "j_mm": float(shift_mm.imag), "turn_deg": float(turn_deg)}
    if fault == "spike":
        return {"ky": int(rng.choice(protocol.echo_rows(shot))), "sample": int(rng.integers(protocol.samples))}
    return {}


def draw_corrupted_shots(protocol: SimulatedProtocol, rng: np.random.Generator) -> tuple[CorruptedShot, ...]:
    """Each fault strikes a different diffusion-weighted excitation."""
    counts: dict[Fault, int] = {
        "dark": protocol.dark_shots,
        "pulsed": protocol.pulsed_shots,
        "moved": protocol.moved_shots,
        "spike": protocol.spikes,
    }
    faults = [fault for fault, count in counts.items() for _ in range(count)]
    shape = (protocol.directions, protocol.averages, protocol.slice_groups, protocol.shots)
    corrupted = []
    for fault, number in zip(faults, rng.choice(np.prod(shape), len(faults), replace=False), strict=True):
        direction, average, group, shot = map(int, np.unravel_index(number, shape))
        detail = _detail(fault, shot, protocol, rng)
        corrupted.append(CorruptedShot(fault, protocol.b0_count + direction, average, group, shot, detail))
    return tuple(corrupted)


def kept_signal(corrupted: CorruptedShot, protocol: SimulatedProtocol, shape: tuple[int, int]) -> np.ndarray:
    """float32 (y, x): the share of its signal that a dark or pulsed shot keeps, over the excited field of view."""
    if corrupted.fault == "dark":
        return np.full(shape, 1 - protocol.dark_loss, np.float32)
    centre_mm = ([corrupted.detail["i"], corrupted.detail["j"]] - protocol.centre_voxel[:2]) * protocol.voxel_mm[:2]
    x_mm = positions(shape[1]) * protocol.excited.fov_mm[0] - centre_mm[0]
    y_mm = positions(shape[0]) * protocol.excited.fov_mm[1] - centre_mm[1]
    region = np.exp(-(x_mm**2 + y_mm[:, None] ** 2) / (2 * PULSE_WIDTH_MM**2))
    return (1 - protocol.pulsed_loss * region).astype(np.float32)


def shot_poses(protocol: SimulatedProtocol, seed: int) -> np.ndarray:
    """Those of a restless head (volume, average, shot, 3), as for `in_plane`, about each image's mean."""
    shape = protocol.volumes, protocol.averages, protocol.shots, 3
    poses = np.random.default_rng([seed, 6]).normal(0, protocol.restless_mm, shape)
    return np.asarray(poses - poses.mean(2, keepdims=True))


def in_plane(pose: np.ndarray, protocol: SimulatedProtocol) -> np.ndarray:
    """(4, 4), world to world: a shift along i and along j in mm, and a turn from i towards j in degrees."""
    along_i, along_j, _ = voxel_axes(protocol.affine).T
    turn = Rotation.from_rotvec(pose[2] * np.cross(along_i, along_j), degrees=True).as_matrix()
    shift_mm = pose[0] * along_i + pose[1] * along_j
    move = np.eye(4)
    move[:3, :3] = turn
    move[:3, 3] = shift_mm + protocol.centre_mm - turn @ protocol.centre_mm
    return move


def add_spike(
    train: np.ndarray, corrupted: CorruptedShot, protocol: SimulatedProtocol, rng: np.random.Generator
) -> None:
    """Add a spark to one sample of an echo train (echo, coil, sample). Every coil sees it, each with its own phase."""
    echo = protocol.echo_rows(corrupted.shot).tolist().index(corrupted.detail["ky"])
    height = protocol.spike_height * np.linalg.norm(train, axis=1).max() / np.sqrt(protocol.coils)
    train[echo, :, int(corrupted.detail["sample"])] += height * np.exp(2j * np.pi * rng.random(protocol.coils))
