"""How often 95% intervals cover the truth; prints the table of docs/standard-errors.md.

    python benchmarks/intervals.py [--samples 1000] [--jobs N]

The population has 20,000 units in 1,000 clusters and 3 strata of size. y is skewed, curved in
two auxiliaries, more variable for larger units, and correlated within clusters. About 35% do not
respond, small units most often. Each sample draws its nonresponse afresh.

A domain of few clusters is a region of the population from which the sample happens to hold that
many clusters: the first ones drawn. Their number is fixed, and the region is like the rest.
"""

from __future__ import annotations

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

import bknn_opt as bk


def population() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    n = 20_000
    cluster = np.arange(n) // 20
    x1 = np.exp(0.25 * rng.normal(size=1000)[cluster] + 0.45 * rng.normal(size=n))
    x2 = 0.4 * x1 + rng.normal(size=n)
    noise = rng.normal(size=1000)[cluster] + 3 * np.sqrt(x1) * rng.normal(size=n)
    y = 10 + 4 * x1 + 0.5 * x1**2 + np.abs(x2) + noise
    table = pd.DataFrame({"x1": x1, "x2": x2, "y": y, "cluster": cluster})
    table["close"] = x1 * np.exp(0.02 * np.random.default_rng(1).normal(size=n))
    table["size"] = 2 + x1
    table["home"] = np.arange(n)
    table["quarter"] = np.arange(n) % 4
    table["band"] = np.where(y > np.median(y), "high", "low")
    table["stratum"] = pd.qcut(x1, [0, 0.6, 0.9, 1], labels=False)
    table["domain"] = rng.random(n) < special.expit(x2 - 1.3)
    table["odd"] = rng.random(n) < special.expit((noise - 3) / 3)
    table["rare"] = (y > np.quantile(y, 0.99)).astype(float)
    table["zeros"] = np.where(y > np.quantile(y, 0.6), y, 0.0)
    table["kept"] = np.arange(n) % 20 < np.random.default_rng(2).integers(2, 21, 1000)[cluster]
    return table.assign(responds=special.expit(0.65 + 0.8 * np.log(x1)))


