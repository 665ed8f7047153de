"""From each image's lines to its shots, the lines read after one excitation, and to their echo trains.

The `segment` counter is often the readout polarity, so the evidence is taken in this order: the echo trains that the
order of acquisition shows, a `segment` that is not the polarity, and the pattern of polarities along ky.
Every function takes one image's lines in rising ky, and shots are numbered by their first row.
"""

import numpy as np

from msdwi.convert.sorting.images import ABSENT, refuse_duplicates
from msdwi.data.acquisition import Pattern, Patterns
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import RawFile, check_limit

MOST_RECOGNISED = 32  # above the limit, so that too many shots are refused and not mistaken for one

LEAST_LINES = 4


def _canonical(labels: np.ndarray) -> np.ndarray:
    """The labels renumbered from 0, in the order of their first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def echo_trains(rows: np.ndarray, numbers: np.ndarray, navigated: np.ndarray) -> np.ndarray:
    """Split at each jump back along ky, and before each line that navigators precede."""
    order = np.argsort(numbers)
    steps = np.diff(rows[order])
    signs = np.sign(np.r_[steps[:1], steps, steps[-1:]])
    turning = (signs[1:-1] != signs[:-2]) | (signs[1:-1] != signs[2:])
    breaks = (turning & (abs(steps) != np.bincount(abs(steps)).argmax())) | navigated[order[1:]]
    trains = np.empty(len(rows), np.intp)
    trains[order] = np.r_[0, np.cumsum(breaks)]
    return _canonical(trains)


def _interleave(lines: int, shots: int) -> np.ndarray:
    return np.arange(lines) % shots


def shots_by_polarity(reverse: np.ndarray) -> int:
    """Interleaved shots read neighbouring rows in one direction, so polarity changes every `shots` rows."""
    runs = np.diff(np.flatnonzero(np.diff(reverse)))
    return int(runs[0]) if len(runs) and (runs == runs[0]).all() else 1


def _detect(trains: np.ndarray, lines: np.ndarray, epi: bool) -> tuple[np.ndarray, str | None]:
    """Shots, and the sentence to show if they rest on an assumption."""
    segments = _canonical(lines["segment"])
    reverse = lines["reverse"]
    most = min(MOST_RECOGNISED, len(lines) // 2)
    if trains.max() > 0 and (epi or trains.max() < most):
        return trains, None
    one_way = reverse.any() and not set(segments[reverse]) & set(segments[~reverse])
    if 0 < segments.max() < most and not one_way:
        return segments, f"The {segments.max() + 1} values of the counter 'segment' are taken as shots."
    if (count := shots_by_polarity(reverse)) > 1:
        return _interleave(len(lines), count), f"The polarity changes every {count} lines, so {count} shots are taken."
    if np.diff(reverse).all():
        return np.zeros_like(trains), None
    return np.zeros_like(trains), "Nothing in the file marks shots, so the scan is taken as single-shot."


def _check_shared(source: RawFile, line: np.ndarray, numbers: np.ndarray, shots: np.ndarray) -> None:
    """Shots that share lines must be different trains over a common range of ky. Anything else is a repeat."""
    in_time = np.argsort(numbers)
    trains = [tuple(line[in_time][shots[in_time] == shot].tolist()) for shot in range(shots.max() + 1)]
    overlap = max(map(min, trains)) < min(map(max, trains))
    if not overlap or len(set(trains)) < len(trains) or any(len(set(train)) < len(train) for train in trains):
        raise refuse_duplicates(source, f"{len(line) - len(np.unique(line))} duplicate readouts in an image")
    source.protocol.notes.assume("Different echo trains that share lines are taken as shots of one image.")


def find_shots(
    source: RawFile, trains: np.ndarray, readouts: np.ndarray, numbers: np.ndarray, override: int | None
) -> np.ndarray:
    """The shot of each of an image's lines, which are the `readouts` with those `numbers`."""
    lines = readouts[numbers]
    protocol = source.protocol
    epi = protocol.epi or bool(lines["reverse"].any())
    doubt = None
    if protocol.shots_in_segment:
        shots = _canonical(lines["segment"])
    else:
        shots, doubt = _detect(trains, lines, epi)
    if override is not None:
        if override > len(lines) // 2:
            raise InputError(source.path, f"has {len(lines)} lines an image, too few for convert.shots = {override}")
        if override != shots.max() + 1:
            if doubt is None:
                protocol.notes.warn(
                    f"convert.shots is {override} but the file shows {shots.max() + 1}; the setting is used."
                )
            shots = _interleave(len(lines), override)
    elif doubt is not None:
        tell = protocol.notes.warn if epi and not shots.any() else protocol.notes.assume
        tell(f"{doubt} If that is wrong, set convert.shots.")
    if len(np.unique(lines["line"])) < len(lines):
        _check_shared(source, lines["line"], numbers, shots)
    check_limit(source.path, "shots", shots.max() + 1)
    return shots


