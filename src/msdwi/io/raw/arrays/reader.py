"""k-space as an array with a sidecar. Each acquired line is presented as a readout."""

import math
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from msdwi.data.frames import LPS_AXES
from msdwi.errors import InputError
from msdwi.io.raw.arrays.axes import NamedArray
from msdwi.io.raw.arrays.rows import locate_rows
from msdwi.io.raw.arrays.sidecar import array_protocol, grid_rows, read_sidecar, voxel_to_ras
from msdwi.io.raw.raw_file import READOUT, Kind, Noise, RawFile, check_limit
from msdwi.numerics.fourier import centre

LINE_AXES = ("shot", "ky", "coil", "kx")
PROBED_BYTES = 256 << 20  # of one slice's first volumes
LIMITED_AXES = {"kx": "samples in a readout", "coil": "coils", "shot": "shots"} | {
    name: f"{name}s" for name in ("slice", "volume", "average")
}


class ArrayRawFile(RawFile):
    format = "array"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sidecar = read_sidecar(path)
        self.keys = self.sidecar.keys
        self.nx, self.ny = self.keys.matrix
        self.grid_rows = grid_rows(self.keys)
        self.last = threading.local()  # the image that each thread read last
        with ExitStack() as stack:
            self.kspace = NamedArray(self.sidecar.kspace, stack)
            self.extras = {
                kind: NamedArray(stored, stack, complex_only=kind != "maps")
                for kind, stored in self.sidecar.extras.items()
            }
            self.has_maps = "maps" in self.extras
            self.slices = self._count_slices()
            self._check_sizes()
            size = self.kspace.size
            self.affine = voxel_to_ras(self.sidecar, self.slices)
            self.protocol = array_protocol(self.sidecar, self.affine, size("kx"), self.slices, size("volume"))
            self._set_bands()
            self.filled, probed_slice, brightest = self._probe()
            self.rows = locate_rows(self.sidecar, self.filled, self.grid_rows)
            self._check_shots()
            self._check_signs(brightest, probed_slice)
            self.stack = stack.pop_all()

    def _count_slices(self) -> int:
        """Of the output. In a multiband scan the calibration or the maps have a multiple of the stored ones."""
        stored = self.kspace.size("slice")
        covered = max((extra.size("slice") for extra in self.extras.values()), default=stored)
        bands = self.keys.bands or (1 if covered % stored else covered // stored)
        check_limit(self.path, "bands", bands)
        return stored * bands

    def _set_bands(self) -> None:
        """Without `bands`, a calibration scan is compared with the data later. Maps cannot be."""
        self.protocol.bands = self.keys.bands
        bands = self.slices // self.kspace.size("slice")
        self.protocol.band_step_mm = self.kspace.size("slice") * LPS_AXES @ self.affine[:, 2]
        if self.keys.bands is None and self.has_maps and bands > 1:
            self.protocol.bands = bands
            self.protocol.notes.assume(f"The maps have {bands} slices for each stored one, so it is a multiband scan.")
        if self.keys.slice_timing_s and np.ptp(np.reshape(self.keys.slice_timing_s, (bands, -1)), axis=0).any():
            raise InputError(self.sidecar.path, "`slice_timing_s` differs between slices that are excited together")

    def _positions(self) -> np.ndarray:
        """The slices' centres (slice, 3), LPS mm."""
        centres = [[self.nx // 2, self.ny // 2, index, 1] for index in range(self.slices)]
        return np.asarray(centres @ (LPS_AXES @ self.affine).T)

    def _check_sizes(self) -> None:
        size = self.kspace.size
        for name, what in LIMITED_AXES.items():
            check_limit(self.path, what, size(name))
        check_limit(self.path, "voxels along an in-plane axis", max(size("ky"), self.grid_rows, self.nx))
        if size("kx") < self.nx:
            raise InputError(self.path, f"has {size('kx')} samples along kx, fewer than `matrix`; check it and `axes`")
        for kind, extra in self.extras.items():
            wanted = {"coil": size("coil")} | ({} if kind == "noise" else {"slice": self.slices})
            if kind == "maps":
                wanted |= {"x": size("kx") if extra.size("x") == size("kx") else self.nx, "y": self.grid_rows}
            if kind == "calibration":
                wanted |= {"kx": min(extra.size("kx"), size("kx")), "ky": min(extra.size("ky"), self.grid_rows)}
            for name, length in wanted.items():
                if extra.size(name) != length:
                    raise InputError(extra.path, f"has {kind} of length {extra.size(name)} along {name}, not {length}")

    def _stored_lines(self, volume: int, slice_: int, average: int) -> np.ndarray:
        """(stored line, coil, kx)."""
        image = self.kspace.image(LINE_AXES, volume=volume, slice=slice_, average=average)
        return image.reshape(-1, *image.shape[2:])

    def _probe(self) -> tuple[np.ndarray, int, int]:
        """Which lines hold data, bool (volume, shot, ky), in one slice; that slice; and its brightest volume.

        A few volumes are enough if they have the same lines and the first is plainly b=0: reading checks the rest.
        """
        size = self.kspace.size
        slices = sorted(range(size("slice")), key=lambda index: abs(index - size("slice") // 2))
        index = next((index for index in slices if self._stored_lines(0, index, 0).any()), None)
        if index is None:
            raise InputError(self.path, "holds only zeros in its first volume")
        filled = np.ones((size("volume"), size("shot") * size("ky")), bool)
        signal = np.zeros(size("volume"))
        volume_bytes = 8 * math.prod(map(size, LINE_AXES))
        first = range(min(max(PROBED_BYTES // volume_bytes, 2), len(filled)))
        few = sorted({*first, len(filled) // 2, len(filled) - 1})
        for volumes in (few, range(len(filled))):
            for volume in volumes:
                peaks = abs(self._stored_lines(volume, index, 0).view(np.float32)).max((1, 2))
                filled[volume] = peaks != 0
                signal[volume] = np.sort(peaks)[-8:].sum(dtype=float)
            if (filled[few] == filled[0]).all() and signal[0] == signal.max() > 1.5 * signal[few].min():
                if volumes is few:
                    filled[:] = filled[0]
                break
        return filled.reshape(-1, size("shot"), size("ky")), index, int(signal.argmax())

    def _check_shots(self) -> None:
        counts = [len(set(shots[own.ravel()])) for shots, own in zip(self.rows.shot, self.filled, strict=True)]
        found = np.quantile(counts, 0.5, method="lower")
        stated = self.keys.shots or self.kspace.size("shot")
        if max(self.keys.descending_shots or [0]) >= stated:
            raise InputError(self.sidecar.path, f"`descending_shots` must be among the shots 0 to {stated - 1}")
        if found != stated:
            self.protocol.notes.warn(
                f"Only {found} of the {stated:g} shots hold data in most volumes. The shots are counted in the volume "
                "with the most lines."
            )

    def _check_signs(self, volume: int, slice_: int) -> None:
        """Neighbouring lines agree in sign if the object is near the middle of the image, and differ if it is split."""
        filled = self.filled[volume].ravel()
        signs = self._signs(self.rows.merged)
        stored = np.flatnonzero(filled)[np.argsort(self.rows.line[filled])]
        lines = self._stored_lines(volume, slice_, 0)[stored].astype(complex)
        adjacent = np.diff(self.rows.line[stored]) == 1
        with np.errstate(all="ignore"):
            lines *= signs[stored, None, None]
            split = np.vdot(lines[1:][adjacent], lines[:-1][adjacent]).real < -0.2 * np.vdot(lines, lines).real
        if split and self.keys.alternate_lines_negated is None:
            raise InputError(
                self.sidecar.path,
                "needs `alternate_lines_negated`: as the lines stand, the object is split over the two ends of the "
                "phase axis. Set it to true if every second line has its sign reversed, else to false",
            )
        if split:
            self.protocol.notes.warn(
                "The object appears split over the two ends of the phase axis; check `alternate_lines_negated`."
            )

    def _signs(self, merged: np.ndarray) -> np.ndarray:
        return np.where(merged % 2 & bool(self.keys.alternate_lines_negated), -1, 1).astype(np.float32)

    def _calibration_index(self) -> tuple[np.ndarray, np.ndarray]:
        array = self.extras["calibration"]
        filled = [array.image(LINE_AXES[1:], slice=index).any((1, 2)) for index in range(array.size("slice"))]
        slices, stored = np.nonzero(np.broadcast_to(np.any(filled, axis=0), np.shape(filled)))
        readouts = np.zeros(len(stored), READOUT)
        readouts["kind"] = Kind.CALIBRATION
        readouts["samples"] = array.size("kx")
        readouts["slice"] = slices
        readouts["line"] = stored
        readouts["centre_line"] = array.size("ky") // 2
        return readouts, stored

    def index(self, limit: int | None = None) -> np.ndarray:
        images = self.kspace.images()
        filled = self.filled.reshape(len(self.filled), -1)
        check_limit(self.path, "readouts", int(filled.sum(1)[images[:, 0]].sum()))
        image, self.stored = np.nonzero(filled[images[:, 0]])
        if self.keys.descending_shots is not None:  # an image's readouts are in the order of time
            descending = np.isin(self.rows.shot[images[image, 0], self.stored], self.keys.descending_shots)
            self.stored = self.stored[np.lexsort((np.where(descending, -1, 1) * self.rows.line[self.stored], image))]
        readouts = np.zeros(len(image), READOUT)
        readouts["kind"] = Kind.IMAGE
        readouts["samples"] = self.kspace.size("kx")
        readouts["repetition"], readouts["slice"], readouts["average"] = images[image].T
        readouts["line"] = self.rows.line[self.stored]
        readouts["segment"] = self.rows.shot[readouts["repetition"], self.stored]
        readouts["centre_line"] = self.rows.centre_line
        readouts["odd"] = np.take(self.keys.polarity or [1], self.rows.merged[self.stored], mode="wrap") < 0
        if "calibration" in self.extras:
            extra, stored = self._calibration_index()
            readouts = np.concatenate([readouts, extra])
            self.stored = np.r_[self.stored, stored]
        readouts["coils"] = self.kspace.size("coil")
        affine = LPS_AXES @ self.affine
        readouts["position"] = self._positions()[readouts["slice"]]
        if self.keys.affine or self.keys.orientation:
            readouts["axes"] = (affine[:, :3] / np.linalg.norm(affine[:, :3], axis=0)).T
        self.places = readouts[["kind", "repetition", "slice", "average"]]
        return readouts

    def _lines(self, kind: int, volume: int, slice_: int, average: int) -> np.ndarray:
        if kind == Kind.CALIBRATION:
            lines = self.extras["calibration"].image(LINE_AXES[1:], slice=slice_)
            merged = np.arange(len(lines))
        else:
            lines = self._stored_lines(volume, slice_, average)
            merged = self.rows.merged
            filled = np.asarray(lines.view(np.float32).any((1, 2)))
            if filled.any() and (wrong := filled != self.filled[volume].ravel()).any():
                raise InputError(
                    self.path,
                    f"{'has an extra' if filled[wrong.argmax()] else 'is missing'} line {merged[wrong.argmax()]} in "
                    f"slice {slice_}, volume {volume}, average {average}; a volume's images must share one sampling",
                )
        np.negative(lines, out=lines, where=self._signs(merged)[:, None, None] < 0)
        return lines

    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        for line, place, stored in zip(out, self.places[numbers].tolist(), self.stored[numbers], strict=True):
            if getattr(self.last, "place", None) != place:
                self.last.lines = self._lines(*place)
                self.last.place = place
            line[:] = self.last.lines[stored]

    def noise(self, readouts: np.ndarray, coils: int) -> Noise | None:
        if "noise" not in self.extras:
            return None
        samples = self.extras["noise"].image(("coil", "sample"))[:, : 1 << 18]
        return samples[None], 0.0

    def maps(self, index: int) -> np.ndarray | None:
        if not self.has_maps:
            return None
        maps = self.extras["maps"].image(("coil", "y", "x"), slice=index)
        if not math.isfinite(abs(maps).max()):
            raise InputError(self.extras["maps"].path, f"has non-finite coil maps in slice {index}")
        return maps[..., centre(maps.shape[-1], self.nx)].astype(complex)

    def map_positions(self) -> np.ndarray | None:
        return self._positions() if self.has_maps else None

    def ends_after(self, start: int, period: int, repeats: int) -> bool:
        return False  # the whole index is always at hand

    def close(self) -> None:
        self.stack.close()
