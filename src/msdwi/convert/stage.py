"""The convert stage: a raw file to whitened, compressed, ghost-corrected k-space, one file for each slice group.

The readouts' headers are indexed and checked first. Each group's brightest volume then fixes its virtual coils, and
the rest is converted in one pass, in the order of the file, by processes that take stretches of it in turn.
"""

import logging
import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from msdwi.convert.epi.lines import Request
from msdwi.convert.prescan import GroupPrescan, Prescan
from msdwi.convert.sorting.sort import sort_scan
from msdwi.convert.store import MANIFEST, Store, check_disk, kspace_bytes
from msdwi.data.acquisition import Image
from msdwi.data.notes import track
from msdwi.files import atomic, write_json
from msdwi.io.layout import ScanPaths
from msdwi.io.raw.readers import open_raw
from msdwi.numerics.parallel import in_order, in_processes
from msdwi.settings.config import ConvertSettings

STRETCH_BYTES = 150e6  # of samples, which one process converts at a time
log = logging.getLogger(__name__)


def _write_kspace(prescan: Prescan, groups: list[GroupPrescan], store: Store, threads: int) -> None:
    echoes = prescan.sorted.echoes
    reader = prescan.reader
    for group in range(len(groups)):
        with store.path("kspace", group).open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": store.shape})
            header_bytes = file.tell()

    def write(job: tuple[int, Image, Request]) -> None:
        group, image, request = job
        with reader.receive(request) as raw:
            lines = reader.corrected(raw, groups[group])
        with store.path("kspace", group).open("r+b") as file:
            file.seek(header_bytes + image.lines.start * lines[0].nbytes)
            file.write(lines.data)

    places = [(group, image) for group in range(len(groups)) for image in store.scan.acquired.images]
    places.sort(key=lambda place: echoes[place[0], place[1].lines].min())
    image_bytes = 8 * store.scan.coils * reader.readouts["samples"][echoes[0]].sum() / len(store.scan.acquired.images)
    length = math.ceil(STRETCH_BYTES / image_bytes)
    stretches = [places[start : start + length] for start in range(0, len(places), length)]
    shared = store.scan.format == "array"  # its reader holds many images at once, which each process would read again
    processes = 1 if shared else min(threads, len(stretches))

    def write_stretch(number: int) -> None:
        requests = ((group, image, reader.request(echoes[group, image.lines])) for group, image in stretches[number])
        list(in_order(write, requests, threads // processes))

    list(track(in_processes(write_stretch, range(len(stretches)), processes), "Converting", len(stretches)))


def convert(source: Path, folder: Path, settings: ConvertSettings, threads: int = 1) -> Store:
    """Convert the raw file `source` into `folder`, which appears whole or not at all."""
    with closing(open_raw(source, settings)) as opened, atomic(folder) as scratch:
        sorted_scan = sort_scan(opened, opened.index(), settings)
        scratch.mkdir()
        check_disk(scratch, kspace_bytes(sorted_scan.scan, settings))
        prescan = Prescan(opened, sorted_scan, settings)
        store = Store(scratch, prescan.scan, prescan.coils, prescan.noise_std, opened.has_maps)

        count = len(sorted_scan.echoes)
        measured = in_order(lambda group: prescan.measure(group, store), range(count), threads)
        groups = list(track(measured, "Finding virtual coils", count))
        prescan.review(groups)
        _write_kspace(prescan, groups, store, threads)

        notes = store.scan.notes.joined(prescan.notes)
        scan = replace(store.scan, assumptions=tuple(notes.assumptions), warnings=tuple(notes.warnings))
        store = replace(store, folder=folder, scan=scan, ghost_correction=prescan.ghost_record(groups))
        write_json(scratch / MANIFEST, store.manifest())
    prescan.notes.show(log)
    return store


def convert_stage(paths: ScanPaths, source: Path, settings: ConvertSettings, threads: int = 1) -> None:
    """Convert raw data to k-space, one file for each slice group."""
    store = convert(source, paths.kspace, settings, threads)
    write_json(paths.conversion, store.manifest())
    log.info("Converted %d slices of %d volumes to %d coils", store.scan.shape[2], store.scan.volumes, store.coils)
