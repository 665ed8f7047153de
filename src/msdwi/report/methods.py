"""A methods paragraph, from what the sidecars say was run, and the works that it may cite.

A step is a function from its sidecar to its sentences, or to nothing if it did not run, and has a line in
`_reconstruction` or `methods_text`. It cites a key of `REFERENCES` in square brackets.
"""

from typing import Any

from msdwi.data.shells import SHELL_WIDTH
from msdwi.recon import methods
from msdwi.settings.base import restore
from msdwi.settings.config import ReconstructSettings

REFERENCES = {
    "mussels": "Mani M, Jacob M, Kelley D, Magnotta V. Multi-shot sensitivity-encoded diffusion data recovery using "
    "structured low-rank matrix completion (MUSSELS). Magn Reson Med 2017;78:494-507.",
    "irls": "Mani M, Aggarwal HK, Magnotta V, Jacob M. Improved MUSSELS reconstruction for high-resolution multi-shot "
    "diffusion weighted imaging. Magn Reson Med 2020;83:2253-2263.",
    "sms": "Mani M, Jacob M, McKinnon G, Yang B, Rutt B, Kerr A, Magnotta V. SMS MUSSELS: a navigator-free "
    "reconstruction for simultaneous multi-slice-accelerated multi-shot diffusion weighted imaging. "
    "Magn Reson Med 2020;83:154-169.",
    "buda": "Liao C, Bilgic B, Tian Q, et al. Distortion-free, high-isotropic-resolution diffusion MRI with gSlider "
    "BUDA-EPI and multicoil dynamic B0 shimming. Magn Reson Med 2021;86:791-803.",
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
    "sharpening": "Descoteaux M, Deriche R, Knösche TR, Anwander A. Deterministic and probabilistic tractography based "
    "on complex fibre orientation distributions. IEEE Trans Med Imaging 2009;28:269-286.",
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
    "muse": "msdwi's variant of MUSE [muse], with phases smoothed by a Hann window and the imaginary part penalised",
    "muse-tv": "msdwi's implementation of MUSE as published [muse], with phases smoothed by total variation and any "
    "partial Fourier zero-filled",
    "sense": "SENSE [sense], shot by shot",
}
COIL_MAPS = {
    "espirit": "Coil sensitivities were estimated by ESPIRiT [espirit].",
    "given": "Coil sensitivities were supplied with the data.",
}
GHOSTS = {
    "navigators": "The linear phase between odd and even echoes was corrected using navigator echoes.",
    "data": "The linear phase between odd and even echoes was estimated from the images' own echoes, and corrected.",
}
SHOT_FAULTS = {
    "lost_signal": "had lost signal and were weighted down",
    "moved": "fitted no pose of the head and were left out",
    "spike": "had spikes, whose echoes were left out",
}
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


def _joined(sentences: list[Any]) -> str:
    return " ".join(sentence for sentence in sentences if sentence)


def _method(recon: Sidecar) -> str:
    shots = recon["NumberShots"]
    text = f"Images were reconstructed from {shots if shots > 1 else 'single'}-shot k-space"
    if recon["VirtualCoils"] < recon["ReceiveCoils"]:
        text += f", compressed from {recon['ReceiveCoils']} to {recon['VirtualCoils']} coils,"
    return f"{text} by {METHODS[recon['Reconstruction']['method']]}."


def _parameters(settings: ReconstructSettings) -> str:
    """Those that the method reads."""
    solver = methods.METHODS[settings.method].solver
    size = f"{settings.filter_size} × {settings.filter_size}"
    has_low_rank = solver not in ("muse", "muse_tv", "sense")
    parts = [
        has_low_rank and (f"{size} blocks" if solver == "llr" else f"{size} filters"),
        has_low_rank and ("the nuclear norm" if solver == "svs" else f"a Schatten exponent of p = {settings.p:g}"),
        has_low_rank and settings.iterations and f"at most {settings.iterations} outer iterations",
        settings.cg_iterations and f"at most {settings.cg_iterations} conjugate-gradient steps a solve",
    ]
    listed = ", ".join(part for part in parts if part)
    times = "" if settings.weight == 1 else f"{settings.weight:g} times "
    weight = f"{times}msdwi's default regularisation weight, which follows the noise level"
    return f"It used {listed}, and {weight}." if listed else f"It used {weight}."


def _bands(recon: Sidecar, settings: ReconstructSettings) -> str:
    bands = recon.get("MultibandAccelerationFactor", 1)
    source = ", as in SMS MUSSELS [sms]" if "[mussels]" in METHODS[settings.method] else ""
    return f"Each {bands} simultaneously excited slices were reconstructed jointly{source}." if bands > 1 else ""


