"""The file of a scan's calibration: a NumPy archive that is written slice by slice, and read likewise.

maps-K, polarity-K      slice K's `Sensitivities`; the second only if there is such a phase
summary                 a `SUMMARY` record for each slice
caipi                   JSON: the `CaipiSearch` of a multiband scan, and what it started from
"""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msdwi.data.calibration import Sensitivities
from msdwi.errors import InputError
from msdwi.files import atomic

if TYPE_CHECKING:
    from msdwi.calibration.sources import Calibration

FORMAT_VERSION = 1
SUMMARY = np.dtype(
    [
        ("source", "U40"),
        *[(name, "f8") for name in ("ghost_level", "shot_rad", "polarity_rad")],
        ("ambiguous", "?"),
        ("field_rows", "i4"),  # the height of the maps
    ]
)


def write_calibration(
    path: Path, count: int, slices: Iterable[tuple[int, "Calibration"]], caipi: dict[str, Any]
) -> None:
    summary = np.zeros(count, SUMMARY)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:

        def add(name: str, array: np.ndarray) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)

        for index, one in slices:
            add(f"maps-{index}", one.sensitivities.maps)
            if one.sensitivities.polarity_rad is not None:
                add(f"polarity-{index}", one.sensitivities.polarity_rad)
            height = one.sensitivities.maps.shape[1]
            summary[index] = one.source, one.ghost_level, one.shot_rad, one.polarity_rad, one.ambiguous, height
        add("summary", summary)
        add("caipi", np.array(json.dumps(caipi)))
        add("format_version", np.array(FORMAT_VERSION))


def _open(path: Path) -> np.lib.npyio.NpzFile:
    archive: np.lib.npyio.NpzFile = np.load(path)
    if archive["format_version"] > FORMAT_VERSION:
        archive.close()
        raise InputError(path, "was written by a newer msdwi; upgrade to read it")
    return archive


def read_sensitivities(path: Path, slices: Iterable[int]) -> list[Sensitivities]:
    with _open(path) as archive:
        return [Sensitivities(archive[f"maps-{index}"], archive.get(f"polarity-{index}")) for index in slices]


def read_summary(path: Path) -> np.ndarray:
    with _open(path) as archive:
        return archive["summary"]


def read_caipi(path: Path) -> dict[str, Any]:
    with _open(path) as archive:
        return dict(json.loads(archive["caipi"].item()))
