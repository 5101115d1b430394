"""Generated surveys for the benchmarks."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit


def standard(n: int, columns: int = 5) -> tuple[pd.DataFrame, list[str]]:
    """Skewed, correlated auxiliaries; unequal weights; 30% of y missing at random."""
    rng = np.random.default_rng(n + columns)
    size = rng.normal(size=n)
    data = pd.DataFrame(
        {f"x{s}": np.exp(0.5 * size + 0.5 * rng.normal(size=n)) for s in range(columns)}
    )
    auxiliaries = list(data)
    y = data.sum(axis=1) + rng.normal(size=n)
    data["y"] = y.mask(rng.random(n) < expit(-0.88 - 0.4 * np.log(data["x0"]) / 0.7))
    data["w"] = rng.uniform(1, 5, n)
    return data, auxiliaries


def categorical(n: int) -> tuple[pd.DataFrame, list[str]]:
    """Three categories of 4, 6 and 10 levels, so that thousands of donors tie."""
    data = standard(n)[0][["y", "w"]].copy()
    rng = np.random.default_rng(n)
    for name, levels in (("a", 4), ("b", 6), ("c", 10)):
        shares = rng.dirichlet(np.full(levels, 5.0))
        data[name] = pd.Categorical(rng.choice(levels, n, p=shares))
    return data, ["a", "b", "c"]


def wide(n: int) -> tuple[pd.DataFrame, list[str]]:
    """The standard workload and five categories of 11 levels: 60 encoded columns."""
    data, auxiliaries = standard(n)
    rng = np.random.default_rng(n)
    for name in "abcde":
        data[name] = pd.Categorical(rng.choice(11, n, p=rng.dirichlet(np.full(11, 5.0))))
    return data, [*auxiliaries, *"abcde"]


def classes(n: int) -> tuple[pd.DataFrame, list[str]]:
    """The standard workload with a column `c` of classes of 50 rows."""
    data, auxiliaries = standard(n)
    return data.assign(c=np.arange(n) // 50), auxiliaries


def with_uniform(n: int) -> tuple[pd.DataFrame, list[str]]:
    """The standard workload with a uniform column `u`, for rules that exclude half the donors."""
    data, auxiliaries = standard(n)
    return data.assign(u=np.random.default_rng(n).random(n)), auxiliaries


def infeasible(n: int) -> tuple[pd.DataFrame, list[str]]:
    """The standard workload with y also missing for the larger half of x0."""
    data, auxiliaries = standard(n)
    return data.assign(y=data["y"].mask(data["x0"] > data["x0"].median())), auxiliaries
