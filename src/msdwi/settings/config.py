"""The settings: a frozen dataclass for each section of the config, which states each default once."""

from dataclasses import dataclass
from typing import Any, Literal

from msdwi.settings.base import setting

FORMAT_VERSION = 1

Counter = Literal[
    "repetition", "set", "contrast", "phase", "average", "segment",
    "user_0", "user_1", "user_2", "user_3", "user_4", "user_5", "user_6", "user_7",
]  # fmt: skip
Method = Literal["irls-cs", "irls", "svs-cs", "svs", "muse", "muse-tv", "sense", "lifted-cs", "lifted", "llr", "sr"]
Zooms = tuple[tuple[int, int, int], ...]


def _whole(least: int, most: int) -> dict[str, Any]:
    return {"type": "integer", "minimum": least, "maximum": most}


_ZOOMS = {"minItems": 1, "maxItems": 3}
_SHAPE = {"prefixItems": [_whole(24, 512), _whole(24, 512), _whole(1, 256)]}


@dataclass(frozen=True)
class AcquisitionSettings:
    phase_encoding_direction: Literal["i", "i-", "j", "j-", "k", "k-"] | None = setting(
        None, "BIDS's PhaseEncodingDirection, along the axes of msdwi's output. For raw data it is j or j-."
    )
    total_readout_time_s: float | None = setting(
        None, "BIDS's TotalReadoutTime, in seconds.", exclusiveMinimum=0, maximum=1
    )
    slice_timing_s: tuple[float, ...] | None = setting(
        None,
        "BIDS's SliceTiming: when each slice of the output was excited, in seconds from its volume's start.",
        items={"type": "number", "minimum": 0, "maximum": 100},
    )
    overrule: bool = setting(False, "Use these settings even where the input says otherwise.")


@dataclass(frozen=True)
class ConvertSettings:
    shots: int | None = setting(
        None, "The number of interleaved shots acquired for an image; null works it out from the data.", minimum=1
    )
    bands: int | None = setting(
        None, "The number of slices that are excited together; null takes it from the file or the data.", minimum=1
    )
    caipi_shift: int | None = setting(
        None,
        "A multiband scan's CAIPI shift: n for FOV / n, with the sign of its phase step, or 0 for none; "
        "null finds it from the data.",
        minimum=-16,
        maximum=16,
    )
    virtual_coils: int | Literal["auto"] | None = setting(
        "auto",
        "Compress each slice to at most this many coils; 0 or null keeps them all. "
        "auto is 16, or 32 where a shot is undersampled more than 4 times.",
        minimum=0,
    )
    ghost_correction: Literal["auto", "navigators", "data", "none"] = setting(
        "auto",
        "Where the odd/even echo phase comes from; auto refines the navigators by the data, or uses the data alone.",
    )
    one_pass: Literal["auto", "always", "never"] = setting("auto", "Has no effect: conversion always takes one pass.")
    salvage: bool = setting(False, "Keep an aborted scan up to its last whole volume instead of refusing it.")
    volume_counter: Counter | None = setting(
        None, "The counter that numbers the volumes, by its ISMRMRD name; null takes it from the header or the data."
    )
    centre_line: int | None = setting(
        None, "The value of the line counter at the centre of k-space; null takes it from the file.", minimum=0
    )
    twix_measurement: int | None = setting(
        None, "The measurement of a twix or ISMRMRD file to read, counted from 1; null reads the last scan.", minimum=1
    )
    flip_read: bool = setting(False, "The image runs against the file's read direction: mirror it in world space.")
    flip_phase: bool = setting(False, "The image runs against the file's phase direction: mirror it in world space.")


@dataclass(frozen=True)
class GradientSettings:
    frame: Literal["auto", "fsl", "logical", "lps", "ras"] = setting(
        "auto",
        "The frame of a table file's directions: `fsl`, `logical` (read, phase, slice), `lps` or `ras`. "
        "`auto` follows the table's format, and the run says what it took.",
    )
    reference: str | None = setting(
        None,
        "For the `fsl` frame: the NIfTI image, made from the scanner's own reconstruction, that the table belongs to. "
        "Unset, it is the image that shares the table's name or, failing that, msdwi's own output.",
    )
    axes: str = setting(
        "x,y,z",
        "Flips and swaps of the table's columns, made before the frame is applied: `x,-y,z` negates the second "
        "and `y,x,z` swaps the first two. The gradient check names the value to use.",
        pattern=r"^(?=.*x)(?=.*y)(?=.*z) *[-+]?[xyz] *, *[-+]?[xyz] *, *[-+]?[xyz] *$",
    )
    scale_b: bool = setting(False, "Multiply each b-value of an FSL or MRtrix table by its vector's squared length.")
    b0_threshold: float | None = setting(
        None,
        "The highest b-value (s/mm²) that serves as b=0. Unset, it is 50, or 100 for a table with nothing lower.",
        minimum=50,
        maximum=300,
    )
    drop_volumes: tuple[int, ...] = setting(
        (),
        "Volumes of the input to leave out, counted from 0, as in `[3, 17]`. The table must still list them.",
        items={"type": "integer", "minimum": 0},
    )
    b_max: float | None = setting(
        None,
        "For tensor.dat and .dvs files without a .bval: the b-value set on the console, in s/mm².",
        exclusiveMinimum=50,
        maximum=100000,
    )
    directions: int | None = setting(
        None,
        "For tensor.dat and .dvs files: the size of the block that was played, where several could fit.",
        minimum=1,
    )
    leading_b0: int | None = setting(
        None,
        "For tensor.dat and .dvs files: how many b=0 volumes, which the file does not list, come first. "
        "Unset, they are the volumes that the block leaves over.",
        minimum=0,
    )


