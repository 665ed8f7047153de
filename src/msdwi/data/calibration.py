"""What calibration hands to the reconstruction, and its file.

The file is a NumPy archive:

maps-K                  slice K's `Sensitivities`, with polarity-K and field-K if it has those
opposite-maps-K         likewise for its reversed volumes; optional
fingerprint-G           slice group G's `fingerprint`; optional
summary                 a `SUMMARY` record for each slice
caipi, field            JSON: the `CaipiSearch`, and any `FieldFit`
"""

import json
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from msdwi.data.acquisition import Acquisition, Caipi, Patterns
from msdwi.data.kspace import KSpace
from msdwi.data.notes import Notes, named_slices
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.files import atomic, first_bytes
from msdwi.numerics.fourier import centre

FORMAT_VERSION = 1
PARTS = ("maps", "polarity", "field")
SUMMARY = np.dtype(
    [
        ("source", "U40"),  # this and the next four are as in `calibration.sources.SliceCalibration`
        *[(name, "f8") for name in ("ghost_level", "shot_rad", "polarity_rad")],
        ("ambiguous", "?"),
        ("field_rows", "i4"),  # the height of the maps; the name is that in stored files
    ]
)
GHOST_LIMIT = 0.1  # this and the next are from `make benchmark PARTS=health`
CAIPI_MISFIT_LIMIT = 0.2
FIELD_MISMATCH_LIMIT = 0.3  # as for a reversed scan
SAME_DATA = 0.01  # how far two fingerprints of the same data may differ, as on unlike processors


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """How one slice appears to each coil and readout polarity.

    Where the head folds over, the arrays are taller than the field of view, by as many rows at each end.
    """

    maps: np.ndarray  # complex64 (coil, y, x), with unit root sum of squares or zero
    polarity_rad: np.ndarray | None = None  # (y, x): the phase of odd echoes over even ones, of which each has half
    off_resonance: np.ndarray | None = None  # (y, x), in cycles per echo spacing, for a scan whose shots run both ways


def normalised(maps: np.ndarray) -> np.ndarray:
    """Unit root sum of squares over the first axis, or zero."""
    norm = np.sqrt((maps.real**2 + maps.imag**2).sum(0))
    return maps * (1 / np.where(norm > 0, norm, np.inf))


def with_height(array: np.ndarray, height: int, mode: str = "constant") -> np.ndarray:
    """(..., y, x), padded at both ends of y to that height."""
    rows = (height - array.shape[-2]) // 2
    return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(rows, rows), (0, 0)], mode)  # type: ignore[call-overload]


