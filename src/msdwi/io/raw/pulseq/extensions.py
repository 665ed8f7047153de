"""A .seq file's extensions: labels, triggers, soft delays, RF shims and rotations.

pypulseq refuses a file for any that it does not know. Only rotations change k, so it is given none of them.
"""

import re
from pathlib import Path

from msdwi.errors import InputError

EXEMPTIONS = ("NOROT", "NOPOS", "NOSCL")  # labels under which the console's rotation, shift or scaling is not applied
HARMLESS = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS", "RF_SHIMS")
_SECTION = re.compile(r"^(\[EXTENSIONS\]|extension (\S+) (\d+))\n((?:(?!\[|extension ).*\n)*)", re.M)


def _rows(table: str) -> list[list[str]]:
    return [line.split() for line in table.splitlines() if line.strip() and not line.startswith("#")]


def split_extensions(path: Path, text: str) -> tuple[str, dict[int, dict[str, bool]]]:
    """The `text` with an idle trigger for each extension, and the `EXEMPTIONS` that a block's last column sets."""
    required = " ".join(re.findall(r"^RequiredExtensions (.*)", text, re.M)).split()
    lists = {}
    labels = {}
    for _, name, kind, table in _SECTION.findall(text):
        if name == "ROTATIONS" or (name in required and name not in HARMLESS):
            raise InputError(path, f"uses the extension {name[:40]}, which msdwi does not read")
        if not name:
            lists = {int(number): list(map(int, entry)) for number, *entry in _rows(table)}
        elif name == "LABELSET":
            labels = {(int(kind), int(number)): (label, value != "0") for number, value, label in _rows(table)}

    settings: dict[int, dict[str, bool]] = {}
    for first in lists:
        number = first
        for _ in lists:  # a linked list, which a damaged file may close to a ring
            kind, entry, number = lists[number]
            label, value = labels.get((kind, entry), ("", False))
            if label in EXEMPTIONS:
                settings.setdefault(first, {}).setdefault(label, value)
            if not number:
                break
    idle = "[EXTENSIONS]\n" + "".join(f"{number} 1 1 0\n" for number in lists) + "\nextension TRIGGERS 1\n1 1 1 0 0\n\n"
    return _SECTION.sub(lambda section: "" if section[2] or not lists else idle, text), settings
