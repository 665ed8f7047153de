"""From the images of the excited slices to the echoes of one shot, with the phases of shots and readout polarities."""

from itertools import chain, cycle

import numpy as np
from numpy.polynomial import legendre
from scipy import fft

from msdwi.numerics.fourier import phasor
from msdwi.simulate.coils import NODES, coupling, positions, spline_matrix
from msdwi.simulate.echo_train import dephased
from msdwi.simulate.images import complex_noise
from msdwi.simulate.motion import HEAD_CENTRE_MM
from msdwi.simulate.protocol import OVERSAMPLING, SimulatedProtocol
from msdwi.simulate.subject import SliceImage, Subject

NAVIGATORS = 3
PHASE_NODES = 5  # across the field of view, for the non-linear part of a shot's phase
PHASE_RAMP_CYCLES = 0.7  # standard deviation across the field of view at b=1000, from rotation of the head
PHASE_BUMPS_RAD = 1.0  # standard deviation at b=1000, from pulsation
# Weights of Legendre polynomials by their degree along y (rows) and x (columns).
BREATHING = np.array([[1.0, 0.5, 0.3], [0.8, 0.3, 0.0], [0.3, 0.0, 0.0]])  # standard deviations; the chest is far away
EDDY_GHOST = np.array([[0.7, -0.5, 0.5], [2.5, 2.0, -1.0]])  # its offset and its slope, for each axis of the gradient
CROSS_TERMS = np.array([[0.0, 0.0, 0.3], [0.8, 0.5, 0.0], [0.3, 0.0, 0.0]])  # oblique ghost and eddy currents


class Phases:
    """Those (y, x) that differ between shots and polarities, on a grid of `shape` over the excited field of view."""

    def __init__(self, protocol: SimulatedProtocol, shape: tuple[int, int]) -> None:
        self.protocol = protocol
        self.y = positions(shape[0])
        self.x = positions(shape[1])
        self._bumps = [spline_matrix(PHASE_NODES, axis) for axis in (self.y, self.x)]
        self._polynomials = [legendre.legvander(2 * axis, 2) * np.sqrt([1, 3, 5]) for axis in (self.y, self.x)]

    def _quadratic(self, weights: np.ndarray, rms_rad: float) -> np.ndarray:
        along_y, along_x = self._polynomials  # orthonormal
        return along_y @ (weights * rms_rad / np.linalg.norm(weights)) @ along_x.T

    def motion(self, bvalue: float, rng: np.random.Generator) -> np.ndarray:
        """A new shot's phase from motion during diffusion encoding, which grows with the gradient's amplitude."""
        ramp_y, ramp_x = 2 * np.pi * rng.normal(0, PHASE_RAMP_CYCLES, 2)
        bumps = self._bumps[0] @ rng.normal(0, PHASE_BUMPS_RAD, (PHASE_NODES,) * 2) @ self._bumps[1].T
        phase = rng.normal(0, np.pi) + ramp_y * self.y[:, None] + ramp_x * self.x + bumps
        return self.protocol.shot_phase * np.sqrt(bvalue / 1000) * phase

    def breathing(self, rng: np.random.Generator) -> np.ndarray:
        """A new shot's phase from the changing main field, which b=0 shots have too."""
        return self._quadratic(rng.normal(0, BREATHING), self.protocol.b0_phase_rad)

    def eddy_ghost(self, volume: int) -> np.ndarray:
        """Along x: what a volume's diffusion gradient adds to the phase between the polarities."""
        gradient = self.protocol.gradients[volume] * np.sqrt(self.protocol.bvals[volume] / 1000)
        offset, slope = self.protocol.eddy_ghost_rad * EDDY_GHOST @ gradient
        return np.asarray(offset + slope * self.x)

    def polarity(self, index: int) -> np.ndarray:
        """Forward against reversed echoes in slice `index`: an offset, a delay of half a sample, and the 2-D part."""
        linear = self.protocol.ghost * (0.3 + 0.2 * index / self.protocol.slices + np.pi * self.x)
        return linear + self._quadratic(CROSS_TERMS, self.protocol.ghost_2d_rad)


def is_reversed(echoes: int) -> np.ndarray:
    """The polarity of an excitation's readouts, navigators first."""
    return np.arange(echoes) % 2 == 0


