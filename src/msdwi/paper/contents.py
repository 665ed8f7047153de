"""Which scan and which methods each figure shows. The workflow plans its jobs from this."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.settings.base import setting
from msdwi.settings.config import ReconstructSettings, Zooms
from msdwi.study.plan import SIMULATED, Plan, ScanInput

_PLAIN_CS = ReconstructSettings(weight_mirrored_rows=False)  # as in the paper
VARIANTS = {  # what the figures call a method: its label and settings
    "muse-tv": ("MUSE, 2013", ReconstructSettings("muse-tv")),
    "muse": ("MUSE, ours", ReconstructSettings("muse")),
    "svs": ("SVS", ReconstructSettings("svs")),
    "svs-cs": ("SVS + CS", replace(_PLAIN_CS, method="svs-cs")),
    "lifted-p1": ("IRLS, p = 1", ReconstructSettings("lifted", p=1, iterations=10)),  # SVS's cost, as far converged
    "irls": ("IRLS", ReconstructSettings("irls")),
    "irls-cs": ("IRLS + CS", replace(_PLAIN_CS, method="irls-cs")),
    "irls-cs-weighted": ("Weighted CS", ReconstructSettings("irls-cs")),
}
LABELS = {name: label for name, (label, _) in VARIANTS.items()}
SETTINGS = {name: settings for name, (_, settings) in VARIANTS.items()}
MUSES = ("muse-tv", "muse")
FIGURES = {  # the role of its scan, and the methods that it needs
    "fig1": ("3t", ("irls",)),
    "fig2": ("3t", ("irls",)),
    "fig3": ("3t", ("svs", "lifted-p1", "irls")),
    "fig4": ("3t", (*MUSES, "svs", "svs-cs")),
    "fig5": ("3t", (*MUSES, "svs", "svs-cs")),
    "fig6": ("3t", (*MUSES, "irls", "irls-cs", "irls-cs-weighted")),
    "fig7": ("7t", ("irls", "irls-cs", "irls-cs-weighted")),
    "fig8": ("7t", ()),
    "fig9": ("7t", ()),
    "figS1": ("3t", (*MUSES, "svs", "svs-cs", "irls", "irls-cs")),
}
TIMED_IMAGES = 16  # one batch of the fast solver


@dataclass(frozen=True)
class StandIn:
    """A scan to simulate: one of the paper's protocols, resized."""

    preset: Literal["3t", "7t"] = setting("3t", "The protocol.")
    shape: tuple[int, int, int] = setting((256, 256, 1), "Read, phase and slice counts.")
    directions: int = setting(TIMED_IMAGES, "Weighted volumes.")
    averages: int = setting(1, "They share the protocol's total SNR.")
    seed: int = setting(0, "Seeds the motion, the shot phases and the noise.")


@dataclass(frozen=True)
class Role:
    """What a stage needs to know of the scan that plays the paper's 3 T or 7 T scan."""

    field: Literal["3t", "7t"] = setting("3t", "Which of the two it plays.")
    scan: str = setting("", "Its name.")
    source: str = setting("", "Its raw file, beside which a simulated scan has its truth.")
    compared: bool = setting(False, "Whether it has a single-shot scan.")
    zooms: Zooms | None = setting(None, "As in the `figures` section.")

    @property
    def paths(self) -> ScanPaths:
        return ScanPaths(Path(), self.scan)


class Contents:
    """Adds the simulated scans to a plan: those that Table 1 times and, if the user gave no scan, the figures' two."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.settings = plan, plan.config.figures
        self.stand_ins: dict[str, StandIn] = {}
        self._simulated: dict[str, str] = {}
        settings, seed = self.settings, plan.config.simulate.seed
        self.timed = {
            size: self._add(f"timed{size}", StandIn("3t" if size > 192 else "7t", (size, size, 1), seed=seed))
            for size in settings.timed_matrices
        }
        if all(plan.sources[name].simulated for name in plan.scans):
            low = StandIn("3t", settings.shape_3t, settings.directions_3t, settings.averages_3t, seed)
            high = StandIn("7t", settings.shape_7t, settings.directions_7t, seed=seed)
            self._simulated = {"3t": self._add("fig3t", low), "7t": self._add("fig7t", high, twin=True)}

    def _add(self, label: str, stand_in: StandIn, twin: bool = False) -> str:
        name = f"sub-{label}"
        while name in self.plan.sources:  # the user has a subject of that name
            name += "x"
        single_shot = ScanInput("", SIMULATED / name / "singleshot.nii.gz", simulated=True) if twin else None
        self.plan.add(ScanInput(name, SIMULATED / name / "scan.h5", simulated=True), single_shot, target=False)
        self.stand_ins[name] = stand_in
        return name

    def _scan(self, field: str) -> str:
        plan, named = self.plan, getattr(self.settings, f"scan_{field}")
        if self._simulated:
            if named:
                raise InputError(f"figures.scan_{field}", f"names {named}, but there is no scan sheet; set `scans`")
            return self._simulated[field]
        raw = [name for name in plan.scans if not plan.sources[name].is_nifti]
        if not raw:
            raise InputError(plan.sources[plan.scans[0]].input, "holds images, but the figures need a raw scan")
        if named and named not in raw:
            raise InputError(f"figures.scan_{field}", f"is {named}, but the raw scans are {', '.join(raw[:20])}")
        if named or field == "3t":
            return named or raw[0]
        return next(filter(plan.compared, raw), None) or self._scan("3t")

    def role(self, field: Literal["3t", "7t"]) -> Role:
        name = self._scan(field)
        source, zooms = str(self.plan.sources[name].input), getattr(self.settings, f"zooms_{field}")
        return Role(field, name, source, self.plan.compared(name), zooms)

    def slices(self, field: str) -> tuple[int, ...]:
        """Those that the config asks for."""
        if field == "3t":
            return self.settings.slices_3t or ()
        return () if self.settings.slice_7t is None else (self.settings.slice_7t,)


def methods_of(field: str) -> list[str]:
    """All that the figures of one role need."""
    return [method for method in LABELS if any(role == field and method in used for role, used in FIGURES.values())]
