"""Sorting image lines into images by their counters, and checking that each image is whole."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from msdwi.data.acquisition import MOST_SHOTS
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import COUNTERS, LIMITS, RawFile, check_limit, pulseq_advice

REPEATS = ("average", "repetition")  # counters that may repeat a volume which another counter numbers

ABSENT = -1
LEAST_SURPLUS = 4  # a volume that is meant to be fuller than the others has at least this many lines more


@dataclass(frozen=True, eq=False)
class Numbering:
    counter: str | None  # that numbers the volumes
    first: int  # its value in the first volume
    announced: int  # how many volumes the header promises; 0 if it does not say
    volume: np.ndarray  # of each image line, from 0
    average: np.ndarray


def _combine(columns: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of the columns' values, in sorted order."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if key.max() >= 1 << 40:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (int(column.max()) + 1) + column
    return np.unique(key, return_inverse=True)[1]


def _needed(place: np.ndarray, varying: dict[str, np.ndarray], named: str | None) -> list[str]:
    """The counters without which two lines would share a place. The others label shots or echoes, or copy these."""
    needed = list(varying)
    if set(needed) <= {named}:
        return needed
    distinct = _combine([place, *varying.values()]).max()
    for name in reversed(varying):
        if name != named and _combine([place, *(varying[n] for n in needed if n != name)]).max() == distinct:
            needed.remove(name)
    return needed


def runs_down(lines: np.ndarray) -> bool:
    """Whether most steps of a line counter, in the order of time, are downwards."""
    return bool(np.sign(np.diff(lines.astype(int))).sum() < 0)


def _marks_direction(line: np.ndarray, counter: np.ndarray) -> bool:
    """Whether a counter only tells the shots that run up ky from those that run down, as in blip-up/down scans."""
    values = np.unique(counter)
    if len(values) > MOST_SHOTS:
        return False
    shots = [line[counter == value] for value in values]
    read = [(runs_down(own), number) for own in shots for number in np.unique(own).tolist()]
    return len(set(read)) == len(read)


def number_volumes(
    source: RawFile, readouts: np.ndarray, imaging: np.ndarray, slices: np.ndarray, chosen: str | None
) -> Numbering:
    """Number the image lines `imaging`. `chosen` is the user's volume counter, which overrides the header's."""
    named = chosen or source.protocol.volume_counter
    values = {name: readouts[name][imaging] for name in COUNTERS if name != "segment" or name == named}
    varying = {name: column for name, column in values.items() if np.ptp(column)}
    line = readouts["line"][imaging]
    needed = _needed(_combine([slices[imaging], line]), varying, named)
    if len(set(needed) - {"average"}) > 1:  # a lone counter numbers the volumes, whichever way they run
        needed = [name for name in needed if name in (named, *REPEATS) or not _marks_direction(line, varying[name])]
    candidates = [name for name in needed if name != "average"]
    if named is None and len(candidates) == 1:
        named = candidates[0]
        source.protocol.notes.assume(f"The volumes are taken to be numbered by the counter '{named}'.")
    others = [name for name in needed if name != named]
    if any(name not in REPEATS for name in others) or (candidates and named not in needed):
        raise InputError(
            source.path,
            f"repeats its lines over the counters {', '.join(needed)}. One counter must number the volumes (name it "
            "in convert.volume_counter), and only average or repetition may repeat them",
        )
    if others and (others != ["average"] or named is None):
        source.protocol.notes.assume(
            f"Repeats over '{' and '.join(others)}' are taken as averages of a volume; if they are different volumes, "
            "set convert.volume_counter."
        )
    zeros = np.zeros(len(imaging), np.intp)
    first = int(values[named].min()) if named else 0
    volume = values[named].astype(np.intp) - first if named else zeros
    average = _combine([values[name] for name in others]) if others else zeros
    check_limit(source.path, "volumes", volume.max() + 1)
    check_limit(source.path, "averages", average.max() + 1)
    one_image = (volume == volume[0]) & (average == average[0]) & (slices[imaging] == slices[imaging[0]])
    within = [name for name, column in varying.items() if np.ptp(column[one_image])]
    if within:
        source.protocol.notes.assume(
            f"'{' and '.join(within)}' changes between lines that together make one image, so it is not taken to "
            "number volumes; if it does, set convert.volume_counter."
        )
    announced = source.protocol.counts.get(named or "repetition", 0) if named or "repetition" not in within else 0
    if first and announced > volume.max() + 1:
        raise InputError(source.path, f"is missing readouts: its volumes start at {named} {first}, and are too few")
    if named != "average" and average.max() + 1 < (promised := source.protocol.counts.get("average", 0)):
        source.protocol.notes.warn(f"The header announces {promised} averages but the file holds fewer.")
    return Numbering(named, first, announced, volume, average)


@dataclass(frozen=True, eq=False)
class LineTable:
    table: np.ndarray  # readout numbers (volume, slice, average, line), or ABSENT
    lines: np.ndarray  # the line counter's value along the table's last axis; it repeats where shots share lines


def _where(place: tuple[int, ...], lines: np.ndarray, averages: int) -> str:
    volume, slice_, average, line = place
    return f"line {lines[line]} of slice {slice_}, volume {volume}" + (f", average {average}" if averages > 1 else "")


def refuse_duplicates(source: RawFile, which: str) -> InputError:
    advice = "If 'segment' numbers the volumes, set convert.volume_counter; readout-segmented EPI cannot be read. "
    advice += pulseq_advice(source.path)
    if source.format == "array":
        advice = "Name those that run down ky in `descending_shots`, or put repeats on an `average` axis"
    return InputError(
        source.path,
        f"has {which}. Shots may share lines only if their echo trains differ. {advice}",
    )


def _earlier_readings(place: np.ndarray) -> np.ndarray:
    """For each entry, how many before it have the same `place`."""
    order = np.argsort(place, kind="stable")
    counts = np.bincount(place)
    earlier = np.empty(len(place), np.intp)
    earlier[order] = np.arange(len(place)) - np.repeat(np.cumsum(counts) - counts, counts)
    return earlier


def _tabulate(source: RawFile, numbers: np.ndarray, image: list[np.ndarray], line: np.ndarray) -> LineTable:
    """`image` has each line's volume, slice and average. A line that an image reads again gets a further column."""
    shape = tuple(int(axis.max()) + 1 for axis in image)
    lines, columns = np.unique(line, return_inverse=True)
    if np.prod(shape, dtype=float) * len(lines) > 8 * LIMITS["readouts"]:
        raise InputError(source.path, f"is missing readouts: its counters call for far more than its {len(numbers)}")
    places = np.ravel_multi_index([*image, columns], (*shape, len(lines)))
    if len(again := np.flatnonzero(earlier := _earlier_readings(places))):
        counts = np.zeros(shape, int)
        np.add.at(counts, tuple(axis[again] for axis in image), 1)
        by_design = counts.min(1).max() >= LEAST_SURPLUS or np.mean(counts > 0) > 0.5
        if not by_design or earlier.max() >= MOST_SHOTS:
            where = _where(tuple(axis[again[0]] for axis in (*image, columns)), lines, shape[2])
            both = " and ".join(map(str, numbers[places == places[again[0]]][:2]))
            raise refuse_duplicates(source, f"{len(again)} duplicate readouts, the first at {where} (readouts {both})")
        readings, columns = np.unique(columns * MOST_SHOTS + earlier, return_inverse=True)
        lines = lines[readings // MOST_SHOTS]
    table = np.full((*shape, len(lines)), ABSENT, np.int32)
    table[*image, columns] = numbers
    return LineTable(table, lines)


def _usual_lines(present: np.ndarray) -> np.ndarray:
    """The commonest set of lines in an image; of two as common, the larger."""
    counts = Counter(image.tobytes() for image in present.reshape(-1, present.shape[-1]) if image.any())
    return np.frombuffer(max(counts, key=lambda lines: (counts[lines], sum(lines))), bool)


def _expected_lines(present: np.ndarray) -> np.ndarray:
    """The lines (volume, line) that each volume was meant to have, given those `present` in each image.

    A volume may have a sampling of its own, shifted or much fuller. One that is the usual sampling less some
    lines has lost them, and if it has only a few lines more, then the other volumes have lost those.
    """
    usual = _usual_lines(present)
    own = np.any(present, axis=(1, 2))
    surplus = own.sum(1) - usual.sum()
    slightly_fuller = own[:, usual].all(1) & (surplus < LEAST_SURPLUS)
    usual = usual | own[slightly_fuller].any(0)
    differs = (own & ~usual).any(1) & (surplus >= -1)
    return np.where(differs[:, None], own, own | usual)


def _expected_averages(present: np.ndarray) -> np.ndarray:
    """Boolean (volume, average): a volume may have fewer than another, but has all up to its last, and one at least."""
    begun = np.asarray(present.any((1, 3)))
    begun[:, 0] = True
    return np.logical_or.accumulate(begun[:, ::-1], axis=1)[:, ::-1]


def sort_lines(
    source: RawFile, numbers: np.ndarray, slices: np.ndarray, line: np.ndarray, numbering: Numbering, salvage: bool
) -> LineTable:
    """Tabulate the image lines `numbers`, given the slice and the line counter of each."""
    found = _tabulate(source, numbers, [numbering.volume, slices, numbering.average], line)
    table, lines = found.table, found.lines
    present = table != ABSENT
    missing = ~present & _expected_lines(present)[:, None, None] & _expected_averages(present)[:, None, :, None]
    broken = missing.any((1, 2, 3))
    whole = int(broken.argmax()) if broken.any() else len(table)
    announced = max(numbering.announced, len(table))

    if whole < announced and salvage and whole:
        source.protocol.notes.warn(f"The scan is incomplete: {whole} of its {announced} volumes were salvaged.")
    elif whole < announced:
        advice = f"; set convert.salvage to keep the first {whole} volumes" if whole else ""
        if whole == len(table):
            raise InputError(source.path, f"ends after {whole} of the {announced} volumes that it announces{advice}")
        first = _where(tuple(np.argwhere(missing[: whole + 1])[0]), lines, table.shape[2])
        raise InputError(source.path, f"is missing {missing.sum()} readouts, the first at {first}{advice}")
    return LineTable(table[:whole], lines)
