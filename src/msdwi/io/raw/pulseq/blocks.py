"""A .seq file, read with pypulseq: what each of its blocks does to k-space, and which slices each pulse excites.

pypulseq's `calculate_kspace` holds every sample of the scan at once, which for a diffusion scan is tens of gigabytes.
A sequence repeats few distinct blocks, so each of those is integrated once. Times are in s, and k in cycles/m.
"""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from msdwi.errors import InputError
from msdwi.io.raw.raw_file import check_limit
from msdwi.io.text import read_text

PADDING = 16  # of the spectrum, which then places a band to a small part of its width
LEAST_SPACING = 1.5  # of the bands, over their width; lobes that lie closer are ripples or sub-slices of one profile
REFOCUSING_DEG = 120  # above this a pulse refocuses, unless the file states its use; fat saturation is 90 to 110
STEPS = 128  # at least, for the integrals of k over a block: the b-value is then right to 1 part in 10⁴


class Pulse(IntEnum):
    NONE = 0
    EXCITATION = 1
    REFOCUSING = 2


PIECE = np.dtype(  # a block, or its part before or after the centre of its RF pulse; k counts from the piece's start
    [
        ("pulse", "u1"),  # at its start
        ("offset_m", "f8", 3),  # of the slice that the pulse selects, or of one of its bands
        ("bands", "u2"),  # how many slices it selects
        ("selection", "f8", 3),  # the gradient during the pulse, Hz/m
        ("duration_s", "f8"),
        ("k_end", "f8", 3),
        ("k_integral", "f8", 3),  # ∫ k dt
        ("kk_integral", "f8", (3, 3)),  # ∫ k kᵀ dt
        ("samples", "u4"),  # 0 without a readout
        ("dwell_s", "f8"),
        ("middle_s", "f8"),  # of the readout, from the piece's start
    ]
)


@dataclass(frozen=True, eq=False)
class Timeline:
    definitions: dict[str, Any]
    pieces: np.ndarray  # the distinct `PIECE` records
    samples: dict[int, np.ndarray]  # by piece: k (sample, xyz) of its readout
    played: np.ndarray  # the pieces' numbers, in order of time