@dataclass(frozen=True)
class ReconstructSettings:
    method: Method = setting(
        "irls-cs",
        "IRLS MUSSELS, SVS MUSSELS, MUSE (-tv as published), per-shot SENSE, the paper's literal lifted IRLS, "
        "locally low-rank, or smoothness-regularised MUSSELS. "
        "-cs adds conjugate symmetry. sr, svs and lifted take seconds to minutes an image.",
    )
    filter_size: int = setting(
        6, "Side of the k-space filters, in samples; or of llr's blocks, in pixels.", minimum=2, maximum=12
    )
    weight: float = setting(
        1.0,
        "Strength of the prior, relative to the method's own, which follows the noise level.",
        exclusiveMinimum=0,
        maximum=1e6,
    )
    p: float = setting(0.0, "IRLS's Schatten exponent: 0 is log-determinant, 1 the nuclear norm.", minimum=0, maximum=1)
    iterations: int | None = setting(
        None, "The most outer iterations at full size. Unset: the method's own.", minimum=1, maximum=10000
    )
    cg_iterations: int | None = setting(
        None, "The most conjugate-gradient steps in each. Unset: the method's own.", minimum=1, maximum=10000
    )
    weight_mirrored_rows: bool = setting(
        True,
        "With -cs, weight the rows that fill in partial Fourier by their local SNR. "
        "Off, all detail is kept, however faint, with about 30% more noise.",
    )


@dataclass(frozen=True)
class PreprocessSettings:
    correction: Literal["model", "affine", "none"] = setting(
        "model",
        "model: rigid motion and eddy currents, with the gradients rotated. "
        "affine: the paper's plain registration of each volume to b=0, with the gradients left alone. "
        "none: leave the volumes where they are.",
    )
    replace_dropouts: bool = setting(
        True,
        "Replace a slice that lost signal, moved or otherwise does not fit, by its prediction from the other volumes, "
        "unless the correction is none. The tables list it either way.",
    )
    remove_drift: bool = setting(
        True, "Undo a drift of the signal that b=0 volumes throughout the series show, unless the correction is none."
    )
    denoise: bool = setting(False, "Denoise by MP-PCA before the correction, and write the noise map.")
    gibbs: bool = setting(False, "Remove Gibbs ringing before the correction. With partial Fourier, some of it stays.")
    phase_encode_axis: Literal["i", "j", "k"] | None = setting(
        None,
        "The phase-encode axis of a NIfTI input whose sidecar names none. If this is unset too, j is assumed.",
    )
    fieldmap_units: Literal["Hz", "rad/s", "T"] | None = setting(
        None, "The units of a field map whose sidecar names none. If this is unset too, Hz is assumed, with a warning."
    )


@dataclass(frozen=True)
class FitSettings:
    tensor_shell: float | None = setting(
        None,
        "The b-value (s/mm²) of one shell for the tensor. Unset, it takes every volume up to 1500, or more if it must.",
        exclusiveMinimum=50,
    )
    qball_shell: float | None = setting(
        None,
        "The b-value (s/mm²) of the shell for q-ball. Unset, it is the shell that supports the highest harmonic order, "
        "and of those the highest.",
        exclusiveMinimum=50,
    )
    odf: Literal["qball", "csa"] = setting("qball", "Plain q-ball, as in the paper, or constant-solid-angle q-ball.")
    harmonic_order: int | None = setting(
        None,
        "The ODF's highest harmonic order. Unset, it is the highest up to 8 that the directions determine.",
        minimum=2,
        maximum=12,
        multipleOf=2,
    )
    smoothing: float = setting(0.006, "The weight of q-ball's Laplace-Beltrami penalty.", minimum=0, maximum=1)
    peaks_from: Literal["fod", "odf"] = setting(
        "fod",
        "`fod`: the sharpened q-ball ODF, which shows crossings, without the peaks that noise could make. "
        "`odf`: the ODF as fitted, as in the paper and up to version 0.2.0.",
    )
    peak_threshold: float = setting(
        0.5, "The least height of a peak over the ODF's minimum, as a share of the tallest's.", minimum=0, maximum=1
    )
    peak_separation_deg: float = setting(25.0, "The least angle between two peaks.", minimum=5, maximum=90)
    convention: Literal["mrtrix", "fsl"] = setting(
        "mrtrix",
        "`mrtrix` writes tensors and vectors in world RAS and MRtrix's order; `fsl` in the frame of the .bvec "
        "and FSL's order. Harmonics and colour FA are in world RAS either way.",
    )


