"""A methods paragraph, from what the sidecars say was run, and the works that it may cite."""

from typing import Any

from msdwi.data.shells import SHELL_WIDTH

REFERENCES = {
    "mussels": "Mani M, Jacob M, Kelley D, Magnotta V. Multi-shot sensitivity-encoded diffusion data recovery using "
    "structured low-rank matrix completion (MUSSELS). Magn Reson Med 2017;78:494-507.",
    "irls": "Mani M, Aggarwal HK, Magnotta V, Jacob M. Improved MUSSELS reconstruction for high-resolution multi-shot "
    "diffusion weighted imaging. Magn Reson Med 2020;83:2253-2263.",
    "sms": "Mani M, Jacob M, McKinnon G, Yang B, Rutt B, Kerr A, Magnotta V. SMS MUSSELS: a navigator-free "
    "reconstruction for simultaneous multi-slice-accelerated multi-shot diffusion weighted imaging. "
    "Magn Reson Med 2020;83:154-169.",
    "llr": "Hu Y, et al. Motion-robust reconstruction of multishot diffusion-weighted images without phase estimation "
    "through locally low-rank regularization. Magn Reson Med 2019;81:1181-1190.",
    "muse": "Chen NK, Guidon A, Chang HC, Song AW. A robust multi-shot scan strategy for high-resolution diffusion "
    "weighted MRI enabled by multiplexed sensitivity-encoding (MUSE). NeuroImage 2013;72:41-47.",
    "sense": "Pruessmann KP, Weiger M, Scheidegger MB, Boesiger P. SENSE: sensitivity encoding for fast MRI. "
    "Magn Reson Med 1999;42:952-962.",
    "espirit": "Uecker M, et al. ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI: where SENSE meets "
    "GRAPPA. Magn Reson Med 2014;71:990-1001.",
    "mppca": "Veraart J, et al. Denoising of diffusion MRI using random matrix theory. NeuroImage 2016;142:394-406.",
    "gibbs": "Kellner E, Dhital B, Kiselev VG, Reisert M. Gibbs-ringing artifact removal based on local "
    "subvoxel-shifts. Magn Reson Med 2016;76:1574-1581.",
    "rotation": "Leemans A, Jones DK. The B-matrix must be rotated when correcting for subject motion in DTI data. "
    "Magn Reson Med 2009;61:1336-1349.",
    "topup": "Andersson JLR, Skare S, Ashburner J. How to correct susceptibility distortions in spin-echo echo-planar "
    "images: application to diffusion tensor imaging. NeuroImage 2003;20:870-888.",
    "hysco": "Ruthotto L, et al. Diffeomorphic susceptibility artifact correction of diffusion-weighted magnetic "
    "resonance images. Phys Med Biol 2012;57:5715-5731.",
    "fieldmap": "Jezzard P, Balaban RS. Correction for geometric distortion in echo planar images from B0 field "
    "variations. Magn Reson Med 1995;34:65-73.",
    "outliers": "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN. Incorporating outlier detection and replacement "
    "into a non-parametric framework for movement and distortion correction of diffusion MR images. "
    "NeuroImage 2016;141:556-572.",
    "tensor": "Basser PJ, Mattiello J, Le Bihan D. MR diffusion tensor spectroscopy and imaging. "
    "Biophys J 1994;66:259-267.",
    "qball": "Descoteaux M, Angelino E, Fitzgibbons S, Deriche R. Regularized, fast, and robust analytical Q-ball "
    "imaging. Magn Reson Med 2007;58:497-510.",
    "csa": "Aganj I, Lenglet C, Sapiro G, Yacoub E, Ugurbil K, Harel N. Reconstruction of the orientation distribution "
    "function in single- and multiple-shell q-ball imaging within constant solid angle. "
    "Magn Reson Med 2010;64:554-566.",
    "dipy": "Garyfallidis E, et al. DIPY, a library for the analysis of diffusion MRI data. "
    "Front Neuroinform 2014;8:8.",
    "snakemake": "Mölder F, et al. Sustainable data analysis with Snakemake. F1000Res 2021;10:33.",
    "template": "Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL. Unbiased average age-appropriate "
    "atlases for pediatric studies. NeuroImage 2011;54:313-327.",
}

