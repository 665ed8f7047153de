"""The report's pictures of what the filters, the distortion correction and the replacement of slices did."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure

from msdwi.io.series import load_image
from msdwi.report.results import Results, RunFiles, read_images, read_volume
from msdwi.report.views import Sheet, View, colour_key, outline, window

MOST_REPLACED = 6
FEW_SLICES = 4  # fewer make no picture across them
BRIGHT = 0.1  # of the window: the pixels that set the crop and the scale of the differences


def _distorted_views(results: Results, field: np.ndarray) -> list[View]:
    """The middle slice and the most distorted one, in a plane that holds the phase-encode axis."""
    phase_axis = "ijk".index(results.preproc["Preprocessing"]["PhaseEncodingAxis"])
    axis = results.slice_axis if results.slice_axis != phase_axis else (phase_axis + 1) % 3
    distortion = np.moveaxis(field**2 * results.mask, axis, 0).sum(axis=(1, 2))
    indices = {results.views(1, axis)[0].index, int(distortion.argmax())}
    return [results.view(index, axis) for index in sorted(indices)]


def distortion(results: Results) -> Figure | None:
    """Each phase encoding before and after, under the corrected brain's outline, and the field."""
    if not results.field:
        return None
    field = load_image(results.paths.field)[0]
    images = load_image(results.paths.encodings)[0]
    names = [encoding.partition("(")[2].rstrip(")") for encoding in results.field["PhaseEncodings"]]
    views = _distorted_views(results, field)
    columns = max(2 * len(names), 1) + 1
    sheet = Sheet(columns * len(views), columns, views[0].bounds(results.mask, margin_mm=18), widest_in=3)
    grey = window(images[..., 1], results.mask)
    limit = float(f"{window(abs(field), results.mask)['vmax']:.2g}")
    for view in views:
        if not names:
            outline(sheet.add(view, view.cut(images[..., 1]), "b=0, as reconstructed", **grey), view, results.mask)
        for step, moment in enumerate(("Before", "After")):
            for number, name in enumerate(names):
                ax = sheet.add(view, view.cut(images[..., 2 * number + step]), f"{moment}, {name}", **grey)
                outline(ax, view, results.mask)
        shown = np.where(view.cut(results.mask), view.cut(field), np.nan)
        title = f"Field in {results.field['Units']}, slice {view.index}"
        ax = sheet.add(view, shown, title, cmap="RdBu_r", vmin=-limit, vmax=limit)
        colour_key(ax, ax.images[0], (f"−{limit:g}", f"{limit:g}"))
    return sheet.figure


def replaced_slices(results: Results) -> Figure | None:
    """The worst of them as acquired, above the same slices of the corrected series."""
    table = results.slices
    worst = (
        table[table["replaced"] == 1].sort_values("residual", ascending=False, na_position="first").head(MOST_REPLACED)
    )
    if worst.empty:
        return None
    slices = worst["slice"].tolist()
    volumes = worst["volume"].tolist()
    acquired = results.reconstructed_images(slices, volumes)
    places = [results.corrected_slice(view) for view, _ in acquired]
    corrected = read_images(results.paths.preproc, places, volumes, results.slice_axis)
    sheet = Sheet(2 * len(worst), len(worst), results.view(0).bounds(results.mask), widest_in=2.4)
    for (view, image), volume, after in zip(acquired, volumes, corrected, strict=True):
        scaled = view.orient(image) * results.run_of(volume).gain
        box = None if view.extent == results.view(0).extent else view.extent
        sheet.add(view, scaled, f"Volume {volume}, slice {view.index}", box, **window(after))
    for index, after in zip(places, corrected, strict=True):
        view = results.view(index)
        sheet.add(view, view.orient(after), "Replaced and corrected", **window(after))
    return sheet.figure