def sample(design: str, table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    if design == "stratified":
        drawn = table.groupby("stratum").sample(200, random_state=rng)
        sizes = drawn["stratum"].map(table["stratum"].value_counts())
        return drawn.assign(N=sizes, w=sizes / 200)
    if design in ("clustered", "unequal", "jackknife"):
        chosen = rng.choice(1000, 40, replace=False)
        drawn = table[table["cluster"].isin(chosen)]
        regions = {f"in_{c}": drawn["cluster"].isin(chosen[:c]) for c in (2, 4)}
        drawn = drawn.assign(N=1000, w=25, **regions)
        if design != "jackknife":
            return drawn
        kept = drawn[["cluster"]].to_numpy() != chosen
        return drawn.join(pd.DataFrame(kept * 25 * 40 / 39, drawn.index).add_prefix("rep"))
    n = {"simple": 500, "half": 1000, "census": 400}[design]
    return table.sample(n, random_state=rng).assign(N=len(table), w=len(table) / n)


JACKKNIFE = {"replicates": "rep*", "replicate_method": "jk1"}
# Name: design, target, statistic, options of estimate(), options of impute().
CASES = {
    "Simple, n = 500: total": ("simple", "y", "total", {}, {}),
    "Simple, k = 20: total": ("simple", "y", "total", {}, {"k": 20}),
    "Simple: share of a category": ("simple", "band", "mean", {}, {}),
    "Simple, half of 2,000 units: total": ("half", "y", "total", {}, {}),
    "Census of 400 in 4 classes, a near-exact auxiliary: total": (
        "census",
        "close",
        "total",
        {},
        {"classes": "quarter", "k": 10, "selection": "cube"},
    ),
    "Stratified, weights 10 to 60: total": ("stratified", "y", "total", {"strata": "stratum"}, {}),
    "40 clusters of 20: mean": ("clustered", "y", "mean", {"clusters": "cluster"}, {}),
    "Domain of a third, simple: mean": ("simple", "y", "mean", {"by": "domain"}, {}),
    "Domain, stratified: total": (
        "stratified",
        "y",
        "total",
        {"strata": "stratum", "by": "domain"},
        {},
    ),
    "Not valid: a domain that predicts y beyond x": ("simple", "y", "mean", {"by": "odd"}, {}),
    "Simple: a share of 1%": ("simple", "rare", "mean", {}, {}),
    "40 clusters of 20: a count of 1%": ("clustered", "rare", "total", {"clusters": "cluster"}, {}),
    **{
        f"Domain in {c} of 40 clusters of {sizes}: mean": (
            design,
            "y",
            "mean",
            {"clusters": "cluster", "by": f"in_{c}"},
            {},
        )
        for design, sizes in (("clustered", "20"), ("unequal", "2 to 20"))
        for c in (2, 4)
    },
    "Predictive distance, simple: mean": ("simple", "y", "mean", {}, {"distance": "predictive"}),
    "Predictive distance, a domain of a third: mean": (
        "simple",
        "y",
        "mean",
        {"by": "domain"},
        {"distance": "predictive"},
    ),
    "`complete`, 30% missing in each predictor: mean": (
        "simple",
        "y",
        "mean",
        {},
        {"gaps": "apart"},
    ),
    "`complete`, x1 missing together with y: mean": ("simple", "y", "mean", {}, {"gaps": "module"}),
    **{f"Simple: quantile {q}": ("simple", "y", "quantile", {"q": q}, {}) for q in (0.1, 0.5, 0.9)},
    "40 clusters of 20: median": (
        "clustered",
        "y",
        "quantile",
        {"q": 0.5, "clusters": "cluster"},
        {},
    ),
    "`complete`, 30% missing in each predictor: median": (
        "simple",
        "y",
        "quantile",
        {"q": 0.5},
        {"gaps": "apart"},
    ),
    "Simple: ratio to an observed column": ("simple", "y", "ratio", {"over": "x1"}, {}),
    "`complete`: ratio of two imputed columns": (
        "simple",
        "y",
        "ratio",
        {"over": "x1"},
        {"gaps": "apart"},
    ),
    "Jackknife of 40 clusters: mean": ("jackknife", "y", "mean", JACKKNIFE, {}),
    "Jackknife of 40 clusters: median": ("jackknife", "y", "quantile", JACKKNIFE | {"q": 0.5}, {}),
    "60% zeros: total": ("simple", "zeros", "total", {}, {}),
    **{
        f"60% zeros: quantile {q}": ("simple", "zeros", "quantile", {"q": q}, {})
        for q in (0.5, 0.62, 0.9)
    },
    "`scale_by`, simple: total": ("simple", "y", "total", {}, {"scale_by": "size"}),
    "`unit`, 1 to 4 rows each: total": ("simple", "y", "total", {}, {"unit": "home"}),
}


def truth(table: pd.DataFrame, target: str, statistic: str, options: dict) -> float:
    if statistic == "quantile":
        return np.quantile(table[target], options["q"], method="inverted_cdf")
    if statistic == "ratio":
        return table[target].sum() / table[options["over"]].sum()
    by = options.get("by")
    y = table["band"] == "low" if target == "band" else table[target]
    return float(
        (y[table[by]] if by in table else y).agg("sum" if statistic == "total" else "mean")
    )


def estimate(data: pd.DataFrame, name: str, rng: np.random.Generator) -> pd.Series:
    _, target, statistic, estimating, imputing = CASES[name]
    options = {"weights": "w", "on_infeasible": "relax", "rng": rng} | imputing
    if not (gaps := options.pop("gaps", None)):
        data[target] = data[target].where(rng.random(len(data)) < data["responds"])
        if "unit" in options:
            data = data.loc[data.index.repeat(1 + data["quarter"])]
        result = bk.impute(data, target, ["x1", "x2"], **options)
        fpc = None if "replicates" in estimating else "N"
        return result.estimate(statistic, fpc=fpc, **estimating).iloc[-1]
    # Response must rest on a column that stays complete.
    responds = rng.random(len(data)) < special.expit(0.65 + 0.5 * data["stratum"] - 0.25)
    data = data[["x1", "x2", "stratum", "w", "N"]].assign(y=data["y"].where(responds))
    for column in ("x1", "x2"):
        together = gaps == "module" and column == "x1"
        data[column] = data[column].where(responds if together else rng.random(len(data)) < 0.7)
    done = bk.complete(data, **options)
    return done.estimate(statistic, fpc="N", columns="y", **estimating).iloc[-1]


def study(name: str, samples: int) -> str:
    design, target, statistic, estimating, _ = CASES[name]
    table = population()[: {"half": 2000, "census": 400}.get(design)]
    if design == "unequal":
        table = table[table["kept"]]
    wanted = truth(table, target, statistic, estimating)
    rng = np.random.default_rng(list(CASES).index(name))
    rows = []
    with warnings.catch_warnings(action="ignore", category=bk.BknnWarning):
        for _ in range(samples):
            data = sample(design, table, rng)
            rows.append(estimate(data, name, rng))
    found = pd.DataFrame(rows)
    ours = ((found["low"] <= wanted) & (wanted <= found["high"])).mean()
    half = special.stdtrit(found["df"], 0.975) * found["naive_se"]
    naive = ((found["estimate"] - wanted).abs() <= half).mean()
    true = found["estimate"].std()
    ratio = f"{np.sqrt((found['se'] ** 2).mean()) / true:.2f}" if true else "Both are 0"
    return f"| {name} | {ours:.1%} | {naive:.1%} | {ratio} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    print("| Design and estimate | Coverage | Naive coverage | `se` over the true one |")
    print("|---|---|---|---|")
    work = (joblib.delayed(study)(name, given.samples) for name in CASES)
    print(*joblib.Parallel(given.jobs)(work), sep="\n")
