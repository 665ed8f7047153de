"""The lines that are not image lines: a reference scan for the coils, ghost navigators and navigator echoes.

In a multiband scan the reference is all that tells the bands apart.

Some multi-shot sequences follow each echo train with a short one through the centre of k-space, and tell the two apart
only by a counter, as NAViEPI does. The reconstruction needs no navigator.
"""

from dataclasses import dataclass

import numpy as np

from msdwi.convert.sorting.geometry import SliceStack, find_slices
from msdwi.convert.sorting.images import runs_down
from msdwi.data.acquisition import Image, can_calibrate, ky_of
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import CALIBRATION_ADVICE, COUNTERS, Kind, RawFile

LEAST_REPEATS = 3  # in a scan that was cut short, a slice has at most one volume more than another

ECHO_COUNTERS = [name for name in COUNTERS if name not in ("repetition", "average", "segment")]
CLEARLY_NARROWER = 0.6  # of the image's range of ky; partial Fourier leaves a volume 5/8 of a full one's at least


@dataclass(frozen=True, eq=False)
class ReferenceScan:
    stack: SliceStack
    lines: list[np.ndarray]  # for each slice, readout numbers in rising ky; empty if coil maps are given


def has_full_centre(rows: np.ndarray, grid_rows: int) -> bool:
    """Whether the acquired `rows` include the centre of k-space in a run long enough to calibrate from."""
    return can_calibrate(np.isin(np.arange(grid_rows), rows))


def refuse_uncalibrated(source: RawFile) -> InputError:
    if source.as_calibration:
        return InputError(source.path, "has no single-band image with 8 adjacent lines through the centre of k-space")
    return InputError(
        source.path,
        "is undersampled at the centre of k-space (in-plane acceleration or skipped shots) and has nothing to "
        f"calibrate the coils from. It needs {CALIBRATION_ADVICE}, calibration lines, a b=0 volume with every line, "
        "or given coil maps",
    )


def _flag_first_pass(source: RawFile, readouts: np.ndarray) -> None:
    """A converter may drop the flag of a multiband scan's reference. That is then a first pass over more slices."""
    imaging = np.flatnonzero(readouts["kind"] == Kind.IMAGE)
    counts = np.bincount(readouts["slice"][imaging])
    counts = counts[counts > 0]
    if len(counts) < 2 or counts.max() < LEAST_REPEATS * counts.min():
        return
    first_pass = imaging[: counts.min() * len(counts)]
    in_first_pass = np.unique(readouts["slice"][first_pass], return_counts=True)[1]
    groups = np.count_nonzero(counts > counts.min())
    if len(in_first_pass) == len(counts) and not np.ptp(in_first_pass) and len(counts) % groups == 0:
        readouts["kind"][first_pass] = Kind.CALIBRATION
        readouts["band_reference"][first_pass] = True
        source.protocol.notes.assume(
            f"The image lines begin with one pass over {len(counts)} slices and go on with {groups}. That pass is "
            "taken as the single-band reference of a multiband scan."
        )


def choose_reference(source: RawFile, readouts: np.ndarray) -> None:
    """Leave one scan of the kind CALIBRATION.

    Siemens' multiband scans may have two. That for in-plane acceleration has every central line, and is preferred
    if it covers as many slices.
    """
    _flag_first_pass(source, readouts)
    calibration = readouts["kind"] == Kind.CALIBRATION
    for_bands = calibration & readouts["band_reference"]
    in_plane = calibration & ~for_bands
    covers_all = len(np.unique(readouts["slice"][in_plane])) >= len(np.unique(readouts["slice"][for_bands]))
    readouts["kind"][for_bands if covers_all else in_plane] = Kind.IGNORED


def _usable(
    source: RawFile, readouts: np.ndarray, chosen: np.ndarray, like: np.void, rows: np.ndarray, grid_rows: int
) -> np.ndarray:
    """The numbers of those `chosen` readouts that lie on the grid of the image line `like`, and have its coils."""
    heights_mm = np.array([encoding.encoded.fov_mm[1] for encoding in source.protocol.encodings])
    same_fov = np.isclose(heights_mm, heights_mm[like["encoding"]], rtol=0.01)
    numbers = np.flatnonzero(chosen & (rows >= 0) & (rows < grid_rows))
    return numbers[same_fov[readouts["encoding"][numbers]] & (readouts["coils"][numbers] == like["coils"])]


