from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import fibres

from msdwi.data.scan import Scan
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.io.bids import tables_beside
from msdwi.io.gradients.resolve import resolve_table
from msdwi.settings.config import GradientSettings

BVALS, VECTORS = fibres.scheme((1000, 6))
SAGITTAL = np.array([[0, 0, 3, 0], [2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1.0]])  # i anterior, j superior, k right


def rows(values, separator=" "):
    return "".join(separator.join(f"{value:.7g}" for value in row) + "\n" for row in np.atleast_2d(values))


def ge(*blocks):
    return "# tensor file\n" + "".join(f"{len(block)}\n{rows(block)}" for block in blocks)


def dvs(block, system="xyz", normalisation="none"):
    head = f"# set\n[directions={len(block)}]\nCoordinateSystem = {system}\nNormalisation = {normalisation}\n"
    return head + "".join(f"Vector[{index}] = ( {rows(row, ', ').strip()} )\n" for index, row in enumerate(block))


def resolve(folder, bvec=None, bval=None, volumes=7, header=None, affine=SAGITTAL, longer=False, **options):
    paths = {}
    for name, content in {"values.txt": bval, "directions.txt": bvec}.items():
        if content is not None:
            paths[name] = folder / name
            paths[name].write_bytes(content.encode() if isinstance(content, str) else content)
    scan = Scan("ismrmrd", (4, 4, 4), affine, volumes, assumptions=("Earlier.",))
    files = paths.get("values.txt"), paths.get("directions.txt")
    return resolve_table(folder / "scan.h5", scan, header, *files, GradientSettings(**options), allow_longer=longer)


def assert_table(description, gradients, bvals=BVALS):
    np.testing.assert_allclose(description.bvals, bvals, atol=0.1)
    np.testing.assert_allclose(description.gradients, gradients, atol=1e-5)


X, Y, Z = VECTORS.T


@pytest.mark.parametrize(
    ("bvec", "options", "world", "said"),
    [
        (rows(VECTORS.T), {}, (Z, -X, Y), "FSL frame of msdwi's output"),
        (rows(VECTORS.T), {"affine": SAGITTAL * [1, 1, -1, 1]}, (-Z, X, Y), "FSL frame"),
        (rows(np.c_[VECTORS, BVALS]), {}, (X, Y, Z), "world RAS"),
        (ge(VECTORS[1:]), {}, (Z, X, Y), "read, phase, slice"),
        (dvs(VECTORS[1:]), {}, (-X, Y, -Z), "head-first supine"),
        (dvs(VECTORS[1:], "PRS"), {}, (Z, Y, X), "phase, read, slice"),
        (rows(VECTORS), {"frame": "lps"}, (-X, -Y, Z), "Earlier."),
        (rows(VECTORS), {"frame": "logical"}, (Z, X, Y), "Earlier."),
        (rows(VECTORS), {"frame": "ras", "axes": "y, -z, x"}, (Y, -Z, X), "Earlier."),
        (rows(VECTORS), {"frame": "logical", "axes": "-x,y,z"}, (Z, -X, Y), "Earlier."),
        (rows(np.c_[BVALS, VECTORS]), {"frame": "ras"}, (X, Y, Z), "Earlier."),
        ("b;x;y;z\n" + rows(np.c_[BVALS, VECTORS], ";"), {}, (X, Y, Z), "world RAS"),
        ("gz,gy,gx,b-value\n" + rows(np.c_[VECTORS, BVALS], ","), {}, (Z, Y, X), "world RAS"),
    ],
)
def test_each_format_and_frame_reaches_world_ras(tmp_path, bvec, options, world, said):
    description = resolve(tmp_path, bvec, rows(BVALS), **options)
    assert_table(description, np.transpose(world))
    assert said in description.scan.assumptions[-1]
    assert not description.scan.warnings


