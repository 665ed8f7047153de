import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msdwi.errors import InputError
from msdwi.io import text
from msdwi.io.text import read_mapping, read_text


def saved(folder, content):
    path = folder / "file"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_any_unicode_file_gives_the_same_text(tmp_path, encoding, mark, newline):
    content = "input: Müller/脳.h5\n0 1000\n"
    assert read_text(saved(tmp_path, (mark + content.replace("\n", newline)).encode(encoding))) == content


def test_a_code_page_is_announced_unless_only_comments_depend_on_it(tmp_path, caplog):
    assert read_text(saved(tmp_path, "0 1000 # s/mm²".encode("cp1252"))) == "0 1000 # s/mm²"
    assert not caplog.text
    assert read_text(saved(tmp_path, "a\nMüller".encode("cp1252"))) == "a\nMüller"
    assert read_text(saved(tmp_path, "脳 # ".encode() + b"\xb5")) == "脳 # µ"
    assert "line 2 was read as Windows-1252: 'Müller'" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89HDF\r\n\x1a\n\x00\x00", "binary"),
        (bytes(64), "binary"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"{\\rtf1 0 1000}", "rich-text"),
        ("abc".encode("utf-16")[:-1], "damaged UTF-16"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(saved(tmp_path, content))


def test_what_is_not_a_small_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 3)
    os.mkfifo(tmp_path / "pipe")
    saved(tmp_path, "four")
    for name, cause in {"absent": "does not exist", ".": "folder", "pipe": "regular", "file": "larger"}.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    ("written", "value"),
    [
        *[("1e-3", 0.001), ("1E3", 1000.0), (".5", 0.5), ("-2", -2), ("0", 0)],
        *[(word, word) for word in ("01", "010", "0x10", "1:30", "2024-01-02", "none", "y", ".nan", "-x,y,z")],
        *[("no", False), ("Off", False), ("TRUE", True), ("'no'", "no"), ("", None), ("null", None)],
        *[("\t3\t# tabs", 3), ("\xa03\xa0", 3)],
    ],
)
def test_yaml_values(tmp_path, written, value):
    read = read_mapping(saved(tmp_path, f"key: {written}\n"))["key"]
    assert (read, type(read)) == (value, type(value))


@pytest.mark.parametrize(
    "content",
    [
        "no:\n  1: 2\n",
        "---\nno:\n\xa0\xa01: 2\n---\n",
        "no:\n  <<: {1: 3}\n  1: 2\n",
        '{\n\t"no": {"1": 2}\n}',
        '// a comment\n{\n\t"no": {"1": 2,}, // another\n}',
    ],
)
def test_spellings_of_one_mapping(tmp_path, content):
    assert read_mapping(saved(tmp_path, content)) == {"no": {"1": 2}}


@pytest.mark.parametrize("content", ["", "\ufeff", "# nothing\n", "---\n"])
def test_an_empty_file_is_an_empty_mapping(tmp_path, content):
    assert read_mapping(saved(tmp_path, content)) == {}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: 'a' is given twice"),
        ('{"a": 1,\n "a": 2}', "line 2: 'a' is given twice"),
        ("a:\n\tb: 1\n", "line 2: indent with spaces"),
        ("a: 1\nb: [1\nc: 2\n", "starts on line 2"),
        ("a=1", "name: value"),
        ("a: 1\n---\nb: 2\n", "several YAML documents"),
        ('{"a": NaN}', "finite"),
        ("a: 1e999", "finite"),
        ("a: !!int x", "not valid YAML"),
        ("a: &a [*a]", "line 1"),
        ("a: " + "[" * 600, "nested too deeply"),
    ],
)
def test_faulty_mappings_name_their_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_mapping(saved(tmp_path, content))


PIECES = [*"{}[]:,-#&*!|>'\"\n\t 0a.?%", ": ", "<<: ", "!!set ", "!!timestamp ", "!!float ", "&a ", "*a", "---\n"]


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=15).map("".join))
def test_anything_is_parsed_or_refused_cleanly(tmp_path_factory, content):
    try:
        mapping = read_mapping(saved(tmp_path_factory.getbasetemp(), content))
    except InputError:
        return
    assert all(isinstance(key, str) for key in mapping)
