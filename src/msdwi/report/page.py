"""The report as one HTML page that needs no other file."""

import base64
from collections.abc import Callable
from importlib.resources import files
from io import BytesIO
from typing import Any

import jinja2
from matplotlib.figure import Figure

from msdwi.numerics.parallel import in_processes
from msdwi.report import charts, corrections, facts, pictures
from msdwi.report.methods import methods_text
from msdwi.report.results import Results
from msdwi.report.views import FULL_COLOUR_FA

DPI = 125
LISTED_DROPOUTS = 30


def encoded(figure: Figure, kind: str = "png") -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format=kind, dpi=DPI)
    return buffer.getvalue()


def draw_pictures(results: Results, processes: int = 1) -> dict[str, bytes]:
    """The pictures that apply to this scan, by the names that the page has for them. All but one are PNG files."""
    preview = results.preview
    residuals = results.residuals
    drawings: dict[str, Callable[[], Figure | None]] = {  # the slowest first
        "fibres": lambda: pictures.fibres(results),
        "mask": lambda: pictures.mask_outline(results),
        "anisotropy": lambda: pictures.anisotropy(results),
        "overview": lambda: pictures.overview(results),
        "worst": lambda: None if residuals is None else charts.worst_sheet(results, residuals),
        "poses": lambda: charts.poses(results.poses),
        "fit": lambda: charts.slice_fit(results),
        "worst_volume": lambda: corrections.worst_volume(results),
        "motion": lambda: charts.motion(results.motion) if results.corrected else None,
        "residuals": lambda: None if residuals is None else charts.residuals(residuals),
        "shots": lambda: pictures.shot_phases(results, preview) if preview else None,
        "coils": lambda: pictures.coil_maps(results, preview) if preview else None,
        "cross_sections": lambda: pictures.cross_sections(results),
        "leakage": lambda: charts.leakage_sheet(results, preview) if preview and preview.leakage.size else None,
        "replaced": lambda: corrections.replaced_slices(results),
        "denoising": lambda: corrections.denoising(results),
        "unringing": lambda: corrections.unringing(results),
        "distortion": lambda: corrections.distortion(results),
        "diffusivity": lambda: pictures.diffusivity(results),
        "comparison": lambda: pictures.comparison(results) if results.comparison else None,
        "thumbnail": lambda: pictures.thumbnail(results),
    }

    def draw(name: str) -> bytes | None:
        figure = drawings[name]()
        return encoded(figure, "jpg" if name == "thumbnail" else "png") if figure else None

    drawn = zip(drawings, in_processes(draw, list(drawings), processes), strict=True)
    return {name: image for name, image in drawn if image}


def render_page(results: Results, row: dict[str, Any], images: dict[str, bytes]) -> str:
    """`row` is the scan's quality-control row, and `images` come from `draw_pictures`."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("msdwi.report").joinpath("page.html").read_text(encoding="utf-8"))
    methods, references = methods_text(
        results.recon,
        results.preproc,
        results.tensor or results.diffusivity,
        results.qball,
        results.provenance,
        results.comparison,
        results.field,
    )
    serious, harmless = results.graded_warnings()
    spoilt = results.spoilt_shots
    return template.render(
        results=results,
        warnings=serious,
        remarks=harmless,
        assumptions=results.notes("Assumptions"),
        key_numbers=facts.key_numbers(row),
        acquisition=facts.acquisition(results),
        images={name: f"data:image/png;base64,{base64.b64encode(data).decode()}" for name, data in images.items()},
        spoilt_shots=[] if spoilt is None else spoilt.head(LISTED_DROPOUTS).to_dict("records"),
        dropouts=results.dropouts.sort_values("signal_ratio").head(LISTED_DROPOUTS).to_dict("records"),
        compared=[] if results.comparison_table is None else facts.comparison_rows(results.comparison_table),
        full_colour_fa=FULL_COLOUR_FA,
        methods=methods,
        references=references,
    )
