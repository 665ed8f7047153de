"""What each release stored still opens, and its public interface still holds. The files are in released/."""

import inspect
import json
import os
import shutil
import tarfile
from dataclasses import asdict, fields, replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import yaml
from support.runs import MSDWI, ROOT, call, stages_run, times
from support.slices import error, make_slice

import msdwi
from msdwi.convert.converter import convert
from msdwi.convert.store import Store
from msdwi.data.acquisition import ky_of
from msdwi.data.results import Preview, SliceResult
from msdwi.data.scan import Description
from msdwi.io.layout import ScanPaths
from msdwi.io.raw.arrays.sidecar import SidecarKeys
from msdwi.pipeline.describe import describe
from msdwi.settings.config import ReconstructSettings
from msdwi.study.config import load_config
from msdwi.study.sheet import read_sheet
from msdwi.study.stages import load_group

FILES = ROOT / "tests/released"
RAW_FILES = {
    "0.1.0": {"sub-01": "scan.h5", "sub-02_ses-a": "array.npy"},
    "0.2.0": {"sub-01": "scan.h5", "sub-02_ses-a": "bands.h5"},
}
SCANS = ["sub-01", "sub-02_ses-a"]
first_release = pytest.mark.parametrize("version", ["0.1.0"], indirect=True)
second_release = pytest.mark.parametrize("version", ["0.2.0"], indirect=True)


@pytest.fixture(scope="module", params=RAW_FILES)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def interface(version):
    return json.loads((FILES / version / "interface.json").read_text())


