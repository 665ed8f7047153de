"""Progress lines for long steps. Whole lines, not a bar, because many jobs share one console."""

import logging
import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import TypeVar

Item = TypeVar("Item")
INTERVAL_S = 15.0
log = logging.getLogger(__name__)


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """Yield `items`, logging the share done and the time left every `INTERVAL_S` seconds."""
    start = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - shown >= INTERVAL_S and done < total:
            left = timedelta(seconds=round((now - start) * (total - done) / done))
            log.info("%s: %d%% done, %s left", label, 100 * done // total, left)
            shown = now
