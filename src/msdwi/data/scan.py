"""What a scan is: what every reader yields, and its `Description`, which adds the gradient table."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from msdwi.data.acquisition import Acquisition
from msdwi.data.notes import Notes
from msdwi.data.shells import is_b0
from msdwi.files import read_json, write_json

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class Scan:
    """What was acquired. Images are (read, phase, slice); one slice in the solver is (y, x) = (phase, read).

    A NIfTI series has no k-space: it has no `acquisition`, and its `coils` is 0.
    """

    format: str  # ismrmrd, twix, array or nifti
    shape: tuple[int, int, int]  # of the output image
    affine: np.ndarray  # output voxel to world RAS, mm; slices are numbered as in the output
    volumes: int
    acquisition: Acquisition | None = None  # with phase oversampling its rows outnumber shape[1]; the centre is kept
    coils: int = 0  # as acquired
    echo_spacing_ms: float | None = None
    echo_time_ms: float | None = None
    repetition_time_ms: float | None = None
    field_strength_t: float | None = None
    phase_encoding_direction: str | None = None  # j or j-; this and the next two are as in BIDS
    total_readout_time_s: float | None = None  # where it is stated; `encoding_facts` works it out otherwise
    slice_timing_s: tuple[float, ...] | None = None
    frequency_sign: int = 1  # −1 for Siemens, whose samples are the conjugates of the textbook's
    assumptions: tuple[str, ...] = ()  # sentences: what the file did not say, and what was taken instead
    warnings: tuple[str, ...] = ()  # sentences: what the user should check

    @property
    def acquired(self) -> Acquisition:
        """The acquisition of a raw scan."""
        if self.acquisition is None:
            raise ValueError("a NIfTI series has no acquisition")
        return self.acquisition

    @property
    def sampling(self) -> np.ndarray:
        """Boolean (shot, ky): the rows that the shots of most images acquired."""
        return self.acquired.sampling

    @property
    def blip_reversed(self) -> bool:
        """Whether it is a raw scan whose shots run both ways along ky."""
        return self.acquisition is not None and self.acquisition.blip_reversed

    @property
    def averages(self) -> int:
        """The most that any volume has."""
        return int(self.acquisition.shots[:, 1].max()) + 1 if self.acquisition else 1

    @property
    def echo_step(self) -> float:
        """The rows of the k-space grid from one echo to the next."""
        longest = max((pattern.ky for pattern in self.acquired.usual), key=len)
        return float(np.median(abs(np.diff(longest)))) if len(longest) > 1 else 1.0

    @property
    def notes(self) -> Notes:
        return Notes(list(self.assumptions), list(self.warnings))

    def encoding_facts(self) -> dict[str, Any]:
        """What a raw scan's input tells of its phase encoding and its slices' times, by BIDS's names and units."""
        lines = self.shape[1]
        readout_s = self.total_readout_time_s
        if readout_s is None and self.echo_spacing_ms:
            lines_per_echo = self.echo_step * lines / self.acquired.rows  # without phase oversampling
            readout_s = self.echo_spacing_ms / 1000 / lines_per_echo * (lines - 1)
        facts = {
            "PhaseEncodingAxis": "j",
            "PhaseEncodingDirection": self.phase_encoding_direction,
            "EffectiveEchoSpacing": readout_s and readout_s / (lines - 1),
            "TotalReadoutTime": readout_s,
            "SliceTiming": self.slice_timing_s and list(self.slice_timing_s),
        }
        return {key: value for key, value in facts.items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"acquisition": self.acquisition and self.acquisition.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        values: dict[str, Any] = stored | {key: tuple(stored[key]) for key in ("shape", "assumptions", "warnings")}
        values["affine"] = np.array(stored["affine"], float)
        if stored.get("slice_timing_s"):
            values["slice_timing_s"] = tuple(stored["slice_timing_s"])
        if "sampling" in values:  # format version 1 had one mask for all images
            sampling = np.array([[mark == "1" for mark in shot] for shot in values.pop("sampling")], bool)
            counts = stored["volumes"], stored["shape"][2], values.pop("averages")
            values["acquisition"] = Acquisition.from_sampling(sampling, *counts) if sampling.size else None
        elif stored["acquisition"]:
            values["acquisition"] = Acquisition.from_dict(stored["acquisition"])
        return cls(**values)


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, str):
        return bool(first == second)
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=0.01, atol=1e-4)


