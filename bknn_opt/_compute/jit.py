"""The decorators that compile numerical functions ("kernels") with numba."""

from __future__ import annotations

import warnings
from typing import Any

import numba
import numpy as np


def _can_cache() -> bool:
    """Whether numba has a writable cache folder, beside the package or in the user's home."""
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        warnings.warn(
            "bknn_opt has no folder that it can write to, so it compiles its numerical kernels in "
            "every run. To keep them, set the environment variable NUMBA_CACHE_DIR to one.",
            stacklevel=1,
        )
        return False
    return True


# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "cache": _can_cache(),
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}

# A counter that starts at a literal 0 makes numba compile each kernel that receives it twice.
ZERO: Any = np.int64(0)

_njit: Any = numba.njit  # its annotations leave out some of its options

kernel = _njit(_nrt=True, **_OPTIONS)

# For kernels that allocate nothing. Counting references to their arrays would cost more than
# their arithmetic, and threads would contend for the counters.
lean_kernel = _njit(_nrt=False, **_OPTIONS)

# The same, for those that only other kernels call. They are inlined, and get no Python entry point.
inner_kernel = _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
