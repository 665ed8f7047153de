"""A helmet of receive loops, fixed in the scanner."""

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from msdwi.data.frames import unit
from msdwi.simulate.motion import HEAD_CENTRE_MM
from msdwi.simulate.protocol import SimulatedProtocol, spiral

HELMET_MM = np.array([112.0, 130.0, 118.0])  # semi-axes
CONDUCTOR_MM = 10.0  # softens B1 at the wire, which lies outside the head
NODES = 21  # across the field of view; B1 is computed there and interpolated


def spline_matrix(nodes: int, positions: np.ndarray) -> np.ndarray:
    """float32 (position, node): cubic interpolation from nodes that span -1/2 to 1/2 of the field of view."""
    return make_interp_spline(np.linspace(-0.5, 0.5, nodes), np.eye(nodes))(positions).astype(np.float32)


def positions(pixels: int) -> np.ndarray:
    """Pixel centres as a share of the field of view."""
    return (np.arange(pixels) - pixels // 2) / pixels


def loop_b1(offsets_mm: np.ndarray, axis: np.ndarray, radius_mm: float) -> np.ndarray:
    """B1 (..., 3) of a circular loop at offsets from its centre, in units of μ0 I / 2π."""
    height = offsets_mm @ axis
    outward = offsets_mm - height[..., None] * axis
    rho = np.linalg.norm(outward, axis=-1).clip(1e-3)
    height2 = height**2 + CONDUCTOR_MM**2
    far2 = (radius_mm + rho) ** 2 + height2
    near2 = (radius_mm - rho) ** 2 + height2
    first = special.ellipk(1 - near2 / far2)
    second = special.ellipe(1 - near2 / far2)
    axial = first + second * (radius_mm**2 - rho**2 - height2) / near2
    radial = height / rho**2 * (second * (radius_mm**2 + rho**2 + height2) / near2 - first)
    return (axial[..., None] * axis + radial[..., None] * outward) / np.sqrt(far2)[..., None]


def _sensitivities(points_mm: np.ndarray, count: int) -> np.ndarray:
    """Complex (coil, ...): each loop's B1 across B0, which runs along z."""
    if count == 1:
        return np.ones((1, *points_mm.shape[:-1]), np.complex64)
    radius_mm = min(75.0, 240 / np.sqrt(count))  # neighbours overlap
    maps = []
    for place in spiral(count, -0.55):
        b1 = loop_b1(points_mm - HEAD_CENTRE_MM - place * HELMET_MM, unit(place / HELMET_MM), radius_mm)
        maps.append((b1[..., 0] - 1j * b1[..., 1]).astype(np.complex64))
    return np.array(maps)


class Coils:
    """The sensitivities in a protocol's slices, scaled to a mean root sum of squares of 1 over the brain's extent."""

    def __init__(self, protocol: SimulatedProtocol) -> None:
        read, phase = (n // 2 + n * np.linspace(-0.5, 0.5, NODES) for n in protocol.matrix)
        k, j, i = np.meshgrid(np.arange(protocol.slices), phase, read, indexing="ij")
        self.points_mm = np.stack([i, j, k, np.ones_like(i)], -1) @ protocol.affine[:3].T  # (slice, y, x, 3)
        ball = np.concatenate([spiral(200, -1.0) * ((shell + 0.5) / 8) ** (1 / 3) for shell in range(8)])
        typical = np.linalg.norm(_sensitivities(HEAD_CENTRE_MM + ball * [66, 84, 62], protocol.coils), axis=0).mean()
        self.nodes = _sensitivities(self.points_mm, protocol.coils).swapaxes(0, 1) / typical  # (slice, coil, y, x)

    def shading(self, shape: tuple[int, ...]) -> np.ndarray:
        """float32 (slice, y, x): the root sum of squares on a grid of `shape` over the field of view."""
        along_y, along_x = (spline_matrix(NODES, positions(pixels)) for pixels in shape)
        return np.array([np.linalg.norm(along_y @ nodes @ along_x.T, axis=0) for nodes in self.nodes])


def coupling(count: int, rng: np.random.Generator) -> np.ndarray:
    """complex64 (channel, loop): mixes signal and noise alike, so neighbours correlate and gains differ.

    Whitening undoes it. The mean noise variance of a channel is unchanged.
    """
    places = spiral(count, -0.55)
    distance2 = ((places[:, None] - places) ** 2).sum(-1)
    leak = np.triu(0.25 * np.exp(-distance2 * count / 12 + 1j * rng.normal(0, 0.6, (count, count))), 1)
    gains = rng.uniform(0.8, 1.2, count) * np.exp(2j * np.pi * rng.random(count))
    matrix = gains[:, None] * (np.eye(count) + leak + leak.conj().T)
    return (matrix * np.sqrt(count) / np.linalg.norm(matrix)).astype(np.complex64)
