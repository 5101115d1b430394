"""Work in parallel: threads within a class, joblib across classes and replicates.

Work is cut into pieces whose size does not depend on the number of workers, and the results
are combined in order, so every number of workers gives the same bits.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import joblib
import numba
from threadpoolctl import ThreadpoolController

from bknn_opt._compute.progress import track

_T = TypeVar("_T")
_R = TypeVar("_R")


def spans(n: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover range(n)."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def on_threads(work: Callable[[_T], _R], items: Sequence[_T], label: str = "") -> list[_R]:
    """`work` on each item, on NUMBA_NUM_THREADS threads (by default, every core)."""
    if len(items) <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    try:
        results = pool.map(work, items)
        return list(track(results, len(items), label) if label else results)
    finally:
        pool.shutdown(cancel_futures=True)


def on_workers(
    work: Callable[..., _R], arguments: Sequence[tuple[Any, ...]], n_jobs: int | None, label: str
) -> list[_R]:
    """`work(*args)` for each tuple of arguments, on joblib's active backend."""
    if len(arguments) <= 1 or joblib.effective_n_jobs(n_jobs) == 1:
        return [work(*args) for args in track(arguments, len(arguments), label)]
    backend, _ = joblib.parallel.get_active_backend()
    return_as = "generator" if backend.supports_return_generator else "list"
    # Memory-mapped arguments would arrive read-only, which compiles every kernel a second time.
    run = joblib.Parallel(n_jobs=n_jobs, return_as=return_as, max_nbytes=None)
    results = run(joblib.delayed(work)(*args) for args in arguments)
    return list(track(results, len(arguments), label))


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, or the rounding of its sums would depend on the thread count."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
