"""Multi-shot diffusion EPI reconstruction. The names in `__all__` are the public Python interface.

    scan = msdwi.open_scan("meas.dat", "dwi.bval", "dwi.bvec")
    series = msdwi.reconstruct_scan(scan)
    series.save("dwi.nii.gz")

docs/python.md is a tutorial.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msdwi.errors import InputError

if TYPE_CHECKING:
    from msdwi.data.calibration import Calibration
    from msdwi.pipeline.arrays import Reconstruction, estimate_maps, reconstruct
    from msdwi.pipeline.library import calibrate, forward_model, open_scan, reconstruct_scan

__version__ = "0.3.0"
_PACKAGE = Path(__file__).resolve().parent
_HOME = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent.parent  # a wheel, or a checkout
SNAKEFILE = _HOME / "workflow/Snakefile"  # for Snakemake's `module`
__all__ = [
    "SNAKEFILE",
    "Calibration",
    "InputError",
    "Reconstruction",
    "__version__",
    "calibrate",
    "estimate_maps",
    "forward_model",
    "open_scan",
    "reconstruct",
    "reconstruct_scan",
]

_HOMES = {  # they are imported on first use, since every job imports this package
    "Calibration": "data.calibration",
    **dict.fromkeys(["open_scan", "calibrate", "reconstruct_scan", "forward_model"], "pipeline.library"),
    **dict.fromkeys(["estimate_maps", "reconstruct", "Reconstruction"], "pipeline.arrays"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'msdwi' has no attribute {name!r}")
    return getattr(import_module(f"msdwi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