def _first_of_each_row(numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return numbers[np.unique(rows[numbers], return_index=True)[1]]


def find_reference(
    source: RawFile, readouts: np.ndarray, imaged: SliceStack, rows: np.ndarray, grid_rows: int
) -> ReferenceScan | None:
    """The slices of the given coil maps or of the reference scan, whichever slices were imaged."""
    if (positions := source.map_positions()) is not None:
        return ReferenceScan(SliceStack(np.full(len(readouts), -1), positions, imaged.axes), [])
    like = readouts[np.argmax(readouts["kind"] == Kind.IMAGE)]
    numbers = _usable(source, readouts, readouts["kind"] == Kind.CALIBRATION, like, rows, grid_rows)
    numbers = numbers[(abs(readouts["position"][numbers]) < 1e7).all(1)]
    with np.errstate(invalid="ignore"):  # a damaged header's directions
        numbers = numbers[(abs(readouts["axes"][numbers] - like["axes"]) < 1e-3).all((1, 2))]
    if not len(numbers):
        return None
    stack = find_slices(source, readouts, numbers)
    lines = [_first_of_each_row(numbers[stack.slices[numbers] == index], rows) for index in range(len(stack))]
    return ReferenceScan(stack, lines)


def calibration_lines(
    source: RawFile, readouts: np.ndarray, imaged: SliceStack, rows: np.ndarray, grid_rows: int
) -> list[np.ndarray]:
    """Each slice's calibration lines in a single-band scan, in rising ky. Image lines may be among them."""
    separate = readouts["kind"] == Kind.CALIBRATION
    if not separate.any():
        return []
    imaging = readouts["kind"] == Kind.IMAGE
    chosen = separate | (readouts["calibrates"] & imaging)
    numbers = _usable(source, readouts, chosen, readouts[imaging.argmax()], rows, grid_rows)
    found = []
    for index, position in enumerate(imaged.positions):
        own = numbers[imaged.slices[numbers] == index]
        found.append(_first_of_each_row(own[abs(readouts["position"][own] - position).max(1) < 1], rows))
    if all(has_full_centre(rows[own], grid_rows) for own in found):
        return found
    source.protocol.notes.warn(
        "The calibration lines are not used: they do not cover the centre of k-space in every slice, with the "
        "images' coils, positions and phase field of view."
    )
    return []


def assign_navigators(readouts: np.ndarray, slices: np.ndarray, coils: int) -> dict[int, np.ndarray]:
    """The navigators' numbers, by that of the next line of their slice. Their own counters cannot be trusted."""
    usable = np.flatnonzero((readouts["kind"] >= Kind.NAVIGATOR) & (slices >= 0) & (readouts["coils"] == coils))
    ordered = usable[np.argsort(slices[usable], kind="stable")]
    is_navigator = readouts["kind"][ordered] == Kind.NAVIGATOR
    runs = np.flatnonzero(np.diff(is_navigator, prepend=False, append=False)).reshape(-1, 2)
    found = {}
    for start, stop in runs.tolist():
        if stop < len(ordered):
            group = ordered[start:stop]
            found[int(ordered[stop])] = group[slices[group] == slices[ordered[stop]]]
    return found


def brightest_image(source: RawFile, readouts: np.ndarray, images: list[Image], echoes: np.ndarray, rows: int) -> Image:
    """A b=0 image, found without the gradient table: it has the most signal, and little phase between shots.

    `echoes` are the readout numbers of one slice group, and `rows` the size of the k-space grid.
    """
    images = [image for image in images if image.average == 0]
    norms = np.zeros(len(images))
    for place, image in enumerate(images):
        central = np.argsort(abs(ky_of(image.patterns) - rows // 2))[:8]
        norms[place] = np.linalg.norm(source.checked_samples(readouts, echoes[image.lines][central]))
    return images[int(np.argmax(norms >= 0.9 * norms.max()))]


def _takes_turns(lines: dict[str, np.ndarray], is_echo: np.ndarray) -> int:
    """How many times a train of each kind follows one of the other in the same slice; 0 if that is not the rule."""
    starts = np.flatnonzero(np.r_[True, is_echo[1:] != is_echo[:-1]])
    slice_changes = np.flatnonzero(np.diff(lines["slice"])) + 1
    return len(starts) // 2 if np.isin(slice_changes, starts[::2]).all() else 0


def _echo_value(lines: dict[str, np.ndarray], counter: str) -> int | None:
    """The value of `counter` that marks a navigator echo among these image lines, if one does."""
    if not np.ptp(lines[counter]) or len(values := np.unique(lines[counter])) != 2:
        return None
    groups = [lines[counter] == value for value in values]
    sizes = np.array([[np.ptp(lines["line"][group]) + 1, lines["samples"][group].max()] for group in groups], float)
    smaller = int(sizes.prod(1).argmin())
    share = (sizes[smaller] / sizes[1 - smaller]).prod()
    turns = _takes_turns(lines, groups[smaller])
    same_way = len({runs_down(lines["line"][group]) for group in groups}) == 1  # else they may be blip-up and down
    return (
        int(values[smaller]) if (turns > 1 and share < 1 and same_way) or (turns and share < CLEARLY_NARROWER) else None
    )


def drop_navigator_echo(source: RawFile, readouts: np.ndarray, volume_counter: str | None) -> None:
    """Mark such an echo's readouts as ignored, with any ghost navigators of its own."""
    imaging = readouts["kind"] == Kind.IMAGE
    lines = {name: readouts[name][imaging] for name in ("slice", "line", "samples", *ECHO_COUNTERS)}
    for counter in ECHO_COUNTERS if imaging.any() else ():
        if counter != volume_counter and (value := _echo_value(lines, counter)) is not None:
            marked = readouts[counter] == value
            for kind in (Kind.IMAGE, Kind.CALIBRATION, Kind.NAVIGATOR):
                if (readouts["kind"][~marked] == kind).any():
                    readouts["kind"][marked & (readouts["kind"] == kind)] = Kind.IGNORED
            source.protocol.notes.assume(
                f"The short echo trains with {counter} {value} are taken as navigator echoes, and left out. If they "
                "are a volume of their own, set convert.volume_counter."
            )
            return
