"""Coverage of 95% intervals where rules deduce values; prints a table of docs/standard-errors.md.

    python benchmarks/deduced_intervals.py [--samples 300] [--jobs N] [--cases profit score]

Each sample has 500 of 20,000 units. A census has 500 units of its own, drawn anew each time. Cells
are missing more often where a covariate x is small, and independently given x, except that a
block's items are missing together. "Without slopes" takes the deduced cells as observed.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from scipy import special

import bknn_opt as bk
from bknn_opt._estimation.variables import CompletedColumn

SIZE = 500


def accounts(x: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    sales = (200 + 30 * x + 40 * rng.normal(size=len(x))).round()
    costs = (20 + 0.6 * sales + 5 * x + 20 * rng.normal(size=len(x))).round()
    return {"sales": sales, "costs": costs, "profit": sales - costs}


def scale(x: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    trait = 3 + 0.4 * x + 0.6 * rng.normal(size=len(x))
    items = {name: (trait + 0.8 * rng.normal(size=len(x))).round().clip(1, 5) for name in "abcd"}
    return items | {"score": sum(items.values())}


def bodies(x: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    ht = (170 + 3 * x + 8 * rng.normal(size=len(x))).round()
    wt = (25 * (ht / 100) ** 2 * np.exp(0.05 * x + 0.13 * rng.normal(size=len(x)))).round(1)
    return {"ht": ht, "wt": wt, "bmi": (1e4 * wt / ht**2).round(1)}


def units(x: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    kg = (75 + 6 * x + 10 * rng.normal(size=len(x))).round(1)
    return {"kg": kg, "lb": (2.20462 * kg).round(1)}


class Case(NamedTuple):
    columns: Callable[[np.ndarray, np.random.Generator], dict[str, np.ndarray]]
    rule: str
    log_odds: float  # of a missing cell at x = 0
    follows: bool  # the last column is missing exactly where another is
    together: bool = False  # all columns are missing in the same rows


CASES = {
    "profit": Case(accounts, "profit == sales - costs", -0.6, follows=False),
    "score": Case(scale, "score == a + b + c + d", -1.5, follows=True),
    "block": Case(scale, "score == a + b + c + d", -0.8, follows=True, together=True),
    "bmi": Case(bodies, "bmi == 1e4 * wt / ht ** 2", -1.0, follows=True),
    "units": Case(units, "lb == 2.20462 * kg", -0.6, follows=True),
}


def population(case: Case, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "part": rng.random(n) < 1 / 3} | case.columns(x, rng))


def questions(names: list[str]) -> dict[str, tuple[str, str, dict]]:
    """By their labels: the column, the statistic, and its options."""
    first, *_, last = names
    found = {f"`{name}`: total": (name, "total", {}) for name in dict.fromkeys([*names[:2], last])}
    return found | {
        f"`{last}`: mean in a third": (last, "mean", {"by": "part"}),
        f"`{last}`: ratio to `{first}`": (last, "ratio", {"over": first}),
        f"`{last}`: median": (last, "median", {}),
    }


def truth(table: pd.DataFrame, name: str, statistic: str, options: dict) -> float:
    if statistic == "median":
        return np.quantile(table[name], 0.5, method="inverted_cdf")
    if statistic == "ratio":
        return table[name].sum() / table[options["over"]].sum()
    return table[name][table["part"]].mean() if statistic == "mean" else table[name].sum()


def one_sample(case: Case, table: pd.DataFrame, rng: np.random.Generator) -> list[dict]:
    names = list(table.columns[2:])
    data = table.sample(SIZE, random_state=rng).assign(N=len(table), w=len(table) / SIZE)
    chance = special.expit(case.log_odds - 0.7 * data["x"].to_numpy())
    lost = rng.random((SIZE, len(names))) < chance[:, None]
    if case.together:
        lost[:] = lost[:, :1]
    if case.follows:
        lost[:, -1] = lost[:, :-1].any(axis=1)
    data[names] = data[names].mask(lost)
    done = bk.complete(data, rules=[case.rule], weights="w", ignore=["N"], guess=False, rng=rng)
    rows = []
    for label, (name, statistic, options) in questions(names).items():
        wanted = truth(table, name, statistic, options)
        ours = done.estimate(statistic, columns=name, fpc="N", **options).iloc[-1]
        with mock.patch.object(CompletedColumn, "sources", property(lambda _: [])):
            without = done.estimate(statistic, columns=name, fpc="N", **options).iloc[-1]
        rows.append(
            {
                "label": label,
                "error": ours["estimate"] - wanted,
                "covers": ours["low"] <= wanted <= ours["high"],
                "variance": ours["se"] ** 2,
                "covers_without": without["low"] <= wanted <= without["high"],
                "variance_without": without["se"] ** 2,
            }
        )
    return rows


def study(name: str, design: str, samples: int) -> str:
    case = CASES[name]
    rng = np.random.default_rng([list(CASES).index(name), design == "Census"])
    table = population(case, 20_000, rng)
    rows = []
    with warnings.catch_warnings(action="ignore", category=bk.BknnWarning):
        for _ in range(samples):
            if design == "Census":
                table = population(case, SIZE, rng)
            rows += one_sample(case, table, rng)
    lines = []
    for label, found in pd.DataFrame(rows).groupby("label", sort=False):
        if not (true := found["error"].std()):  # such as the median of a short scale
            continue
        cells = [f"{name}, {design.lower()}", label]
        for suffix in ("", "_without"):
            cells.append(f"{found[f'covers{suffix}'].mean():.1%}")
            cells.append(f"{np.sqrt(found[f'variance{suffix}'].mean()) / true:.2f}")
        cells.append(f"{found['error'].mean() / true:+.2f}")
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    print(
        "| Case | Estimate | Coverage | `se` over the true one | Without slopes: coverage "
        "| Its `se` over the true one | Bias over the true `se` |"
    )
    print("|---|---|---|---|---|---|---|")
    designs = [(name, design) for name in given.cases for design in ("Sample", "Census")]
    work = (joblib.delayed(study)(*each, given.samples) for each in designs)
    print(*joblib.Parallel(given.jobs)(work), sep="\n")
