"""Small finished scans for the report's tests, made by the real correction and fit stages."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from msdwi.data.results import Preview
from msdwi.files import write_json, write_text
from msdwi.io.series import Series
from msdwi.models.gradient_check import check_stage
from msdwi.models.requirements import skipped_fits
from msdwi.models.stages import diffusivity_stage, qball_stage, tensor_stage
from msdwi.preprocess.stage import preprocess_stage
from msdwi.settings.config import FitSettings, PreprocessSettings
from msdwi.simulate.protocol import spread_directions

AWKWARD = """<img src=x onerror="alert('a')"> & </td><b>"ü" $x^$"""
AXES = {"axial": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}
RAW_SIDECAR = {
    "SourceFormat": "ismrmrd",
    "NumberShots": 3,
    "PartialFourier": 0.75,
    "Averages": 2,
    "ReceiveCoils": 20,
    "VirtualCoils": 12,
    "AcquiredLines": 24,
    "EncodedLines": 31,
    "PhaseEncodingAxis": "j",
    "EchoTime": 0.0715,
    "CoilMaps": "espirit",
    "SpoiltShots": {"lost_signal": 0, "moved": 1, "spike": 1},
    "Reconstruction": {"method": "irls-cs"},
}


def ball(shape=(33, 31, 5), plane="axial", read_sign=1, voxel_mm=(4, 4.5, 5)):
    """A ball of fibres that run front to back. Left, front and top of its centre they run left to right instead."""
    affine = np.eye(4)
    tilt = Rotation.from_euler("xyz", [4, -3, 8], degrees=True).as_matrix()
    affine[:3, :3] = tilt @ np.eye(3)[:, AXES[plane]] * voxel_mm * [read_sign, 1, 1]
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    world = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    in_plane = list(AXES[plane][:2])
    marker = np.linalg.norm((world - [-24, 24, 24])[..., in_plane], axis=-1) < 13
    fibres = np.where(marker[..., None], [1, 0, 0], [0, 1, 0])
    bvals, gradients = np.r_[0, [1000.0] * 30], np.r_[np.zeros((1, 3)), spread_directions(30)]
    data = np.exp(-bvals * (3e-4 + 1.4e-3 * (fibres @ gradients.T) ** 2))
    data *= (100 * (np.linalg.norm(world, axis=-1) < 56) * (1 + marker))[..., None]
    data = abs(data + np.random.default_rng(0).normal(0, 0.5, data.shape))
    return Series(data.astype(np.float32), affine, bvals, gradients)


def list_dropout(paths, volume, index):
    """Replace the rows of the dropout table with one, whatever the search made of the phantom."""
    row = {"volume": volume, "slice": index, "signal_ratio": 0.3, "score": 9.0}
    columns = pd.read_csv(paths.dropouts, sep="\t").columns
    write_text(paths.dropouts, pd.DataFrame([row])[columns].to_csv(sep="\t", index=False))


def finish(paths, series, *, raw=False, correction="none", convention="mrtrix", simulated=False, warnings=()):
    """Write everything that the report reads."""
    notes = {"Warnings": list(warnings), "Assumptions": ["The `frame` was assumed."]}
    series.save(paths.recon, (RAW_SIDECAR if raw else {"SourceFormat": "nifti"}) | notes)
    if raw:
        slices, volumes = series.data.shape[2:]
        image = series.data[:, :, slices // 2, 1].T
        turns = np.exp(1j * np.arange(3))[:, None, None]
        Preview(np.array([slices // 2, 1]), image / 2, image, image * turns, turns * (image > 5) / 3).save(
            paths.preview
        )
        rows = [(k, v, 3.0 if k + v == 0 else 0.9, k + v > 0) for k in range(slices) for v in range(volumes)]
        table = pd.DataFrame(rows, columns=["slice", "volume", "residual", "converged"])
        table = table.assign(snr=20.0, shot_mismatch=np.where(table.index == 7, 0.4, 0.02), map_ghost=0.01)
        write_text(paths.residuals, table.to_csv(sep="\t", index=False))
        rows = ["slice volume average shot fault size action", "0 2 0 1 moved 0.2 left_out", "0 2 0 1 spike 50 mended"]
        write_text(paths.shot_table, "\n".join(rows).replace(" ", "\t"))
        rows = ["slice volume average shot trans_i_mm trans_j_mm rot_k_deg", "0 3 0 0 1 0 -1", "0 3 0 1 -1 0 1"]
        write_text(paths.poses, "\n".join(rows).replace(" ", "\t"))
    preprocess_stage(paths, PreprocessSettings(correction=correction), 1)
    skipped = skipped_fits(series.bvals, series.gradients)
    if not skipped.tensor:
        tensor_stage(paths, FitSettings(convention=convention))
    elif not skipped.diffusivity:
        diffusivity_stage(paths)
    if not skipped.qball:
        qball_stage(paths, FitSettings(convention=convention))
    check_stage(paths)
    provenance = {
        "FormatVersion": 1,
        "Simulated": simulated,
        "Versions": {"msdwi": "9.8.7", "dipy": "6.5.4", "snakemake": "3.2.1"},
        "Settings": {"gradients": {"reference": AWKWARD, "frame": None}},
        "Inputs": [{"Role": "data", "Name": AWKWARD, "Bytes": 12, "Modified": "2020-01-01", "Fingerprint": "ab12"}],
    }
    write_json(paths.provenance, provenance)
    return paths
