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

from msdwi.errors import InputError
from msdwi.io.raw.pulseq.extensions import EXEMPTIONS, split_extensions
from msdwi.io.raw.raw_file import check_limit
from msdwi.io.text import read_text

PADDING = 16  # of the spectrum, which then places a band to a small part of its width
LEAST_SPACING = 1.5  # of the bands, over their width; lobes that lie closer are ripples or sub-slices of one profile
CENTRED = 0.1  # of its width: a lone band this near the pulse's frequency is only lopsided, and not shifted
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
        ("band_step_m", "f8", 3),  # from that band to the next
        ("selection", "f8", 3),  # the gradient during the pulse, Hz/m
        ("duration_s", "f8"),
        ("k_end", "f8", 3),
        ("k_integral", "f8", 3),  # ∫ k dt
        ("kk_integral", "f8", (3, 3)),  # ∫ k kᵀ dt
        ("samples", "u4"),  # 0 without a readout
        ("dwell_s", "f8"),
        ("middle_s", "f8"),  # of the readout, from the piece's start
        ("receiver_rad", "f8"),  # the readout's phase offset
        ("modulated", "?"),  # the receiver's phase changes during the readout
    ]
)


@dataclass(frozen=True, eq=False)
class Timeline:
    definitions: dict[str, Any]
    pieces: np.ndarray  # the distinct `PIECE` records
    samples: dict[int, np.ndarray]  # by piece: k (sample, xyz) of its readout
    played: np.ndarray  # the pieces' numbers, in order of time
    exempt: dict[str, np.ndarray]  # for each of the `EXEMPTIONS`, whether each that is played is under it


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


