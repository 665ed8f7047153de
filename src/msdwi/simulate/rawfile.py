"""A simulated scan's excitations in a scanner's order: as k-space in memory, or written as an ISMRMRD file."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from msdwi.data.frames import LPS_AXES, voxel_axes
from msdwi.files import atomic, require_room
from msdwi.numerics.fourier import centre, to_image, to_kspace
from msdwi.simulate.corrupted import CorruptedShot, add_spike, in_plane, kept_signal, shot_poses
from msdwi.simulate.encoding import NAVIGATORS, Encoder, is_reversed
from msdwi.simulate.protocol import OVERSAMPLING, SimulatedProtocol
from msdwi.simulate.subject import SliceImage, Subject
from msdwi.simulate.truth import Truth

with warnings.catch_warnings():  # importing ismrmrd resets the warning filters
    import ismrmrd
    from ismrmrd import xsd

NOISE_LINES = 256
REFERENCE_LINES = 32  # of each slice, in a multiband or accelerated scan's reference
PROTON_HZ_PER_T = 42_577_478
VENDOR = "msdwi simulator"


@dataclass(frozen=True, eq=False)
class Excitation:
    volume: int
    average: int
    shot: int
    group: int  # the lowest of its slices
    echoes: np.ndarray  # complex64 (echo, coil, sample): navigators, then the echo train, in time order


def interleaved(count: int) -> list[int]:
    """The order in which slices or slice groups are excited: even, then odd."""
    return [*range(0, count, 2), *range(1, count, 2)]


def _corrupt(bands: list[SliceImage], corrupted: CorruptedShot, subject: Subject) -> list[SliceImage]:
    if corrupted.fault == "moved":
        move = in_plane(np.array(list(corrupted.detail.values())), subject.protocol)
        return subject.render(corrupted.volume, [image.index for image in bands], move)
    if corrupted.fault == "spike":
        return bands
    kept = kept_signal(corrupted, subject.protocol, subject.shape)
    return [replace(image, signal=image.signal * kept) for image in bands]


def excitations(subject: Subject, encoder: Encoder) -> Iterator[Excitation]:
    """One shot of every slice group, then the next shot; then the next average, and the next volume."""
    protocol = subject.protocol
    by_excitation = {(each.volume, each.average, each.shot, each.slice): each for each in subject.truth.spoilt}
    spike_rng = np.random.default_rng([subject.truth.seed, 5])
    groups = interleaved(protocol.slice_groups)
    for volume, images in enumerate(subject.volumes()):
        for average, shot, group in product(range(protocol.averages), range(protocol.shots), groups):
            bands = images[group :: protocol.slice_groups]
            if protocol.restless_mm and protocol.bvals[volume]:
                pose = shot_poses(protocol, subject.truth.seed)[volume, average, shot]
                bands = subject.render(volume, [image.index for image in bands], in_plane(pose, protocol))
            corrupted = by_excitation.get((volume, average, shot, group))
            if corrupted:
                bands = _corrupt(bands, corrupted, subject)
            echoes = encoder.excite(bands, shot, volume)
            if corrupted and corrupted.fault == "spike":
                add_spike(echoes[NAVIGATORS:], corrupted, protocol, spike_rng)
            yield Excitation(volume, average, shot, group, echoes)


def simulate_kspace(protocol: SimulatedProtocol, seed: int = 0) -> tuple[np.ndarray, Truth]:
    """A small scan in memory: complex64 (slice group, average, volume, coil, ky, kx), and its truth.

    `kspace[group, average]` and `protocol.sampling` are what `msdwi.reconstruct` takes: centred, whitened to a noise of
    `truth.noise_std`, and without oversampling. No ghost is corrected, so set `ghost=0` for a scan without one.
    """
    subject = Subject(protocol, seed)
    encoder = Encoder(subject)
    whitening = np.linalg.inv(encoder.coupling)
    nx, ny = protocol.matrix
    kspace = np.zeros(
        (protocol.slice_groups, protocol.averages, protocol.volumes, protocol.coils, ny, nx), np.complex64
    )
    for excitation in excitations(subject, encoder):
        echoes = whitening @ excitation.echoes
        backwards = is_reversed(len(echoes))
        echoes[backwards] = echoes[backwards, :, ::-1]
        profiles = to_image(echoes[NAVIGATORS:], (2,))[..., centre(protocol.samples, nx)]
        target = kspace[excitation.group, excitation.average, excitation.volume]
        target[:, protocol.echo_rows(excitation.shot)] = to_kspace(profiles, (2,)).swapaxes(0, 1)
    return kspace, subject.truth


def _multiband(protocol: SimulatedProtocol) -> xsd.parallelImagingType:
    """The schema gives no units: dZ is in mm, and deltaKz in cycles per mm."""
    gap_mm = float(protocol.slice_groups * protocol.slice_mm)
    return xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=1, kspace_encoding_step_2=1),
        calibrationMode=xsd.calibrationModeType.SEPARATE,
        multiband=xsd.multibandType(
            spacing=[xsd.multibandSpacingType(dZ=[gap_mm])],
            deltaKz=1 / (protocol.bands * gap_mm),
            multiband_factor=protocol.bands,
            calibration=xsd.multibandCalibrationType.SEPARABLE2_D,
            calibration_encoding=0,
        ),
    )


def _header(protocol: SimulatedProtocol) -> bytes:
    nx, ny = protocol.matrix
    fov_x, fov_y = protocol.fov_mm
    rows = np.flatnonzero(protocol.sampling.any(0)).tolist()

    def space(factor: int) -> xsd.encodingSpaceType:
        fov = xsd.fieldOfViewMm(x=float(factor * fov_x), y=float(fov_y), z=float(protocol.slice_mm))
        return xsd.encodingSpaceType(matrixSize=xsd.matrixSizeType(x=factor * nx, y=ny, z=1), fieldOfView_mm=fov)

    counts = {"slice": protocol.slices, "repetition": protocol.volumes, "average": protocol.averages, "segment": 2}
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(minimum=rows[0], maximum=rows[-1], center=ny // 2),
        **{name: xsd.limitType(minimum=0, maximum=count - 1, center=0) for name, count in counts.items()},
    )
    encoding = xsd.encodingType(
        encodedSpace=space(OVERSAMPLING),
        reconSpace=space(1),
        encodingLimits=limits,
        trajectory=xsd.trajectoryType.EPI,
        parallelImaging=_multiband(protocol) if protocol.bands > 1 else None,
    )
    table = [
        xsd.diffusionType(gradientDirection=xsd.gradientDirectionType(rl=rl, ap=ap, fh=fh), bvalue=bvalue)
        for (rl, ap, fh), bvalue in zip((protocol.gradients @ LPS_AXES).tolist(), protocol.bvals.tolist(), strict=True)
    ]
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor=VENDOR, systemFieldStrength_T=float(protocol.field_strength_t), receiverChannels=protocol.coils
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(PROTON_HZ_PER_T * protocol.field_strength_t)
        ),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(
            TE=[float(protocol.echo_time_ms)],
            echo_spacing=[float(protocol.echo_spacing_ms)],
            diffusionDimension=xsd.diffusionDimensionType.REPETITION,
            diffusion=table,
        ),
    )
    return xsd.ToXML(header).encode()


def _mask(flag: int) -> int:
    return 1 << (flag - 1)


def _records(lines: np.ndarray, protocol: SimulatedProtocol) -> np.ndarray:
    """Acquisitions for (line, coil, sample), with the header values that all kinds share."""
    count, coils, samples = lines.shape
    records = np.zeros(count, ismrmrd.hdf5.acquisition_dtype)
    for record, line in zip(records, lines.view(np.float32).reshape(count, -1), strict=True):
        record["data"] = line
        record["traj"] = line[:0]
    head = records["head"]
    head["version"] = 1
    head["sample_time_us"] = 1000 * protocol.echo_spacing_ms / samples
    head["number_of_samples"] = samples
    head["center_sample"] = samples // 2
    head["available_channels"] = head["active_channels"] = coils
    return records


def _slice_records(lines: np.ndarray, rows: np.ndarray, index: int, protocol: SimulatedProtocol) -> np.ndarray:
    """Acquisitions of the given rows of k-space, at the position of slice `index`.

    The slice counter is the group's place in time, plus the number of groups for each band above the lowest.
    """
    records = _records(lines, protocol)
    head = records["head"]
    affine = protocol.affine
    head["position"] = LPS_AXES @ affine[:3] @ [*protocol.centre_voxel[:2], index, 1]
    head["read_dir"], head["phase_dir"], head["slice_dir"] = (LPS_AXES @ voxel_axes(affine)).T
    band, group = divmod(index, protocol.slice_groups)
    head["idx"]["slice"] = band * protocol.slice_groups + interleaved(protocol.slice_groups).index(group)
    head["idx"]["kspace_encode_step_1"] = rows
    return records


def _reference_rows(protocol: SimulatedProtocol) -> np.ndarray:
    ny = protocol.matrix[1]
    return np.arange(ny)[centre(ny, min(REFERENCE_LINES, ny) if protocol.bands * protocol.acceleration > 1 else 0)]


def _acquisitions(subject: Subject) -> Iterator[np.ndarray]:
    """The noise scan, any single-band reference, and then each excitation."""
    protocol = subject.protocol
    encoder = Encoder(subject)
    records = _records(encoder.noise(NOISE_LINES), protocol)
    records["head"]["flags"] = _mask(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    yield records
    if len(rows := _reference_rows(protocol)):
        for image in subject.render(0, range(protocol.slices)):
            records = _slice_records(encoder.reference(image, rows), rows, image.index, protocol)
            records["head"]["flags"] = _mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
            yield records
    for excitation in excitations(subject, encoder):
        rows = np.r_[[protocol.matrix[1] // 2] * NAVIGATORS, protocol.echo_rows(excitation.shot)]
        records = _slice_records(excitation.echoes, rows, excitation.group, protocol)
        head = records["head"]
        backwards = is_reversed(len(records))
        head["flags"] = backwards * _mask(ismrmrd.ACQ_IS_REVERSE)
        head["flags"][:NAVIGATORS] |= _mask(ismrmrd.ACQ_IS_PHASECORR_DATA)
        head["idx"]["segment"] = backwards
        head["idx"]["repetition"] = excitation.volume
        head["idx"]["average"] = excitation.average
        yield records


def sample_bytes(protocol: SimulatedProtocol) -> int:
    """The size of the raw file, but for a few percent of headers."""
    echoes = int(protocol.sampling.sum()) + NAVIGATORS * protocol.shots
    lines = NOISE_LINES + len(_reference_rows(protocol)) * protocol.slices
    lines += echoes * protocol.slice_groups * protocol.volumes * protocol.averages
    return 8 * lines * protocol.coils * protocol.samples


def write_scan(protocol: SimulatedProtocol, path: Path, seed: int = 0) -> Truth:
    """Simulate a scan, and write it as ISMRMRD with its truth where `Truth.load(path)` finds it.

    Parameters
    ----------
    protocol
        The geometry, sequence and effects to simulate.
    path
        The HDF5 file to write. K-space is streamed to it, and it appears whole or not at all.
    seed
        Sets the motion, eddy currents, phases, corrupted shots, coil coupling and noise. The brain never changes.

    Returns
    -------
    The truth, with noise-free images (i, j, k, volume) in which white matter at b=0 and mean shading is 100.

    Raises
    ------
    InputError
        If the disk has no room for the file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    require_room(path.parent, round(1.05 * sample_bytes(protocol)), "the simulated scan", "simulate fewer slices")
    subject = Subject(protocol, seed)
    with atomic(path) as scratch, h5py.File(scratch, "w") as file:
        file.create_dataset("dataset/xml", data=[_header(protocol)], dtype=h5py.string_dtype("ascii"))
        data = file.create_dataset(
            "dataset/data", (0,), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,), chunks=(256,)
        )
        for records in _acquisitions(subject):
            start = len(data)
            records["head"]["scan_counter"] = start + np.arange(len(records))
            data.resize(start + len(records), 0)
            data[start:] = records
        subject.truth.save(path)
    return subject.truth