Sidecar = dict[str, Any]
_IRLS = "MUSSELS [mussels], solved by iteratively reweighted least squares [irls]"
_LIFTED = "MUSSELS [mussels], solved by iteratively reweighted least squares on the explicit lifted matrix [irls]"
_SVS = "MUSSELS [mussels], solved by singular-value shrinkage"
METHODS = {
    "irls": _IRLS,
    "irls-cs": f"{_IRLS} with conjugate symmetry",
    "lifted": _LIFTED,
    "lifted-cs": f"{_LIFTED} with conjugate symmetry",
    "svs": _SVS,
    "svs-cs": f"{_SVS} with conjugate symmetry [irls]",
    "llr": "a locally low-rank prior across the shots [llr], solved by iteratively reweighted least squares [irls]",
    "sr": f"smoothness-regularised {_IRLS}",
    "muse": "MUSE [muse]",
    "muse-tv": "MUSE [muse], with phases smoothed by total variation",
    "sense": "SENSE [sense], shot by shot",
}
COIL_MAPS = {
    "espirit": " Coil sensitivities were estimated by ESPIRiT [espirit].",
    "given": " Coil sensitivities were supplied with the data.",
}
PROTECTIONS = (
    " Smooth phases between the b=0 shots and between the readout polarities were fitted for calibration. Shots were "
    "weighted by the signal that they kept, shots that moved and echoes with spikes were left out, and the "
    "regularisation's shrinkage was undone by a smooth gain."
)
CORRECTIONS = {
    "model": "Rigid head motion and eddy-current scale, shear and shift along the phase-encode axis were estimated by "
    "registering each volume to a target predicted from the other volumes, anchored to b=0. Volumes were resampled "
    "once{rescaled}, and the gradients were rotated by the motion alone [rotation].",
    "affine": "Each volume was registered to b=0 by an affine transform; the gradients were not rotated.",
    "none": "Motion and eddy currents were not corrected.",
}
FIELDS = {
    "reversed": "The susceptibility field was estimated from b=0 images with opposite phase encodings, allowing for "
    "head motion and gain between them, by msdwi's implementation of the reversed-gradient model [topup] [hysco].",
    "fieldmap": "The susceptibility field was taken from a measured field map [fieldmap].",
}
ODFS = {"qball": "Q-ball ODFs [qball]", "csa": "Constant-solid-angle q-ball ODFs [csa]"}


def _reconstruction(recon: Sidecar) -> str:
    if recon["SourceFormat"] == "nifti":
        return "The input was an already reconstructed series."
    shots = recon["NumberShots"]
    averages = recon["Averages"]
    text = f"Images were reconstructed from {shots if shots > 1 else 'single'}-shot k-space"
    if recon["VirtualCoils"] < recon["ReceiveCoils"]:
        text += f", compressed from {recon['ReceiveCoils']} to {recon['VirtualCoils']} coils,"
    text += f" by {METHODS[recon['Reconstruction']['method']]}." + COIL_MAPS.get(recon.get("CoilMaps", ""), "")
    if recon["Reconstruction"].get("weight_mirrored_rows") and recon["Reconstruction"]["method"].endswith("-cs"):
        text += " Any rows that partial Fourier left out were weighted by their local SNR."
    if (bands := recon.get("MultibandAccelerationFactor", 1)) > 1:
        text += f" Each {bands} simultaneously excited slices were reconstructed jointly [sms]."
    if "SpoiltShots" in recon:
        text += PROTECTIONS
    return text + (f" The {averages} averages were combined after reconstruction." if averages > 1 else "")


def _distortion(field: Sidecar | None, correction: str) -> str:
    if not field:
        return "Susceptibility distortion was not corrected."
    when = "" if correction == "none" else "moved with the head and "
    same = "" if correction == "none" else " in the same resampling"
    return f"{FIELDS[field['Method']]} It {when}was undone{same}, with Jacobian modulation."


def _runs(steps: Sidecar) -> str:
    count = len(steps.get("Runs", []))
    aligned = "joined" if steps["Correction"] == "none" else "aligned rigidly by their b=0 images and joined"
    return f"The {count} runs were {aligned}, with their gains matched." if count > 1 else ""