@dataclass(frozen=True)
class SimulateSettings:
    preset: Literal["demo", "3t", "7t", "multiband", "buda"] = setting(
        "demo", "The simulated protocol: the demo's, one of the paper's, one with two bands, or a blip-up/down one."
    )
    seed: int = setting(0, "Seeds the motion, the shot phases and the noise.", minimum=0)
    slices: int | None = setting(None, "Slices to simulate, instead of the preset's.", minimum=1, maximum=256)
    directions: int | None = setting(None, "Directions to simulate, instead of the preset's.", minimum=6, maximum=512)


@dataclass(frozen=True)
class FigureSettings:
    scan_3t: str | None = setting(
        None, "The scan for Figures 3 to 6 and S1, such as sub-01 or sub-01_ses-a. Unset, the first raw scan."
    )
    scan_7t: str | None = setting(
        None, "The scan for Figures 7 to 9. Unset, the first raw scan with a single-shot scan, or else scan_3t's."
    )
    slices_3t: tuple[int, ...] | None = setting(
        None,
        "One to six different slices to show, counted from 0. Figures with one slice show the first. "
        "Unset, three are chosen from the data.",
        items=_whole(0, 9999),
        minItems=1,
        maxItems=6,
        uniqueItems=True,
    )
    slice_7t: int | None = setting(None, "The slice of Figures 7 to 9. Unset, it is chosen from the data.", minimum=0)
    zooms_3t: Zooms | None = setting(
        None,
        "Zoom boxes, each [i, j, width]: the central voxel and the side in voxels. Unset, chosen from the data.",
        **_ZOOMS,
    )
    zooms_7t: Zooms | None = setting(None, "The same for Figures 7 to 9.", **_ZOOMS)
    shape_3t: tuple[int, int, int] = setting(
        (100, 128, 11),
        "With no scan sheet: the simulated 3 T scan's read, phase and slice counts. The phase axis spans 210 mm, "
        "and pixels are square.",
        **_SHAPE,
    )
    shape_7t: tuple[int, int, int] = setting((150, 192, 8), "The same for the simulated 7 T scan.", **_SHAPE)
    directions_3t: int = setting(18, "The simulated 3 T scan's directions.", minimum=12, maximum=512)
    directions_7t: int = setting(30, "The simulated 7 T scan's directions.", minimum=12, maximum=512)
    averages_3t: int = setting(
        1, "The simulated 3 T scan's averages. Together they have the SNR of the paper's two.", minimum=1, maximum=4
    )
    timed_matrices: tuple[int, ...] = setting(
        (192, 256),
        "The different matrix sizes at which Table 1 times the methods, on a simulated slice.",
        items=_whole(24, 512),
        minItems=1,
        uniqueItems=True,
    )


@dataclass(frozen=True)
class Config:
    format_version: int = setting(FORMAT_VERSION, "The version of this file's format, and of the sheet's.", minimum=1)
    scans: str | list | None = setting(
        None, "The scan sheet, or a list of its rows. Unset, the workflow simulates a scan and runs on that."
    )
    results: str | None = setting(None, "The folder for everything written. Unset, `results` in the current folder.")
    keep_kspace: bool = setting(
        True, "Keep a scan's converted k-space once it is reconstructed. If not, less is written."
    )
    convert: ConvertSettings = setting(ConvertSettings(), "Reading raw data.")
    gradients: GradientSettings = setting(GradientSettings(), "Reading gradient tables.")
    acquisition: AcquisitionSettings = setting(
        AcquisitionSettings(), "For the sidecar, where the input does not say, or is to be overruled."
    )
    reconstruct: ReconstructSettings = setting(ReconstructSettings(), "Reconstruction. The defaults need no tuning.")
    preprocess: PreprocessSettings = setting(PreprocessSettings(), "Motion, eddy currents, drift and faulty slices.")
    fit: FitSettings = setting(FitSettings(), "Tensors and ODFs.")
    simulate: SimulateSettings = setting(SimulateSettings(), "The scan that is simulated when there is no sheet.")
    figures: FigureSettings = setting(FigureSettings(), "The `figures` target.")