def _corners(gradient: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times and amplitudes between which a gradient is linear."""
    if gradient is None:
        return np.zeros(1), np.zeros(1)
    if gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return times, gradient.amplitude * np.array([0, 1, 1, 0])
    if gradient.time_id > 0:  # its samples are its corners
        return gradient.delay + gradient.tt, gradient.waveform
    times = np.r_[0, gradient.tt, gradient.tt[-1] + gradient.tt[0]]
    return gradient.delay + times, np.r_[gradient.first, gradient.waveform, gradient.last]


def _pulse(rf: Any) -> Pulse:
    if rf.use != "undefined":
        return {"excitation": Pulse.EXCITATION, "refocusing": Pulse.REFOCUSING}.get(rf.use, Pulse.NONE)
    flip_deg = 360 * abs(np.trapezoid(rf.signal, rf.t))
    return Pulse.REFOCUSING if flip_deg > REFOCUSING_DEG else Pulse.EXCITATION


def band_frequencies(rf: Any) -> np.ndarray:
    """The centres of the bands of a pypulseq pulse, in Hz from its frequency offset. A single band has [0]."""
    single = np.zeros(1)
    steps_s = np.diff(rf.t)
    if len(steps_s) < 16 or np.ptp(steps_s) > 0.01 * steps_s.mean():
        return single
    size = min(1 << int(PADDING * len(rf.t)).bit_length(), 1 << 20)
    spectrum = abs(np.fft.fftshift(np.fft.fft(rf.signal, size)))
    frequencies = np.fft.fftshift(np.fft.fftfreq(size, steps_s.mean()))
    lobes = [frequencies[run] for (run,) in ndimage.find_objects(ndimage.label(spectrum > spectrum.max() / 2)[0])]
    if len(lobes) < 2:
        return single
    centres = np.array([lobe.mean() for lobe in lobes])
    return centres if np.diff(centres).min() > LEAST_SPACING * max(map(np.ptp, lobes)) else single


def _piece(block: Any, start_s: float, stop_s: float, rf: Any) -> tuple[np.ndarray, np.ndarray]:
    """A `PIECE`, and k at its samples. `rf` is the pulse whose centre it starts at, if any."""
    corners = [_corners(gradient) for gradient in (block.gx, block.gy, block.gz)]
    adc = block.adc
    sample_times = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5) if adc else np.zeros(0)
    if adc and not start_s <= adc.delay < stop_s:
        sample_times = np.zeros(0)
    times = np.concatenate([np.linspace(start_s, stop_s, STEPS), sample_times, *(times for times, _ in corners)])
    times = np.unique(times.clip(start_s, stop_s))
    middles = (times[1:] + times[:-1]) / 2  # a gradient may jump at a corner, but never between two
    gradients = np.stack([np.interp(middles, *channel, left=0, right=0) for channel in corners], 1)
    k = np.concatenate([np.zeros((1, 3)), np.cumsum(gradients * np.diff(times)[:, None], 0)])

    piece = np.zeros((), PIECE)
    piece["duration_s"] = stop_s - start_s
    piece["k_end"] = k[-1]
    piece["k_integral"] = np.trapezoid(k, times, axis=0)
    piece["kk_integral"] = np.trapezoid(k[:, :, None] * k[:, None], times, axis=0)
    if rf is not None and len(gradients):
        piece["pulse"] = _pulse(rf)
        piece["selection"] = gradients[0]
        during = gradients[middles < rf.delay + rf.t[-1]]
        is_steady = gradients[0].any() and np.allclose(during, gradients[0], rtol=0.01)  # else frequency is not place
        bands_hz = band_frequencies(rf) if is_steady and piece["pulse"] == Pulse.EXCITATION else np.zeros(1)
        piece["bands"] = len(bands_hz)
        piece["offset_m"] = (rf.freq_offset + bands_hz[0]) * gradients[0] / (gradients[0] @ gradients[0] or np.inf)
    if len(sample_times):
        piece["samples"] = len(sample_times)
        piece["dwell_s"] = adc.dwell
        piece["middle_s"] = sample_times.mean() - start_s
    return piece, k[np.searchsorted(times, sample_times.clip(start_s, stop_s))]


def _split(block: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    if block.rf is None:
        return [_piece(block, 0, block.block_duration, None)]
    centre_s = block.rf.delay + block.rf.center
    return [_piece(block, 0, centre_s, None), _piece(block, centre_s, block.block_duration, block.rf)]


def _timeline(path: Path, sequence: Any) -> Timeline:
    pieces: list[np.ndarray] = []
    samples: dict[int, np.ndarray] = {}
    known: dict[tuple[bytes, float], range] = {}
    played: list[int] = []
    for number, events in sequence.block_events.items():
        key = (events[1:6].tobytes(), sequence.block_durations[number])  # RF, three gradients and ADC; not labels
        if key not in known:
            first = len(pieces)
            block = sequence.get_block(number)
            check_limit(path, "samples in a readout", block.adc.num_samples if block.adc else 0)
            for piece, k in _split(block):
                if len(k):
                    samples[len(pieces)] = k
                pieces.append(piece)
            known[key] = range(first, len(pieces))
            check_limit(path, "distinct Pulseq blocks", len(known))
        played += known[key]
    return Timeline(sequence.definitions, np.array(pieces, PIECE), samples, np.array(played, np.intp))


def read_timeline(path: Path) -> Timeline:
    text = read_text(path)
    if "[BLOCKS]" not in text:
        raise InputError(path, "is not a Pulseq sequence in text form: it has no [BLOCKS] section")
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore")
        from pypulseq import Sequence

        clean = Path(folder, "clean.seq")  # pypulseq takes only a path, and only text as its own writer saves it
        clean.write_bytes(re.sub(r"[^\S\n]+", " ", text).replace(" \n", "\n").encode("ascii", "replace") + b"\n\n")
        try:
            sequence = Sequence(use_block_cache=False)
            sequence.read(str(clean), remove_duplicates=False)
            timeline = _timeline(path, sequence)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # pypulseq raises whatever it runs into
            cause = f"{type(error).__name__}: {str(error)[:100]}"
            raise InputError(path, f"is damaged, or uses what pypulseq cannot read ({cause})") from None
    if not all(np.isfinite(timeline.pieces[name]).all() for name in PIECE.names or ()):
        raise InputError(path, "has gradients or times that are not finite")
    return timeline
