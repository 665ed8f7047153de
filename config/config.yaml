## msdwi settings. To change one, remove the `# ` before it. Paths are relative to this file.

## The version of this file's format, and of the sheet's.
format_version: 1

## The scan sheet, or a list of its rows. Unset, the workflow simulates a scan and runs on that.
# scans: null

## The folder for everything written. Unset, `results` in the current folder.
# results: null

## Keep a scan's converted k-space once it is reconstructed. If not, less is written.
# keep_kspace: true

## Reading raw data.
convert:
  ## The number of interleaved shots acquired for an image; null works it out from the data.
  # shots: null
  ## The number of slices that are excited together; null takes it from the file or the data.
  # bands: null
  ## A multiband scan's CAIPI shift: n for FOV / n, with the sign of its phase step, or 0 for none; null finds
  ## it from the data.
  # caipi_shift: null
  ## Compress each slice to at most this many coils; 0 or null keeps them all. auto is 16, or 32 where a shot
  ## is undersampled more than 4 times.
  # virtual_coils: auto
  ## Where the odd/even echo phase comes from; auto refines the navigators by the data, or uses the data
  ## alone. One of: auto, navigators, data, none.
  # ghost_correction: auto
  ## Keep an aborted scan up to its last whole volume instead of refusing it.
  # salvage: false
  ## The counter that numbers the volumes, by its ISMRMRD name; null takes it from the header or the data. One
  ## of: repetition, set, contrast, phase, average, segment, user_0, user_1, user_2, user_3, user_4, user_5,
  ## user_6, user_7.
  # volume_counter: null
  ## The value of the line counter at the centre of k-space; null takes it from the file.
  # centre_line: null
  ## The measurement of a twix or ISMRMRD file to read, counted from 1; null reads the last scan.
  # twix_measurement: null
  ## The image runs against the file's read direction: mirror it in world space.
  # flip_read: false
  ## The image runs against the file's phase direction: mirror it in world space.
  # flip_phase: false

## Reading gradient tables.
gradients:
  ## The frame of a table file's directions: `fsl`, `logical` (read, phase, slice), `lps` or `ras`. `auto`
  ## follows the table's format, and the run says what it took. One of: auto, fsl, logical, lps, ras.
  # frame: auto
  ## For the `fsl` frame: the NIfTI image, made from the scanner's own reconstruction, that the table belongs
  ## to. Unset, it is the image that shares the table's name or, failing that, msdwi's own output.
  # reference: null
  ## Flips and swaps of the table's columns, made before the frame is applied: `x,-y,z` negates the second and
  ## `y,x,z` swaps the first two. The gradient check names the value to use.
  # axes: x,y,z
  ## Multiply each b-value of an FSL or MRtrix table by its vector's squared length.
  # scale_b: false
  ## The highest b-value (s/mm²) that serves as b=0. Unset, it is 50, or 100 for a table with nothing lower.
  # b0_threshold: null
  ## Volumes of the input to leave out, counted from 0, as in `[3, 17]`. The table must still list them.
  # drop_volumes: []
  ## For tensor.dat and .dvs files without a .bval: the b-value set on the console, in s/mm².
  # b_max: null
  ## For tensor.dat and .dvs files: the size of the block that was played, where several could fit.
  # directions: null
  ## For tensor.dat and .dvs files: how many b=0 volumes, which the file does not list, come first. Unset,
  ## they are the volumes that the block leaves over.
  # leading_b0: null

## For the sidecar, where the input does not say, or is to be overruled.
acquisition:
  ## BIDS's PhaseEncodingDirection, along the axes of msdwi's output. For raw data it is j or j-. One of: i,
  ## i-, j, j-, k, k-.
  # phase_encoding_direction: null
  ## BIDS's TotalReadoutTime, in seconds.
  # total_readout_time_s: null
  ## BIDS's SliceTiming: when each slice of the output was excited, in seconds from its volume's start.
  # slice_timing_s: null
  ## Use these settings even where the input says otherwise.
  # overrule: false

## Reconstruction. The defaults need no tuning.
reconstruct:
  ## IRLS MUSSELS, SVS MUSSELS, MUSE (-tv as published), per-shot SENSE, the paper's literal lifted IRLS,
  ## locally low-rank, or smoothness-regularised MUSSELS. -cs adds conjugate symmetry. sr, svs and lifted take
  ## seconds to minutes an image. One of: irls-cs, irls, svs-cs, svs, muse, muse-tv, sense, lifted-cs, lifted,
  ## llr, sr.
  # method: irls-cs
  ## Side of the k-space filters, in samples; or of llr's blocks, in pixels.
  # filter_size: 6
  ## Strength of the prior, relative to the method's own, which follows the noise level.
  # weight: 1.0
  ## IRLS's Schatten exponent: 0 is log-determinant, 1 the nuclear norm.
  # p: 0.0
  ## The most outer iterations at full size. Unset: the method's own.
  # iterations: null
  ## The most conjugate-gradient steps in each. Unset: the method's own.
  # cg_iterations: null
  ## With -cs, weight the rows that fill in partial Fourier by their local SNR. Off, all detail is kept,
  ## however faint, with about 30% more noise.
  # weight_mirrored_rows: true

