"""The brain as one protocol sees it: noise-free images, volume by volume."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from msdwi.data.notes import track
from msdwi.numerics.fourier import centre
from msdwi.numerics.jit import kernel
from msdwi.simulate.brain import B0_SIGNAL, SCALP_DIFFUSIVITY, SCALP_NODES, brain, responses, scalp_fraction
from msdwi.simulate.coils import Coils, positions
from msdwi.simulate.corrupted import draw_corrupted_shots
from msdwi.simulate.echo_train import distorted, field_shape
from msdwi.simulate.motion import HEAD_CENTRE_MM, draw_motion
from msdwi.simulate.protocol import SimulatedProtocol, rigid
from msdwi.simulate.tissue import GREY, ORIGIN_MM, SHAPE, WHITE
from msdwi.simulate.truth import Truth

WHITE_SIGNAL = 100.0  # white matter at b=0 and mean shading, in the images' units
GUARD_LINES = 12  # kept beyond each edge of k-space, for the coils, the phases and the distortion to shift inwards
UNMOVED = np.eye(4)


@dataclass(frozen=True, eq=False)
class SliceImage:
    """One slice over the excited field of view, on a grid of `Subject.shape`."""

    index: int
    signal: np.ndarray  # complex64 (y, x), not shaded by the coils
    field_hz: np.ndarray  # float32 (y, x), or (1, 1) where there is none


@kernel
def _fill_signals(
    signals: np.ndarray,
    voxels: np.ndarray,
    directions: np.ndarray,
    shares: np.ndarray,
    gradient: np.ndarray,
    responses: np.ndarray,
) -> None:
    """Set `signals` (flat voxel, tissue) to what pure grey matter, white matter and fluid would give at `voxels`."""
    steps = responses.shape[1] - 1
    for row in range(len(voxels)):
        white = np.float32(0)
        for population in range(shares.shape[1]):
            if population == 0 or shares[row, population] > 0:
                cosine = np.float32(0)
                for axis in range(3):
                    cosine += directions[row, population, axis] * gradient[axis]
                step = int(cosine * cosine * steps + 0.5)
                white += shares[row, population] * responses[2 if population else 1, step]
                if population == 0:
                    signals[voxels[row], 0] = responses[0, step]
        signals[voxels[row], 1] = white
        signals[voxels[row], 2] = responses[3, 0]


@kernel
def _add_plane(image: np.ndarray, tissue: np.ndarray, signals: np.ndarray, to_grid: np.ndarray) -> None:
    """Add the signal at grid position `to_grid` @ (column, row, 1) to each pixel of `image`.

    Tissue probabilities are interpolated and then cubed, which gives borders sharper than the template's grid.
    """
    nz, ny, nx, _ = tissue.shape
    probability = tissue.reshape(-1, 4)
    one = np.float32(1)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            x = to_grid[0, 0] * column + to_grid[0, 1] * row + to_grid[0, 2]
            y = to_grid[1, 0] * column + to_grid[1, 1] * row + to_grid[1, 2]
            z = to_grid[2, 0] * column + to_grid[2, 1] * row + to_grid[2, 2]
            if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
                continue
            first = (int(z) * ny + int(y)) * nx + int(x)
            if probability[first, 3] > 0.999:
                continue
            u, v, w = np.float32(x - int(x)), np.float32(y - int(y)), np.float32(z - int(z))
            grey = white = fluid = air = from_grey = from_white = from_fluid = np.float32(0)
            for corner in range(8):
                k, j, i = corner >> 2, (corner >> 1) & 1, corner & 1
                weight = (u if i else one - u) * (v if j else one - v) * (w if k else one - w)
                at = np.uint64(first + (k * ny + j) * nx + i)
                grey += weight * probability[at, 0]
                white += weight * probability[at, 1]
                fluid += weight * probability[at, 2]
                air += weight * probability[at, 3]
                from_grey += weight * signals[at, 0]
                from_white += weight * signals[at, 1]
                from_fluid += weight * signals[at, 2]
            grey, white, fluid, air = grey**3, white**3, fluid**3, air**3
            total = grey * from_grey + white * from_white + fluid * from_fluid
            image[row, column] += total / (grey + white + fluid + air)


def _band_limit(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The complex image (y, x) that the central `shape` of an image's k-space gives, at the same intensity."""
    spectrum = fft.fftshift(fft.fft2(fft.ifftshift(image), norm="forward"))
    kept = spectrum[centre(image.shape[0], shape[0]), centre(image.shape[1], shape[1])]
    return fft.fftshift(fft.ifft2(fft.ifftshift(kept), norm="forward"))


