"""Writers of ISMRMRD, twix and array files for a `raw_scans.Phantom`, and shorthands for reading them back."""

import json
import struct
import warnings

import h5py
import numpy as np
from scipy.io import savemat
from scipy.spatial.transform import Rotation
from support.raw_scans import ADC_US, RAMP_US
from twixtools import mdh_def

from msdwi.convert.converter import convert
from msdwi.pipeline.describe import describe
from msdwi.settings.config import ConvertSettings, GradientSettings

with warnings.catch_warnings():
    import ismrmrd

LPS = np.array([-1, -1, 1])
PATIENT = "Doe^Jane"
MRD_FLAGS = {
    "image": [],
    "navigator": ["PHASECORR_DATA", "NAVIGATION_DATA", "RTFEEDBACK_DATA"],
    "calibration": ["PARALLEL_CALIBRATION"],
    "both": ["PARALLEL_CALIBRATION_AND_IMAGING"],
    "noise": ["NOISE_MEASUREMENT"],
    "dummy": ["DUMMYSCAN_DATA"],
    "feedback": ["HPFEEDBACK_DATA"],
}
TWIX_FLAGS = {
    "image": [],
    "navigator": ["PHASCOR", "RTFEEDBACK"],
    "calibration": ["PATREFSCAN"],
    "band reference": ["SLICE_ACCEL_REFSCAN"],
    "band navigator": ["SLICE_ACCEL_PHASCOR"],
    "both": ["PATREFSCAN", "PATREFANDIMASCAN"],
    "noise": ["NOISEADJSCAN"],
    "dummy": ["RETRO_DUMMYSCAN"],
    "feedback": ["RTFEEDBACK"],
}


def converted(path, **settings):
    return convert(path, path.with_name("kspace"), ConvertSettings(**settings))


def described(path, **settings):
    return describe(path, ConvertSettings(**settings), GradientSettings(), None, None)


def write_table(path, phantom):
    np.savetxt(path.with_suffix(".b"), np.c_[phantom.gradients, phantom.bvals])


def tags(**children):
    return "".join(f"<{name}>{value}</{name}>" for name, value in children.items())


