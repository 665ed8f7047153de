"""Which line of k-space each readout of a Pulseq sequence is."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.pulseq.echoes import Trajectory
from msdwi.io.raw.raw_file import Kind, refuse_acquisition

SAME_K_PER_M = 0.2  # a tenth of the step for a field of view of 500 mm; .seq files round amplitudes to six digits
SLICE_ENCODING_PER_M = 2.0  # kz that varies by more encodes slices; blipped CAIPI steps by 5 or more


@dataclass(frozen=True, eq=False)
class SequenceLines:
    """One entry for each readout. k is signed as the image's indices are: see `Protocol.siemens`."""

    axes: list[int]  # the sequence's x, y or z for read, phase and slice
    kind: np.ndarray
    reverse: np.ndarray
    ky: np.ndarray  # cycles/m
    shape: np.ndarray  # readouts of one shape have the same `kx`
    kx: list[np.ndarray]  # by shape: (sample,), cycles/m
    bands: int  # of the image lines


def _axes(path: Path, trajectory: Trajectory, imaging: np.ndarray) -> list[int]:
    """Read is where the readouts run, and slice where the excitation selects; without that, z."""
    timeline = trajectory.timeline
    commonest = int(np.bincount(trajectory.echoes.piece[imaging]).argmax())
    read = int(np.ptp(timeline.samples[commonest], axis=0).argmax())
    pulse = trajectory.excitations.piece[trajectory.echoes.excitation[imaging[0]]]
    selection = abs(timeline.pieces["selection"][pulse]) + np.array([0, 1e-9, 2e-9])
    selection[read] = -1
    across = int(selection.argmax())
    for piece in np.unique(trajectory.echoes.piece[imaging]):
        k = timeline.samples[piece]
        inner = k[len(k) // 8 : len(k) - len(k) // 8]  # a blip may overlap the first and last samples
        steps = np.diff(inner[:, read])
        if np.delete(np.ptp(inner, axis=0), read).max() > 5 * SAME_K_PER_M or steps.min() < 0 < steps.max():
            raise refuse_acquisition(path, "non-Cartesian (readouts that do not run along one of x, y and z)")
    return [read, 3 - read - across, across]


def _find_navigators(kind: np.ndarray, ky: np.ndarray, spin_echo: np.ndarray) -> None:
    """Echoes with no blip between them are ghost navigators. The last is an image line if the train goes on from it.

    In a sequence with no blips at all they are the echoes of a gradient-echo scan, and the first makes the image.
    """
    together = (spin_echo[1:] == spin_echo[:-1]) & (kind[1:] == Kind.IMAGE) & (kind[:-1] == Kind.IMAGE)
    blips = np.r_[np.where(together, np.diff(ky), np.nan), np.nan, np.nan]  # after each readout
    repeated = abs(blips[:-1]) < SAME_K_PER_M
    if not (abs(blips) >= SAME_K_PER_M).any():
        kind[1:][repeated[:-1]] = Kind.IGNORED
        return
    ends_run = np.r_[False, repeated[:-1]] & ~repeated
    starts_train = abs(blips[:-1] - blips[1:]) < SAME_K_PER_M
    kind[repeated | (ends_run & ~starts_train)] = Kind.NAVIGATOR


def _drop_later_echoes(kind: np.ndarray, excitation: np.ndarray, spin_echo: np.ndarray) -> None:
    """A train after a further refocusing pulse is a navigator echo, which the reconstruction does not need."""
    imaging = np.flatnonzero(kind == Kind.IMAGE)
    first = np.full(excitation.max() + 2, spin_echo.max())
    np.minimum.at(first, excitation[imaging], spin_echo[imaging])
    kind[(spin_echo > first[excitation]) & (kind != Kind.NOISE)] = Kind.IGNORED


def _find_bands(path: Path, trajectory: Trajectory, kind: np.ndarray, kz: np.ndarray) -> int:
    """How many slices are excited together. In a multiband scan, lines of a single slice become its reference."""
    pulses = trajectory.timeline.pieces[["bands", "offset_m"]][trajectory.excitations.piece]
    excitation = trajectory.echoes.excitation
    imaging = kind == Kind.IMAGE
    excited = pulses["bands"][excitation]
    if (bands := int(excited[imaging].max())) > 1:
        kind[imaging & (excited == 1)] = Kind.CALIBRATION
        if np.ptp(excited[kind == Kind.IMAGE]):
            raise InputError(path, "has multiband pulses that differ in their number of bands")
        return bands
    if np.ptp(kz[imaging]) <= SLICE_ENCODING_PER_M:
        return 1

    def count_slices(chosen: np.ndarray) -> int:
        return len(np.unique(pulses["offset_m"][np.unique(excitation[chosen])].round(5), axis=0))

    bands, left = divmod(count_slices(kind == Kind.CALIBRATION), count_slices(imaging))
    if bands < 2 or left:
        raise InputError(
            path,
            "encodes kz, so it is 3-D, which msdwi does not reconstruct. If it is multiband, with pulses whose bands "
            "are not read (PINS), label its single-band reference scan REF",
        )
    return bands


def find_lines(path: Path, trajectory: Trajectory, flagged: np.ndarray, sign: int) -> SequenceLines:
    """`flagged` is the `Kind` of each readout by the raw file's own flags, which are all IMAGE without labels."""
    echoes = trajectory.echoes
    pieces, which = np.unique(echoes.piece, return_inverse=True)
    samples = [trajectory.timeline.samples[piece] for piece in pieces]
    encoded = np.array([np.ptp(k, axis=0).max() > SAME_K_PER_M and len(k) >= 4 for k in samples])[which]
    kind = flagged.copy()
    kind[~encoded & (kind != Kind.NOISE)] = Kind.IGNORED
    kind[echoes.excitation < 0] = Kind.NOISE
    if not (kind == Kind.IMAGE).any():
        raise InputError(path, "has no readout under a gradient after an excitation, so it makes no image")
    axes = _axes(path, trajectory, np.flatnonzero(kind == Kind.IMAGE))
    read, phase, across = axes

    middle = sign * (echoes.k_start + np.array([np.median(k, axis=0) for k in samples])[which])
    _find_navigators(kind, middle[:, phase], echoes.spin_echo)
    _drop_later_echoes(kind, echoes.excitation, echoes.spin_echo)
    bands = _find_bands(path, trajectory, kind, middle[:, across])
    if np.diff(np.sort(middle[kind == Kind.IMAGE, phase])).max(initial=0) <= SAME_K_PER_M:
        raise InputError(path, "has no phase encoding, so it makes no image")

    shape = np.zeros(len(kind), np.intp)
    kx: list[np.ndarray] = []
    used = np.flatnonzero(kind >= Kind.NAVIGATOR)
    offsets = np.round(echoes.k_start[used, read] / SAME_K_PER_M).astype(np.int64)
    _, examples, group = np.unique(offsets * len(pieces) + which[used], return_index=True, return_inverse=True)
    shapes = [_number(path, kx, sign * (echoes.k_start[n, read] + samples[which[n]][:, read])) for n in used[examples]]
    shape[used] = np.array(shapes)[group]
    reverse = np.array([sign * (k[-1, read] - k[0, read]) < 0 for k in samples])[which]
    return SequenceLines(axes, kind, reverse, middle[:, phase], shape, kx, bands)


def _number(path: Path, known: list[np.ndarray], kx: np.ndarray) -> int:
    """The place of `kx` among the `known` ones, to which it is added if it is new."""
    for number, other in enumerate(known):
        if len(other) == len(kx) and abs(other - kx).max() < 2 * SAME_K_PER_M:
            return number
    known.append(kx)
    if len(known) > 16:
        raise refuse_acquisition(path, "readout-segmented or non-Cartesian")
    return len(known) - 1