class Subject:
    """Renders slices on a grid at least twice as fine as the protocol's along each axis, and no coarser than 1 mm."""

    def __init__(self, protocol: SimulatedProtocol, seed: int) -> None:
        self.protocol = protocol
        self.brain = brain()
        self.coils = Coils(protocol.excited)
        nx, ny = protocol.excited.matrix
        self._matrix = (ny, nx)
        self._in_view = centre(ny, protocol.matrix[1])
        rows, columns = (min(fft.next_fast_len(n + 2 * GUARD_LINES), 2 * n) for n in self._matrix)
        self.shape = (rows, columns)
        self.refinement = np.ceil(protocol.voxel_mm - 1e-6).astype(int).clip(2)
        self.fine_shape = (self.refinement[1] * ny, self.refinement[0] * nx)
        pose = rigid(protocol.head_turn_deg, protocol.head_shift_mm, HEAD_CENTRE_MM)
        self._head_axes = pose[:3, :3]
        self._to_template = np.linalg.inv(pose) @ protocol.affine
        self._to_grid = rigid((0, 0, 0), -ORIGIN_MM) @ self._to_template
        self._signals = np.zeros((np.prod(SHAPE), 3), np.float32)
        motion = draw_motion(protocol, np.random.default_rng([seed, 0]))
        self._eddy_rows = motion.eddy_rows
        near = self._rows_near_slab(motion.mappings)
        self._near = (self.brain.voxels[near], self.brain.directions[near], self.brain.shares[near])
        tissue = self._tissue_fractions()
        field_hz = [self._field_hz(index, UNMOVED, self._matrix) for index in range(protocol.slices)]
        self.truth = Truth(
            protocol,
            seed,
            noise_std=float(np.sqrt(2) * WHITE_SIGNAL / protocol.snr),
            still=np.zeros((*protocol.shape, protocol.volumes), np.float32, order="F"),
            acquired=np.zeros((*protocol.shape, protocol.volumes), np.float32, order="F"),
            shading=self._on_scan_grid(self.coils.shading(self._matrix)),
            tissue=tissue,
            fibres=self._fibres(tissue),
            field_hz=self._on_scan_grid(np.broadcast_to(field_hz, (protocol.slices, ny, nx))),
            rigid=motion.rigid,
            mappings=motion.mappings,
            spoilt=draw_corrupted_shots(protocol, np.random.default_rng([seed, 4])),
        )

    def volumes(self, *, still: bool = True) -> Iterator[list[SliceImage]]:
        """Fill in the truth's series, yielding the slices of each acquired volume on the way. `still` may stay zero."""
        protocol = self.protocol
        truth = self.truth
        indices = range(protocol.slices)
        is_distorted = protocol.off_resonance_hz and not protocol.blip_reversed  # or the directions share no one image
        shading = self.coils.shading(self.shape) if is_distorted else None
        for volume in track(range(protocol.volumes), "Simulating", protocol.volumes):
            images = self.render(volume, indices)
            nominal = [_band_limit(image.signal, self._matrix) for image in images]
            if shading is None:
                truth.acquired[..., volume] = abs(self._on_scan_grid(nominal)) * truth.shading
            else:
                shaded = [self._distort(image, shading[image.index]) for image in images]
                truth.acquired[..., volume] = abs(self._on_scan_grid(shaded))
            if still and not np.allclose(truth.mappings[volume], UNMOVED):
                nominal = self._signal(
                    protocol.bvals[volume], protocol.gradients[volume], UNMOVED, indices, self._matrix
                )
            truth.still[..., volume] = still * abs(self._on_scan_grid(nominal)) * truth.shading
            yield images

    def render(self, volume: int, indices: Sequence[int], move: np.ndarray = UNMOVED) -> list[SliceImage]:
        """Some slices of a volume, after a further rigid `move` (4, 4) in the world. Fibres and field move along."""
        protocol = self.protocol
        mapping = self.truth.mappings[volume] @ np.linalg.inv(protocol.affine) @ move @ protocol.affine
        gradient = self.truth.effective_gradients[volume] @ move[:3, :3]
        signals = self._signal(protocol.bvals[volume], gradient, mapping, indices, self.shape)
        return [
            SliceImage(index, signal, self._field_hz(index, mapping, self.shape) + self._eddy_hz(volume, index))
            for index, signal in zip(indices, signals, strict=True)
        ]

    def _eddy_hz(self, volume: int, index: int) -> np.ndarray:
        """(y, x), for shots that run both ways; or else zero."""
        if not self._eddy_rows.any():
            return np.zeros((1, 1), np.float32)
        along_i, along_j, along_k, rows = self._eddy_rows[volume]
        i = self.protocol.centre_voxel[0] + self._matrix[1] * positions(self.shape[1])
        j = self.protocol.centre_voxel[1] + self._matrix[0] * positions(self.shape[0])
        rows = rows + along_i * i + along_j * j[:, None] + along_k * index
        return np.asarray(rows / self.protocol.rows_per_hz, np.float32)

    def _on_scan_grid(self, slices: list[np.ndarray] | np.ndarray) -> np.ndarray:
        """(slice, y, x) over the excited field of view to the scan's (i, j, k)."""
        return np.array(slices)[:, self._in_view].T

    def _distort(self, image: SliceImage, shading: np.ndarray) -> np.ndarray:
        """Off-resonance displaces the coils' shading with the signal."""
        shift_rows = image.field_hz * self.protocol.rows_per_hz
        return _band_limit(distorted(image.signal * shading, shift_rows, self._matrix[0]), self._matrix)

    def _template_mm(self, index: int, mapping: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """float32 (3, y, x): the template coordinates of a slice's mid-plane, at shares of the field of view."""
        i = self.protocol.centre_voxel[0] + self._matrix[1] * x
        j = self.protocol.centre_voxel[1] + self._matrix[0] * y
        along_i, along_j, along_k, origin = (self._to_template @ np.linalg.inv(mapping))[:3].T[..., None, None]
        return (origin + index * along_k + i * along_i).astype(np.float32) + (j[:, None] * along_j).astype(np.float32)

    def _field_hz(self, index: int, mapping: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        if not self.protocol.off_resonance_hz:
            return np.zeros((1, 1), np.float32)
        points_mm = self._template_mm(index, mapping, positions(shape[0]), positions(shape[1]))
        return np.float32(self.protocol.off_resonance_hz) * field_shape(points_mm)

    def _signal(
        self, bvalue: float, gradient: np.ndarray, mapping: np.ndarray, indices: Sequence[int], shape: tuple[int, int]
    ) -> list[np.ndarray]:
        """Complex slices (y, x), band-limited to `shape`."""
        white = WHITE_SIGNAL / np.linalg.det(mapping)  # Jacobian modulation
        scalp = np.float32(white * self.protocol.scalp * np.exp(-bvalue * SCALP_DIFFUSIVITY))
        in_head = (gradient @ self._head_axes).astype(np.float32)
        _fill_signals(self._signals, *self._near, in_head, responses(bvalue) * np.float32(white / B0_SIGNAL[WHITE]))
        slices = []
        for index in indices:
            image = self._fine_slice(index, mapping)
            if scalp:
                image += scalp * scalp_fraction(
                    self._template_mm(index, mapping, SCALP_NODES, SCALP_NODES), image.shape
                )
            slices.append(_band_limit(image, shape))
        return slices

    def _fine_slice(self, index: int, mapping: np.ndarray) -> np.ndarray:
        """The brain's current signals (y, x) on the fine grid, averaged through a slice."""
        to_grid = (self._to_grid @ np.linalg.inv(mapping))[:3]
        step_i, step_j, step_k = 1 / self.refinement
        first_i = self.protocol.matrix[0] // 2 - self.fine_shape[1] // 2 * step_i
        first_j = self.protocol.matrix[1] // 2 - self.fine_shape[0] // 2 * step_j
        image = np.zeros(self.fine_shape, np.float32)
        for k in index - 0.5 + step_k * (np.arange(self.refinement[2]) + 0.5):
            plane = np.array([[step_i, 0, first_i], [0, step_j, first_j], [0, 0, k], [0, 0, 1]])
            _add_plane(image, self.brain.tissue, self._signals, to_grid @ plane)
        return image * np.float32(step_k)

    def _rows_near_slab(self, mappings: np.ndarray) -> np.ndarray:
        """Which of the brain's voxels can come into the slab."""
        to_slice = (mappings @ np.linalg.inv(self._to_grid))[:, 2]
        corners = np.c_[np.indices((2, 2, 2)).reshape(3, -1).T * SHAPE, np.ones(8)]
        margin = abs((to_slice - to_slice[0]) @ corners.T).max() + 2 / self.protocol.slice_mm
        slices = to_slice[0, :3] @ np.unravel_index(self.brain.voxels, SHAPE, order="F") + to_slice[0, 3]
        return abs(slices - self.protocol.centre_voxel[2]) < self.protocol.slices / 2 + margin

    def _tissue_fractions(self) -> np.ndarray:
        """Each tissue's mean over a voxel."""
        boxes = []
        for pixels, points, factor in zip(self.protocol.matrix, self.fine_shape[::-1], self.refinement, strict=False):
            fine = np.arange(points) - points // 2
            distance = abs(fine - factor * (np.arange(pixels)[:, None] - pixels // 2))
            boxes.append((((factor + 1) / 2 - distance).clip(0, 1) / factor).astype(np.float32))
        fractions = []
        for only in np.eye(3):
            self._signals[self._near[0]] = only
            images = (self._fine_slice(index, UNMOVED) for index in range(self.protocol.slices))
            fractions.append([boxes[1] @ image @ boxes[0].T for image in images])
        return np.array(fractions).T

    def _fibres(self, tissue: np.ndarray) -> np.ndarray:
        fibres = np.zeros((*self.protocol.shape, 3, 3), np.float32)
        inside = tissue[..., GREY] + tissue[..., WHITE] > 0.01
        nearest = np.rint(np.argwhere(inside) @ self._to_grid[:3, :3].T + self._to_grid[:3, 3]).astype(int)
        index = np.ravel_multi_index(tuple(nearest.T), SHAPE, mode="clip", order="F")
        rows = np.searchsorted(self.brain.voxels, index).clip(max=len(self.brain.voxels) - 1)
        shares = self.brain.shares[rows] * tissue[inside][:, [WHITE]]
        shares[:, 0] += tissue[inside][:, GREY]
        shares[self.brain.voxels[rows] != index] = 0
        order = np.argsort(-shares, axis=1, kind="stable")[:, :3, None]
        fibres[inside] = (
            np.take_along_axis(self.brain.directions[rows] * shares[..., None], order, 1) @ self._head_axes.T
        )
        return fibres
