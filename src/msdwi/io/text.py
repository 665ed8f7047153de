"""Text that users wrote: the one place that decodes it, and the reader of their YAML and JSON."""

import codecs
import json
import logging
import math
import re
import stat
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from msdwi.errors import InputError

MAX_BYTES = 32 * 2**20
MAX_VALUES = 10**6  # in a mapping, once its aliases are expanded
COMMENT_MARK = r"#(?!N/A|[A-Z/0]+[!?])"  # a pattern; #N/A and #REF! are a spreadsheet's failed cells, not comments
log = logging.getLogger(__name__)

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet, document or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or document",
    b"{\\rtf": "a rich-text document",
    b"\x1f\x8b": "compressed",
}
# Tabs and no-break spaces that YAML trips over: after a colon, before a comment or a line's end; and pasted indents
_ODD_SPACES = re.compile(r"(?m)(?<=:)[ \t\xa0]+|(?<![ \t\xa0])[ \t\xa0]++(?=$|#)|^[ \xa0]+")
_STRAY = re.compile("[\udc80-\udcff]")  # bytes that are not UTF-8, as surrogateescape keeps them
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")


def _read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(path, "is a folder, not a file" if path.is_dir() else "is not a regular file")
        if status.st_size > MAX_BYTES:
            raise InputError(path, f"is larger than {MAX_BYTES // 2**20} MB, the limit for a text file")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(path, "does not exist") from None
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})") from None


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero half of each ASCII character."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even = content[::2].count(0)
    odd = content[1::2].count(0)
    if max(even, odd) > len(content) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def read_text(path: Path) -> str:
    """The file's text with "\\n" line ends. What is not Unicode is read as Windows-1252, with a warning."""
    content = _read_bytes(path)
    for signature, kind in _NOT_TEXT.items():
        if content.startswith(signature):
            raise InputError(path, f"is {kind}; save it as plain text")
    encoding = _wide_encoding(content)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(path, f"is binary, or damaged {encoding[:6].upper()} text; save it as UTF-8") from None
        text = _STRAY.sub(_from_code_page, content.decode("utf-8", "surrogateescape"))
        guessed = True
    text = re.sub("\r*\n|[\r\x85\u2028\u2029]", "\n", re.sub("[\ufeff\u200b]", "", text)).rstrip("\x00\x1a")
    if _CONTROL.search(text) or (content and not content.strip(b"\x00")):
        raise InputError(path, "is a binary file, where plain text is expected")
    if guessed:
        for number, line in enumerate(text.split("\n"), 1):
            if not line.partition("#")[0].isascii():
                advice = "If that is not how it should read, save the file as UTF-8."
                log.warning("%s is not UTF-8, so line %d was read as Windows-1252: %r. %s", path, number, line, advice)
                break
    return text


class _Loader(yaml.SafeLoader):
    """YAML without the old rules that make 010 eight, 1:30 ninety, 1e-3 text and 2024-01-02 a date."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012 - PyYAML's own class attribute

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Keys are text, and each may occur once."""
        seen: set[str] = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a key must be a plain name", problem_mark=key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self.construct_object(value, deep=True) for key, value in node.value}


for _tag, _pattern in {
    "null": r"~|null|",
    "bool": r"true|false|yes|no|on|off",
    "int": r"[-+]?(0|[1-9][0-9]{0,99})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[0-9]+e[-+]?[0-9]+)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$", re.I | re.A), None)


def _parse_yaml(path: Path, text: str) -> Any:
    text = _ODD_SPACES.sub(lambda gap: " " * len(gap[0]), text)
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        problem = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        if error.context and error.context_mark:
            problem = f"{problem} ({error.context} that starts on line {error.context_mark.line + 1})"
        raise InputError(path, f"{line}{problem}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:  # a tag that does not fit
        raise InputError(path, f"is not valid YAML ({str(error).partition(chr(10))[0]})") from None
    if len(documents) > 1:
        raise InputError(path, "holds several YAML documents; remove the `---` lines between them")
    return documents[0] if documents else {}


def _parse(path: Path, text: str, keys: Collection[str] | None) -> Any:
    """JSON is tried first, because YAML forbids the tabs that may indent it."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        pairs = [(key, value) for key, value in pairs if keys is None or key in keys]
        if len(mapping := dict(pairs)) < len(pairs):
            raise ValueError  # the YAML parser names the key and its line
        return mapping

    if re.match(r"(\s|//.*\n)*+\{", text):
        try:
            return json.loads(text, object_pairs_hook=unique)
        except ValueError:  # YAML takes JSON with trailing commas, and with comments once they are its own
            text = re.sub(r'("(?:\\.|[^"\\\n])*+"?)|(?<!:)//', lambda part: part[1] or " #", text).replace("\t", " ")
    return _parse_yaml(path, text)


def _require_plain(path: Path, mapping: dict[str, Any]) -> None:
    pending: list[tuple[str, Any]] = list(mapping.items())
    for key, value in pending:
        if len(pending) > MAX_VALUES:
            raise InputError(path, f"holds more than {MAX_VALUES} values")
        if isinstance(value, dict):
            pending.extend(value.items())
        elif isinstance(value, list):
            pending.extend((key, item) for item in value)
        elif not isinstance(value, str | int | None) and not (isinstance(value, float) and math.isfinite(value)):
            raise InputError(path, f"the value of {key!r} is neither text nor a finite number")


def read_mapping(path: Path, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A YAML or JSON mapping. yes/no and on/off are booleans; `none`, 01, dates and all keys are text.

    With `keys`, only those are kept, and in JSON the others may be repeated or hold NaN.
    """
    try:
        content = _parse(path, read_text(path), keys)
    except RecursionError:
        raise InputError(path, "is nested too deeply") from None
    if not isinstance(content, dict):
        raise InputError(path, "must consist of `name: value` lines, with a space after each colon")
    content = {key: value for key, value in content.items() if keys is None or key in keys}
    _require_plain(path, content)
    return content
