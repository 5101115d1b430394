"""How close each imputer's completed table comes to the table before its gaps were made.

python benchmarks/accuracy.py [--replicates 20] [--file TABLE.csv]
"""

from __future__ import annotations

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import bknn_opt as bk

ROWS = 1500
CASES = ("linear", "curved", "many zeros", "categories", "noise columns")


def population(case: str, rng: np.random.Generator, n: int = ROWS) -> pd.DataFrame:
    """`a` and `b` stay complete, and drive the response of the six columns y0 to y5."""
    a, b, shared = rng.normal(size=(3, n))
    noise = rng.normal(size=(6, n))
    y = [
        0.6 * a * (s % 3 > 0) + 0.4 * b * (s % 2) + 0.7 * shared + 0.6 * noise[s] for s in range(6)
    ]
    if case == "curved":
        y = [
            np.exp(0.6 * y[0]),
            np.exp(0.6 * y[1]),
            y[2] + a**2,
            y[3] + np.abs(b),
            y[4],
            y[5] + a * b,
        ]
    if case == "many zeros":
        y[:4] = [np.exp(0.5 * v) * (v + rng.normal(size=n) > 0.5) for v in y[:4]]
    data = pd.DataFrame({"a": a, "b": b} | {f"y{s}": values for s, values in enumerate(y)})
    if case == "categories":
        for name in ("y0", "y1", "y2"):
            levels = np.array(list("qtrs"))[np.digitize(data[name], [-0.7, 0.2, 1.2])]
            data[name] = pd.Categorical(levels)
    if case == "noise columns":
        data = data.join(pd.DataFrame(rng.normal(size=(n, 30))).add_prefix("noise"))
    return data


def with_gaps(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """About 25% of each column but the first two, at random given those two."""
    drivers = data.iloc[:, :2].rank(pct=True).to_numpy().T * 3.5 - 1.75
    names = [name for name in data.columns[2:] if not name.startswith("noise")]
    chances = {name: expit(-1.2 + 0.7 * drivers[s % 2]) for s, name in enumerate(names)}
    return data.assign(**{n: data[n].mask(rng.random(len(data)) < p) for n, p in chances.items()})


def as_numbers(data: pd.DataFrame) -> pd.DataFrame:
    parts = [
        pd.get_dummies(values, prefix=name, dtype=float).mask(values.isna())
        if values.dtype == "category"
        else values.astype(float)
        for name, values in data.items()
    ]
    return pd.concat(parts, axis=1)


def by_scikit_learn(imputer: object, data: pd.DataFrame) -> pd.DataFrame:
    """On standardised columns. A category's dummies keep their fractions, which favours them."""
    x = as_numbers(data)
    centre = x.mean()
    sd = x.std()
    return pd.DataFrame(imputer.fit_transform((x - centre) / sd), x.index, x.columns) * sd + centre


def matching(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Chained predictive mean matching: five sweeps, a posterior draw of the slopes, five donors.

    A category is matched on the predictions of all its levels.
    """
    from scipy.spatial import cKDTree

    blocks = {name: as_numbers(data[[name]]) for name in data}
    values = {name: block.to_numpy(copy=True) for name, block in blocks.items()}
    gaps = {name: data[name].isna().to_numpy() for name in data if data[name].hasnans}
    for name, gap in gaps.items():
        values[name][gap] = values[name][rng.choice(np.flatnonzero(~gap), gap.sum())]
    for name, gap in list(gaps.items()) * 5:
        x = np.column_stack([np.ones(len(data)), *(v for n, v in values.items() if n != name)])
        gram = x[~gap].T @ x[~gap]
        y = values[name][~gap]
        inverse = np.linalg.inv(gram + 1e-5 * np.diag(gram.diagonal() + 1))
        slopes = inverse @ x[~gap].T @ y
        spread = np.linalg.cholesky((inverse + inverse.T) / 2) @ rng.normal(size=slopes.shape)
        drawn = slopes + spread * (y - x[~gap] @ slopes).std(axis=0)
        nearest = cKDTree(x[~gap] @ slopes).query(x[gap] @ drawn, 5)[1]
        values[name][gap] = y[nearest[np.arange(gap.sum()), rng.integers(5, size=gap.sum())]]
    columns = [column for block in blocks.values() for column in block]
    return pd.DataFrame(np.hstack(list(values.values())), data.index, columns)


METHODS = {
    "complete": lambda data, rng: as_numbers(bk.complete(data, rng=rng).data),
    "Matching": matching,
    "KNNImputer": lambda data, rng: by_scikit_learn(KNNImputer(), data),
    "IterativeImputer": lambda data, rng: by_scikit_learn(IterativeImputer(), data),
}


def errors(truth: pd.DataFrame, found: pd.DataFrame, gappy: pd.Index) -> dict[str, float]:
    """Mean squares over the columns that had gaps."""
    sd = truth.std()
    cuts = [0.1, 0.5, 0.9]
    amounts = [name for name in gappy if truth[name].nunique() > 2]
    apart = (found.corr() - truth.corr()).loc[gappy, ~truth.columns.str.startswith("noise")]
    return {
        "means": (((found.mean() - truth.mean()) / sd)[gappy] ** 2).mean(),
        "quantiles": (((found.quantile(cuts) - truth.quantile(cuts)) / sd)[amounts] ** 2).mean(
            axis=None
        ),
        "correlations": (apart**2).mean(axis=None),
    }


def study(draw: object, replicates: int) -> pd.DataFrame:
    """Root mean squares by method, the Monte Carlo error of the first, and the median seconds."""
    rows = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        data = with_gaps(truth := draw(rng), rng)
        gappy = as_numbers(data).columns[as_numbers(data).isna().any()]
        for name, method in METHODS.items():
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = method(data, rng)
            seconds = time.perf_counter() - start
            rows.append(
                {"method": name, "seconds": seconds} | errors(as_numbers(truth), found, gappy)
            )
    by_method = pd.DataFrame(rows).groupby("method", sort=False)
    table = np.sqrt(by_method[["means", "quantiles", "correlations"]].mean())
    error = by_method["means"].sem() / (2 * table["means"])
    return table.assign(error=error, seconds=by_method["seconds"].median())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--file", help="A complete table to sample from, in place of the cases.")
    given = parser.parse_args()
    draws = {case: lambda rng, case=case: population(case, rng) for case in CASES}
    if given.file:
        table = bk.read(given.file).dropna()
        draws = {given.file: lambda rng: table.sample(min(2000, len(table)), random_state=rng)}
    print(
        "| Case | Method | Means | Quantiles | Correlations | Seconds |\n|---|---|--:|--:|--:|--:|"
    )
    for case, draw in draws.items():
        for place, row in enumerate(study(draw, given.replicates).itertuples()):
            print(
                f"| {case * (place == 0)} | {row.Index} | {row.means:.4f} ± {row.error:.4f} "
                f"| {row.quantiles:.3f} | {row.correlations:.3f} | {row.seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
