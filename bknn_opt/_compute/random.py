"""Random streams named by integers, so that no result depends on the order of the work."""

from __future__ import annotations

import hashlib
from numbers import Integral
from typing import Any

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.jit import inner_kernel


def substream(seed: int, *names: object) -> int:
    """A 63-bit seed for the part of the work that `names` identify."""
    digest = hashlib.blake2b(repr((seed, *names)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


@inner_kernel
def _scramble(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser. NumPy's generators are too slow to make one for each recipient."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner_kernel
def restart(stream: np.ndarray, seed: int, name: int) -> None:
    """Set `stream`, an array of one uint64, to the start of the sequence for (seed, name)."""
    stream[0] = _scramble(_scramble(np.uint64(seed)) + np.uint64(name))


@inner_kernel
def uniform(stream: np.ndarray) -> float:
    """The stream's next number in [0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    return (_scramble(stream[0]) >> np.uint64(11)) * 2.0**-53


def seed_from(rng: Any) -> int:
    """The whole number that reproduces a run: the user's own, or one drawn from their `rng`."""
    if isinstance(rng, Integral) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):  # default_rng takes one only from NumPy 2.2
        rng = rng.randint(2**31, size=2)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        problem = f"must be a seed of 0 or more (or, in Python, a generator), not {rng!r}."
        raise OptionError("rng", problem) from error
    return int(generator.integers(2**53))
