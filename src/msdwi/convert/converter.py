"""A raw file's k-space: whitened, compressed and ghost-corrected on demand, or all at once into a `Store`."""

import copy
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from msdwi.convert.clipping import review_clipping
from msdwi.convert.compact import compacted
from msdwi.convert.epi.lines import Request
from msdwi.convert.prescan import GroupPrescan, Prescan
from msdwi.convert.separate import SeparateScans
from msdwi.convert.sorting.sort import sort_scan
from msdwi.convert.store import MANIFEST, Store, kspace_bytes
from msdwi.data.acquisition import Image
from msdwi.data.calibration import normalised
from msdwi.data.kspace import Extra, Lines
from msdwi.data.notes import Notes, track
from msdwi.files import atomic, require_room, unchanged, write_json
from msdwi.io.raw.raw_file import RawFile
from msdwi.io.raw.readers import open_raw
from msdwi.numerics.parallel import in_order, in_processes
from msdwi.settings.config import ConvertSettings

STRETCH_BYTES = 150e6  # of samples, which one process converts at a time


class Converter:
    """The `KSpace` of an open raw file.

    The readouts' headers are indexed and checked at once. A slice group's brightest image fixes its virtual coils when
    the group is first asked for, so a part of the scan converts exactly as it does in the whole.
    """

    def __init__(self, source: RawFile, settings: ConvertSettings, separate: SeparateScans) -> None:
        self.source = source
        self.sorted = sort_scan(source, source.index(), settings, separate.calibration)
        self.prescan = Prescan(source, self.sorted, settings, separate.noise(self.sorted))
        self.scan = self.prescan.scan
        self.coils = self.prescan.coils
        self.noise_std = self.prescan.noise_std
        self.given_maps = source.has_maps
        self.ghost_correction: dict[str, Any] = {}  # this and the next are filled in by `reviewed`
        self.notes = Notes()
        self._fits: dict[int, GroupPrescan] = {}

    def _fit(self, group: int) -> GroupPrescan:
        if group not in self._fits:
            self._fits[group] = self.prescan.fit(group)
        return self._fits[group]

    def reviewed(self, groups: Sequence[int], threads: int = 1) -> Self:
        """The same k-space, with the record and the warnings of converting those `groups`."""
        fits = list(track(in_order(self._fit, groups, threads), "Finding virtual coils", len(groups)))
        reviewed = copy.copy(self)
        brightest = self.sorted.echoes[list(groups), self.prescan.brightest.lines]
        clipping = review_clipping(self.source, self.sorted.readouts, brightest, threads)
        reviewed.notes = self.prescan.notes.joined(self.prescan.review(fits)).joined(clipping)
        notes = self.scan.notes.joined(reviewed.notes)
        reviewed.scan = replace(self.scan, assumptions=tuple(notes.assumptions), warnings=tuple(notes.warnings))
        reviewed.ghost_correction = self.prescan.ghost_record(fits)
        return reviewed

    def _request(self, group: int, image: Image) -> Request:
        return self.prescan.reader.request(self.sorted.echoes[group, image.lines])

    def _corrected(self, group: int, request: Request) -> np.ndarray:
        """(line, coil, kx), in memory that the thread's next call reuses."""
        fit = self._fit(group)
        with self.prescan.reader.receive(request) as raw:
            return self.prescan.reader.corrected(raw, fit)

    def lines(self, group: int, images: Sequence[Image]) -> Lines:
        count = images[0].lines.stop - images[0].lines.start
        converted = np.empty((len(images), count, self.coils, self.scan.shape[0]), np.complex64)
        for number, image in enumerate(images):
            converted[number] = self._corrected(group, self._request(group, image))
        return Lines.of_images(converted)

    def optional(self, kind: Extra, index: int) -> np.ndarray | None:
        group, _ = self.scan.acquired.place_of(index)
        if kind == "calibration" and self.sorted.separate:
            return np.tensordot(self._fit(group).coils.matrix, self.sorted.separate(index), 1).astype(np.complex64)
        if kind == "calibration":
            return self.prescan.calibration_scan(index, self._fit(group)) if self.sorted.calibration else None
        if (maps := self.source.maps(index)) is None:
            return None
        return normalised(np.tensordot(self._fit(group).coils.matrix, maps, 1)).astype(np.complex64)

    def _write_extras(self, store: Store, index: int) -> None:
        for kind in ("calibration", "maps"):
            if (extra := self.optional(kind, index)) is not None:
                np.save(store.path(kind, index), extra)

    def write(self, store: Store, threads: int, compact: bool) -> None:
        """Convert everything in one pass, in the order of the file, by processes that take stretches of it in turn."""
        list(in_order(lambda index: self._write_extras(store, index), range(self.scan.shape[2]), threads))
        echoes = self.sorted.echoes
        images = self.scan.acquired.images

        def as_stored(lines: np.ndarray) -> np.ndarray:
            return compacted(lines) if compact else lines

        header = np.lib.format.header_data_from_array_1_0(as_stored(np.zeros((1, *store.shape[1:]), np.complex64)))
        header["shape"] = (store.shape[0], *header["shape"][1:])
        for group in range(len(echoes)):
            with store.path("kspace", group).open("wb") as file:
                np.lib.format.write_array_header_1_0(file, header)
                header_bytes = file.tell()

        def write_image(job: tuple[int, Image, Request]) -> None:
            group, image, request = job
            lines = as_stored(self._corrected(group, request))
            with store.path("kspace", group).open("r+b") as file:
                file.seek(header_bytes + image.lines.start * lines[0].nbytes)
                file.write(lines.data)

        places = [(group, image) for group in range(len(echoes)) for image in images]
        places.sort(key=lambda place: echoes[place[0], place[1].lines].min())
        image_bytes = 8 * self.scan.coils * self.sorted.readouts["samples"][echoes[0]].sum() / len(images)
        length = math.ceil(STRETCH_BYTES / image_bytes)
        stretches = [places[start : start + length] for start in range(0, len(places), length)]
        shared = self.scan.format == "array"  # its reader holds many images, which each process would read again
        processes = 1 if shared else min(threads, len(stretches))

        def write_stretch(number: int) -> None:
            requests = ((group, image, self._request(group, image)) for group, image in stretches[number])
            list(in_order(write_image, requests, threads // processes))

        list(track(in_processes(write_stretch, range(len(stretches)), processes), "Converting", len(stretches)))


def convert(
    source: Path,
    folder: Path,
    settings: ConvertSettings,
    threads: int = 1,
    stamps: dict[str, str] | None = None,
    *,
    calibration_scan: Path | None = None,
    noise_scan: Path | None = None,
    compact: bool = False,
) -> Store:
    """Convert the raw file `source` into `folder`, which appears whole or not at all. `stamps` are inspection's."""
    with (
        atomic(folder) as scratch,
        unchanged(stamps or {}),
        closing(open_raw(source, settings)) as opened,
        closing(SeparateScans(opened, settings, calibration_scan, noise_scan)) as separate,
    ):
        kspace = Converter(opened, settings, separate)
        scratch.mkdir()
        advice = "free some space or choose another results folder"
        require_room(folder.parent, kspace_bytes(kspace.scan, settings, compact), "the converted k-space", advice)
        kspace = kspace.reviewed(range(len(kspace.scan.acquired.slice_groups)), threads)
        store = Store(scratch, kspace.scan, kspace.coils, kspace.noise_std, kspace.given_maps, kspace.ghost_correction)
        kspace.write(store, threads, compact)
        write_json(scratch / MANIFEST, store.manifest())
    kspace.notes.show()
    return replace(store, folder=folder)
