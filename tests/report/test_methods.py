import re
from typing import get_args, get_type_hints

import pytest
from support.reported import RAW_SIDECAR

from msdwi.report.methods import methods_text
from msdwi.settings.config import FitSettings, Method, PreprocessSettings

TENSOR = {"FitMethod": "weighted linear least squares", "Directions": 30, "Shell": 1000}
QBALL = {"Directions": 60, "Shell": 2000, "HarmonicOrder": 8, "Smoothing": 0.006}
QBALL |= {"PeakThreshold": 0.5, "PeakSeparationDegrees": 25.0}


def methods(method="irls-cs", correction="model", odf="qball", recon=(), steps=(), simulated=False):
    """The paragraph, and the first authors of its references."""
    text, references = methods_text(
        RAW_SIDECAR | {"Reconstruction": {"method": method}} | dict(recon),
        {"Preprocessing": {"Correction": correction} | dict(steps)},
        TENSOR,
        QBALL | {"Model": odf},
        {"Simulated": simulated, "Versions": {"msdwi": "1.2", "dipy": "3.4", "snakemake": "5.6"}},
        {},
    )
    assert list(dict.fromkeys(re.findall(r"\[(\w+)\]", text))) == [str(n + 1) for n in range(len(references))]
    return text, {reference.split()[0] for reference in references}


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("method", Method),
        ("correction", get_type_hints(PreprocessSettings)["correction"]),
        ("odf", get_type_hints(FitSettings)["odf"]),
    ],
)
def test_every_choice_of_a_setting_has_its_own_words(name, choices):
    assert len({methods(**{name: choice})[0] for choice in get_args(choices)}) == len(get_args(choices))


def test_the_default_run_is_described_with_its_numbers_and_versions():
    text, authors = methods()
    for fact in ("3-shot", "20 to 12 coils", "conjugate symmetry", "2 averages", "60 directions at b=2000", "DIPY 3.4"):
        assert fact in text
    assert authors == {"Mölder", "Mani", "Uecker", "Leemans", "Basser", "Descoteaux", "Garyfallidis"}


def test_an_intensity_correction_is_claimed_only_if_it_was_made():
    assert "intensity" in methods(steps={"IntensitiesRescaled": True})[0]
    assert "intensity" not in methods(steps={"IntensitiesRescaled": False})[0]


def test_only_what_ran_is_cited():
    always = {"Mölder", "Basser", "Garyfallidis"}
    assert methods("muse", "affine", "csa", {"CoilMaps": "given"})[1] == always | {"Chen", "Aganj"}
    optional = {"Denoising": True, "GibbsRemoval": True}
    _, authors = methods(correction="none", recon={"SourceFormat": "nifti"}, steps=optional, simulated=True)
    assert authors == always | {"Descoteaux", "Veraart", "Kellner", "Fonov"}


@pytest.mark.parametrize(("unwarped", "words"), [(True, "from its own reversed scan"), (False, "was not corrected")])
def test_the_single_shot_scan_does_not_pass_for_undistorted(unwarped, words):
    scan = RAW_SIDECAR, {"Preprocessing": {"Correction": "model"}}, {}, {}, {"Simulated": False, "Versions": {}}
    text = methods_text(*scan, {"SingleShotSusceptibilityCorrected": unwarped}, {"Method": "reversed"})[0]
    assert text.endswith(f"{words}.")
