"""Tissue maps from the MNI ICBM152 2009a template, made asymmetric."""

from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

GREY, WHITE, FLUID, AIR = range(4)
ORIGIN_MM = np.array([-78.0, -115.0, -74.0])  # of the 1 mm RAS grid on which the brain is defined
SHAPE = (157, 197, 163)
CYST_MM = np.array([-27.0, 22.0, 21.0])  # in the left frontal white matter
CYST_RADII_MM = np.array([4.0, 4.0, 7.0])


def torque_mm(x_mm: np.ndarray) -> np.ndarray:
    """How far tissue lies in front of its place in the template: the right hemisphere leads."""
    return 2.5 * np.tanh(x_mm / 25)


def template(name: str) -> np.ndarray:
    """nilearn's `gm`, `wm` or `t1` map on our grid, from 0 to 1. Importing nilearn to ask for it would take seconds."""
    spec = find_spec("nilearn")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The simulator needs nilearn, which ships the MNI tissue maps.")
    path = Path(spec.origin).parent / "datasets" / "data" / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"
    image = nib.Nifti1Image.from_filename(path)
    margin = 4
    start = np.rint(ORIGIN_MM - image.affine[:3, 3]).astype(int) + margin
    box = tuple(slice(first, first + size) for first, size in zip(start, SHAPE, strict=True))
    return np.pad(np.asarray(image.dataobj), margin)[box].astype(np.float32, order="C") / 255


def tissue_maps() -> np.ndarray:
    """float32 (x, y, z, 4): the probabilities of grey matter, white matter, fluid and air."""
    grey, white = template("gm"), template("wm")
    inside = ndimage.gaussian_filter((template("t1") > 0).astype(np.float32), 1.2)
    grey, white = grey * inside, white * inside
    fluid = 1.5 * (inside - grey - white).clip(0)  # averaging over heads has half closed the sulci
    maps = np.stack([grey, white, fluid, 1 - inside], -1)

    for plane, forward in zip(maps, torque_mm(np.arange(SHAPE[0]) + ORIGIN_MM[0]), strict=True):
        whole, part = int(forward // 1), float(forward % 1)
        plane[:] = (1 - part) * np.roll(plane, whole, 0) + part * np.roll(plane, whole + 1, 0)

    reach = 10
    offsets = np.moveaxis(np.mgrid[(slice(-reach, reach + 1),) * 3], 0, -1)
    cyst = (0.5 + 2 * (1 - np.linalg.norm(offsets / CYST_RADII_MM, axis=-1, keepdims=True))).clip(0, 1)
    box = tuple(slice(at - reach, at + reach + 1) for at in (CYST_MM - ORIGIN_MM).astype(int))
    maps[box] += cyst * (np.eye(4)[FLUID] - maps[box])
    return maps
