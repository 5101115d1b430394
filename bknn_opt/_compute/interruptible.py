"""Let Ctrl-C through while another library's solver runs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_R = TypeVar("_R")


def interruptibly(work: Callable[[], _R]) -> _R:
    """Run `work` on another thread, since Python cannot handle Ctrl-C during a compiled call.

    After Ctrl-C that thread goes on in the background, until its solver returns or the process
    ends.
    """
    outcome: Future[_R] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)  # a signal that reaches another thread does not wake this one
    return outcome.result()