def unpack(version, folder):
    """The study, as if it had been run in that folder."""
    with tarfile.open(FILES / version / "study.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    study = folder / "study"
    for path in [*study.glob("results/.snakemake/metadata/*"), study / "results/work/plan.json"]:
        status = path.stat()
        path.write_text(path.read_text().replace(f"/tmp/msdwi-{version}/study", str(study)))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    return study


@pytest.fixture(scope="module")
def released(version, tmp_path_factory):
    """Tests only read it."""
    return unpack(version, tmp_path_factory.mktemp("released"))


def leaves(tree, prefix=""):
    """The values of nested mappings, and of mappings in lists, by their dotted keys."""
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        tree = dict(enumerate(tree))
    if not (isinstance(tree, dict) and tree):
        return {prefix.lstrip("."): tree}
    return {name: leaf for key, branch in tree.items() for name, leaf in leaves(branch, f"{prefix}.{key}").items()}


def lost(old, new):
    """The entries of one nested mapping that another lacks, or has with another value."""
    new = leaves(json.loads(json.dumps(new, default=lambda value: getattr(value, "tolist", value.__repr__)())))
    return {key: value for key, value in leaves(old).items() if key not in new or new[key] != value}


def test_a_config_keeps_every_value(released):
    written = yaml.safe_load((released / "config.yaml").read_text())
    written |= {key: str(released / written[key]) for key in ("scans", "results")}
    assert len(leaves(written)) > 50
    assert lost(written, asdict(load_config([released / "config.yaml"]))) == {}


def test_an_unedited_config_gives_todays_defaults(released):
    assert replace(load_config([released / "init.yaml"]), scans=None, results=None) == load_config([])


def test_every_choice_and_range_of_a_setting_is_still_accepted(interface):
    for name, values in interface["values"].items():
        section, key = name.split(".")
        for value in values:
            assert getattr(getattr(load_config([], {section: {key: value}}), section), key) == value, name


@first_release
def test_a_sheet_keeps_every_column(released):
    first, second = read_sheet(released / "scans.tsv")
    assert [(row.name, row.input.name) for row in (first, second)] == list(RAW_FILES["0.1.0"].items())
    single_shot = first.single_shot, first.single_shot_bval, first.single_shot_bvec
    assert single_shot == tuple(released / f"single.{suffix}" for suffix in ("nii.gz", "bval", "bvec"))
    assert (second.bval, second.bvec) == (released / "table.bval", released / "table.bvec")


@second_release
def test_a_sheet_keeps_its_reversed_scan_and_its_own_settings(released):
    first, second = read_sheet(released / "scans.tsv")
    assert first.reversed == released / "reversed.h5"
    assert second.settings == {"convert": {"virtual_coils": 6}}


def test_an_array_sidecar_keeps_its_keys(interface):
    assert set(interface["array_keys"]) <= {key.name for key in fields(SidecarKeys)}


@first_release
def test_an_array_sidecar_means_what_it_did(released):
    config = load_config([released / "config.yaml"])
    tables = released / "table.bval", released / "table.bvec"
    today = describe(released / "array.npy", config.convert, config.gradients, *tables)
    then = Description.load(ScanPaths(released / "results", "sub-02_ses-a").description)
    for fact in ("shape", "affine", "sampling", "echo_spacing_ms", "echo_time_ms", "repetition_time_ms"):
        np.testing.assert_array_equal(getattr(today.scan, fact), getattr(then.scan, fact), fact)
    np.testing.assert_allclose(today.gradients, then.gradients, atol=1e-9)


def assert_whole_scan(scan, stored):
    if "sampling" in stored:  # format version 1
        assert ["".join(map(str, shot)) for shot in scan.sampling.astype(int)] == stored.pop("sampling")
    assert lost(stored, scan.to_dict() | {"averages": scan.averages}) == {}


@pytest.mark.parametrize("name", SCANS)
def test_a_manifest_opens_whole(released, name):
    paths = ScanPaths(released / "results", name)
    for store in (Store.open(paths.kspace), Store.from_manifest(paths.conversion)):
        manifest = json.loads(paths.conversion.read_text())
        del manifest["FormatVersion"]
        assert_whole_scan(store.scan, manifest.pop("scan"))
        assert lost(manifest, vars(store)) == {}


@second_release
@pytest.mark.parametrize("name", SCANS)
def test_stored_kspace_and_calibration_give_the_stored_images(released, name):
    paths = ScanPaths(released / "results", name)
    calibration = msdwi.Calibration.load(paths.calibration)
    with np.load(paths.calibration) as stored:
        assert calibration.summary[list(stored["summary"].dtype.names)].tolist() == stored["summary"].tolist()
        for index, found in calibration.sensitivities.items():
            np.testing.assert_array_equal(found.maps, stored[f"maps-{index}"])
            np.testing.assert_array_equal(found.polarity_rad, stored.get(f"polarity-{index}"))
    group = load_group(paths, 0)
    today = group.volumes(range(group.kspace.scan.volumes), ReconstructSettings())
    stored = SliceResult.load(paths.reconstructed_slice(0))
    plain = np.setdiff1d(range(len(today.magnitude)), stored.faults["image"])  # 0.2.0 weighted the others otherwise
    assert error(today.magnitude[plain], stored.magnitude[plain]) < 0.01
    assert error(today.magnitude, stored.magnitude) < 0.03


@first_release
@pytest.mark.parametrize("name", SCANS)
def test_kspace_of_the_first_format_opens_whole(released, name):
    paths = ScanPaths(released / "results", name)
    assert (paths.kspace / "recipe-0.npz").exists() == (name == "sub-01")
    store = Store.open(paths.kspace)
    acquired = np.flatnonzero(store.scan.sampling.any(axis=0))
    rows = acquired.searchsorted(ky_of(store.scan.acquired.usual))
    for index in range(store.scan.shape[2]):
        stored = np.load(paths.kspace / f"kspace-{index}.npy")  # (volume, average, coil, acquired ky, kx)
        for volume, image in zip(stored, store.scan.acquired.images, strict=True):
            np.testing.assert_array_equal(store.echoes(index)[image.lines], volume[0][:, rows].swapaxes(0, 1))


@pytest.mark.parametrize("name", SCANS)
def test_converting_again_gives_the_same_lines_in_the_same_order(version, released, tmp_path, name):
    """The virtual coils' phases are arbitrary, so the coils' root sums of squares are compared."""
    then = Store.open(ScanPaths(released / "results", name).kspace)
    settings = replace(load_config([released / "config.yaml"]).convert, virtual_coils=then.coils)
    today = convert(released / RAW_FILES[version][name], tmp_path / "kspace", settings)
    for index in range(len(then.scan.acquired.slice_groups)):
        assert error(*(np.linalg.norm(store.echoes(index), axis=1) for store in (today, then))) < 0.02


@first_release
def test_a_slice_that_has_only_its_recipe_asks_for_the_run_that_makes_it(released, tmp_path):
    kspace = ScanPaths(released / "results", "sub-01").kspace
    waiting = shutil.copytree(kspace, tmp_path / "kspace", ignore=shutil.ignore_patterns("kspace-1.npy"))
    with pytest.raises(msdwi.InputError, match=r"kspace-1\.npy: .*repeat the run"):
        Store.open(waiting).echoes(1)


@pytest.mark.parametrize("name", SCANS)
def test_intermediate_files_open_whole(released, name):
    paths = ScanPaths(released / "results", name)
    description = Description.load(paths.description)
    stored = json.loads(paths.description.read_text())
    assert_whole_scan(description.scan, stored.pop("scan"))
    del stored["FormatVersion"]
    assert lost(stored, vars(description)) == {}
    for kind, path in ((SliceResult, paths.reconstructed_slice(0)), (Preview, paths.preview)):
        opened = kind.load(path)
        with np.load(path) as arrays:
            for key in set(arrays) - {"format_version"}:
                np.testing.assert_array_equal(getattr(opened, key), arrays[key], key)


@pytest.fixture(scope="module")
def upgraded(version, tmp_path_factory):
    """The results after sub-01 is run again, and the files' times before. One slice's k-space was never written."""
    study = unpack(version, tmp_path_factory.mktemp("upgraded"))
    results = study / "results"
    (results / "work/sub-01/sub-01/kspace/kspace-1.npy").unlink()
    sheet = study / "scans.tsv"
    sheet.write_text("".join(sheet.read_text().splitlines(keepends=True)[:2]))
    before = times(results)
    call(MSDWI, "run", "--config", study / "config.yaml", "--cores", 2)
    return results, before


def outputs(results, pattern="*"):
    """The public files of sub-01 and of the study."""
    found = (path.relative_to(results) for path in results.rglob(pattern) if path.is_file())
    public = (name for name in found if name.parts[0] not in ("work", "logs", ".snakemake"))
    return sorted(name for name in public if "sub-02" not in str(name))


@pytest.mark.slow
def test_a_run_on_released_results_writes_every_output_again(released, upgraded):
    results, before = upgraded
    after = times(results)
    names = [str(name) for name in outputs(released / "results")]
    assert len(names) > 90
    assert [name for name in names if after.get(name, before[name]) == before[name]] == []
    assert {scan.partition("_")[0] for scan, _ in stages_run(results, before)} == {"sub-01", ""}


@pytest.mark.slow
def test_a_scan_that_was_not_run_again_keeps_its_row_of_the_study(released, upgraded):
    then, today = (pd.read_csv(folder / "qc.tsv", sep="\t") for folder in (released / "results", upgraded[0]))
    pd.testing.assert_frame_equal(today[then.columns][1:], then[1:], check_dtype=False)


@pytest.mark.slow
def test_tables_keep_their_columns_and_sidecars_their_keys(released, upgraded):
    folders = released / "results", upgraded[0]
    missing = {}
    for name in outputs(folders[0], "*.tsv"):
        then, today = (set(pd.read_csv(folder / name, sep="\t")) for folder in folders)
        missing[name.name] = then - today
    for name in outputs(folders[0], "*.json"):
        then, today = (set(leaves(json.loads((folder / name).read_text()))) for folder in folders)
        missing[name.name] = then - today
    assert len(missing) > 30
    assert {name: keys for name, keys in missing.items() if keys} == {}


@pytest.mark.slow
def test_images_keep_their_grid_layout_and_scale(released, upgraded):
    folders = released / "results", upgraded[0]
    for name in outputs(folders[0], "*.nii.gz"):
        then, today = (nib.load(folder / name) for folder in folders)
        assert (today.shape, today.get_data_dtype()) == (then.shape, then.get_data_dtype()), name
        if "aligned" not in name.name:
            np.testing.assert_allclose(today.affine, then.affine, atol=1e-4)
    then, today = (nib.load(ScanPaths(folder, "sub-01").recon).get_fdata() for folder in folders)
    assert error(today, then) < 0.1


@pytest.mark.parametrize("command", ["run", "inspect", "init"])
def test_commands_keep_their_flags(interface, command):
    assert set(interface["flags"][command]) <= set(call(MSDWI, command, "--help").replace(",", " ").split())


@pytest.mark.slow
def test_the_targets_and_profiles_remain(version, interface, tmp_path):
    study = unpack(version, tmp_path)
    listed = call(MSDWI, "run", "--config", study / "config.yaml", "--", "--list-target-rules")
    assert set(interface["targets"]) <= set(listed.split())
    assert set(interface["profiles"]) <= {path.parent.name for path in ROOT.glob("workflow/profiles/*/config.yaml")}


def test_python_keeps_its_names_and_signatures(interface):
    assert set(interface["names"]) <= set(msdwi.__all__)
    for name, then in interface["parameters"].items():
        today = inspect.signature(getattr(msdwi, name)).parameters.values()
        written = {f"{each.replace(annotation=each.empty)} ({each.kind.name})": each for each in today}
        positional = [text for text in then if "POSITIONAL" in text]
        assert list(written)[: len(positional)] == positional
        assert set(then) <= written.keys()
        assert all(written[text].default is not inspect.Parameter.empty for text in written.keys() - set(then))
    then = interface["reconstruction_fields"]
    assert list(vars(msdwi.Reconstruction(*then)).items())[: len(then)] == [(name, name) for name in then]


def test_a_script_for_the_released_interface_runs(interface, tmp_path):
    case = make_slice((32, 32), shots=2, volumes=2)
    unweighted = make_slice((32, 32), shots=2, swing=0.0)
    np.save(tmp_path / "maps.npy", msdwi.estimate_maps(unweighted.kspace[0], case.sampling))
    maps = np.load(tmp_path / "maps.npy")
    settings = {"filter_size": 5, "weight": 1.0, "p": 0.0, "iterations": 8, "cg_iterations": 8}
    first = msdwi.reconstruct(case.kspace, case.sampling, maps, "irls-cs", noise=case.noise, **settings)
    shapes = [np.shape(getattr(first, name)) for name in interface["reconstruction_fields"]]
    assert shapes[:5] == [(2, 32, 32), (2, 2, 32, 32), (), (2,), (2,)]
    again = msdwi.reconstruct(case.kspace, case.sampling, maps, filters=first.filters)
    assert error(again.magnitude[1], case.image, case.inside) < 0.06
    with pytest.raises(ValueError, match=r"^maps: ") as refusal:
        msdwi.reconstruct(case.kspace, case.sampling, maps[1:])
    assert (type(refusal.value), refusal.value.source) == (msdwi.InputError, "maps")