def fingerprint(kspace: KSpace, group: int) -> np.ndarray:
    """(line, coil): the middle sample of each echo of a group's first image. It differs with the data and the coils."""
    lines = kspace.lines(group, kspace.scan.acquired.images[:1])
    return lines.image(0)[..., lines.nx // 2].copy()


@dataclass(frozen=True)
class CaipiSearch:
    """The CAIPI shift of a multiband scan. The defaults are those of a single-band scan."""

    caipi: Caipi = field(default_factory=Caipi)
    misfit: float = 0.0  # the share of the unweighted data that it leaves unexplained
    clear: bool = True  # no other shift fits nearly as well
    stated: bool = True  # by the user
    reference_shifts: tuple[float, ...] = ()  # of each band of the reference scan, in fields of view

    @property
    def notes(self) -> Notes:
        notes = Notes()
        shift = self.caipi.shift
        words = f"1/{abs(shift)} of a shot's field of view, with the sign {'+-'[shift < 0]}" if shift else "nothing"
        if not self.stated:
            notes.assume(f"The data show that the bands are shifted by {words}; convert.caipi_shift overrides that.")
        if any(self.reference_shifts):
            notes.assume("The reference scan's slices were shifted as CAIPI shifts them, and were moved back.")
        fits = self.misfit < CAIPI_MISFIT_LIMIT
        if not (fits and self.clear):
            cause = (
                "another shift fits about as well, or better" if fits else f"it leaves {self.misfit:.0%} unexplained"
            )
            notes.warn(
                f"The CAIPI shift is in doubt: on the b=0 data {cause}. Slices may hold parts of each other. Check "
                "convert.caipi_shift and the number of bands, and that the head did not move after the reference scan."
            )
        return notes


@dataclass(frozen=True)
class FieldFit:
    """How the field of a scan whose shots run both ways came about."""

    method: str  # reversed or fieldmap
    mismatch_before: float  # of the two directions' b=0 images
    mismatch_after: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that a scan's unweighted images show of how it was encoded. `msdwi.calibrate` makes one.

    It is plain data, which can be copied, pickled and saved. It serves any slices and volumes of the scan that it was
    made from, opened with the same settings, and is refused for any other.
    """

    sensitivities: dict[int, Sensitivities]  # by slice
    summary: np.ndarray  # a `SUMMARY` record for every slice of the scan
    search: CaipiSearch = field(default_factory=CaipiSearch)
    fingerprints: dict[int, np.ndarray] = field(default_factory=dict)  # by slice group
    field_fit: FieldFit | None = None
    opposite: dict[int, Sensitivities] = field(default_factory=dict)  # for the volumes that run the other way

    def maps(self, slice: int = 0) -> np.ndarray:
        """A slice's coil maps: complex (virtual coil, y, x), with unit root sum of squares, or zero outside the head.

        Where the head folds over, they are taller than the field of view, by as many rows at each end.
        """
        return self._of_slice(slice).maps

    def off_resonance(self, slice: int = 0) -> np.ndarray | None:
        """A slice's field (y, x), as tall as its maps, in cycles per echo spacing; None unless shots run both ways."""
        return self._of_slice(slice).off_resonance

    def field_map(self, scan: Scan, slices: Sequence[int]) -> np.ndarray:
        """The same as an image (x, y, slice): in Hz or, with no echo spacing, in voxels.

        A positive value displaces the shots whose PhaseEncodingDirection would be j towards rising j.
        """
        fields = map(self.off_resonance, slices)
        cycles = np.array([one[centre(len(one), scan.shape[1])] for one in fields if one is not None]).T
        unit = 1000 / scan.echo_spacing_ms if scan.echo_spacing_ms else scan.acquired.rows / scan.echo_step
        return np.asarray(cycles * unit * scan.frequency_sign, np.float32)

    @property
    def warnings(self) -> list[str]:
        """Sentences on what may be wrong with it, and so with every image."""
        return self.notes(range(len(self.summary))).warnings

    def notes(self, slices: Sequence[int]) -> Notes:
        """What the user of those `slices` should know."""
        notes = Notes()
        summary = self.summary[list(slices)]
        if (ghosted := summary["ghost_level"] > GHOST_LIMIT).any():
            notes.warn(
                f"The coil maps of {named_slices(slices, ghosted)} come from data with ghosts of up to "
                f"{summary['ghost_level'].max():.0%}, so all their images may be wrong. The likely causes are motion "
                "between the b=0 shots, a wrong number of shots, and a multiband scan that is not marked as one. Check "
                "convert.shots and convert.bands; else the scan needs another b=0 volume or a reference scan."
            )
        if (shifted := summary["ambiguous"] & ~ghosted).any():
            notes.warn(
                f"The b=0 shots of {named_slices(slices, shifted)} differ so much in phase that the image cannot be "
                "told from its ghosts. The head was taken to lie in the middle of the field of view: check that it "
                "does."
            )
        if self.field_fit and self.field_fit.mismatch_after > FIELD_MISMATCH_LIMIT:
            notes.warn(
                f"The b=0 shots that run up and down ky still differ by {self.field_fit.mismatch_after:.0%} under the "
                "field, so it is probably wrong, and every image blurred. Check any field map's unit; else the head "
                "moved during that b=0 image, or the coils cannot unfold one direction."
            )
        return notes.joined(self.search.notes)

    def as_played(self, patterns: Patterns, acquisition: Acquisition) -> Patterns:
        """An image's `patterns`, with what the data show of them and the file does not."""
        timed = tuple(pattern.timed(acquisition.rows) for pattern in patterns)
        return self.search.caipi.applied(timed, acquisition.bands)

    def _of_slice(self, index: int) -> Sensitivities:
        if index not in self.sensitivities:
            raise InputError("calibration", f"does not have slice {index}")
        return self.sensitivities[index]

    def of_group(self, kspace: KSpace, group: int) -> list[Sensitivities]:
        """Those of a slice group's bands, provided that they were made from this `kspace`."""
        own = self.fingerprints.get(group)
        same = len(self.summary) == kspace.scan.shape[2]
        if same and own is not None:
            theirs = fingerprint(kspace, group)
            same = own.shape == theirs.shape and bool(np.linalg.norm(own - theirs) <= SAME_DATA * np.linalg.norm(own))
        if not same:
            raise InputError("calibration", "was made from another scan, or with other settings; calibrate this one")
        return [self._of_slice(index) for index in kspace.scan.acquired.slice_groups[group].tolist()]

    def save(self, path: str | PathLike[str]) -> None:
        """Write it as one file, such as calibration.npz, which appears whole or not at all."""
        arrays = {
            f"{prefix}{name}-{index}": array
            for prefix, by_slice in (("", self.sensitivities), ("opposite-", self.opposite))
            for index, one in by_slice.items()
            for name, array in zip(PARTS, vars(one).values(), strict=True)
            if array is not None
        }
        arrays |= {f"fingerprint-{group}": samples for group, samples in self.fingerprints.items()}
        arrays |= {"summary": self.summary, "caipi": np.array(json.dumps(asdict(self.search)))}
        if self.field_fit:
            arrays["field"] = np.array(json.dumps(asdict(self.field_fit)))
        with atomic(Path(path)) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | PathLike[str], slices: Iterable[int] | None = None) -> Self:
        """Read what `save` wrote, or a run's work/…/calibration.npz. With `slices`, only their maps are read."""
        try:
            if first_bytes(Path(path), 2) != b"PK":
                raise zipfile.BadZipFile
            with Path(path).open("rb") as file, np.load(file) as archive:
                if archive["format_version"] > FORMAT_VERSION:
                    raise InputError(path, "was written by a newer msdwi; upgrade to read it")
                return cls._from_archive(archive, slices)
        except (zipfile.BadZipFile, KeyError, EOFError):
            raise InputError(path, "is not a calibration that msdwi saved, or is damaged") from None

    @classmethod
    def _from_archive(cls, archive: np.lib.npyio.NpzFile, slices: Iterable[int] | None) -> Self:
        summary = archive["summary"]
        every = range(len(summary))
        wanted = list(every if slices is None else slices)

        def by_slice(prefix: str) -> dict[int, Sensitivities]:
            found = (index for index in wanted if f"{prefix}maps-{index}" in archive)
            parts: dict[int, Any] = {k: [archive.get(f"{prefix}{name}-{k}") for name in PARTS] for k in found}
            return {index: Sensitivities(*own) for index, own in parts.items()}

        search = json.loads(archive["caipi"].item())
        search |= {"caipi": Caipi(**search["caipi"]), "reference_shifts": tuple(search["reference_shifts"])}
        search["stated"] |= len(search["reference_shifts"]) < 2  # a single band has no shift to find
        return cls(
            by_slice(""),
            summary,
            CaipiSearch(**search),
            {group: archive[f"fingerprint-{group}"] for group in every if f"fingerprint-{group}" in archive},
            FieldFit(**json.loads(archive["field"].item())) if "field" in archive else None,
            by_slice("opposite-"),
        )