@pytest.mark.parametrize("named", [True, False])
def test_an_fsl_table_follows_the_scanners_image(tmp_path, named):
    reference = tmp_path / ("scanner.nii" if named else "directions.nii.gz")
    nib.save(nib.Nifti1Image(np.zeros((2, 2, 2), "f"), np.diag([-2.0, 2, 2, 1])), reference)
    arguments = tmp_path, rows(VECTORS.T), rows(BVALS)
    options = {"reference": str(reference)} if named else {}
    assert_table(resolve(*arguments, **options), np.c_[-X, Y, Z])
    assert "° from the scan's" in resolve(*arguments, affine=fibres.oblique(1), **options).scan.warnings[0]
    reference.write_bytes(reference.read_bytes()[:40])
    with pytest.raises(InputError, match="damaged NIfTI"):
        resolve(*arguments, **options)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    volumes=st.integers(2, 7),
    marks=st.sampled_from([" .", "\t.", ",.", ", .", ";.", "  .", ";,", "\t,", " ,", "; ,"]),
    layout=st.sampled_from(["rows", "columns", "mrtrix"]),
    line=st.sampled_from(["{}\n", "{}\r\n", "{}\r", "  {} \n\n", "{} # note\n", "[{}]\n"]),
    title=st.sampled_from(["", "# b = 1000\n", "% note\n", "My gradient table\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_a_table_is_the_same_however_it_is_saved(tmp_path_factory, volumes, marks, layout, line, title, encoding):
    def saved(values):
        lines = rows(values, "|").replace(".", marks[-1]).replace("|", marks[:-1]).splitlines()
        return (title + "".join(map(line.format, lines))).encode(encoding)

    bvals, vectors = BVALS[:volumes] + 0.25, VECTORS[:volumes]
    files = {
        "rows": (saved(vectors.T), saved(bvals)),
        "columns": (saved(vectors), saved(bvals[:, None])),
        "mrtrix": (saved(np.c_[vectors, bvals]), None),
    }[layout]
    assert_table(resolve(tmp_path_factory.getbasetemp(), *files, volumes, frame="ras"), vectors, bvals)


def test_small_b0_values_and_their_missing_directions_are_kept(tmp_path):
    bvals = np.r_[5, BVALS[1:]]
    description = resolve(tmp_path, rows(np.vstack([[np.nan] * 3, VECTORS[1:]])), rows(bvals), frame="ras")
    assert_table(description, VECTORS, bvals)


def test_vector_lengths_change_the_b_values_only_when_asked(tmp_path):
    lengths = np.array([0, 1, 1, 1, 0.5, 0.5, 0.5])
    files = tmp_path, rows(VECTORS * lengths[:, None]), rows(BVALS)
    assert_table(kept := resolve(*files, frame="ras"), VECTORS)
    assert "gradients.scale_b" in kept.scan.warnings[0]
    assert_table(resolve(*files, frame="ras", scale_b=True), VECTORS, 1000 * lengths**2)
    assert_table(uniform := resolve(tmp_path, rows(VECTORS * 100), rows(BVALS), frame="ras"), VECTORS)
    assert not uniform.scan.warnings


@pytest.mark.parametrize(
    ("write", "scale", "bvals"),
    [
        (ge, 1, [2000, 500, 0]),
        (dvs, 1, [2000, 500, 0]),
        (lambda block: dvs(block, normalisation="maximum"), 3, [2000, 500, 0]),
        (lambda block: dvs(block, normalisation="unity"), 3, [2000, 2000, 0]),
    ],
)
def test_vendor_b_values_follow_the_squared_length(tmp_path, write, scale, bvals):
    block = scale * np.array([[0.707, 0.707, 0], [0, 0, 0.5], [0, 0, 0]])
    np.testing.assert_allclose(resolve(tmp_path, write(block), volumes=5, b_max=2000).bvals, [0, 0, *bvals], rtol=1e-3)


def test_the_block_that_was_played(tmp_path):
    blocks = [fibres.spiral(count) for count in (6, 7, 8, 30)]
    for volumes, options, leading, block in [
        (33, {}, 3, 3),
        (9, {"directions": 7}, 2, 1),
        (9, {"leading_b0": 1}, 1, 2),
        (9, {"bval": "0 0 0" + " 900" * 6}, 3, 0),
        (9, {"longer": True, "leading_b0": 2, "directions": 30}, 2, 3),
    ]:
        b_max = None if "bval" in options else 900
        description = resolve(tmp_path, ge(*blocks), volumes=volumes, frame="ras", b_max=b_max, **options)
        expected = np.vstack([np.zeros((leading, 3)), blocks[block]])[:volumes]
        assert_table(description, expected, 900 * expected.any(1))


def test_named_files_beat_those_beside_the_scan_which_beat_the_header(tmp_path):
    header = BVALS, np.c_[-X, Y, Z]
    assert_table(resolve(tmp_path, header=header), header[1])
    assert_table(resolve(tmp_path, header=header, axes="-x,y,z"), VECTORS)
    (tmp_path / "scan.bval").write_text(rows(BVALS))
    (tmp_path / "scan.bvecs").write_text(rows(VECTORS.T))
    assert tables_beside(tmp_path / "scan.nii.gz") == (tmp_path / "scan.bval", tmp_path / "scan.bvecs")
    assert_table(beside := resolve(tmp_path, header=header, frame="ras"), VECTORS)
    assert "header, whose directions differ" in beside.scan.warnings[0]
    assert_table(named := resolve(tmp_path, rows(-header[1]), header=header, frame="ras"), -header[1])
    assert "and not scan.bvecs" in named.scan.assumptions[1]
    assert "agrees" in named.scan.assumptions[-1]
    assert_table(own := resolve(tmp_path, rows(np.c_[VECTORS, 2 * BVALS]), header=header), VECTORS, 2 * BVALS)
    assert "b-values differ" in own.scan.warnings[0]


def test_named_directions_bring_the_files_that_share_their_name(tmp_path):
    (tmp_path / "scan.bval").write_text(rows(2 * BVALS))
    (tmp_path / "directions.bval").write_text(rows(BVALS))
    nib.save(nib.Nifti1Image(np.zeros((2, 2, 2), "f"), np.diag([-2.0, 2, 2, 1])), tmp_path / "directions.nii")
    assert_table(description := resolve(tmp_path, rows(VECTORS.T)), np.c_[-X, Y, Z])
    assert "taken from directions.bval" in description.scan.assumptions[1]


def test_one_volume_needs_no_table(tmp_path):
    assert_table(description := resolve(tmp_path, volumes=1), np.zeros((1, 3)), [0])
    assert "b=0 image" in description.scan.assumptions[-1]
    assert_table(resolve(tmp_path, "0\n0\n0\n", "0", volumes=1), np.zeros((1, 3)), [0])


def test_a_salvaged_scan_takes_the_start_of_its_table(tmp_path):
    for source in ({"header": (BVALS, VECTORS)}, {"bvec": rows(np.c_[VECTORS, BVALS])}):
        assert_table(resolve(tmp_path, volumes=4, longer=True, **source), VECTORS[:4], BVALS[:4])


def test_a_nifti_series_uses_its_own_frame(tmp_path):
    (tmp_path / "scan.bval").write_text(rows(BVALS))
    (tmp_path / "scan.bvec").write_text(rows(VECTORS.T))
    scan = replace(resolve(tmp_path).scan, format="nifti")
    description = resolve_table(tmp_path / "scan.nii", scan, None, None, None, GradientSettings())
    assert_table(description, np.c_[Z, -X, Y])
    assert description.scan.assumptions[-1].endswith("the FSL frame of the input image.")


FSL = {"bvec": rows(VECTORS.T), "bval": rows(BVALS)}


@pytest.mark.parametrize("options", [{}, {"scale_b": True}, {"b0_threshold": 300}])
@pytest.mark.parametrize("nothing", [0, np.nan])
@pytest.mark.parametrize("source", ["fsl", "mrtrix", "header"])
def test_a_trace_volume_is_left_out(tmp_path, source, nothing, options):
    bvals = np.insert(BVALS, [3, 7], 1000)
    vectors = np.insert(VECTORS, [3, 7], nothing, axis=0)
    given = {
        "fsl": {"bvec": rows(vectors.T), "bval": rows(bvals), "frame": "ras"},
        "mrtrix": {"bvec": rows(np.c_[vectors, bvals])},
        "header": {"header": (bvals, vectors)},
    }
    description = resolve(tmp_path, volumes=9, **given[source], **options)
    assert_table(description, VECTORS)
    assert description.left_out == (3, 8)
    (warning,) = description.scan.warnings
    assert "trace-weighted, with b > 0 but no direction: volumes 3, 8" in warning


@pytest.mark.parametrize("weighting", [{"b_max": 1000}, {"bval": "0" + " 1000" * 7}])
def test_a_trace_volume_after_a_vendors_block_is_left_out(tmp_path, weighting):
    description = resolve(tmp_path, ge(VECTORS[1:]), volumes=8, frame="ras", leading_b0=1, directions=6, **weighting)
    assert_table(description, VECTORS)
    assert description.left_out == (7,)


def test_scaled_zero_vectors_are_b0_only_in_a_table_that_has_no_other(tmp_path):
    description = resolve(tmp_path, rows(VECTORS), "1000 " * 7, frame="ras", scale_b=True)
    assert_table(description, VECTORS)
    assert "taken for b=0" in description.scan.warnings[0]


def test_named_volumes_are_dropped(tmp_path):
    description = resolve(tmp_path, **FSL, frame="ras", drop_volumes=(5, 2))
    assert_table(description, VECTORS[[0, 1, 3, 4, 6]], BVALS[:5])
    assert description.kept.tolist() == [0, 1, 3, 4, 6]


@pytest.mark.parametrize(
    ("low", "threshold", "written", "unweighted"),
    [
        ([55, 65, 100], None, [55, 65, 100], 3),
        ([0, 65, 100], None, [0, 65, 100], 1),
        ([150, 150, 250], 150, [150, 150, 250], 2),
        ([5, 65, 100], 70, [0, 0, 100], 2),
        ([60, 65, 100], 70, [0, 0, 100], 2),
    ],
)
def test_later_stages_find_the_b0_volumes_that_the_threshold_gives(tmp_path, low, threshold, written, unweighted):
    description = resolve(tmp_path, rows(fibres.spiral(7)), rows([*low, *BVALS[3:]]), b0_threshold=threshold)
    assert description.bvals[:3].tolist() == written
    assert is_b0(description.bvals).sum() == unweighted


@pytest.mark.parametrize(("factor", "unit", "read_as"), [(1e-3, "ms/µm²", 1), (100, "s/cm²", 1e5), (1e6, "s/m²", 1000)])
def test_other_units_are_named(tmp_path, factor, unit, read_as):
    description = resolve(tmp_path, header=(BVALS * factor, VECTORS))
    assert unit in description.scan.warnings[0]
    assert description.bvals.max() == read_as


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "7 volumes but no gradient table"),
        ({"bval": FSL["bval"]}, "directions are missing"),
        ({"bvec": FSL["bvec"]}, "no b-values"),
        (FSL | {"volumes": 6}, "7 entries, but the scan has 6"),
        (FSL | {"volumes": 8, "longer": True}, "7 entries, but the scan has 8"),
        ({"header": (BVALS, VECTORS), "volumes": 6}, "7 entries, but the scan has 6"),
        (FSL | {"bval": rows(BVALS[1:])}, "6 b-values"),
        ({"bvec": rows(np.c_[VECTORS, BVALS][1:]), "volumes": 6}, "no b=0"),
        (FSL | {"bval": rows(BVALS[::-1])}, "entry 1 has b=1000 but no direction"),
        (FSL | {"bval": rows(BVALS * 200)}, "in s/mm²; these may be in s/cm²"),
        (FSL | {"bval": rows(BVALS + 150)}, "no b=0 .* gradients.b0_threshold"),
        (FSL | {"bval": rows(BVALS + 60), "b0_threshold": 50}, "no b=0"),
        (FSL | {"drop_volumes": (0,)}, "no b=0"),
        (FSL | {"drop_volumes": (7,)}, "volumes 0 to 6, but gradients.drop_volumes names 7"),
        (FSL | {"bval": "0" + " 1,000" * 6}, "ambiguous"),
        (FSL | {"bval": "0 700" + " 1.000" * 5}, "ambiguous"),
        (FSL | {"bval": "0,1000,,1000,1000,1000,1000,1000"}, "line 1 has an empty cell"),
        (FSL | {"bval": "\n0 1OOO"}, "line 2: '1OOO' is not a number"),
        ({"bvec": "0,0,0,0\n0.6,(0.8),0,1000"}, "line 2 has a number in brackets"),
        ({"bvec": "#REF!,0,0,0\n0.6,0.8,0,1000"}, "line 1: '#REF!' is not a number"),
        (FSL | {"bval": ""}, "no numbers"),
        ({"bval": FSL["bvec"], "bvec": FSL["bval"]}, "give it as the bval file"),
        (FSL | {"bvec": FSL["bvec"][:-25]}, "line 3 has"),
        (FSL | {"bvec": rows(np.c_[VECTORS, 2 * BVALS])}, "disagrees"),
        (FSL | {"axes": "x,x,z"}, "once each"),
        (FSL | {"reference": "absent.nii"}, "does not exist"),
        ({"bvec": rows(np.c_[BVALS, VECTORS])}, "set gradients.frame"),
        ({"bvec": ge(VECTORS[1:])}, "set gradients.b_max"),
        ({"bvec": ge(VECTORS[1:]), "volumes": 31}, "none fits the scan's 31 volumes"),
        ({"bvec": ge(VECTORS[1:], VECTORS[2:])}, "set gradients.directions"),
        ({"bvec": ge(VECTORS[1:]), "longer": True}, "set gradients.leading_b0"),
        ({"bvec": "7\n" + rows(VECTORS[1:])}, "line 1 announces 7 directions, but 6 follow"),
        ({"bvec": dvs(VECTORS[1:]).replace("[3]", "[2]")}, "line 8: vectors must be numbered"),
        ({"bvec": dvs(VECTORS[1:], "abc")}, "line 3: coordinatesystem must be"),
    ],
)
def test_faulty_tables_name_their_cause(tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        resolve(tmp_path, **arguments)


SAMPLES = [rows(VECTORS.T), rows(np.c_[VECTORS, BVALS], ","), ge(VECTORS[1:]), dvs(VECTORS[1:])]
EDITS = st.tuples(st.integers(0, 330), st.integers(0, 40), st.sampled_from([*'\n,;"#[]()=-e0 .', "", "nan", "1e99"]))


@settings(derandomize=True, database=None, deadline=None, max_examples=600)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, max_size=3), st.booleans(), st.booleans())
def test_a_damaged_table_is_parsed_or_refused_cleanly(tmp_path_factory, sample, edits, in_bval, longer):
    files = {"bvec": sample, "bval": rows(BVALS) if in_bval or sample == SAMPLES[0] else None}
    for start, length, piece in edits:
        text = files[key := "bval" if in_bval else "bvec"]
        start %= len(text) + 1
        files[key] = text[:start] + piece + text[start + length :]
    try:
        description = resolve(tmp_path_factory.getbasetemp(), **files, b_max=1000, leading_b0=1, longer=longer)
    except InputError:
        return
    assert len(description.bvals) + len(description.left_out) == 7
    assert 0 <= description.bvals.min() <= 100
    assert description.bvals.max() <= 1e5
    np.testing.assert_allclose(np.linalg.norm(description.gradients[~is_b0(description.bvals)], axis=1), 1)
