"""The scans of a run, with their files and settings: what the Snakefile builds its jobs from."""

import hashlib
import json
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cached_property, lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np

from msdwi.data.scan import Description
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.files import stamp
from msdwi.io.bids import IMAGE_SUFFIXES, first_beside, header_and_voxels, json_sidecars, tables_beside
from msdwi.io.layout import SINGLE_SHOT, ScanPaths
from msdwi.io.raw.formats import identify
from msdwi.io.raw.readers import companions
from msdwi.models.requirements import Skipped, skipped_fits
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding, opposite_run
from msdwi.preprocess.filters import MIN_COMPONENTS
from msdwi.settings.base import restore
from msdwi.settings.config import AcquisitionSettings, Config, ConvertSettings, GradientSettings
from msdwi.study import resources
from msdwi.study.sheet import ScanRow, listed_rows, read_sheet

SIMULATED = Path("simulated")  # in the results folder, where jobs run
SEPARATE = ("calibration_scan", "noise_scan")
MAX_UNTABLED_VOLUMES = 6  # too few for a tensor; a longer scan with no table has more likely lost it


def image_files(image: Path | None) -> list[Path]:
    """The files of a user's mask or field map, if there is one."""
    if image is None:
        return []
    with suppress(InputError):
        return list(dict.fromkeys([*header_and_voxels(image), *json_sidecars(image)]))
    return [image]


@dataclass(frozen=True)
class ScanInput:
    """One scan's input. A simulated one is made by the workflow, and its path is relative to the results."""

    name: str
    input: Path
    bval: Path | None = None
    bvec: Path | None = None
    simulated: bool = False
    mask: Path | None = None
    fieldmap: Path | None = None
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)  # its row's own, by section
    runs: list[str] = field(default_factory=list)  # if there are several; the input above is then the first's
    part_of: str = ""  # for a run or a reversed scan: the scan that it is corrected with
    works_as: str = ""  # see `ScanPaths`
    separate: dict[str, Path] = field(default_factory=dict)  # its calibration and noise scans, by the sheet's columns

    @property
    def paths(self) -> ScanPaths:
        return ScanPaths(Path(), self.name, self.works_as)

    @property
    def is_reversed(self) -> bool:
        return bool(self.part_of) and self.name == ScanPaths(Path(), self.part_of).reversed.name

    @cached_property
    def is_nifti(self) -> bool:
        if self.simulated:
            return self.input.name.endswith(".nii.gz")
        try:
            return identify(self.input) == "nifti"
        except InputError:
            return False  # the scan's own first job reports it, and the other scans go on

    @cached_property
    def data_files(self) -> dict[Path, str]:
        """Those that its k-space is made from, and the role of each."""
        scans = {"data": self.input} | {column.replace("_", " "): path for column, path in self.separate.items()}
        roles: dict[Path, str] = {}
        for role, scan in scans.items():
            roles |= {path: role for path in (scan, *companions(scan)) if path not in roles}
        return roles

    def sharing(self, separate: dict[str, Path]) -> Self:
        """With the `separate` scans of another run, where it names none and has a use for them."""
        return replace(self, separate=separate | self.separate) if separate and not self.is_nifti else self

    @cached_property
    def table_files(self) -> list[Path]:
        """Every file that could supply the gradient table, or the frame that it is in."""
        tables = [path for path in (self.bval, self.bvec, *tables_beside(self.input)) if path]
        tables += [path for table in tables for path in tables_beside(table) if path]
        images = [first_beside(table, IMAGE_SUFFIXES) for table in tables]
        return [path for path in dict.fromkeys([*tables, *images]) if path and path != self.input]


def _changed(settings: Any) -> dict[str, Any]:
    defaults = asdict(type(settings)())
    return {key: value for key, value in asdict(settings).items() if value != defaults[key]}


def options(**values: Any) -> str:
    """A stage's arguments, quoted for the shell. Settings become JSON, of those that are not the default."""
    words = []
    for name, value in values.items():
        text = json.dumps(_changed(value)) if is_dataclass(value) else value
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, list):
            words += [flag, *map(str, value)]
        elif text not in (None, "{}"):
            words.append(f"{flag}={text}")
    return shlex.join(words)


