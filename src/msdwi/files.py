"""Outputs that appear whole or not at all, versioned JSON, and whether an input is still the same file."""

import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from msdwi.errors import InputError, size_text

WHOLE_BYTES = 1 << 20  # files up to this size are hashed whole
PIECES, PIECE_BYTES = 16, 1 << 14


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`, for a file or a folder; it becomes `path` only if the block succeeds.

    The name keeps the suffix, and is the same each time, so a repeated job clears what a killed one left.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{path.name}")
    remove(scratch)
    try:
        yield scratch
        if scratch.is_dir():
            remove(path)
        scratch.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = str(path)
        raise
    finally:
        remove(scratch)


def require_room(folder: Path, needed: int, what: str, advice: str) -> None:
    if (free := shutil.disk_usage(folder).free) < needed:
        sizes = f"{size_text(free)} free but {what} needs {size_text(needed)}, which is {size_text(needed - free)} more"
        raise InputError(folder, f"has {sizes}; {advice}")


def copy_out(folder: Path, paths: Iterable[Path]) -> None:
    """Give each path the content of the file in `folder` that has its name."""
    for path in paths:
        with atomic(path) as scratch:
            shutil.copyfile(folder / path.name, scratch)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON; NumPy arrays and scalars become lists and numbers."""
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=lambda value: value.tolist())
    write_text(path, text + "\n")


def read_json(path: Path, version: int | None = None) -> dict[str, Any]:
    """Read a JSON file of ours. With `version`, refuse one whose `FormatVersion` is newer."""
    try:
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(path, f"is not valid JSON ({error})") from None
    if version is not None and content.get("FormatVersion", version) > version:
        raise InputError(path, f"has format version {content['FormatVersion']}; upgrade msdwi, which reads {version}")
    return content


def first_bytes(path: Path, count: int) -> bytes:
    if path.is_dir():
        raise InputError(path, "is a folder; name the raw data file or the NIfTI series itself")
    if not path.is_file():
        raise InputError(path, "is not a regular file" if path.exists() else "does not exist")
    with path.open("rb") as file:
        return file.read(count)


def identity(path: Path) -> dict[str, Any]:
    """Name, size, time and a SHA-256: of all of a small file, or of evenly spaced pieces of a large one."""
    try:
        status = path.stat()
        if not path.is_file():
            return {"Name": path.name}
        with path.open("rb") as file:
            whole, digest = status.st_size <= WHOLE_BYTES, hashlib.sha256()
            for piece in range(1 if whole else PIECES):
                file.seek(piece * (status.st_size - PIECE_BYTES) // (PIECES - 1))
                digest.update(file.read(WHOLE_BYTES if whole else PIECE_BYTES))
    except (OSError, ValueError):
        return {"Name": path.name}  # the scan's own first job says what is wrong
    return {
        "Name": path.name,
        "Bytes": status.st_size,
        "Modified": datetime.fromtimestamp(status.st_mtime, UTC).isoformat(),
        "Fingerprint": f"{'sha256' if whole else 'sampled-sha256'}:{digest.hexdigest()}",
    }


def stamp(path: Path) -> str:
    """Changes when the file does. A file that was hashed whole may be touched freely."""
    found = identity(path)
    timed = found.get("Bytes", 0) > WHOLE_BYTES
    return f"{found.get('Fingerprint')} {found.get('Bytes')} {found['Modified'] if timed else ''}"


@contextmanager
def unchanged(stamps: dict[str, str]) -> Iterator[None]:
    """Refuse files that have changed since they had these `stamp`s, or change while the block reads them.

    That is the cause of whatever else the block raised.
    """

    def check() -> None:
        for path, known in stamps.items():
            if (now := stamp(Path(path))) != known:
                size, size_then = now.split()[1], known.split()[1]
                is_cut = size.isdecimal() and size_then.isdecimal() and int(size) < int(size_then)
                cause = f"is truncated: it went from {size_then} to {size} bytes" if is_cut else "was changed"
                raise InputError(path, f"{cause} after its inspection; start again once it is whole") from None

    check()
    try:
        yield
    except Exception:
        check()
        raise
    check()