@dataclass(frozen=True, eq=False)
class Description:
    """A scan with its gradient table: the result of inspecting an input."""

    scan: Scan
    bvals: np.ndarray  # (volume,), s/mm², as given: b=0 may be a small number
    gradients: np.ndarray  # (volume, 3), unit vectors in world RAS, or zero
    table: dict[str, Any] = field(default_factory=dict)  # how the table was read, for the gradient check's advice
    left_out: tuple[int, ...] = ()  # volumes of the input that the table above and the output series do not have
    stated: dict[str, Any] = field(default_factory=dict)  # the config's `acquisition` section, by BIDS's names
    encoding: dict[str, Any] = field(default_factory=dict)  # the phase encoding, as the sidecar will give it
    stamps: dict[str, str] = field(default_factory=dict)  # of the input's files as they were read, by path

    @property
    def kept(self) -> np.ndarray:
        """For each row of the table, the number of its volume in the input."""
        return np.delete(np.arange(len(self.bvals) + len(self.left_out)), list(self.left_out))

    @property
    def b0_volumes(self) -> list[int]:
        """The numbers of the input's unweighted volumes."""
        return list(self.kept[is_b0(self.bvals)].tolist())

    @property
    def amplitudes(self) -> np.ndarray:
        """(the input's volume, 3): the gradients that drive eddy currents, over the strongest. Zero for b=0."""
        bvals = self.bvals * ~is_b0(self.bvals)
        amplitudes = np.zeros((max(len(self.kept) + len(self.left_out), self.scan.volumes), 3))
        amplitudes[self.kept] = self.gradients * np.sqrt(bvals / (bvals.max() or 1))[:, None]
        return amplitudes

    def completed(self, sidecar: dict[str, Any], notes: Notes) -> dict[str, Any]:
        """The sidecar that the input gives, with what it lacks, or is overruled in, from the config's `acquisition`."""
        sidecar = dict(sidecar)
        stated = dict(self.stated)
        overrule = stated.pop("overrule", False)
        for key, value in stated.items():
            if key == "PhaseEncodingDirection":
                axis = sidecar.setdefault("PhaseEncodingAxis", value[0])
                if axis != value[0] and not (overrule and self.scan.format == "nifti"):  # raw data leave no doubt
                    notes.warn(
                        f"The phase encoding is along {axis}, so acquisition.phase_encoding_direction was not used."
                    )
                    continue
                sidecar["PhaseEncodingAxis"] = value[0]
            if key not in sidecar:
                sidecar[key] = value
                notes.assume(f"The input gives no {key}, so it was taken from the config.")
            elif not _agree(sidecar[key], value) and overrule:
                sidecar[key] = value
                if key == "TotalReadoutTime":
                    sidecar.pop("EffectiveEchoSpacing", None)
                notes.assume(f"The input's {key} was overruled by the config's.")
            elif not _agree(sidecar[key], value):
                notes.warn(
                    f"The input's {key} differs from the config's, which was not used: see acquisition.overrule."
                )
        return sidecar

    def save(self, path: Path) -> None:
        content = vars(self) | {"scan": self.scan.to_dict()}
        write_json(path, {"FormatVersion": FORMAT_VERSION} | content)

    @classmethod
    def load(cls, path: Path) -> Self:
        stored = read_json(path, FORMAT_VERSION)
        return cls(
            Scan.from_dict(stored["scan"]),
            np.array(stored["bvals"], float),
            np.array(stored["gradients"], float),
            stored.get("table", {}),
            tuple(stored.get("left_out", ())),
            stored.get("stated", {}),
            stored.get("encoding", {}),
            stored.get("stamps", {}),
        )
