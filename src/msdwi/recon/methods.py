"""The table of reconstruction methods. It imports no solver, so that planning a run can read it."""

from dataclasses import dataclass
from pathlib import Path

from msdwi.errors import InputError


@dataclass(frozen=True)
class MethodFacts:
    solver: str  # its key in `dispatch.SOLVERS`
    conjugate_symmetry: bool = False
    relative_time: float = 1  # for an image, over the default method's
    by_image: bool = False  # it works in plain NumPy, and stores AᴴA
    lifted: bool = False  # it forms the lifted matrix, of one slice

    @property
    def takes_filters(self) -> bool:
        return self.solver == "mussels"


METHODS = {
    "irls-cs": MethodFacts("mussels", conjugate_symmetry=True),
    "irls": MethodFacts("mussels"),
    "llr": MethodFacts("llr", relative_time=2),
    "sr": MethodFacts("sr", relative_time=30, by_image=True),
    "svs-cs": MethodFacts("svs", conjugate_symmetry=True, relative_time=1200, by_image=True, lifted=True),
    "svs": MethodFacts("svs", relative_time=1200, by_image=True, lifted=True),
    "muse": MethodFacts("muse", relative_time=10, by_image=True),
    "muse-tv": MethodFacts("muse_tv", relative_time=15, by_image=True),
    "sense": MethodFacts("sense"),
    "lifted-cs": MethodFacts("lifted", conjugate_symmetry=True, relative_time=800, by_image=True, lifted=True),
    "lifted": MethodFacts("lifted", relative_time=800, by_image=True, lifted=True),
}


def require_method(method: str, bands: int, source: str | Path) -> None:
    """Refuse a method that cannot reconstruct that many bands. `source` is named in the error."""
    if bands > 1 and METHODS[method].lifted:
        able = ", ".join(name for name, facts in METHODS.items() if not facts.lifted)
        raise InputError(source, f"{method} cannot reconstruct a multiband scan; use one of {able}")