class Encoder:
    """The signal equation, summed over a grid that holds more of k-space than is acquired.

    An echo at row ky and time t is the sum over y of coil × image × exp(-2πi (ky y + field t) - t / T2), transformed
    along x. Only the acquired rows are computed.
    """

    def __init__(self, subject: Subject) -> None:
        protocol = self.protocol = subject.protocol
        self.noise_std = subject.truth.noise_std
        self.rng = np.random.Generator(np.random.SFC64([subject.truth.seed, 2]))
        self._breathing_rng = np.random.default_rng([subject.truth.seed, 3])
        self.coupling = coupling(protocol.coils, self.rng)
        self._phases = Phases(protocol, subject.shape)
        nx, ny = protocol.matrix
        y, x = (positions(pixels) for pixels in subject.shape)
        height = protocol.excited.matrix[1] / ny
        self._y = height * y[:, None].astype(np.float32)  # in fields of view: whatever lies beyond ±1/2 folds over

        # A smooth phase that all shots share, as from the transmit coil.
        relative = (subject.coils.points_mm - HEAD_CENTRE_MM) / 80
        background = relative @ self.rng.normal(0, 0.5, 3) + relative**2 @ self.rng.normal(0.6, 0.3, 3)
        nodes = subject.coils.nodes * phasor(background)[:, None]
        self._coil_nodes = np.ascontiguousarray(nodes.transpose(0, 3, 2, 1))
        self._coil_x = spline_matrix(NODES, x)

        # Coils are splines along y, so the image is summed once for each node, however many coils there are.
        scale = height * np.sqrt(nx * ny / OVERSAMPLING) / np.prod(subject.shape)  # orthonormal on the acquired grid
        self._node_sums = np.float32(scale) * spline_matrix(NODES, y).T
        # These two ramps centre the readout's transform, in place of shifting large arrays.
        self._before_readout = phasor(np.pi * nx * x)
        self._after_readout = phasor(-np.pi * np.arange(protocol.samples) * x[0])

    def noise(self, lines: int) -> np.ndarray:
        """(line, coil, sample) with no signal."""
        shape = (lines, self.protocol.coils, self.protocol.samples)
        return self.coupling @ complex_noise(shape, self.noise_std, self.rng)

    def excite(self, bands: list[SliceImage], shot: int, volume: int) -> np.ndarray:
        """complex64 (echo, coil, sample) of slices excited together: navigators, then the echo train, in time order."""
        echoes = np.r_[np.zeros(NAVIGATORS), np.arange(len(self.protocol.echo_rows(shot)))]
        bvalue = self.protocol.bvals[volume]
        breathing = self._phases.breathing(self._breathing_rng)
        profiles = []
        for band, image in enumerate(bands):
            by_node = self._echo_train(image, shot, breathing + self._phases.motion(bvalue, self.rng))
            if self.protocol.eddy_ghost_rad:
                signs = 0.5 - is_reversed(len(echoes))[NAVIGATORS:, None, None]
                by_node[NAVIGATORS:] *= phasor(signs * self._phases.eddy_ghost(volume))
            by_node *= phasor(2 * np.pi * band * echoes / len(bands))[:, None, None]  # blipped CAIPI
            profiles.append(self._receive(by_node, image.index))
        return self._read_out(sum(profiles[1:], profiles[0]), is_reversed(len(echoes)))

    def reference(self, image: SliceImage, rows: np.ndarray) -> np.ndarray:
        """complex64 (line, coil, sample): consecutive `rows` of one slice, with no echo train and so no distortion."""
        first_ky = rows[0] - self.protocol.matrix[1] // 2
        by_node = [self._sum_rows(state) for state in dephased(image.signal, first_ky * self._y, self._y, len(rows))]
        return self._read_out(self._receive(np.array(by_node), image.index), np.zeros(len(rows), bool))

    def _echo_train(self, image: SliceImage, shot: int, shot_phase: np.ndarray) -> np.ndarray:
        """(echo, node, x). The navigators see the centre of k-space at the echo time."""
        protocol = self.protocol
        ky = protocol.echo_rows(shot) - protocol.matrix[1] // 2
        times_s = protocol.echo_times_s(shot)
        first_cycles = ky[0] * self._y + times_s[0] * image.field_hz
        step_cycles = protocol.direction(shot) * protocol.stride * self._y
        step_cycles = step_cycles + protocol.echo_spacing_ms / 1000 * image.field_hz
        signal = image.signal * phasor(shot_phase)
        states = chain([signal] * NAVIGATORS, dephased(signal, first_cycles, step_cycles, len(ky)))
        forward = phasor(self._phases.polarity(image.index) / 2)
        backward = forward.conj()
        by_node = np.array(
            [self._sum_rows(state * polarity) for state, polarity in zip(states, cycle([backward, forward]))]
        )
        by_node[NAVIGATORS:] *= np.exp(-protocol.decay_per_s * times_s)[:, None, None]
        return by_node

    def _sum_rows(self, state: np.ndarray) -> np.ndarray:
        """(y, x) to (node, x)."""
        return (self._node_sums @ state.view(np.float32)).view(np.complex64)

    def _receive(self, by_node: np.ndarray, index: int) -> np.ndarray:
        """(echo, node, x) to (echo, coil, x), by the coils of slice `index`."""
        nodes = self._coil_nodes[index].reshape(NODES, -1).view(np.float32)
        coils = (self._coil_x @ nodes).view(np.complex64).reshape(by_node.shape[2], NODES, -1)  # (x, node, coil)
        columns = np.ascontiguousarray((by_node * self._before_readout).transpose(2, 0, 1))
        return (columns @ coils).transpose(1, 2, 0)

    def _read_out(self, profiles: np.ndarray, backwards: np.ndarray) -> np.ndarray:
        """(echo, coil, x) to the channels' noisy samples."""
        readouts = fft.fft(profiles, OVERSAMPLING * profiles.shape[2])[..., : self.protocol.samples]
        readouts *= self._after_readout
        readouts[backwards] = readouts[backwards, :, ::-1]
        echoes = complex_noise(readouts.shape, self.noise_std, self.rng)
        echoes += readouts
        return self.coupling @ echoes
