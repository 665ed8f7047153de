"""The fitted maps as files, in MRtrix's or FSL's convention, and back again in world RAS."""

from pathlib import Path
from typing import Any

import numpy as np

from msdwi.data.frames import fsl_axes
from msdwi.files import read_json
from msdwi.io.layout import beside
from msdwi.io.series import FORMAT_VERSION, load_image, save_image

_ELEMENTS = {"mrtrix": ["xx", "yy", "zz", "xy", "xz", "yz"], "fsl": ["xx", "xy", "xz", "yy", "yz", "zz"]}
_FRAMES = {"mrtrix": ("xyz", "world RAS"), "fsl": ("bvec", "FSL: voxel axes, the first negated if right-handed")}
_ENCODINGS = {"v1": "unit3vector", "peaks": "3vector", "diffusivity": "tensor", "colorfa": "dec"}
_ENCODINGS |= {"odf": "sh", "fod": "sh"}
_FOLLOW_CONVENTION = ("unit3vector", "3vector", "tensor")
_MEANINGS = {
    "fa": ("Fractional anisotropy", "1"),
    "md": ("Mean diffusivity", "mm^2/s"),
    "ad": ("Axial diffusivity", "mm^2/s"),
    "rd": ("Radial diffusivity", "mm^2/s"),
    "v1": ("The tensor's principal direction; its sign is arbitrary", "1"),
    "colorfa": ("FA times |V1|: red is left-right, green anterior-posterior, blue inferior-superior", "1"),
    "diffusivity": ("The diffusion tensor", "mm^2/s"),
    "odf": ("Even spherical harmonics of the ODF, which integrates to 1; (l, m) is volume l(l+1)/2 + m", "1/sr"),
    "gfa": ("Generalised fractional anisotropy", "1"),
    "fod": ("Harmonics of the sharpened q-ball ODF, which integrates to 1 in a voxel like FibreResponse", "1/sr"),
    "peaks": ("Three peaks of the map PeaksFrom, strongest first, each as long as it is there, or zero", "1/sr"),
}


def odf_name(peaks_from: str, model: str) -> str:
    """What to call the ODFs that the peaks come from, given the settings `peaks_from` and `odf`."""
    return "Sharpened q-ball ODFs" if peaks_from == "fod" else {"qball": "Q-ball ODFs", "csa": "CSA q-ball ODFs"}[model]


def _to_fsl(encoding: str, affine: np.ndarray) -> np.ndarray:
    """The matrix that takes a voxel's values, as a row, from MRtrix's convention to FSL's."""
    rotation = np.linalg.inv(fsl_axes(affine))
    if encoding != "tensor":
        return np.kron(np.eye(3 if encoding == "3vector" else 1), rotation.T)
    ours, theirs = ([tuple(map("xyz".index, name)) for name in _ELEMENTS[key]] for key in ("mrtrix", "fsl"))
    elements = np.zeros((6, 3, 3))
    for element, (row, column) in zip(elements, ours, strict=True):
        element[row, column] = element[column, row] = 1
    rows, columns = np.transpose(theirs)
    return (rotation @ elements @ rotation.T)[:, rows, columns]


def save_map(
    path: Path,
    param: str,
    data: np.ndarray,
    affine: np.ndarray,
    convention: str,
    sidecar: dict[str, Any],
    threads: int = 1,
) -> None:
    """Write a map that is in world RAS, with a sidecar that says how its values are laid out."""
    described: dict[str, Any] = dict(zip(("Description", "Units"), _MEANINGS[param], strict=True))
    if encoding := _ENCODINGS.get(param):
        convention = convention if encoding in _FOLLOW_CONVENTION else "mrtrix"
        layout: dict[str, Any] = dict(
            zip(("Type", "Reference", "Frame"), (encoding, *_FRAMES[convention]), strict=True)
        )
        if encoding == "tensor":
            layout["TensorElements"] = _ELEMENTS[convention]
        if encoding == "sh":
            layout["SphericalHarmonicBasis"] = "mrtrix3"
        described["OrientationEncoding"] = layout
        if convention == "fsl":
            data = np.tensordot(_to_fsl(encoding, affine).T.astype(np.float32), data.T, 1).T  # in the order of the file
    save_image(path, data, affine, described | sidecar, threads)


def load_map(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Any fitted map and its affine, in world RAS and MRtrix's layout whichever convention it was written in."""
    data, affine = load_image(path)
    layout = read_json(beside(path, ".json"), FORMAT_VERSION).get("OrientationEncoding", {})
    if layout.get("Reference") == "bvec":
        data = data @ np.linalg.inv(_to_fsl(layout["Type"], affine)).astype(np.float32)
    return data, affine
