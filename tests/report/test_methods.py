import re
from typing import get_args, get_type_hints

import pytest
from support.reported import RAW_SIDECAR

from msdwi.report.methods import methods_text
from msdwi.settings.config import FitSettings, Method, PreprocessSettings

TENSOR = {"FitMethod": "weighted linear least squares", "Directions": 30, "Shell": 1000}
QBALL = {"Directions": 60, "Shell": 2000, "HarmonicOrder": 8, "Smoothing": 0.006}
QBALL |= {"PeakThreshold": 0.5, "PeakSeparationDegrees": 25.0, "PeaksFrom": "fod", "SharpenedOrder": 8}
QBALL |= {"FibreResponse": {"Axial": 1.6e-3, "Radial": 0.35e-3, "Voxels": 900}}


def methods(method="irls-cs", correction="model", odf="qball", recon=(), steps=(), simulated=False, peaks="fod"):
    """The paragraph, and the first authors of its references."""
    text, references = methods_text(
        RAW_SIDECAR | {"Reconstruction": {"method": method}} | dict(recon),
        {"Preprocessing": {"Correction": correction} | dict(steps)},
        TENSOR,
        QBALL | {"Model": odf, "PeaksFrom": peaks},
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
        ("peaks", get_type_hints(FitSettings)["peaks_from"]),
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
    assert methods("muse", "affine", "csa", {"CoilMaps": "given"}, peaks="odf")[1] == always | {"Chen", "Aganj"}
    optional = {"Denoising": True, "GibbsRemoval": True}
    _, authors = methods(correction="none", recon={"SourceFormat": "nifti"}, steps=optional, simulated=True)
    assert authors == always | {"Descoteaux", "Veraart", "Kellner", "Fonov"}


@pytest.mark.parametrize(("unwarped", "words"), [(True, "from its own reversed scan"), (False, "was not corrected")])
def test_the_single_shot_scan_does_not_pass_for_undistorted(unwarped, words):
    scan = RAW_SIDECAR, {"Preprocessing": {"Correction": "model"}}, {}, {}, {"Simulated": False, "Versions": {}}
    text = methods_text(*scan, {"SingleShotSusceptibilityCorrected": unwarped}, {"Method": "reversed"})[0]
    assert text.endswith(f"{words}.")


def test_our_muse_is_the_variant():
    assert "variant of MUSE" in methods("muse")[0]
    assert "MUSE as published" in re.sub(r" \[\d+\]", "", methods("muse-tv")[0])


@pytest.mark.parametrize(("method", "cited"), [("irls", True), ("sr", True), ("muse", False), ("sense", False)])
def test_sms_mussels_is_cited_only_for_mussels(method, cited):
    text = methods(method, recon={"MultibandAccelerationFactor": 2})[0]
    assert "reconstructed jointly" in text
    assert ("SMS MUSSELS" in text) == cited


def test_only_the_repairs_that_were_made_are_claimed():
    assert "1 had spikes" in methods()[0]
    text = methods(recon={"VirtualCoils": 2, "SpoiltShots": {"lost_signal": 0, "moved": 3, "spike": 0}})[0]
    assert "spike" not in text
    assert "3 fitted no pose" in text
    assert "fewer coils than shots" in text


def test_a_method_is_given_the_parameters_that_it_reads():
    def text(method):
        settings = {"method": method, "filter_size": 8, "weight": 0.5, "p": 0.25, "iterations": 3, "cg_iterations": 7}
        return methods(recon={"Reconstruction": settings})[0]

    facts = ["8 × 8", "p = 0.25", "3 outer", "7 conjugate", "0.5 times"]
    expected = {"irls": facts, "svs": [facts[0], *facts[2:]], "muse": facts[3:]}
    assert {method: [fact for fact in facts if fact in text(method)] for method in expected} == expected
