"""The YAML or JSON sidecar that says what an array of k-space holds (docs/raw-data.md), and the protocol from it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from msdwi.errors import InputError
from msdwi.io.layout import beside
from msdwi.io.raw.formats import sidecars
from msdwi.io.raw.raw_file import EncodingSpace, Protocol, Ramp, Space
from msdwi.io.text import read_mapping
from msdwi.settings.base import build, setting

FORMAT_VERSION = 1
KSPACE_AXES = ("kx", "ky", "coil", "shot", "volume", "slice", "average")
EXTRA_AXES = {  # the first two are required
    "maps": ("x", "y", "coil", "slice"),
    "calibration": ("kx", "ky", "coil", "slice"),
    "noise": ("sample", "coil"),
}
EXCLUSIVE = {"affine": ("voxel_mm", "orientation"), "rows": ("centre_line", "acceleration")}
_COUNT: dict[str, Any] = {"minimum": 1, "maximum": 32_767}
_INDEX: dict[str, Any] = {"minimum": 0, "maximum": 32_767}
_POSITIVE: dict[str, Any] = {"minimum": 1e-3, "maximum": 1e6}
_TIME: dict[str, Any] = {"minimum": 0, "maximum": 1e6}
_AFFINE_ROW = {
    "type": "array",
    "minItems": 4,
    "maxItems": 4,
    "items": {"type": "number", "minimum": -1e6, "maximum": 1e6},
}
TOWARDS_RAS = {"R": (1, 0, 0), "L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1), "I": (0, 0, -1)}
TIMING = ("echo_spacing_ms", "echo_time_ms", "repetition_time_ms", "field_strength_t", "total_readout_time_s")


@dataclass(frozen=True)
class ArrayKeys:
    axes: tuple[str, ...] = setting((), "The names of the array's axes, in order.")
    variable: str | None = setting(None, "The array's name in a file that holds several.")


@dataclass(frozen=True)
class ExtraKeys(ArrayKeys):
    file: str | None = setting(None, "A file name, relative to the sidecar.", pattern="^[^\0]{1,250}$")


@dataclass(frozen=True)
class SidecarKeys(ArrayKeys):
    format_version: int = setting(1, "1; a later version needs a newer msdwi.", const=FORMAT_VERSION)
    matrix: tuple[int, int] = setting((), "The image's size, [read, phase].", items={"type": "integer", **_COUNT})
    shots: int | None = setting(None, "The number of shots that take turns along ky.", **_COUNT)
    descending_shots: tuple[int, ...] | None = setting(
        None, "The shots that run down ky, from 0.", items={"type": "integer", **_INDEX}
    )
    bands: int | None = setting(None, "The number of slices that each stored one holds.", **_COUNT)
    centre_line: int | None = setting(None, "The stored line at the centre of k-space.", **_INDEX)
    acceleration: int | None = setting(None, "The step in ky between stored lines.", **_COUNT)
    rows: tuple[int, ...] | None = setting(None, "Each line's row.", minItems=1, items={"type": "integer", **_INDEX})
    phase_oversampling: float = setting(0.0, "The share by which ky exceeds the matrix.", minimum=0, maximum=1)
    alternate_lines_negated: bool | None = setting(None, "Whether every second line has its sign reversed.")
    polarity: tuple[int, ...] | None = setting(
        None, "Each line's readout polarity, repeated along ky.", minItems=1, items={"type": "integer", "enum": [1, -1]}
    )
    voxel_mm: tuple[float, float, float] | None = setting(
        None, "[read, phase, slice spacing].", items={"type": "number", **_POSITIVE}
    )
    orientation: str | None = setting(
        None,
        "Three letters such as LPS, one each of R/L, A/P and S/I.",
        pattern="(?i)^(?=.*[RL])(?=.*[AP])(?=.*[SI])...$",
    )
    affine: tuple[tuple[float, ...], ...] | None = setting(
        None, "From indices to RAS mm.", minItems=3, maxItems=4, items=_AFFINE_ROW
    )
    ramp_up_us: float | None = setting(None, "The rise time of a ramp-sampled readout's gradient.", **_TIME)
    flat_top_us: float | None = setting(None, "The length of its flat top.", **_TIME)
    ramp_down_us: float | None = setting(None, "Its fall time; by default its rise time.", **_TIME)
    dwell_us: float | None = setting(None, "The time between two stored samples.", **_POSITIVE)
    adc_delay_us: float | None = setting(None, "From the ramp's start to sampling; by default it is centred.", **_TIME)
    phase_encoding_direction: Literal["j", "j-"] | None = setting(None, "As in BIDS.")
    total_readout_time_s: float | None = setting(None, "As in BIDS.", **_POSITIVE)
    slice_timing_s: tuple[float, ...] | None = setting(None, "As in BIDS.", items={"type": "number", **_TIME})
    echo_spacing_ms: float | None = setting(None, "Between two echoes of a shot.", **_POSITIVE)
    echo_time_ms: float | None = setting(None, "TE.", **_POSITIVE)
    repetition_time_ms: float | None = setting(None, "TR.", **_POSITIVE)
    field_strength_t: float | None = setting(None, "The field strength.", **_POSITIVE)
    maps: ExtraKeys = ExtraKeys()
    calibration: ExtraKeys = ExtraKeys()
    noise: ExtraKeys = ExtraKeys()


@dataclass(frozen=True)
class Stored:
    """Where an array is, and the names of its axes. None names an axis of length one that means nothing."""

    file: Path
    variable: str | None
    axes: tuple[str | None, ...]


@dataclass(frozen=True)
class Sidecar:
    path: Path
    keys: SidecarKeys
    kspace: Stored
    extras: dict[str, Stored]  # by the keys of EXTRA_AXES


def _tidied(given: dict[str, Any]) -> dict[str, Any]:
    """Without empty keys, with names as text, and with `axes` as a list also where it was written as one line."""
    tidy: dict[str, Any] = {key: _tidied(value) if isinstance(value, dict) else value for key, value in given.items()}
    tidy = {key: value for key, value in tidy.items() if value is not None}
    if isinstance(tidy.get("axes"), str):
        tidy["axes"] = tidy["axes"].replace(",", " ").split()
    if isinstance(tidy.get("axes"), list):
        tidy["axes"] = [str(name).strip().lower() for name in tidy["axes"]]
    return tidy | {key: str(tidy[key]).strip() for key in ("file", "variable") if key in tidy}


def _stored(path: Path, file: Path, keys: ArrayKeys, known: tuple[str, ...]) -> Stored:
    if not keys.axes:
        raise InputError(path, f"needs `axes`, the names of the array's axes in order, such as [{', '.join(known)}]")
    names = [name for name in keys.axes if name != "none"]
    if unknown := [name for name in names if name not in known]:
        raise InputError(path, f"has the unknown axis {unknown[0][:40]!r}; the axes are {', '.join(known)} and none")
    if len(set(names)) < len(names) or not set(known[:2]) <= set(names):
        raise InputError(path, f"must name the axes {known[0]} and {known[1]}, and no axis twice")
    return Stored(file, keys.variable, tuple(None if name == "none" else name for name in keys.axes))


def _extra(path: Path, source: Path, kind: str, keys: ExtraKeys) -> Stored:
    if keys.file is None and keys.variable is None:
        raise InputError(path, f"`{kind}` needs a `file` or a `variable`")
    return _stored(path, path.parent / (keys.file or source.name), keys, EXTRA_AXES[kind])


def _check_together(path: Path, keys: SidecarKeys, given: dict[str, Any]) -> None:
    if not keys.matrix:
        raise InputError(path, "needs `matrix`, the image's size as [read, phase]")
    if keys.shots is None and "shot" not in keys.axes:
        raise InputError(path, "needs `shots`, the number of shots that are interleaved along ky")
    if keys.voxel_mm is None and keys.affine is None:
        raise InputError(path, "needs `voxel_mm` or `affine`")
    for key, others in EXCLUSIVE.items():
        if key in given and (both := [other for other in others if other in given]):
            raise InputError(path, f"has both `{key}` and `{both[0]}`; keep one")
    ramp_keys = {"ramp_up_us", "flat_top_us", "dwell_us"}
    if any(key.endswith("_us") for key in given) and not ramp_keys <= given.keys():
        raise InputError(path, "describes ramp sampling, so it needs `ramp_up_us`, `flat_top_us` and `dwell_us`")


def _sidecar_path(source: Path) -> Path:
    found = sidecars(source)
    if not found:
        raise InputError(
            source,
            f"is an array, and needs a sidecar that names its axes: write {beside(source, '.yaml').name} beside it "
            "(see 'Arrays' in docs/raw-data.md)",
        )
    if len(found) > 1:
        raise InputError(source, f"has two sidecars, {found[0].name} and {found[1].name}; remove one")
    return found[0]


def noise_array(source: Path) -> Stored | None:
    """The array in `source`, if its sidecar says that it is noise alone, by an axis `sample`."""
    path = _sidecar_path(source)
    given = _tidied(read_mapping(path))
    if not isinstance(given.get("axes"), list) or "sample" not in given["axes"]:
        return None
    return _stored(path, source, build(ArrayKeys, given, path), EXTRA_AXES["noise"])


def read_sidecar(source: Path) -> Sidecar:
    """The checked sidecar of the array file `source`."""
    path = _sidecar_path(source)
    given = _tidied(read_mapping(path))
    keys: SidecarKeys = build(SidecarKeys, given, path)
    kspace = _stored(path, source, keys, KSPACE_AXES)
    _check_together(path, keys, given)
    extras = {kind: _extra(path, source, kind, getattr(keys, kind)) for kind in EXTRA_AXES if kind in given}
    return Sidecar(path, keys, kspace, extras)


def grid_rows(keys: SidecarKeys) -> int:
    return round(keys.matrix[1] * (1 + keys.phase_oversampling))


def voxel_to_ras(sidecar: Sidecar, slices: int) -> np.ndarray:
    """The affine's first three rows. If the sidecar has none, the middle of the volume is put at the isocentre."""
    keys = sidecar.keys
    if keys.affine is not None:
        affine = np.array(keys.affine[:3])
        if np.linalg.norm(affine[:, :3], axis=0).min() < 1e-3 or keys.affine[3:] not in ((), ((0, 0, 0, 1),)):
            raise InputError(sidecar.path, "`affine` needs three non-zero axes, and [0, 0, 0, 1] as last row")
        return affine
    letters = (keys.orientation or "LPS").strip().upper()
    columns = np.transpose([TOWARDS_RAS[letter] for letter in letters]) * np.array(keys.voxel_mm)
    middle = [keys.matrix[0] // 2, keys.matrix[1] // 2, (slices - 1) / 2]
    return np.c_[columns, -columns @ middle]


def _ramp(keys: SidecarKeys) -> Ramp | None:
    if not (keys.ramp_up_us and keys.dwell_us):
        return None
    down_us = keys.ramp_down_us or keys.ramp_up_us
    return Ramp(keys.ramp_up_us, keys.flat_top_us or 0.0, down_us, keys.adc_delay_us, keys.dwell_us)


def array_protocol(sidecar: Sidecar, affine: np.ndarray, samples: int, slices: int, volumes: int) -> Protocol:
    """For an array of that many `samples` along kx, slices and volumes."""
    keys = sidecar.keys
    nx, ny = keys.matrix
    dx, dy, dz = np.linalg.norm(affine[:, :3], axis=0)
    rows = grid_rows(keys)
    encoded = Space((samples, rows), (samples * dx, rows * dy))
    recon = Space((nx, ny), (nx * dx, ny * dy))
    if keys.slice_timing_s is not None and len(keys.slice_timing_s) != slices:
        raise InputError(sidecar.path, f"`slice_timing_s` has {len(keys.slice_timing_s)} times for {slices} slices")
    protocol = Protocol(
        [EncodingSpace(encoded, recon, dz, _ramp(keys))],
        epi=True,
        counts={"repetition": volumes},
        volume_counter="repetition",
        shots_in_segment=True,
        in_time_order=False,
        timing={name: getattr(keys, name) for name in TIMING},
        phase_encoding_direction=keys.phase_encoding_direction,
        polarity_stated=keys.polarity is not None,
        slice_timing_s=keys.slice_timing_s,
    )
    if samples > nx and not _ramp(keys):
        protocol.notes.assume(
            f"The {samples} samples along kx are taken as an oversampled {nx}, and as evenly spaced. If they were not "
            "regridded, give the ramp times in the sidecar."
        )
    return protocol
