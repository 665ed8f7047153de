"""A marker and a fibre, from an ISMRMRD file written here with the reference library, to world coordinates."""

import shutil

import ismrmrd
import nibabel as nib
import numpy as np
import pytest
from ismrmrd import xsd
from scipy.spatial.transform import Rotation
from support.runs import MSDWI, call
from support.slices import interleaved, make_slice, random_complex, spectrum

pytestmark = pytest.mark.slow

NX, NY, NZ, VOXEL_MM = 36, 41, 3, np.array([3.0, 2.5, 4.0])
CENTRE_LPS = np.array([12.0, -20.0, 33.0])
MARKER_MM = np.array([18.0, -15.0, 4.0])  # along read, phase and slice from the centre
FIBRE_LPS = np.array([0.36, -0.48, 0.8])
TO_RAS = np.array([-1, -1, 1])


def header(gradients):
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=NX, y=NY, z=1), fieldOfView_mm=xsd.fieldOfViewMm(x=3.0 * NX, y=2.5 * NY, z=4.0)
    )
    limits = xsd.encodingLimitsType(kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=NY - 1, center=NY // 2))
    table = [
        xsd.diffusionType(gradientDirection=xsd.gradientDirectionType(rl=x, ap=y, fh=z), bvalue=1000.0 * any((x, y, z)))
        for x, y, z in gradients.tolist()
    ]
    encoding = xsd.encodingType(
        encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=xsd.trajectoryType.EPI
    )
    return xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=1),
        subjectInformation=xsd.subjectInformationType(patientName="Quillfeather^Zenobia"),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(
            diffusionDimension=xsd.diffusionDimensionType("repetition"), diffusion=table
        ),
    )


def write(path, directions):
    """`directions` has the read, phase and slice directions in LPS as its rows."""
    rng = np.random.default_rng(0)
    gradients = np.r_[np.zeros((1, 3)), Rotation.random(20, rng).apply([1, 0, 0])]
    weighting = np.exp(-0.3 * (gradients**2).sum(1) - 1.4 * (gradients @ FIBRE_LPS) ** 2)
    case = make_slice((NY, NX), coils=8, sampling=interleaved(NY, 2, 0.8), volumes=len(gradients))
    case.phases[0] = 1
    y, x = np.meshgrid((np.arange(NY) - NY // 2) * VOXEL_MM[1], (np.arange(NX) - NX // 2) * VOXEL_MM[0], indexing="ij")
    lines = []
    for volume, k in np.ndindex(len(gradients), NZ):
        z = (1 - k) * VOXEL_MM[2]  # numbered against the slice direction
        marker = np.exp(-((x - MARKER_MM[0]) ** 2 + (y - MARKER_MM[1]) ** 2 + (z - MARKER_MM[2]) ** 2) / 18)
        for shot, rows in enumerate(case.sampling):
            kspace = spectrum(
                case.maps * case.phases[volume, shot] * case.inside * (1 + 3 * marker) * weighting[volume]
            )
            for row in np.flatnonzero(rows):
                line = ismrmrd.Acquisition.from_array(
                    (kspace[:, row] + 0.005 * random_complex(rng, 8, NX)).astype("c8")
                )
                line.center_sample, line.position[:] = NX // 2, CENTRE_LPS + z * directions[2]
                line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = directions
                line.idx.kspace_encode_step_1, line.idx.slice, line.idx.repetition = row, k, volume
                lines.append(line)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].header, file["dataset"].acquisitions = header(gradients), lines


def degrees_from_fibre(vectors):
    cosines = abs(vectors @ (FIBRE_LPS * TO_RAS)) / np.linalg.norm(vectors, axis=1)
    return np.degrees(np.arccos(np.median(cosines).clip(max=1)))


@pytest.mark.parametrize("handedness", [1, -1])
def test_marker_and_fibre_come_out_in_world_space(tmp_path, handedness):
    directions = Rotation.from_euler("xyz", [50, -25, 70], degrees=True).as_matrix() * [[handedness], [1], [1]]
    write(tmp_path / "scan.h5", directions)
    output = call(MSDWI, "run", "scan.h5", "--subject", "01", "--cores", 2, cwd=tmp_path)
    prefix = f"{tmp_path}/results/sub-01/dwi/sub-01_"

    for stage in ("recon", "preproc"):
        image = nib.load(f"{prefix}desc-{stage}_dwi.nii.gz")
        for volume in (0, 7):
            brightest = np.unravel_index(image.dataobj[..., volume].argmax(), image.shape[:3])
            for affine in (image.get_sform(), image.get_qform()):
                found = nib.affines.apply_affine(affine, brightest)
                np.testing.assert_allclose(found, (CENTRE_LPS + MARKER_MM @ directions) * TO_RAS, atol=0.01)
    inside = image.dataobj[..., 0] > 0.8 * np.median(image.dataobj[12:24, 14:27, :, 0])
    for name in ("tensor_param-v1", "qball_param-peaks"):
        assert degrees_from_fibre(nib.load(f"{prefix}model-{name}_dwimap.nii.gz").get_fdata()[inside][:, :3]) < 4

    written = [path.read_bytes() for path in (tmp_path / "results").rglob("*") if path.is_file()]
    assert not any(b"Quillfeather" in content for content in [output.encode(), *written])

    if shutil.which("dwi2tensor"):  # MRtrix reads the same direction from the NIfTI file and FSL's table
        stem = f"{prefix}desc-recon_dwi"
        call("dwi2tensor", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", f"{stem}.nii.gz", tmp_path / "tensor.mif")
        call("tensor2metric", tmp_path / "tensor.mif", "-vector", tmp_path / "v1.nii")
        vectors = nib.load(tmp_path / "v1.nii").get_fdata().reshape(-1, 3)
        assert degrees_from_fibre(vectors[abs(np.linalg.norm(vectors, axis=1) - 0.8) < 0.05]) < 2
