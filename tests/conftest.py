import os
from pathlib import Path

for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import pytest  # noqa: E402

ROOT = Path(__file__).resolve().parent.parent


def pytest_collection_modifyitems(items):
    """Whole runs go first, so that parallel workers end together, on short tests."""
    items.sort(key=lambda item: item.path.parent.name not in ("workflow", "paper"))


@pytest.fixture(scope="session")
def shared_data():
    """Measured data that the project may not redistribute: see docs/validation.md."""
    folder = Path(os.environ.get("MSDWI_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the measured data are absent ({folder})")
    return folder
