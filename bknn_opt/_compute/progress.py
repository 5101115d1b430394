"""A progress bar for long work on a terminal."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

_T = TypeVar("_T")
_QUIET_SECONDS = 1.0
_showing = threading.Lock()


def track(items: Iterable[_T], total: int, label: str) -> Iterator[_T]:
    """Yield `items`; once they have taken a second, draw a bar. Only the outermost loop draws."""
    on_terminal = total > 1 and sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal and _showing.acquire(blocking=False)):
        yield from items
        return
    try:
        remaining = iter(items)
        start = time.monotonic()
        for done, item in enumerate(remaining, 1):
            yield item
            if time.monotonic() - start > _QUIET_SECONDS:
                yield from _with_bar(remaining, done, total, label)
    finally:
        _showing.release()


def _with_bar(items: Iterator[_T], done: int, total: int, label: str) -> Iterator[_T]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total, completed=done)
        for item in items:
            yield item
            bar.advance(task)