def worst_volume(results: Results) -> Figure | None:
    """Across its slices both ways, where a fault of some slices shows as stripes: as acquired, and corrected."""
    volume = results.worst_volume
    if volume is None or results.mask.shape[results.slice_axis] < FEW_SLICES:
        return None
    run = results.run_of(volume)
    acquired = run.gain * read_volume(run.paths.recon, volume - run.start)
    corrected = read_volume(results.paths.preproc, volume)
    affine = nib.Nifti1Image.from_filename(run.paths.recon).affine
    grey = window(results.series.weighted if corrected.max() <= 0 else corrected, results.mask)
    views = [results.views(1, axis)[0] for axis in range(3) if axis != results.slice_axis]
    sheet = Sheet(4, 4, views[0].extent)
    for view in views:
        own = View(affine, acquired.shape, min(view.index, acquired.shape[view.axis] - 1), view.axis)
        sheet.add(own, own.cut(acquired), f"Volume {volume}, as acquired", own.extent, **grey)
        sheet.add(view, view.cut(corrected), "Corrected", view.extent, **grey)
    return sheet.figure


@dataclass(frozen=True, eq=False)
class FilteredSlice:
    """The central slice of one run's example, oriented for display."""

    run: RunFiles
    view: View
    before: np.ndarray
    after: np.ndarray
    head: np.ndarray  # boolean (i, j, k)


def _examples(results: Results, step: str) -> list[FilteredSlice]:
    """Of the runs that have one. They are work files, which a user may have deleted."""
    found = []
    for run in results.runs:
        path = results.paths.filter_example(run.paths.name, step)
        if path.exists():
            images, affine = load_image(path)
            after = images[..., 1]
            head = after > BRIGHT * window(after)["vmax"]
            axis = run.slice_axis
            areas = np.moveaxis(head, axis, 0).sum(axis=(1, 2)).cumsum()
            view = View(affine, head.shape, int(np.searchsorted(areas, areas[-1] / 2)), axis)
            found.append(FilteredSlice(run, view, view.cut(images[..., 0]), view.cut(after), head))
    return found


def _sheet(results: Results, step: str, done: str, with_noise: bool) -> Figure | None:
    """A row for each run."""
    examples = _examples(results, step)
    if not examples:
        return None
    columns = 3 + with_noise
    sheet = Sheet(columns * len(examples), columns, examples[0].view.bounds(examples[0].head))
    for example in examples:
        view = example.view
        head = view.cut(example.head)
        sheet.box = view.bounds(example.head)
        name = example.run.paths.name.removeprefix(results.paths.name).replace("_run-", " of run ")
        grey = window(example.after, head)
        sheet.add(view, example.before, f"Before, slice {view.index}{name}", **grey)
        sheet.add(view, example.after, done, **grey)
        removed = example.before - example.after
        limit = float(f"{window(abs(removed), head)['vmax']:.2g}")
        ax = sheet.add(view, np.where(example.before == 0, np.nan, removed), "Removed", vmin=-limit, vmax=limit)
        colour_key(ax, ax.images[0], (f"−{limit:g}", f"{limit:g}"))
        if with_noise and results.paths.noise_of(example.run.paths.name).exists():
            noise = view.cut(load_image(results.paths.noise_of(example.run.paths.name))[0])
            limit = float(f"{1.2 * window(noise, head)['vmax']:.2g}")
            ax = sheet.add(view, noise, "Noise map", cmap="magma", vmin=0, vmax=limit)
            colour_key(ax, ax.images[0], ("0", f"{limit:g}"))
    return sheet.figure


def denoising(results: Results) -> Figure | None:
    """A weighted image before and after, their difference, and the noise map."""
    if not results.preproc["Preprocessing"].get("Denoising"):
        return None
    return _sheet(results, "denoising", "Denoised", with_noise=True)


def unringing(results: Results) -> Figure | None:
    """A b=0 image before and after, and their difference."""
    if not results.preproc["Preprocessing"].get("GibbsRemoval"):
        return None
    return _sheet(results, "unringing", "Without ringing", with_noise=False)
