"""The calibration of a whole scan: its CAIPI shift if it has several bands, then every slice group's coil maps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from msdwi.calibration.caipi import find_caipi, reference_shifts, unshifted
from msdwi.calibration.sources import SliceCalibration, Unweighted, calibrate_slice, from_reference, with_image_phases
from msdwi.data.acquisition import Image
from msdwi.data.calibration import (
    GHOST_LIMIT,
    SUMMARY,
    CaipiSearch,
    Calibration,
    Sensitivities,
    fingerprint,
    normalised,
)
from msdwi.data.directions import calibrating_volumes, runs_both_ways
from msdwi.data.kspace import KSpace
from msdwi.data.notes import Notes, track
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.numerics.parallel import in_processes


def _name(image: Image) -> str:
    return f"volume {image.volume}" + f", average {image.average}" * (image.average > 0)


def _unweighted(kspace: KSpace, group: int, b0_volumes: Sequence[int]) -> list[Unweighted]:
    images = kspace.scan.acquired.images
    chosen = [image for image in images if image.volume in b0_volumes] or images[:1]
    return [Unweighted(_name(image), kspace.lines(group, [image]).image(0), image.patterns) for image in chosen]


def _maps_or_references(kspace: KSpace, group: int) -> list[np.ndarray]:
    """For each band: the maps that came with the data, or else its reference scan."""
    slices = kspace.scan.acquired.slice_groups[group].tolist()
    found = [kspace.optional("maps" if kspace.given_maps else "calibration", index) for index in slices]
    return [one for one in found if one is not None]


def _from_elsewhere(kspace: KSpace, group: int, shifts: Sequence[float]) -> list[SliceCalibration]:
    """From the maps that came with the data, or from a reference scan whose bands have those `shifts`."""
    bands = _maps_or_references(kspace, group)
    if kspace.given_maps:
        return [SliceCalibration(Sensitivities(normalised(maps)), "given") for maps in bands]
    return [from_reference(unshifted(reference, shift)) for reference, shift in zip(bands, shifts, strict=True)]


def _search_caipi(kspace: KSpace, b0_volumes: Sequence[int], stated: int | None) -> CaipiSearch:
    """From the group whose weakest band has the most signal."""
    acquisition = kspace.scan.acquired
    groups = range(len(acquisition.slice_groups))
    group = max(groups, key=lambda group: min(np.linalg.norm(band) for band in _maps_or_references(kspace, group)))
    shifts = () if kspace.given_maps else tuple(reference_shifts(_maps_or_references(kspace, group)).tolist())
    slices = [one.sensitivities for one in _from_elsewhere(kspace, group, shifts)]
    image = _unweighted(kspace, group, b0_volumes)[0]
    half_turn = kspace.ghost_correction.get("Method") == "data"
    search = find_caipi(slices, image.lines, image.patterns, acquisition.rows, stated, half_turn)
    return replace(search, stated=stated is not None, reference_shifts=shifts or (0.0,) * acquisition.bands)


def given_field(scan: Scan, path: Path, units: str | None = None) -> np.ndarray:
    """A user's field map on the grid of a scan whose shots run both ways, in Hz."""
    from msdwi.preprocess.supplied import read_fieldmap

    if not scan.blip_reversed:
        raise InputError(path, "is not used here, since the shots run one way along ky; `msdwi run` corrects with it")
    if not scan.echo_spacing_ms:
        raise InputError(
            path, "needs the scan's echo spacing, which is not known; without the map, the shots give the field"
        )
    notes = Notes()
    field_hz = read_fieldmap(path, scan.shape, scan.affine, notes, units)[0]
    notes.show()
    return field_hz


def calibrate_kspace(
    kspace: KSpace,
    b0_volumes: Sequence[int],
    caipi_shift: int | None = None,
    groups: Sequence[int] | None = None,
    threads: int = 1,
    field_hz: np.ndarray | None = None,
) -> Calibration:
    """Calibrate some slice `groups` of a scan, or all.

    kspace          the converted scan
    b0_volumes      which of the input's volumes are unweighted; with none, the first serves
    caipi_shift     of a multiband scan, if the user states it
    field_hz        a measured field (i, j, k), for a scan whose shots run both ways. All of such a scan is calibrated

    The maps are ESPIRiT's (Uecker et al., Magn Reson Med 2014;71:990), from the best unweighted image once the phases
    between its shots and polarities are removed, or from a reference scan. docs/real-heads.md has the method.
    """
    acquisition = kspace.scan.acquired
    groups = range(len(acquisition.slice_groups)) if groups is None or acquisition.blip_reversed else groups
    usual = calibrating_volumes(acquisition, b0_volumes)
    opposite = sorted(set(b0_volumes) - set(usual))
    search = _search_caipi(kspace, usual, caipi_shift) if acquisition.bands > 1 else CaipiSearch()

    calibration = Calibration({}, np.zeros(acquisition.slice_groups.size, SUMMARY), search)

    def first_unweighted(group: int, volumes: list[int] = usual) -> Unweighted:
        """As it was played; of a scan whose shots run both ways, the first that has both."""
        image = max(_unweighted(kspace, group, volumes), key=lambda image: runs_both_ways(image.patterns))
        return replace(image, patterns=calibration.as_played(image.patterns, acquisition))

    def bands_of(group: int, volumes: list[int]) -> list[SliceCalibration]:
        reference = kspace.optional("calibration", group) if acquisition.bands == 1 else None
        if acquisition.bands == 1 and not (kspace.given_maps or (acquisition.blip_reversed and reference is not None)):
            return [calibrate_slice(_unweighted(kspace, group, volumes), acquisition.rows, reference)]
        bands = _from_elsewhere(kspace, group, search.reference_shifts or (0.0,))
        if acquisition.blip_reversed:
            return bands
        return with_image_phases(bands, first_unweighted(group, volumes), acquisition.rows)

    def calibrate_group(group: int) -> tuple[list[SliceCalibration], list[SliceCalibration], np.ndarray]:
        return bands_of(group, usual), bands_of(group, opposite) if opposite else [], fingerprint(kspace, group)

    calibrated = track(in_processes(calibrate_group, groups, threads), "Coil maps", len(groups))
    found, opposites, fingerprints = zip(*calibrated, strict=True)
    for group, bands in zip(groups, opposites, strict=True):
        for index, one in zip(acquisition.slice_groups[group].tolist(), bands, strict=False):
            if one.sensitivities.maps.any() and one.ghost_level < GHOST_LIMIT and not one.ambiguous:
                calibration.opposite[index] = one.sensitivities
    if acquisition.blip_reversed:
        from msdwi.calibration.off_resonance import with_off_resonance

        with_field, fit = with_off_resonance(kspace.scan, found, first_unweighted, field_hz, threads)
        found, calibration = tuple(with_field), replace(calibration, field_fit=fit)
    for group, bands, samples in zip(groups, found, fingerprints, strict=True):
        calibration.fingerprints[group] = samples
        for index, one in zip(acquisition.slice_groups[group].tolist(), bands, strict=True):
            height = one.sensitivities.maps.shape[1]
            calibration.sensitivities[index] = one.sensitivities
            calibration.summary[index] = (
                one.source,
                one.ghost_level,
                one.shot_rad,
                one.polarity_rad,
                one.ambiguous,
                height,
            )
    return calibration