def check_trains(source: RawFile, lines: np.ndarray, shots: np.ndarray) -> None:
    """Refuse a hole in an otherwise even echo train. One that all images share shows in no other way."""
    for shot in range(shots.max() + 1):
        own = lines[shots == shot]
        steps = np.diff(own)
        if len(steps) > 3 and 0 < len(holes := np.flatnonzero(steps != steps.min())) <= max(len(steps) // 10, 1):
            line = own[holes[0]] + steps.min()
            raise InputError(source.path, f"is missing readouts: no image has line {line}")


def _shots(
    source: RawFile, readouts: np.ndarray, numbers: np.ndarray, navigated: np.ndarray, override: int | None
) -> np.ndarray:
    """The shot of each line of one image, whose readout `numbers` are (slice, line). All slices must agree."""
    lines = readouts["line"][numbers[0]].astype(int)
    if override is not None or source.protocol.shots_in_segment:
        numbers = numbers[:1]
    orders = {own.argsort().tobytes() + navigated[own].tobytes(): own for own in numbers[::-1]}
    trains = [echo_trains(lines, own, navigated[own]) for own in orders.values()]
    if any(not np.array_equal(other, trains[0]) for other in trains):
        raise InputError(
            source.path,
            "divides the lines among its shots differently from slice to slice. A volume's slices must share one "
            "sampling; if they do, and only the order in the file differs, set convert.shots",
        )
    shots = find_shots(source, trains[0], readouts, numbers[0], override)
    if not readouts["calibrates"][numbers[0]].any():
        check_trains(source, lines, shots)
    return shots


def sort_echoes(
    source: RawFile,
    readouts: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    navigators: dict[int, np.ndarray],
    override: int | None,
) -> tuple[dict[tuple[int, int], Patterns], np.ndarray]:
    """The patterns of each (volume, average), and the readout numbers (slice, line) by image, shot and echo.

    `table` holds readout numbers (volume, slice, average, line), and `rows` each readout's row of k-space.
    `override` is the user's number of shots, which does not apply to volumes that are fuller than most.
    """
    navigated = np.zeros(len(readouts), bool)
    navigated[list(navigators)] = True
    flagged = readouts["reverse"][table[table != ABSENT]].any()
    odd = readouts["reverse" if flagged else "odd"]
    unlabelled = source.protocol.epi and not (flagged or source.protocol.polarity_stated)
    counts = (table[:, 0] != ABSENT).sum(-1)
    usual_count = np.quantile(counts[counts > 0], 0.5, method="lower")
    if usual_count < LEAST_LINES:
        raise InputError(source.path, f"is missing readouts: an image has only {usual_count} lines")

    patterns: dict[tuple[int, int], Patterns] = {}
    echoes = []
    for volume, average in np.argwhere(counts).tolist():
        numbers = table[volume, :, average]
        numbers = numbers[:, numbers[0] != ABSENT]
        fuller = numbers.shape[1] > usual_count + 1
        shots = _shots(source, readouts, numbers, navigated, None if fuller else override)
        in_time = np.lexsort((numbers[0], shots))
        trains = np.split(numbers[0, in_time], np.cumsum(np.bincount(shots))[:-1])
        patterns[volume, average] = tuple(
            Pattern.alternating(rows[train]) if unlabelled else Pattern.of(rows[train], odd[train]) for train in trains
        )
        echoes.append(numbers[:, in_time])
    return patterns, np.concatenate(echoes, axis=1)