@lru_cache(maxsize=4096)
def _description(path: Path, modified_ns: int) -> Description:
    return Description.load(path)


@lru_cache(maxsize=4096)
def _skipped_fits(runs: tuple[Description, ...]) -> Skipped:
    bvals = np.concatenate([np.where(is_b0(run.bvals), 0, run.bvals) for run in runs])
    return skipped_fits(bvals, np.concatenate([run.gradients for run in runs]))


@lru_cache(maxsize=4096)
def _gradient_pattern(description: Description) -> bytes:
    amplitudes = description.amplitudes
    products = np.rint(100 * amplitudes @ amplitudes.T + 1e-3)  # off the ties that neat tables have
    return hashlib.sha256(products.astype(np.int8).tobytes()).digest()


@dataclass
class Plan:
    config: Config
    scans: list[str] = field(default_factory=list)  # those that the targets cover
    sources: dict[str, ScanInput] = field(default_factory=dict)  # also runs, companions and the figures' scans
    wait_for: Callable[[str], object] = str  # a scan's inspection: the rules give their checkpoint
    _stamps: dict[Path, str] = field(default_factory=dict)  # a run sees each file as it first was

    def add(self, source: ScanInput, single_shot: ScanInput | None = None, *, target: bool = True) -> None:
        self.sources[source.name] = source
        if single_shot:
            self.sources[source.name + SINGLE_SHOT] = replace(single_shot, name=source.name + SINGLE_SHOT)
        if target:
            self.scans.append(source.name)

    def _add_reversed(self, name: str, path: Path | None) -> None:
        if path:
            scan = self.sources[name]
            backward = scan.paths.reversed.name
            source = ScanInput(backward, path, simulated=scan.simulated, part_of=name)
            self.sources[backward] = source.sharing(scan.separate)

    def add_rows(self, rows: Sequence[ScanRow]) -> None:
        """Add one scan, from a row for each of its runs."""

        def shared(column: str) -> Any:
            return next(filter(None, (getattr(row, column) for row in rows)), None)

        name = rows[0].name
        runs = []
        latest = {column: shared(column) for column in SEPARATE if shared(column)}
        for row in rows:
            own = {column: getattr(row, column) for column in SEPARATE if getattr(row, column)}
            run = ScanInput(f"{name}_run-{row.run}", row.input, row.bval, row.bvec, settings=row.settings, separate=own)
            runs.append(run.sharing(latest))
            latest |= own
        scan = replace(runs[0], name=name, mask=shared("mask"), fieldmap=shared("fieldmap"))
        if len(runs) > 1:
            scan = replace(scan, runs=[run.name for run in runs])
            runs[0] = replace(runs[0], works_as=name)
            self.sources |= {run.name: replace(run, part_of=name) for run in runs}
        twin = None
        if shared("single_shot"):
            twin = ScanInput("", shared("single_shot"), shared("single_shot_bval"), shared("single_shot_bvec"))
            if reference := shared("single_shot_calibration_scan"):
                twin = replace(twin, separate={"calibration_scan": reference})
        self.add(scan, twin)
        self._add_reversed(name, shared("reversed"))
        for run, row in zip(runs, rows, strict=True):
            if row.reversed != shared("reversed"):
                self._add_reversed(run.name, row.reversed)
        self._add_reversed(name + SINGLE_SHOT, shared("single_shot_reversed"))

    @classmethod
    def from_config(cls, config: Config) -> Self:
        plan = cls(replace(config, results=config.results or str(Path("results").absolute())))
        if config.scans is None:
            from msdwi.simulate.protocol import PRESETS

            twin = ScanInput("", SIMULATED / "singleshot.nii.gz", simulated=True)
            plan.add(ScanInput("sub-01", SIMULATED / "scan.h5", simulated=True), twin)
            preset = PRESETS[config.simulate.preset]
            if preset.off_resonance_hz and not preset.blip_reversed:
                plan._add_reversed("sub-01", SIMULATED / "reversed.h5")
            return plan
        rows = read_sheet(Path(config.scans)) if isinstance(config.scans, str) else listed_rows(config.scans)
        for _, runs in groupby(rows, lambda row: row.name):
            plan.add_rows(list(runs))
        return plan

    @property
    def results(self) -> Path:
        return Path(str(self.config.results))

    def paths(self, name: str) -> ScanPaths:
        return replace(self.sources[name].paths, results=self.results)

    def compared(self, name: str) -> bool:
        return name + SINGLE_SHOT in self.sources

    def runs(self, name: str) -> list[str]:
        """The reconstructions that are joined into a scan's corrected series."""
        return self.sources[name].runs or [name]

    def reversed_of(self, name: str) -> str | None:
        backward = self.sources[name].paths.reversed.name
        return backward if backward in self.sources else None

    def parts(self, name: str) -> list[str]:
        """A scan's runs and its reversed scans."""
        return [*self.runs(name), *filter(None, map(self.reversed_of, [name, *self.sources[name].runs]))]

    def all_parts(self, name: str) -> list[str]:
        """And those of its single-shot scan."""
        return self.parts(name) + (self.parts(name + SINGLE_SHOT) if self.compared(name) else [])

    def untabled_limit(self, name: str) -> int:
        """How many volumes a scan may have with no gradient table, to be taken as b=0 images."""
        source = self.sources[name]
        if source.is_reversed:
            return sys.maxsize
        return MAX_UNTABLED_VOLUMES if self.has_companions(source.part_of or name) else 1

    def has_companions(self, name: str) -> bool:
        return len(self.parts(name)) > 1 or self.sources[name].fieldmap is not None

    def _section(self, name: str, section: str) -> Any:
        """A section of the config, with the scan's row laid over it."""
        settings = getattr(self.config, section)
        return restore(type(settings), asdict(settings) | self.sources[name].settings.get(section, {}))

    def reading(self, name: str) -> tuple[ConvertSettings, GradientSettings]:
        """The settings that describe a scan's files.

        A reversed scan is of its scan's sequence, but has its own table. The single-shot scan shares only the scanner.
        """
        source = self.sources[name]
        if source.is_reversed:
            convert, gradients = self.reading(source.part_of)
            return replace(convert, twix_measurement=None), GradientSettings(b0_threshold=gradients.b0_threshold)
        convert = self._section(name.removesuffix(SINGLE_SHOT), "convert")
        general = ConvertSettings(virtual_coils=convert.virtual_coils)
        if source.simulated:
            return replace(general, ghost_correction=convert.ghost_correction), GradientSettings()
        if name.endswith(SINGLE_SHOT):
            return replace(general, flip_read=convert.flip_read, flip_phase=convert.flip_phase), GradientSettings()
        return replace(convert, caipi_shift=None), self._section(name, "gradients")

    def caipi_shift(self, name: str) -> int | None:
        """It is apart from `reading`, since only the calibration depends on it."""
        source = self.sources[name]
        if source.is_reversed:
            return self.caipi_shift(source.part_of)
        return None if name.endswith(SINGLE_SHOT) else self._section(name, "convert").caipi_shift

    def acquisition(self, name: str) -> AcquisitionSettings:
        """What the user states of a scan. Its reversed scan is then stated to run the other way."""
        source = self.sources[name]
        if source.is_reversed:
            stated = self.acquisition(source.part_of)
            direction: Any = stated.phase_encoding_direction
            opposite = direction and (direction[0] if direction.endswith("-") else direction + "-")
            return replace(stated, phase_encoding_direction=opposite, slice_timing_s=None)
        return AcquisitionSettings() if name.endswith(SINGLE_SHOT) else self._section(name, "acquisition")

    def inputs(self, name: str) -> dict[Path, str]:
        """The files that a scan's reconstruction depends on, and the role of each."""
        source = self.sources[name]
        reference = self.reading(name)[1].reference
        roles = source.data_files | dict.fromkeys(source.table_files, "gradient table")
        return roles | ({Path(reference): "gradient reference"} if reference else {})

    def _stamped(self, files: Sequence[Path]) -> list[str]:
        self._stamps |= {path: stamp(path) for path in files if path not in self._stamps}
        return [self._stamps[path] for path in files]

    def stamps(self, name: str, *, data_only: bool = False) -> list[str]:
        """They change with the scan's files."""
        source = self.sources[name]
        return self._stamped([] if source.simulated else list(source.data_files if data_only else self.inputs(name)))

    def image_stamps(self, image: Path | None) -> list[str]:
        """Likewise for a user's mask or field map."""
        return self._stamped(image_files(image))

    def description(self, name: str) -> Description:
        """As it stands: it may be missing, or due to be made again."""
        path = self.paths(name).description
        return _description(path, path.stat().st_mtime_ns)

    def inspected(self, name: str) -> Description:
        self.wait_for(name)
        return self.description(name)

    def volumes(self, name: str, *, b0: bool) -> list[int]:
        """The input's kept volumes that are, or are not, b=0. A dry run may not know them yet."""
        with suppress(FileNotFoundError):
            table = self.description(name)
            return list(table.kept[is_b0(table.bvals) == b0].tolist())
        return []

    def gradient_pattern(self, name: str) -> bytes:
        """All that the reconstruction takes from a scan's table, which no flip or turn of it changes. As `volumes`."""
        with suppress(FileNotFoundError):
            return _gradient_pattern(self.description(name))
        return b""

    def need(self, stage: str, name: str, threads: int = 1) -> resources.Need:
        """From the correction on, a stage has the volumes of all the scan's runs."""
        scan = self.description(name).scan
        if stage in resources.JOINED:
            scan = replace(scan, volumes=sum(self.description(run).scan.volumes for run in self.runs(name)))
        return resources.need(stage, scan, self.config, threads)

    def opposite_scan(self, name: str) -> str | None:
        """The reversed scan, or the run that serves as one, which may be the first. A field map comes before a run."""
        runs = self.runs(name)
        source = self.sources[name]
        if self.reversed_of(name) or source.fieldmap or (len(runs) == 1 and (source.is_nifti or source.simulated)):
            return self.reversed_of(name)
        found = list(map(self.inspected, runs))
        if index := opposite_run([PhaseEncoding.from_sidecar(run.encoding, run.scan.affine) for run in found]):
            return runs[index]
        against = np.isin(np.flatnonzero(is_b0(found[0].bvals)), found[0].encoding.get("ReversedVolumes", []))
        return runs[0] if 0 < against.sum() < len(against) and "PhaseEncodingDirection" in found[0].encoding else None

    def undistorted(self, name: str) -> bool:
        """Whether a scan's shots run both ways, so that the reconstruction undoes its field."""
        return self.inspected(self.runs(name)[0]).scan.blip_reversed

    def calibrating_fieldmap(self, name: str) -> Path | None:
        """The field map that such a scan is reconstructed with. A dry run may not know yet."""
        with suppress(FileNotFoundError):
            if self.description(name).scan.blip_reversed:
                return self.sources[self.sources[name].part_of or name].fieldmap
        return None

    def has_field(self, name: str) -> bool:
        return bool(self.sources[name].fieldmap or self.undistorted(name) or self.opposite_scan(name))

    def denoised_runs(self, name: str) -> list[str]:
        runs = self.runs(name) if self.config.preprocess.denoise else []
        return [run for run in runs if len(self.inspected(run).bvals) >= MIN_COMPONENTS]

    def skipped(self, name: str) -> Skipped:
        """The fits that a scan's runs together have too few directions for. The comparison needs all of both scans'."""
        steps = _skipped_fits(tuple(map(self.inspected, self.runs(name))))
        if self.compared(name) and (steps.sentences or self.skipped(name + SINGLE_SHOT).sentences):
            return replace(steps, comparison="The comparison is skipped: it needs the tensors and ODFs of both scans.")
        return steps