def mrd_header(phantom, counter, named, hidden_oversampling):
    dx, dy, dz = phantom.voxel_mm

    def space(nx, ny):
        return tags(matrixSize=tags(x=nx, y=ny, z=1), fieldOfView_mm=tags(x=nx * dx, y=ny * dy, z=dz))

    def limit(count, centre=0):
        return tags(minimum=0, maximum=count - 1, center=centre)

    times = RAMP_US | {"dwellTime": ADC_US / (phantom.oversampling * phantom.nx)} if phantom.ramp else {}
    parameters = "".join(tags(userParameterDouble=tags(name=name, value=value)) for name, value in times.items())
    encoding = tags(
        encodedSpace=space(phantom.nx * (1 if hidden_oversampling else phantom.oversampling), phantom.grid_rows),
        reconSpace=space(phantom.nx, phantom.ny),
        encodingLimits=tags(
            kspace_encoding_step_1=limit(len(phantom.rows), phantom.grid_rows // 2),
            slice=limit(phantom.slices),
            **{counter: limit(phantom.volumes)},
        ),
        trajectory="epi" if phantom.epi else "cartesian",
        trajectoryDescription=tags(identifier="ConventionalEPI" if phantom.epi else "none") + parameters,
    )
    table = "".join(
        tags(diffusion=tags(gradientDirection=tags(rl=rl, ap=ap, fh=fh), bvalue=bvalue))
        for (rl, ap, fh), bvalue in zip(phantom.gradients * LPS, phantom.bvals, strict=True)
    )
    body = tags(
        subjectInformation=tags(patientName=PATIENT, patientBirthdate="1970-01-02"),
        acquisitionSystemInformation=tags(systemVendor="none", notInTheSchema=1),
        encoding=encoding,
        sequenceParameters=(tags(diffusionDimension=counter) if named else "") + table,
    )
    return f'<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{body}</ismrmrdHeader>'


def mrd_records(phantom, lines, counter, segment):
    records = np.zeros(len(lines), ismrmrd.hdf5.acquisition_dtype)
    positions, axes = [phantom.position(index) * LPS for index in range(phantom.slices)], phantom.axes.T * LPS
    for record, line in zip(records, lines, strict=True):
        record["data"] = np.ascontiguousarray(line.data, np.complex64).view(np.float32).ravel()
        record["traj"] = np.ravel(line.head.get("traj", [])).astype(np.float32)
        head, index = record["head"], record["head"]["idx"]
        names = MRD_FLAGS[line.kind] + ["REVERSE"] * line.reverse
        head["flags"] = sum(1 << (getattr(ismrmrd, f"ACQ_IS_{name}") - 1) for name in names)
        head["active_channels"], head["number_of_samples"] = line.data.shape
        head["center_sample"], head["sample_time_us"] = line.data.shape[1] // 2, 5
        head["acquisition_time_stamp"] = line.ticks
        head["position"] = positions[line.slice]
        head["read_dir"], head["phase_dir"], head["slice_dir"] = axes
        index["kspace_encode_step_1"], index["slice"] = line.row, phantom.slice_order.index(line.slice)
        index["average"] = line.average
        index["segment"] = {"polarity": line.reverse, "shot": line.shot, "unset": 0}[segment]
        if counter.startswith("user"):
            index["user"][int(counter[-1])] = line.volume
        else:
            index[counter] = line.volume
        for name, value in line.head.items():
            if name != "traj":
                (index if name in index.dtype.names else head)[name] = value
    return records


def write_mrd(
    path,
    phantom,
    lines=None,
    *,
    counter="repetition",
    named=True,
    segment="polarity",
    hidden_oversampling=False,
    edit=str,
    storage=None,
):
    """`edit` changes the XML; `storage` holds h5py's options for the dataset."""
    records = mrd_records(phantom, phantom.lines() if lines is None else lines, counter, segment)
    xml = edit(mrd_header(phantom, counter, named, hidden_oversampling))
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        file.create_dataset("dataset/data", data=records, **({"maxshape": (None,)} if storage is None else storage))
    return path


def write_stream(path, phantom, lines=None, *, earlier=(), others=(), edit=str):
    """By the ismrmrd package's serializer. `others` are messages to put among the readouts, as are waveforms."""
    with path.open("wb") as file:
        for own, given in [*earlier, (phantom, lines)]:
            xml = edit(mrd_header(own, "repetition", True, False)).encode()
            with ismrmrd.ProtocolSerializer(file) as stream:
                stream.serialize(ismrmrd.ConfigFile("default.xml"))
                file.write(struct.pack("<HI", 3, len(xml)) + xml)  # the package refuses elements that it does not know
                records = mrd_records(own, own.lines() if given is None else given, "repetition", "polarity")
                for number, record in enumerate(records):
                    head = ismrmrd.AcquisitionHeader.from_buffer_copy(record["head"].tobytes())
                    acquisition = ismrmrd.Acquisition(head)
                    acquisition.data.flat = record["data"].view(np.complex64)
                    acquisition.traj.flat = record["traj"]
                    stream.serialize(acquisition)
                    for other in others * (number % 13 == 5):
                        stream.serialize(other)
    return path


def twix_protocol(phantom, changes):
    values = {
        "sKSpace.lBaseResolution": phantom.nx,
        "sKSpace.lPhaseEncodingLines": phantom.grid_rows,
        "sKSpace.dPhaseOversamplingForDialog": phantom.extra_rows / phantom.ny,
        "sKSpace.ucDimension": "0x2",
        "sKSpace.ucTrajectory": "0x1",
        "sSliceArray.lSize": phantom.slices,
        "sSliceArray.asSlice[0].dReadoutFOV": phantom.nx * phantom.voxel_mm[0],
        "sSliceArray.asSlice[0].dPhaseFOV": phantom.ny * phantom.voxel_mm[1],
        "sSliceArray.asSlice[0].dThickness": phantom.voxel_mm[2],
        "lRepetitions": phantom.volumes - 1,
        "alTE[0]": 61000,
    } | changes
    ice = " ".join(map(str, values.pop("alICEProgramPara", [0])))
    yaps = "".join(f"{name} = {value}\n" for name, value in values.items())
    names = ("RampupTime", "FlattopTime", "RampdownTime", "DelaySamplesTime", "DestSamples", "Mode")
    numbers = (*RAMP_US.values(), phantom.nx * phantom.oversampling, 2 if phantom.ramp else 1)
    meas = "".join(f'<ParamLong."alRegrid{name}"> {{ {value} }}\n' for name, value in zip(names, numbers, strict=True))
    meas += f'<ParamLong."alICEProgramPara"> {{ {ice} }}\n'
    buffers = {
        "Config": f'<ParamString."tPatientName"> {{ "{PATIENT}" }}\n',
        "Meas": meas + f'<ParamDouble."aflRegridADCDuration"> {{ {ADC_US} }}\n',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{yaps}\n### ASCCONV END ###\n",
    }
    body = b"".join(
        name.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode() for name, text in buffers.items()
    )
    return struct.pack("<II", 8 + len(body), len(buffers)) + body


def twix_readouts(phantom, lines, vb):
    """Each readout is followed by a physiological packet now and then, as on a scanner."""
    read, phase, _ = phantom.axes.T * LPS
    quaternion = Rotation.from_matrix(np.c_[-phase, -read, np.cross(phase, read)]).as_quat(scalar_first=True)
    positions = [tuple(phantom.position(index) * LPS) for index in range(phantom.slices)]

    def header(*flags):
        head = np.zeros((), mdh_def.VB17_header if vb else mdh_def.Scan_header)
        head["EvalInfoMask"] = sum(1 << mdh_def.mask_dict[name] for name in flags)
        head["FlagsAndDMALength"] = head.itemsize + 160
        return head

    for number, line in enumerate(lines):
        head = header(*TWIX_FLAGS[line.kind], *["REFLECT"] * line.reverse)
        head["UsedChannels"], head["SamplesInScan"] = line.data.shape
        head["CenterCol"], head["CenterLin"] = line.data.shape[1] // 2, phantom.grid_rows // 2
        head["TimeStamp"] = line.ticks
        head["SliceData"] = line.head.get("position", positions[line.slice]), quaternion
        counters = {"Lin": line.row, "Sli": phantom.slice_order.index(line.slice), "Rep": line.volume}
        for name, value in (
            counters | {"Ave": line.average, "Seg": line.reverse, "Set": line.head.get("set", 0)}
        ).items():
            head["Counter"][name] = value
        channel = head.tobytes() if vb else bytes(32)
        yield (b"" if vb else head.tobytes()) + b"".join(channel + coil.astype("<c8").tobytes() for coil in line.data)
        if number % 13 == 5:
            yield header("SYNCDATA").tobytes() + bytes(160)
    yield header("ACQEND").tobytes() + bytes(160)


def write_twix(path, phantom, lines=None, *, earlier=(), vb=False, changes=None):
    """`earlier` holds (phantom, lines) of the measurements before the scan."""
    measurements = [
        twix_protocol(own, changes or {}) + b"".join(twix_readouts(own, own.lines() if given is None else given, vb))
        for own, given in [*earlier, (phantom, lines)]
    ]
    table, offset = struct.pack("<II", 0, len(measurements)), 10240
    for measurement in measurements:
        table += struct.pack("<IIQQ64s64s", 1, 1, offset, len(measurement), PATIENT.encode(), b"scan")
        offset += len(measurement)
    path.write_bytes(b"".join(measurements if vb else [table.ljust(10240, b"\0"), *measurements]))
    write_table(path, phantom)
    return path


def save_arrays(path, container, **arrays):
    """Save in one of CONTAINERS. Those that hold one array take the first."""
    first = next(iter(arrays.values()))
    if container == "mat73":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                pairs = np.ascontiguousarray(array.T, complex).view([("real", "f8"), ("imag", "f8")])
                file.create_dataset(name, data=pairs, compression="gzip")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    elif container == "cfl":
        path.with_suffix(".hdr").write_text(
            f"# Dimensions\n{' '.join(map(str, (*first.shape, 1, 1)))} \n# Creator\nx\n"
        )
        path.write_bytes(first.astype("<c8").tobytes("F"))
    else:
        with path.open("wb") as file:
            {
                "npy": lambda: np.save(file, np.ascontiguousarray(first)),
                "npy-fortran": lambda: np.save(file, np.asfortranarray(first, ">c8")),
                "npz": lambda: np.savez(file, **arrays),
                "npz-compressed": lambda: np.savez_compressed(file, **arrays),
                "mat5": lambda: savemat(file, arrays, do_compression=True),
            }[container]()
    return path


CONTAINERS = ("npy", "npy-fortran", "npz", "npz-compressed", "mat5", "mat73", "cfl")
ARRAY_AXES = ("slice", "volume", "average", "coil", "shot", "ky", "kx")


def write_sidecar(path, **keys):
    path.with_suffix(".json").write_text(json.dumps({key: value for key, value in keys.items() if value is not None}))


def write_array(
    folder,
    phantom,
    container="npy",
    order=ARRAY_AXES,
    *,
    shot_axis=False,
    filled=False,
    negated=False,
    data=None,
    **keys,
):
    """`data`, by default the phantom's, is (slice, volume, average, coil, acquired row, kx)."""
    data = np.array([phantom.kspace(index) for index in range(phantom.slices)]) if data is None else data
    turn = np.arange(len(phantom.rows))
    merged = phantom.rows if filled else turn
    ky = turn // phantom.shots if shot_axis and not filled else merged
    shape = (phantom.shots if shot_axis else 1, phantom.grid_rows if filled else ky.max() + 1, data.shape[-1])
    array = np.zeros(data.shape[:4] + shape, complex)
    array[..., turn % shape[0], ky, :] = data * np.where(merged % 2 & negated, -1, 1)[:, None]
    array = array.transpose([ARRAY_AXES.index(name) for name in order])
    path = save_arrays(folder / f"scan.{container[:3]}", container, kspace=array)
    sidecar = {
        "axes": [name if shot_axis or name != "shot" else "none" for name in order],
        "matrix": [phantom.nx, phantom.ny],
        "phase_oversampling": phantom.extra_rows / phantom.ny,
        "shots": None if shot_axis else phantom.shots,
        "centre_line": None if filled else (phantom.grid_rows // 2 - phantom.first_row) // phantom.step,
        "acceleration": None if filled else phantom.step,
        "alternate_lines_negated": negated,
        "affine": phantom.affine.tolist(),
    }
    write_sidecar(path, **sidecar | keys)
    write_table(path, phantom)
    return path