## Motion, eddy currents, drift and faulty slices.
preprocess:
  ## model: rigid motion and eddy currents, with the gradients rotated. affine: the paper's plain registration
  ## of each volume to b=0, with the gradients left alone. none: leave the volumes where they are. One of:
  ## model, affine, none.
  # correction: model
  ## Replace a slice that lost signal, moved or otherwise does not fit, by its prediction from the other
  ## volumes, unless the correction is none. The tables list it either way.
  # replace_dropouts: true
  ## Undo a drift of the signal that b=0 volumes throughout the series show, unless the correction is none.
  # remove_drift: true
  ## Denoise by MP-PCA before the correction, and write the noise map.
  # denoise: false
  ## Remove Gibbs ringing before the correction. With partial Fourier, some of it stays.
  # gibbs: false
  ## The phase-encode axis of a NIfTI input whose sidecar names none. If this is unset too, j is assumed. One
  ## of: i, j, k.
  # phase_encode_axis: null
  ## The units of a field map whose sidecar names none. If this is unset too, Hz is assumed, with a warning.
  ## One of: Hz, rad/s, T.
  # fieldmap_units: null

## Tensors and ODFs.
fit:
  ## The b-value (s/mm²) of one shell for the tensor. Unset, it takes every volume up to 1500, or more if it
  ## must.
  # tensor_shell: null
  ## The b-value (s/mm²) of the shell for q-ball. Unset, it is the shell that supports the highest harmonic
  ## order, and of those the highest.
  # qball_shell: null
  ## Plain q-ball, as in the paper, or constant-solid-angle q-ball. One of: qball, csa.
  # odf: qball
  ## The ODF's highest harmonic order. Unset, it is the highest up to 8 that the directions determine.
  # harmonic_order: null
  ## The weight of q-ball's Laplace-Beltrami penalty.
  # smoothing: 0.006
  ## `fod`: the sharpened q-ball ODF, which shows crossings, without the peaks that noise could make. `odf`:
  ## the ODF as fitted, as in the paper and up to version 0.2.0. One of: fod, odf.
  # peaks_from: fod
  ## The least height of a peak over the ODF's minimum, as a share of the tallest's.
  # peak_threshold: 0.5
  ## The least angle between two peaks.
  # peak_separation_deg: 25.0
  ## `mrtrix` writes tensors and vectors in world RAS and MRtrix's order; `fsl` in the frame of the .bvec and
  ## FSL's order. Harmonics and colour FA are in world RAS either way. One of: mrtrix, fsl.
  # convention: mrtrix

## The scan that is simulated when there is no sheet.
simulate:
  ## The simulated protocol: the demo's, one of the paper's, one with two bands, or a blip-up/down one. One
  ## of: demo, 3t, 7t, multiband, buda.
  # preset: demo
  ## Seeds the motion, the shot phases and the noise.
  # seed: 0
  ## Slices to simulate, instead of the preset's.
  # slices: null
  ## Directions to simulate, instead of the preset's.
  # directions: null

## The `figures` target.
figures:
  ## The scan for Figures 3 to 6 and S1, such as sub-01 or sub-01_ses-a. Unset, the first raw scan.
  # scan_3t: null
  ## The scan for Figures 7 to 9. Unset, the first raw scan with a single-shot scan, or else scan_3t's.
  # scan_7t: null
  ## One to six different slices to show, counted from 0. Figures with one slice show the first. Unset, three
  ## are chosen from the data.
  # slices_3t: null
  ## The slice of Figures 7 to 9. Unset, it is chosen from the data.
  # slice_7t: null
  ## Zoom boxes, each [i, j, width]: the central voxel and the side in voxels. Unset, chosen from the data.
  # zooms_3t: null
  ## The same for Figures 7 to 9.
  # zooms_7t: null
  ## With no scan sheet: the simulated 3 T scan's read, phase and slice counts. The phase axis spans 210 mm,
  ## and pixels are square.
  # shape_3t: [100, 128, 11]
  ## The same for the simulated 7 T scan.
  # shape_7t: [150, 192, 8]
  ## The simulated 3 T scan's directions.
  # directions_3t: 18
  ## The simulated 7 T scan's directions.
  # directions_7t: 30
  ## The simulated 3 T scan's averages. Together they have the SNR of the paper's two.
  # averages_3t: 1
  ## The different matrix sizes at which Table 1 times the methods, on a simulated slice.
  # timed_matrices: [192, 256]
