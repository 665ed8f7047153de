import csv
import io
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msdwi.errors import InputError
from msdwi.study.sheet import ScanRow, label, read_sheet


def read(folder, content, encoding="utf-8"):
    (folder / "scans.tsv").write_bytes(content.encode(encoding))
    return read_sheet(folder / "scans.tsv")


@pytest.mark.parametrize(
    "content",
    [
        "subject\tsession\tinput\n01\t\ta b.h5\nNA\t1e3\t/raw/c.h5\n",
        "subject,session,input,notes\r\n01,n/a,a b.h5,moved\r\nNA,1e3,/raw/c.h5",
        "sep=;\nMy study;;\n\n Subject ;SESSION;Input;;\nsub-01;;a b.h5;;\n;;;;\nNA;ses-1e3;/raw/c.h5;;\n",
        '# subject, input\n"input", "subject" , "session"\n"a b.h5", "01"\n# left out\n"/raw/c.h5", "NA", "1e3"\n',
        'subject  input     session\n01       "a b.h5"\nNA       /raw/c.h5 1e3\n',
        "subject,age,session,input,notes,group\n"
        '01,34,,a b.h5,"moved,\r\n\r\n# twice, see ""log""\n---",A\nNA,,1e3,/raw/c.h5',
        "subject\ttask\tsubject_id\tsex\tmass\tsession\tinput\n"
        "01\t\t7\tf\t60\t\ta b.h5\nNA\tno mask input\t\t\t\t1e3\t/raw/c.h5",
        ",subject,session,input\n,'01,,a b.h5\n,NA,1e3,/raw/c.h5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_spellings_of_one_sheet(tmp_path, content, encoding):
    rows = read(tmp_path, content, encoding)
    assert rows == [ScanRow("01", None, tmp_path / "a b.h5"), ScanRow("NA", "1e3", Path("/raw/c.h5"))]
    assert [row.name for row in rows] == ["sub-01", "sub-NA_ses-1e3"]


@pytest.mark.parametrize("separator", "\t,;")
def test_awkward_paths_survive(tmp_path, separator):
    names = ['it\'s "raw" , ok; #1.h5', "Müller/脳.bval", "{x} $y.bvec"]
    csv.writer(content := io.StringIO(), delimiter=separator).writerows(
        [["subject", "input", "bval", "bvec"], [1, *names]]
    )
    assert read(tmp_path, content.getvalue()) == [ScanRow("1", None, *(tmp_path / name for name in names))]


def test_runs_stay_together_in_the_sheets_order_with_their_own_settings(tmp_path):
    heading = "subject,run,input,reversed,Convert.Flip_Read,gradients.drop_volumes,gradients.reference,convert.shots\n"
    rows = read(tmp_path, heading + '01,2,a.h5,,TRUE,"3, 17",,\n02,,c.h5,,,,ref.nii,null\n01,run-1,b.h5,r.h5,,,,4\n')
    assert [(row.name, row.run) for row in rows] == [("sub-01", "2"), ("sub-01", "1"), ("sub-02", None)]
    assert [row.settings for row in rows] == [
        {"convert": {"flip_read": True}, "gradients": {"drop_volumes": (3, 17)}},
        {"convert": {"shots": 4}},
        {"convert": {"shots": None}, "gradients": {"reference": str(tmp_path / "ref.nii")}},
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("subject,run,input\n1,1,a\n1,01,b", "lines 2 and 3 are both sub-1"),
        ("subject,run,input\n1,1,a\n1,,b", "each run its number"),
        ("subject,run,input\n1,ap,a", "run 'ap' must be a whole number"),
        ("subject,run,input,mask\n1,1,a,r\n1,2,b,s", "lines 2 and 3 differ in mask"),
        ("subject,input,reversed,fieldmap\n1,a,r,f", "name only one"),
        ("subject,input,single_shot_reversed\n1,a,r", "the single_shot cell is empty"),
        ("subject,input,reverse\n1,a,r", "did you mean 'reversed'"),
        ("subject,input,convert.shot\n1,a,", "did you mean shots"),
        ("subject,input,conver.shots\n1,a,2", "did you mean 'convert.shots'"),
        ("subject,input,convert_shots\n1,a,2", "did you mean 'convert.shots'"),
        ("subject,input,convert.shots\n1,a,many", "line 2: convert.shots is 'many'"),
        ("subject,input,fit.shell\n1,a,1000", "only settings of convert, gradients, acquisition"),
    ],
)
def test_runs_and_row_settings_that_make_no_sense_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_paths_follow_the_sheet_and_not_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "config").mkdir()
    read(tmp_path / "config", "subject,input,single shot,mask\n1,a.h5,~/b.nii,m.nii\n")
    monkeypatch.chdir(tmp_path)
    (row,) = read_sheet(Path("config/scans.tsv"))
    assert (row.input, row.single_shot) == (tmp_path / "config/a.h5", Path.home() / "b.nii")
    assert row.mask == tmp_path / "config/m.nii"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("subject,input,sesion\n1,a,b", "unknown column 'sesion'; did you mean 'session'"),
        ("participant_id,input\n1,a", "did you mean 'subject'"),
        ("subject,input,maks\n1,a,b", "did you mean 'mask'"),
        ("subject,input,Brain mask\n1,a,b", "did you mean 'mask'"),
        ("subject,input,bvecs_file\n1,a,b", "did you mean 'bvec'"),
        ('subject,input,notes\n1,a.h5,"big\n2,b.h5,head 8"', "line 2 has a quote that is not closed"),
        ('subject,input\n1,"a\nb"', "line break in its input cell"),
        ("subject,session\n1,a", "lacks the column 'input'"),
        ("subject,input,Input\n1,a,b", "'input' twice"),
        ("subject,input\n1,a\n\nsub-1,b", "lines 2 and 4 are both sub-1"),
        ("subject,input\na,a\nA,b", "lines 2 and 3"),
        ("subject,input\n1_a,a", "line 2: subject '1_a' must be"),
        ("subject,input\n1,a\n2,", "line 3: the input cell is empty"),
        ("subject,input,single_shot_bval\n1,a,b", "the single_shot cell is empty"),
        ("subject,input\n1,a,b.h5", "line 2 has a cell under no heading"),
        ('subject,input\n1,"a\n2,b', "line 2 has a quote"),
        ("subject,input\n1,a\n#N/A,b", "line 3: subject '#N/A'"),
        ("subject,input\n", "lists no scans"),
        ("01,a.h5\n", "no header line"),
    ],
)
def test_faulty_sheets_name_their_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_labels():
    assert (label("sub-01", "subject"), label("ses-a", "session")) == ("01", "a")
    for text in ("", "sub-", "ses-a", "../a", "é", "a" * 65):
        with pytest.raises(InputError, match="letters"):
            label(text, "subject")


PIECES = [*',;\t\n" #~/-', "subject", "input", "session", "01", "a", "n/a"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from(["", "subject,input\n", "subject\tinput\n1\t"]), st.lists(st.sampled_from(PIECES), max_size=14))
def test_anything_is_parsed_or_refused_cleanly(tmp_path_factory, start, pieces):
    try:
        rows = read(tmp_path_factory.getbasetemp(), start + "".join(pieces))
    except InputError:
        return
    assert rows
    assert all(row.subject.isalnum() and row.input.is_absolute() for row in rows)
