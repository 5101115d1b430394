"""How often the warnings of strain and influence fire, and whether they are right when they do.

    python benchmarks/warning_rates.py [--sets 200] [--file F --target Y --aux A,B [--classes C]]

It prints the table of docs/diagnosing.md. The gaps are made, so the truth is known. A warning of
strain is right if the other recipients' expected total is over 10% from their true one, and one of
influence if the imputed total is.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bknn_opt as bk

OFF = 0.1
MU_AUX = ["P85", "P75", "CS82"]

# From a generator: the true table, and the one to impute.
Maker = Callable[[np.random.Generator], tuple[pd.DataFrame, pd.DataFrame]]


def with_gaps(table: pd.DataFrame, target: str, response: Any = 0.7) -> Maker:
    def make(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        responds = rng.random(len(table)) < response
        return table, table.assign(**{target: table[target].where(responds)})

    return make


def firms(giant: float = 0, error: float = 1) -> Maker:
    """200 firms. Row 0 may be a `giant` recipient, and a respondent may report `error` times y."""

    def make(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        size = np.ceil(rng.lognormal(5, 0.9, 200))
        missing = rng.random(200) < 0.3
        if giant:
            size[0] = giant * size.max()
            missing[0] = True
        area = size**0.5 * rng.lognormal(0, 0.3, 200)
        truth = pd.DataFrame({"size": size, "area": area, "y": size * rng.gamma(25, 0.4, 200)})
        data = truth.assign(y=truth["y"].mask(missing))
        data.loc[rng.choice(np.flatnonzero(~missing)), "y"] *= error
        return truth, data

    return make


def one_run(make: Maker, seed: int, target: str, **options: Any) -> dict[str, float]:
    truth, data = make(np.random.default_rng(seed))
    options |= {"on_infeasible": "relax", "selection": "cube", "rng": seed}
    result = bk.impute(data, target, **options)
    missing = data[target].isna()
    weights = data[options["weights"]] if options.get("weights") else 1

    def over_truth(completed: pd.DataFrame, rows: pd.Series) -> float:
        rows = rows & completed[target].notna()
        return (weights * completed[target])[rows].sum() / (weights * truth[target])[rows].sum()

    strain = result.strain
    influence = any(isinstance(each, bk.InfluenceWarning) for each in result.warnings)
    found = {"strain": len(strain) > 0, "influence": influence}
    others = missing & ~data.index.isin(strain["recipient"])
    if len(strain):
        gravest = strain.iloc[0]
        donors = result.donors
        own = data.index.isin(donors["recipient"][donors["class"] == gravest["class"]])
        true = (weights * truth[target])[others & own].sum()
        found["strain right"] = abs(gravest["expected"] / true - 1) > OFF
    if influence:
        found["influence right"] = abs(over_truth(result.data, missing) - 1) > OFF
    if (len(strain) or influence) and result.remedies:
        mended = bk.impute(data, target, **options | result.remedies[0].options)
        found["before"] = abs(over_truth(result.data, others) - 1)
        found["after"] = abs(over_truth(mended.data, others) - 1)
    return found


def row(name: str, runs: pd.DataFrame) -> str:
    cells = [name]
    for kind in ("strain", "influence"):
        fired = int(runs[kind].sum())
        right = f" ({runs[f'{kind} right'].sum():.0f} right)" if fired else ""
        cells.append(f"{fired}{right}")
    errors = f"{runs['before'].mean():.0%}, {runs['after'].mean():.0%}" if "after" in runs else ""
    return f"| {' | '.join([*cells, errors])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    for name in ("file", "target", "aux", "classes", "weights"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--distance", default="mahalanobis")
    given = parser.parse_args()

    mu = bk.datasets.mu284()
    by_size, by_seats = (bk.study.logistic_response(mu[name]) for name in ("P85", "CS82"))
    paper = {"target": "RMT85", "k": 20}
    of_firms = {"target": "y", "auxiliaries": ["size", "area"]}
    cases = [
        ("The paper's case 1", with_gaps(mu, "RMT85", by_size), paper | {"auxiliaries": MU_AUX}),
        ("The paper's case 2", with_gaps(mu, "RMT85", by_seats), paper | {"auxiliaries": "CS82"}),
        (
            "MU284, any town missing",
            with_gaps(mu, "RMT85"),
            {"target": "RMT85", "auxiliaries": MU_AUX},
        ),
        ("Firms", firms(), of_firms),
        ("Firms, one 3 times the next", firms(giant=3), of_firms),
        ("Firms, one 8 times the next", firms(giant=8), of_firms),
        ("Firms, one in the wrong unit", firms(error=1000), of_firms),
    ]
    if given.file:
        columns = given.aux.split(",")
        table = pd.read_csv(given.file).dropna(subset=[given.target, *columns], ignore_index=True)
        options = {"target": given.target, "auxiliaries": columns, "weights": given.weights}
        if given.classes:
            options |= {"classes": given.classes, "min_donors": 3}
        cases = [(given.target, with_gaps(table, given.target), options)]
    print(f"| {given.sets} response sets | Strain | Influence | Error before, after |")
    print("|---|--:|--:|--:|")
    for name, make, options in cases:
        with warnings.catch_warnings(action="ignore", category=bk.BknnWarning):
            runs = [
                one_run(make, seed, **options, distance=given.distance)
                for seed in range(given.sets)
            ]
        print(row(name, pd.DataFrame(runs, dtype=float)), flush=True)


if __name__ == "__main__":
    main()
