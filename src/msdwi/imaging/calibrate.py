"""Coil maps for every slice of a converted scan."""

from dataclasses import asdict, replace

import numpy as np

from msdwi.calibration.caipi import CaipiSearch, find_caipi, reference_shifts, unshifted
from msdwi.calibration.sources import Calibration, Unweighted, calibrate, from_reference, with_image_phases
from msdwi.convert.store import Store
from msdwi.data.acquisition import Caipi, Image
from msdwi.data.calibration import Sensitivities, normalised
from msdwi.data.notes import track
from msdwi.imaging.maps_file import write_calibration
from msdwi.io.layout import ScanPaths
from msdwi.numerics.parallel import in_processes


def _name(image: Image) -> str:
    return f"volume {image.volume}" + f", average {image.average}" * (image.average > 0)


def _unweighted(store: Store, group: int, b0_volumes: list[int]) -> list[Unweighted]:
    images = store.scan.acquired.images
    echoes = store.echoes(group)
    chosen = [image for image in images if image.volume in b0_volumes] or images[:1]
    return [Unweighted(_name(image), echoes[image.lines], image.patterns) for image in chosen]


def _from_elsewhere(store: Store, group: int, shifts: np.ndarray) -> list[Calibration]:
    """From the maps that came with the data, or from a reference scan whose bands have those `shifts`."""
    slices = store.scan.acquired.slice_groups[group]
    if store.given_maps:
        return [Calibration(Sensitivities(normalised(np.load(store.path("maps", k)))), "given") for k in slices]
    references = (np.load(store.path("calibration", index)) for index in slices)
    return [from_reference(unshifted(kspace, shift)) for kspace, shift in zip(references, shifts, strict=True)]


def _search_caipi(store: Store, b0_volumes: list[int], stated: int | None) -> tuple[CaipiSearch, np.ndarray]:
    """From the group whose weakest band has the most signal. Also returns the shifts of the reference's bands."""
    acquisition = store.scan.acquired
    kind = "maps" if store.given_maps else "calibration"
    signal = [min(np.linalg.norm(np.load(store.path(kind, k))) for k in group) for group in acquisition.slice_groups]
    group = int(np.argmax(signal))
    shifts = np.zeros(acquisition.bands)
    if not store.given_maps:
        shifts = reference_shifts([np.load(store.path(kind, index)) for index in acquisition.slice_groups[group]])
    slices = [one.sensitivities for one in _from_elsewhere(store, group, shifts)]
    image = _unweighted(store, group, b0_volumes)[0]
    half_turn = store.ghost_correction.get("Method") == "data"
    return find_caipi(slices, image.lines, image.patterns, acquisition.rows, stated, half_turn), shifts


def calibrate_stage(paths: ScanPaths, b0_volumes: list[int], caipi_shift: int | None = None, threads: int = 1) -> None:
    """Estimate the coil maps, and a multiband scan's CAIPI shift."""
    store = Store.open(paths.kspace)
    acquisition = store.scan.acquired
    search = CaipiSearch(Caipi(), 0.0, clear=True)
    shifts = np.zeros(1)
    if acquisition.bands > 1:
        search, shifts = _search_caipi(store, b0_volumes, caipi_shift)

    def calibrate_group(group: int) -> list[Calibration]:
        images = _unweighted(store, group, b0_volumes)
        if acquisition.bands == 1 and not store.given_maps:
            return [calibrate(images, acquisition.rows, store.optional("calibration", group))]
        blipped = replace(images[0], patterns=search.caipi.applied(images[0].patterns, acquisition.bands))
        return with_image_phases(_from_elsewhere(store, group, shifts), blipped, acquisition.rows)

    groups = acquisition.slice_groups
    found = track(in_processes(calibrate_group, range(len(groups)), threads), "coil maps", len(groups))
    by_slice = (pair for slices, group in zip(groups, found, strict=True) for pair in zip(slices, group, strict=True))
    facts = asdict(search) | {"stated": caipi_shift is not None, "reference_shifts": shifts.tolist()}
    write_calibration(paths.calibration, groups.size, by_slice, facts)
