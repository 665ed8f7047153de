"""The ground truth of a simulated scan, and its files."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np

from msdwi.files import read_json, write_json
from msdwi.io.series import Series, load_image, save_image
from msdwi.simulate.corrupted import CorruptedShot
from msdwi.simulate.protocol import SimulatedProtocol

FORMAT_VERSION = 2  # 1 had no field and no corrupted shots
IMAGES = ("still", "acquired", "shading", "tissue", "fibres", "field_hz")


def truth_file(scan: Path, ending: str = ".json") -> Path:
    """The truth of DIR/scan.h5 is DIR/truth/scan.json and the images beside it."""
    return scan.parent / "truth" / f"{scan.stem}{ending}"


@dataclass(frozen=True, eq=False)
class Truth:
    """Images are float32 on the protocol's grid. All but `acquired` show the head as it lay in the first volume."""

    protocol: SimulatedProtocol
    seed: int
    noise_std: float  # of one complex sample, in the images' units
    still: np.ndarray  # (i, j, k, volume): no noise, motion or distortion; shaded by the coils
    acquired: np.ndarray  # (i, j, k, volume): what a perfect reconstruction gives, with motion and distortion
    shading: np.ndarray  # (i, j, k): the root sum of squares of the whitened coils
    tissue: np.ndarray  # (i, j, k, 3): the fractions of grey matter, white matter and fluid
    fibres: np.ndarray  # (i, j, k, 3, 3): at the voxel's centre, three world directions × shares, largest first
    field_hz: np.ndarray  # (i, j, k): the off-resonance, undistorted; it displaces by `protocol.rows_per_hz`
    rigid: np.ndarray  # (volume, 4, 4), world to world: the head's motion since the first volume
    mappings: np.ndarray  # (volume, 4, 4): a voxel of `still` to that of `acquired`, but for the off-resonance
    spoilt: tuple[CorruptedShot, ...]

    @property
    def series(self) -> Series:
        """The motion-free, noise-free series."""
        return Series(self.still, self.protocol.affine, self.protocol.bvals, self.protocol.gradients)

    @property
    def mask(self) -> np.ndarray:
        return self.tissue.sum(-1) > 0.5

    @property
    def rotations(self) -> np.ndarray:
        """(volume, 3, 3): how the head has turned, in world RAS."""
        return self.rigid[:, :3, :3]

    @property
    def effective_gradients(self) -> np.ndarray:
        """(volume, 3): the gradients as the head saw them, which a motion correction should report."""
        return np.einsum("vji,vj->vi", self.rotations, self.protocol.gradients)

    def save(self, scan: Path) -> None:
        """Write the truth of the file `scan`. There is no .bval or .bvec, which could be taken for the scan's own."""
        for name in IMAGES:
            save_image(truth_file(scan, f"_{name}.nii"), getattr(self, name), self.protocol.affine)
        content = {name: value for name, value in vars(self).items() if name not in IMAGES}
        content |= {"protocol": asdict(self.protocol), "spoilt": [asdict(shot) for shot in self.spoilt]}
        content["protocol"]["b0_volumes"] = content["protocol"].pop("b0_count")  # the file's word for it
        write_json(truth_file(scan), {"FormatVersion": FORMAT_VERSION} | content)

    @classmethod
    def load(cls, scan: Path) -> Self:
        """Read the truth of the file `scan`, which itself need not exist any more."""
        stored = read_json(truth_file(scan), FORMAT_VERSION)
        values: dict = {key: tuple(v) if isinstance(v, list) else v for key, v in stored["protocol"].items()}
        protocol = SimulatedProtocol(b0_count=values.pop("b0_volumes", 1), **values)
        arrays = {name: np.array(stored[name]) for name in ("rigid", "mappings")}
        if stored["FormatVersion"] == 1:
            arrays["field_hz"] = np.zeros(protocol.shape, np.float32)
        arrays |= {name: load_image(truth_file(scan, f"_{name}.nii"))[0] for name in IMAGES if name not in arrays}
        spoilt = tuple(CorruptedShot(**shot) for shot in stored.get("spoilt", []))
        return cls(protocol, stored["seed"], stored["noise_std"], spoilt=spoilt, **arrays)