def _profile(rf: Any, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz from a pulse's own, and its flip angle in degrees at each, in the small-tip approximation.

    `strength` is the gradient at each of its samples, over that at its centre. Time is warped to make that steady,
    which undoes VERSE (Conolly et al., J Magn Reson 1988;78:440).
    """
    steps_s = np.diff(rf.t)
    if len(steps_s) < 16 or np.ptp(steps_s) > 0.01 * steps_s.mean():
        return np.zeros(1), np.array([360 * abs(np.trapezoid(rf.signal, rf.t))])
    warped_s = np.r_[0, np.cumsum(strength)] * steps_s.mean()
    even_s = np.linspace(0, warped_s[-1], len(warped_s))
    turns = np.diff(np.interp(even_s, warped_s, np.r_[0, np.cumsum(rf.signal)] * steps_s.mean()))
    size = max(min(1 << int(PADDING * len(turns)).bit_length(), 1 << 20), len(turns))
    return np.fft.fftshift(np.fft.fftfreq(size, even_s[1])), 360 * abs(np.fft.fftshift(np.fft.fft(turns, size)))


def _band_frequencies(frequencies_hz: np.ndarray, flips_deg: np.ndarray) -> np.ndarray:
    """The centre of each band of a `_profile`, midway between its edges at half height."""
    excess = flips_deg - flips_deg.max() / 2
    before = np.flatnonzero(np.diff(excess > 0))
    if not len(before) or excess[0] > 0 or excess[-1] > 0:
        return np.zeros(1)
    crossings = before + excess[before] / (excess[before] - excess[before + 1])
    edges_hz = np.interp(crossings, np.arange(len(excess)), frequencies_hz).reshape(-1, 2)
    centres_hz = edges_hz.mean(1)
    if len(centres_hz) > 1 and np.diff(centres_hz).min() > LEAST_SPACING * np.diff(edges_hz).max():
        return centres_hz
    centre_hz = (edges_hz.min() + edges_hz.max()) / 2
    return np.array([centre_hz if abs(centre_hz) > CENTRED * np.ptp(edges_hz) else 0])


def _set_pulse(piece: np.ndarray, rf: Any, corners: list[tuple[np.ndarray, np.ndarray]]) -> None:
    times = rf.delay + np.r_[rf.center, rf.t]
    selection, *during = np.stack([np.interp(times, *channel, left=0, right=0) for channel in corners], 1)
    metres_per_hz = selection / (selection @ selection or np.inf)
    strength = during @ metres_per_hz
    selects = strength[abs(rf.signal) > 0].min(initial=1) > 0  # else frequency is not place, as with PINS
    frequencies_hz, flips_deg = _profile(rf, strength.clip(1e-6) if selects else np.ones(len(strength)))
    if rf.use == "undefined":
        piece["pulse"] = Pulse.REFOCUSING if flips_deg.max() > REFOCUSING_DEG else Pulse.EXCITATION
    else:
        piece["pulse"] = {"excitation": Pulse.EXCITATION, "refocusing": Pulse.REFOCUSING}.get(rf.use, Pulse.NONE)
    bands_hz = _band_frequencies(frequencies_hz, flips_deg) if selects else np.zeros(1)
    piece["selection"] = selection
    piece["bands"] = len(bands_hz)
    piece["offset_m"] = (rf.freq_offset + bands_hz[0]) * metres_per_hz
    piece["band_step_m"] = np.ptp(bands_hz) / max(len(bands_hz) - 1, 1) * metres_per_hz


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
        _set_pulse(piece, rf, corners)
    if len(sample_times):
        piece["samples"] = len(sample_times)
        piece["dwell_s"] = adc.dwell
        piece["middle_s"] = sample_times.mean() - start_s
        piece["receiver_rad"] = adc.phase_offset + np.sum(adc.phase_modulation[:1])
        piece["modulated"] = adc.freq_offset or np.diff(adc.phase_modulation).any()
    return piece, k[np.searchsorted(times, sample_times.clip(start_s, stop_s))]


def _split(block: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    if block.rf is None:
        return [_piece(block, 0, block.block_duration, None)]
    centre_s = block.rf.delay + block.rf.center
    return [_piece(block, 0, centre_s, None), _piece(block, centre_s, block.block_duration, block.rf)]


def _timeline(path: Path, sequence: Any, labels: dict[int, dict[str, bool]]) -> Timeline:
    pieces: list[np.ndarray] = []
    samples: dict[int, np.ndarray] = {}
    known: dict[tuple[bytes, float], range] = {}
    played: list[int] = []
    changes = []  # of a label: the place among those played, its name and its new value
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
        if events[6] in labels:
            changes += [(len(played), *change) for change in labels[events[6]].items()]
        played += known[key]
    exempt = {}
    for name in EXEMPTIONS:
        places, values = np.transpose([(0, 0), *((place, on) for place, label, on in changes if label == name)])
        exempt[name] = values.astype(bool).repeat(np.diff(places, append=len(played)))
    return Timeline(sequence.definitions, np.array(pieces, PIECE), samples, np.array(played, np.intp), exempt)


def read_timeline(path: Path) -> Timeline:
    text = read_text(path)
    if "[BLOCKS]" not in text:
        raise InputError(path, "is not a Pulseq sequence in text form: it has no [BLOCKS] section")
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore")
        from pypulseq import Sequence

        clean = Path(folder, "clean.seq")  # pypulseq takes only a path, and only text as its own writer saves it
        text = re.sub(r"[^\S\n]+", " ", text).replace(" \n", "\n") + "\n\n"
        try:
            text, labels = split_extensions(path, text)
            clean.write_bytes(text.encode("ascii", "replace"))
            sequence = Sequence(use_block_cache=False)
            sequence.read(str(clean), remove_duplicates=False)
            timeline = _timeline(path, sequence, labels)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # pypulseq raises whatever it runs into
            cause = f"{type(error).__name__}: {str(error)[:100]}"
            raise InputError(path, f"is damaged, or uses what pypulseq cannot read ({cause})") from None
    if not all(np.isfinite(timeline.pieces[name]).all() for name in PIECE.names or ()):
        raise InputError(path, "has gradients or times that are not finite")
    return timeline
