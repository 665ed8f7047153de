"""The slices and volumes on which the methods are compared."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np

from msdwi.convert.store import Store
from msdwi.data.scan import Description
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.files import read_json, write_json
from msdwi.models.requirements import tensor_shell
from msdwi.paper.contents import SETTINGS, Role
from msdwi.recon.methods import METHODS
from msdwi.settings.config import FitSettings

FORMAT_VERSION = 1
SLICES = {"3t": 3, "7t": 1}
FULL = 0.7  # a slice is worth showing if it has this share of the largest slice's brain
SLOW_VOLUMES_A_JOB = 5
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    slices: list[int]  # the first is the main one
    volumes: list[int]  # b=0 and the tensor's shell

    @staticmethod
    def path(role: Role) -> Path:
        return Path(f"work/figures/selection-{role.field}.json")

    @classmethod
    def load(cls, role: Role, results: Path = Path()) -> Self:
        stored = read_json(results / cls.path(role), FORMAT_VERSION)
        return cls(stored["slices"], stored["volumes"])

    def parts(self, method: str) -> list[list[int]]:
        """The volumes of each job."""
        step = SLOW_VOLUMES_A_JOB if METHODS[SETTINGS[method].method].lifted else len(self.volumes)
        return [self.volumes[start : start + step] for start in range(0, len(self.volumes), step)]

    def files(self, role: Role, method: str, index: int) -> list[Path]:
        """One slice's results, in the order of `volumes`."""
        return [role.paths.work(f"figures/{method}_{index}_{part}.npz") for part in range(len(self.parts(method)))]


def spread_slices(mask: np.ndarray, count: int) -> list[int]:
    """Up to `count` slices, spread evenly over those with much brain; the middle one first."""
    areas = mask.sum((0, 1))
    full = np.flatnonzero(areas >= FULL * areas.max())
    chosen = np.unique(full[((np.arange(count) + 0.5) * len(full) / count).astype(int)]).tolist()
    return [chosen.pop(len(chosen) // 2), *chosen]


def select_stage(role: Role, slices: list[int], fit: FitSettings) -> None:
    """Check the slices that the config names, or choose some."""
    from msdwi.io.series import load_image

    mask, description = load_image(role.paths.mask)[0] > 0, Description.load(role.paths.description)
    name = "figures.slices_3t" if role.field == "3t" else "figures.slice_7t"
    if not mask.any():
        raise InputError(role.source, "has an empty brain mask, so there is nothing to draw")
    for index in slices:
        if index >= mask.shape[2]:
            raise InputError(name, f"has slice {index}, but {role.scan} has slices 0 to {mask.shape[2] - 1}")
        if not mask[:, :, index].any():
            raise InputError(name, f"has slice {index}, where {role.scan} has no brain")
    converted = description.kept < Store.from_manifest(role.paths.conversion).scan.volumes
    bvals = description.bvals[converted]
    gradients = description.gradients[converted]
    volumes = np.union1d(np.flatnonzero(is_b0(bvals)), tensor_shell(bvals, gradients, fit, role.source).volumes)
    selection = Selection(slices or spread_slices(mask, SLICES[role.field]), volumes.tolist())
    log.info("%s plays the %s T scan, with slices %s", role.scan, role.field[0], selection.slices)
    write_json(Selection.path(role), {"FormatVersion": FORMAT_VERSION} | asdict(selection))
