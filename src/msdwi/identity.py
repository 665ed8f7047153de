"""Telling whether an input is still the same file, without reading tens of gigabytes."""

import hashlib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

WHOLE_BYTES = 1 << 20  # files up to this size are hashed whole
PIECES, PIECE_BYTES = 16, 1 << 14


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