def _encoding(recon: Sidecar) -> str:
    """What the forward model held beside the coils."""
    registered = recon.get("RegisteredImages")
    return _joined(
        [
            recon.get("SusceptibilityCorrected")
            and "The shots ran opposite ways along ky, and off-resonance was part of the forward model, as in BUDA "
            "[buda], with each image's eddy currents.",
            recon.get("GhostCorrection", {}).get("LargestOfOneImageRad")
            and "A further phase between odd and even echoes was fitted for each image that showed one.",
            registered
            and f"In {registered} images the shots' in-plane poses were fitted, and the image was reconstructed at "
            "their mean.",
        ]
    )


def _calibration_phases(recon: Sidecar) -> str:
    fitted = {
        "the b=0 shots": recon.get("Calibration", {}).get("ShotPhaseRad", []),
        "the readout polarities": recon.get("GhostCorrection", {}).get("SecondOrderRad", []),
    }
    between = " and between ".join(name for name, sizes in fitted.items() if any(sizes))
    return between and f"Smooth phases between {between} were fitted during calibration."


def _shots(recon: Sidecar) -> str:
    """A fault that was not found is not mentioned, since not every scan can be searched for each."""
    counts = recon.get("SpoiltShots", {})
    found = [f"{counts[fault]} {words}" for fault, words in SHOT_FAULTS.items() if counts.get(fault)]
    too_few_coils = recon["VirtualCoils"] < recon["NumberShots"] and "MultibandAccelerationFactor" not in recon
    return _joined(
        [
            too_few_coils and "With fewer coils than shots, shots that fitted the data as one image were taken as one.",
            found and f"Of the shots of all slices, {'; '.join(found)}.",
        ]
    )


def _reconstruction(recon: Sidecar) -> str:
    if recon["SourceFormat"] == "nifti":
        return "The input was an already reconstructed series."
    settings = restore(ReconstructSettings, recon["Reconstruction"])
    mirrored = methods.METHODS[settings.method].conjugate_symmetry and recon["PartialFourier"] < 1
    sentences = [
        _method(recon),
        _parameters(settings),
        "The regularisation's shrinkage was undone by a smooth gain.",
        mirrored
        and settings.weight_mirrored_rows
        and "The rows that partial Fourier left out were weighted by their local SNR.",
        _bands(recon, settings),
        GHOSTS.get(recon.get("GhostCorrection", {}).get("Method")),
        COIL_MAPS.get(recon.get("CoilMaps", "")),
        _calibration_phases(recon),
        _encoding(recon),
        _shots(recon),
        recon["Averages"] > 1 and f"The {recon['Averages']} averages were combined after reconstruction.",
    ]
    return _joined(sentences)


def _distortion(field: Sidecar | None, correction: str) -> str:
    if not field:
        return "Susceptibility distortion was not corrected."
    if field.get("UndoneInReconstruction"):
        source = "the b=0 shots of the two directions" if field["Method"] == "reversed" else "a measured field map"
        return f"The susceptibility field in the forward model came from {source}, and was not undone again."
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
    slices = "One faulty slice was" if count == 1 else f"{count} faulty slices were"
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
        f"Laplace-Beltrami weight of {fit['Smoothing']:g}."
    )


def _peaks(fit: Sidecar) -> str:
    limits = f"(relative threshold {fit['PeakThreshold']:g}, separation {fit['PeakSeparationDegrees']:g}°)"
    if fit["PeaksFrom"] == "odf":
        return f"Up to three peaks of these ODFs were kept {limits}."
    response = fit["FibreResponse"]
    source = f"estimated from {response['Voxels']} voxels" if response["Voxels"] else "assumed"
    return (
        f"Plain q-ball ODFs were sharpened to order {fit['SharpenedOrder']} by msdwi's implementation of "
        f"constrained deconvolution [sharpening], with a fibre response {source} (axial and radial diffusivity "
        f"{1e3 * response['Axial']:.2f} and {1e3 * response['Radial']:.2f} µm²/ms). Up to three peaks of the sharpened "
        f"ODFs were kept {limits}, less those that a regression of the signal on the response along each showed to be "
        "too weak or within the noise."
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
        steps.get("DriftRemoved") and "Signal drift was estimated from the b=0 volumes, and removed.",
        _replaced(steps),
        _distortion(field, steps["Correction"]),
        _runs(steps),
        tensor and _tensor(tensor),
        qball and _qball(qball),
        qball and _peaks(qball),
        ("FitMethod" in tensor or qball) and f"The fits used {dipy} [dipy].",
        comparison and _single_shot(comparison, field),
    ]
    text = _joined(sentences)
    cited = sorted((key for key in REFERENCES if f"[{key}]" in text), key=lambda key: text.index(f"[{key}]"))
    for number, key in enumerate(cited, 1):
        text = text.replace(f"[{key}]", f"[{number}]")
    return text, [REFERENCES[key] for key in cited]
