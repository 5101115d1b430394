"""Overall balance against relaxing each class; prints the table of docs/small-classes.md.

    python benchmarks/small_classes.py [--sets 200] [--file F --target Y --aux A,B --classes C]

In each response set about 30% do not respond, small units most often. One imputation is drawn.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import bknn_opt as bk


def firms() -> pd.DataFrame:
    """560 skewed firms in 40 industries, which differ in their sales for each employee."""
    rng = np.random.default_rng(0)
    industry = rng.integers(0, 40, 560)
    staff = np.exp(3 + 0.3 * rng.normal(size=40)[industry] + 0.8 * rng.normal(size=560))
    sales = staff * np.exp(0.1 * rng.normal(size=40)[industry] + 0.1 * rng.normal(size=560))
    return pd.DataFrame({"industry": industry, "staff": staff, "sales": sales})


def study(
    table: pd.DataFrame, target: str, aux: list[str], classes: str, sets: int
) -> pd.DataFrame:
    """The relative bias and RRMSE of the total, and the RRMSE of a class's total, by method."""
    truth = table.groupby(classes)[target].sum()
    rows = []
    chance = expit(0.95 + 2.4 * (table[aux[0]].rank(pct=True) - 0.5))
    for seed in range(sets):
        responds = np.random.default_rng(seed).random(len(table)) < chance
        data = table.assign(**{target: table[target].where(responds)})
        for name, overall in (("Relax each class", False), ("`overall=True`", True)):
            options = {"overall": overall, "min_donors": 1, "on_infeasible": "relax", "rng": seed}
            with warnings.catch_warnings(action="ignore", category=bk.BknnWarning):
                done = bk.impute(data, target, aux, classes=classes, selection="cube", **options)
            error = done.data.groupby(classes)[target].sum() - truth
            rows.append((name, error.sum() / truth.sum(), ((error / truth) ** 2).mean()))
    found = pd.DataFrame(rows, columns=["method", "error", "square"]).groupby("method", sort=False)
    rrmse = found["error"].apply(lambda error: np.sqrt((error**2).mean()))
    return pd.DataFrame(
        {"bias": found["error"].mean(), "total": rrmse, "classes": found["square"].mean() ** 0.5}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    for flag in ("--file", "--target", "--aux", "--classes"):
        parser.add_argument(flag)
    given = parser.parse_args()
    cases = {
        "MU284 in 8 regions": (bk.datasets.mu284(), "RMT85", ["P85", "P75", "CS82"], "REG"),
        "560 firms in 40 industries": (firms(), "sales", ["staff"], "industry"),
    }
    if given.file:
        cases = {
            given.file: (bk.read(given.file), given.target, given.aux.split(","), given.classes)
        }
    print(
        "| Population | Method | Bias of the total | Its RRMSE | RRMSE of a class "
        "|\n|---|---|--:|--:|--:|"
    )
    for case, arguments in cases.items():
        for place, row in enumerate(study(*arguments, given.sets).itertuples()):
            print(
                f"| {case * (not place)} | {row.Index} | {row.bias:.2%} | {row.total:.2%} | "
                f"{row.classes:.2%} |",
                flush=True,
            )