def _denoising(steps: Sidecar) -> str:
    if not steps.get("Denoising"):
        return ""
    runs = len(steps.get("Runs", []))
    denoised = len(steps["DenoisedRuns"]) if "DenoisedRuns" in steps else runs
    several = "Each run was" if denoised == runs else f"Each run with enough volumes ({denoised} of {runs}) was"
    return f"{several if runs > 1 else 'The series was'} denoised by MP-PCA [mppca], in overlapping patches."


def _replaced(steps: Sidecar) -> str:
    count = len(steps.get("ReplacedSlices", []))
    slices = "One slice with signal dropout was" if count == 1 else f"{count} slices with signal dropout were"
    return f"{slices} replaced by a Gaussian-process prediction from the other volumes [outliers]." if count else ""


def _single_shot(comparison: Sidecar, field: Sidecar | None) -> str:
    text = "A single-shot scan was corrected and fitted likewise, and aligned rigidly for comparison."
    if comparison.get("SingleShotSusceptibilityCorrected"):
        return f"{text} Its susceptibility distortion was corrected from its own reversed scan."
    return f"{text} Its susceptibility distortion was not corrected." if field else text


def _volumes(fit: Sidecar) -> str:
    lowest, highest = fit.get("BValueRange", [fit["Shell"]] * 2)
    one_shell = highest - lowest <= SHELL_WIDTH * fit["Shell"]
    bvalues = fit["Shell"] if one_shell else f"{lowest:.0f} to {highest:.0f}"
    return f"{fit['Directions']} directions at b={bvalues} s/mm²"


def _tensor(fit: Sidecar) -> str:
    if fit.get("Model") == "adc":
        return f"The mean diffusivity was taken as the weighted mean of the apparent ones along {_volumes(fit)}."
    return f"Tensors [tensor] were fitted by {fit['FitMethod']} to the b=0 volumes and {_volumes(fit)}."


def _qball(fit: Sidecar) -> str:
    return (
        f"{ODFS[fit['Model']]} were fitted to {_volumes(fit)}, with harmonic order {fit['HarmonicOrder']} and a "
        f"Laplace-Beltrami weight of {fit['Smoothing']:g}, and up to three peaks were kept (relative threshold "
        f"{fit['PeakThreshold']:g}, separation {fit['PeakSeparationDegrees']:g}°)."
    )


def methods_text(
    recon: Sidecar,
    preproc: Sidecar,
    tensor: Sidecar,
    qball: Sidecar,
    provenance: Sidecar,
    comparison: Sidecar,
    field: Sidecar | None = None,
) -> tuple[str, list[str]]:
    """The paragraph with numbered citations, and the references in that order. A skipped fit's sidecar is empty."""
    versions = {name.lower(): version for name, version in provenance["Versions"].items()}
    msdwi, snakemake, dipy = (f"{n} {versions.get(n.lower(), '')}".strip() for n in ("msdwi", "Snakemake", "DIPY"))
    steps = preproc["Preprocessing"]
    rescaled = ", with Jacobian modulation of their intensity" if steps.get("IntensitiesRescaled") else ""
    sentences = [
        provenance["Simulated"] and "The data were simulated, from the MNI ICBM152 2009a tissue maps [template].",
        f"Processing used {msdwi}, run by {snakemake} [snakemake].",
        _reconstruction(recon),
        _denoising(steps),
        steps.get("GibbsRemoval") and "Gibbs ringing was reduced within each slice by local subvoxel shifts [gibbs].",
        CORRECTIONS[steps["Correction"]].format(rescaled=rescaled),
        _replaced(steps),
        _distortion(field, steps["Correction"]),
        _runs(steps),
        tensor and _tensor(tensor),
        qball and _qball(qball),
        ("FitMethod" in tensor or qball) and f"The fits used {dipy} [dipy].",
        comparison and _single_shot(comparison, field),
    ]
    text = " ".join(sentence for sentence in sentences if sentence)
    cited = sorted((key for key in REFERENCES if f"[{key}]" in text), key=lambda key: text.index(f"[{key}]"))
    for number, key in enumerate(cited, 1):
        text = text.replace(f"[{key}]", f"[{number}]")
    return text, [REFERENCES[key] for key in cited]
