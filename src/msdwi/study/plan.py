"""The scans of a run, with their files and settings: what the Snakefile builds its jobs from."""

import json
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from msdwi import __version__
from msdwi.errors import InputError
from msdwi.files import read_json, stamp, write_json
from msdwi.io.bids import IMAGE_SUFFIXES, first_beside, header_and_voxels, json_sidecars, tables_beside
from msdwi.io.layout import SINGLE_SHOT, ScanPaths
from msdwi.io.raw.formats import identify
from msdwi.io.raw.readers import companions
from msdwi.settings.base import restore
from msdwi.settings.config import AcquisitionSettings, Config, ConvertSettings, GradientSettings

if TYPE_CHECKING:
    from msdwi.study.sheet import ScanRow

SIMULATED = Path("simulated")  # in the results folder, where jobs run
PLAN_FILE = Path("work/plan.json")
MAX_UNTABLED_VOLUMES = 6  # too few for a tensor; a longer scan with no table has more likely lost it
STAGE = f"{shlex.quote(sys.executable)} -P -m msdwi stage"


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
    def data_files(self) -> list[Path]:
        return [self.input, *companions(self.input)]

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


@dataclass
class Plan:
    config: Config
    scans: list[str] = field(default_factory=list)  # those that the targets cover
    sources: dict[str, ScanInput] = field(default_factory=dict)  # also runs, companions and the figures' scans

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
            self.sources[backward] = ScanInput(backward, path, simulated=scan.simulated, part_of=name)

    def add_rows(self, rows: Sequence["ScanRow"]) -> None:
        """Add one scan, from a row for each of its runs."""

        def shared(column: str) -> Any:
            return next(filter(None, (getattr(row, column) for row in rows)), None)

        name = rows[0].name
        runs = [
            ScanInput(f"{name}_run-{row.run}", row.input, row.bval, row.bvec, settings=row.settings) for row in rows
        ]
        scan = replace(runs[0], name=name, mask=shared("mask"), fieldmap=shared("fieldmap"))
        if len(runs) > 1:
            scan = replace(scan, runs=[run.name for run in runs])
            runs[0] = replace(runs[0], works_as=name)
            self.sources |= {run.name: replace(run, part_of=name) for run in runs}
        single_shot = shared("single_shot")
        self.add(
            scan, single_shot and ScanInput("", single_shot, shared("single_shot_bval"), shared("single_shot_bvec"))
        )
        self._add_reversed(name, shared("reversed"))
        self._add_reversed(name + SINGLE_SHOT, shared("single_shot_reversed"))

    @classmethod
    def from_config(cls, config: Config) -> Self:
        plan = cls(replace(config, results=config.results or str(Path("results").absolute())))
        if config.scans is None:
            from msdwi.simulate.protocol import PRESETS

            twin = ScanInput("", SIMULATED / "singleshot.nii.gz", simulated=True)
            plan.add(ScanInput("sub-01", SIMULATED / "scan.h5", simulated=True), twin)
            if PRESETS[config.simulate.preset].off_resonance_hz:
                plan._add_reversed("sub-01", SIMULATED / "reversed.h5")
            return plan
        from msdwi.study.sheet import read_sheet

        for _, rows in groupby(read_sheet(Path(config.scans)), lambda row: row.name):
            plan.add_rows(list(rows))
        return plan

    @property
    def results(self) -> Path:
        return Path(str(self.config.results))

    def save(self, path: Path) -> None:
        sources = [
            {key: str(value) if isinstance(value, Path) else value for key, value in asdict(source).items()}
            for source in self.sources.values()
        ]
        write_json(path, {"config": asdict(self.config), "scans": self.scans, "sources": sources})

    @classmethod
    def load(cls, path: Path) -> Self:
        stored = read_json(path)
        for source in stored["sources"]:
            source |= {
                key: Path(source[key]) for key in ("input", "bval", "bvec", "mask", "fieldmap") if source.get(key)
            }
        sources = {source["name"]: ScanInput(**source) for source in stored["sources"]}
        return cls(restore(Config, stored["config"]), stored["scans"], sources)

    def compared(self, name: str) -> bool:
        return name + SINGLE_SHOT in self.sources

    def runs(self, name: str) -> list[str]:
        """The reconstructions that are joined into a scan's corrected series."""
        return self.sources[name].runs or [name]

    def reversed_of(self, name: str) -> str | None:
        backward = self.sources[name].paths.reversed.name
        return backward if backward in self.sources else None

    def parts(self, name: str) -> list[str]:
        """A scan's runs and its reversed scan."""
        return [*self.runs(name), *filter(None, [self.reversed_of(name)])]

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
        roles = dict.fromkeys(source.data_files, "data")
        roles |= dict.fromkeys(source.table_files, "gradient table")
        return roles | ({Path(reference): "gradient reference"} if reference else {})

    def stamp(self, name: str, *, data_only: bool = False) -> str:
        """Changes with the package's version and with the scan's files, so that their jobs run again."""
        source = self.sources[name]
        files = [] if source.simulated else source.data_files if data_only else self.inputs(name)
        return " ".join([__version__, *map(stamp, files)])

    @staticmethod
    def stamp_of(image: Path | None) -> str:
        """Likewise for a user's mask or field map, on which only the correction and what follows depend."""
        return " ".join([__version__, *map(stamp, image_files(image))])
