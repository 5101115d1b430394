"""Measure the guessing of relations: false guesses, power and time.

python benchmarks/guessing.py false --tables 400
python benchmarks/guessing.py power
python benchmarks/guessing.py time       several minutes, nearly all of them in `complete`
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import poisson

import bknn_opt as bk
from bknn_opt._guessing import guess_relations
from bknn_opt._table.columns import Columns

Generator = np.random.Generator
KINDS = ("normal", "skewed", "count", "likert", "binary", "flag", "zeros", "category", "date")
DAY_ONE = pd.Timestamp("2020-01-01")


def guesses(data: pd.DataFrame) -> list[str]:
    return guess_relations(Columns(data, None), list(data.columns))


def with_gaps(data: pd.DataFrame, share: float, g: Generator) -> pd.DataFrame:
    return data.mask(g.random(data.shape) < share)


def latent(n: int, width: int, g: Generator) -> np.ndarray:
    """Standard normal columns: independent, with common factors, or in a chain."""
    z = g.normal(size=(width, n))
    rho = g.choice([0, 0.3, 0.6, 0.8, 0.9, 0.95])
    if g.random() < 0.3:
        for j in range(1, width):
            z[j] = rho * z[j - 1] + np.sqrt(1 - rho**2) * z[j]
        return z
    factors = g.normal(size=(g.integers(1, 4), n))
    signs = g.choice([1, -1], (width, 1), p=[0.8, 0.2])
    common = signs * factors[g.integers(len(factors), size=width)]
    return np.sqrt(rho) * common + np.sqrt(1 - rho) * z


def observed(kind: str, z: np.ndarray, g: Generator) -> object:
    """A column of this kind that is a monotone function of z, or a relabelling of one."""
    if kind == "normal":
        return (g.choice([0, 20, 50, 100]) + g.uniform(1, 20) * z).round(g.choice([0, 1, 2, 12]))
    if kind == "skewed":
        return np.exp(g.uniform(0, 8) + g.uniform(0.3, 2) * z).round(g.choice([0, 2, 12]))
    if kind == "count":
        return poisson.ppf(ndtr(z), g.choice([0.3, 1, 3, 10, 30]))
    if kind == "likert":
        return 1 + np.digitize(z, np.linspace(-1.5, 1.5, g.choice([2, 3, 4, 6])) + g.normal(0, 0.5))
    if kind == "binary":
        return (z > g.normal(0, 0.7)).astype(float)
    if kind == "flag":
        return (ndtr(z) > 1 - g.choice([0.003, 0.01, 0.03])).astype(float)
    if kind == "zeros":
        amount = np.exp(g.uniform(3, 8) + z + g.choice([0, 1]) * g.normal(size=len(z)))
        return np.where(ndtr(z) > g.uniform(0.2, 0.97), amount.round(), 0)
    if kind == "date":
        return DAY_ONE + pd.to_timedelta((g.choice([0, 100]) + 200 * z).round(), "D")
    shares = g.dirichlet(np.full(g.choice([3, 5, 12, 40, 150]), g.choice([0.3, 3])))
    codes = np.digitize(ndtr(z), shares.cumsum()[:-1])
    return [f"level {code}" for code in g.permutation(len(shares))[codes]]


def null_table(g: Generator) -> pd.DataFrame:
    """A table in which any combination of values can occur."""
    n = int(np.exp(g.uniform(np.log(30), np.log(5000))))
    width = int(np.exp(g.uniform(np.log(3), np.log(61))))
    kinds = g.choice(KINDS, g.choice([1, 2, 4, 12]))
    columns = [observed(g.choice(kinds), z, g) for z in latent(n, width, g)]
    data = pd.DataFrame({f"x{j}": column for j, column in enumerate(columns)})
    return with_gaps(data, g.choice([0, 0.1, 0.25]), g)


def amounts(n: int, width: int, g: Generator) -> pd.DataFrame:
    values = np.exp(5 + g.normal(size=(n, 1)) + g.normal(size=(n, width)))
    return pd.DataFrame(values).add_prefix("p")


def total(n: int, g: Generator, parts: int = 3, errors: float = 0) -> pd.DataFrame:
    data = amounts(n, parts, g).round()
    data["total"] = data.sum(axis=1)
    return data * np.where(g.random(data.shape) < errors / (parts + 1), 1000, 1)


def rounded_total(n: int, g: Generator) -> pd.DataFrame:
    data = amounts(n, 2, g)
    return data.assign(total=data.sum(axis=1)).round()


def items(n: int, g: Generator) -> pd.DataFrame:
    values = np.clip(np.round(3 + g.normal(size=(n, 1)) + g.normal(size=(n, 6))), 1, 5)
    return pd.DataFrame(values).add_prefix("q")


def body(n: int, g: Generator) -> pd.DataFrame:
    ht = g.normal(170, 10, n)
    bmi = np.exp(g.normal(3.2, 0.2, n))
    return pd.DataFrame({"wt": bmi * ht**2 / 1e4, "ht": ht, "bmi": bmi}).round(1)


def temperatures(n: int, g: Generator) -> pd.DataFrame:
    celsius = g.normal(15, 8, n)
    return pd.DataFrame({"c": celsius, "f": 1.8 * celsius + 32}).round(1)


def stays(n: int, g: Generator) -> pd.DataFrame:
    start = DAY_ONE + pd.to_timedelta(g.integers(0, 365, n), "D")
    return pd.DataFrame({"came": start, "left": start + pd.to_timedelta(g.integers(0, 8, n), "D")})


def work(n: int, g: Generator, idle: float) -> pd.DataFrame:
    works = g.random(n) < 0.6
    hours = g.integers(1, 60, n) * works * (g.random(n) >= idle)
    return pd.DataFrame({"works": works.astype(float), "hours": hours})


def codes(n: int, g: Generator) -> pd.DataFrame:
    minor = g.integers(0, 30, n)
    return pd.DataFrame({"major": [f"M{j // 5}" for j in minor], "minor": [f"m{j}" for j in minor]})


# Each makes a table with one relation, and has a piece of the rule that states it.
RELATIONS: dict[str, tuple[Callable[[int, Generator], pd.DataFrame], str]] = {
    "Total of 3": (total, "total == p0 + p1 + p2"),
    "Total of 3, 5% gross errors": (lambda n, g: total(n, g, 3, 0.05), "total == p0 + p1 + p2"),
    "Total of 10": (
        lambda n, g: total(n, g, 10),
        "total == " + " + ".join(f"p{j}" for j in range(10)),
    ),
    "Total of 40": (
        lambda n, g: total(n, g, 40),
        "total == " + " + ".join(f"p{j}" for j in range(40)),
    ),
    "Total of rounded parts": (rounded_total, "abs(total - (p0 + p1)) <= 1"),
    "Sum score": (
        lambda n, g: items(n, g).assign(score=lambda d: d.sum(axis=1)),
        "score == q0 + q1 + q2 + q3 + q4 + q5",
    ),
    "Mean of items": (
        lambda n, g: items(n, g).assign(mean=lambda d: d.mean(axis=1).round(1)),
        "mean == (q0 + q1 + q2 + q3 + q4 + q5) / 6",
    ),
    "Indicators": (
        lambda n, g: pd.get_dummies(g.integers(0, 4, n), prefix="d", dtype=float),
        "d_0 + d_1 + d_2 + d_3 == 1",
    ),
    "Fahrenheit": (temperatures, "f == 1.8 * c + 32"),
    "Body mass index": (body, "bmi == 10000 * wt / ht ** 2"),
    "Logarithm": (lambda n, g: amounts(n, 1, g).assign(lp=lambda d: np.log(d["p0"])), "log(p0)"),
    "Dates in order": (stays, "came <= left"),
    "A share of a whole": (
        lambda n, g: amounts(n, 1, g).assign(some=lambda d: d["p0"] * g.random(n)),
        "some <= p0",
    ),
    "Hours exactly if at work": (lambda n, g: work(n, g, 0), "works != 0 or hours == 0"),
    "Hours only if at work": (lambda n, g: work(n, g, 0.3), "works != 0 or hours == 0"),
    "Nested codes": (codes, "major != 'M0' or minor in ['m0', 'm1', 'm2', 'm3', 'm4']"),
}


def false_guesses(tables: int, first: int) -> None:
    wrong = 0
    for seed in range(first, first + tables):
        data = null_table(np.random.default_rng(seed))
        if rules := guesses(data):
            wrong += 1
            print(f"seed {seed}, {data.shape}, {len(rules)} guessed: {rules[0][:100]}")
    print(f"{wrong} of {tables} tables without a relation got a guess ({wrong / tables:.1%}).")


def power(runs: int = 20) -> None:
    """Beside 8 other columns. A quarter of all cells is missing, or of the rows of a long sum."""
    sizes = (100, 300, 1000, 5000)
    print("| Found, % | " + " | ".join(f"{n:,} rows" for n in sizes) + " |")
    print("|---" * (len(sizes) + 1) + "|")
    for name, (make, piece) in RELATIONS.items():
        found = np.zeros(len(sizes))
        for place, n in enumerate(sizes):
            for seed in range(runs):
                g = np.random.default_rng(seed)
                data = make(n, g)
                data = with_gaps(data, min(0.25, 2 / data.shape[1] ** 1.3), g)
                others = pd.DataFrame(latent(n, 8, g).T).add_prefix("x")
                rules = guesses(data.join(with_gaps(others, 0.25, g)))
                found[place] += any(piece in rule for rule in rules)
        print(f"| {name} | " + " | ".join(f"{100 * each / runs:.0f}" for each in found) + " |")


def mixed_table(n: int, width: int, incomplete: int) -> pd.DataFrame:
    """Correlated columns of several kinds, among them a total and a body mass index."""
    g = np.random.default_rng(0)
    z = 0.7 * g.normal(size=n) + 0.7 * g.normal(size=(width - 7, n))
    kinds = ("normal", "skewed", "likert", "binary", "count", "zeros")
    data = pd.DataFrame({f"x{j}": observed(kinds[j % 6], z[j], g) for j in range(len(z))})
    data = pd.concat([total(n, g), body(n, g), data], axis=1)
    return data.mask((g.random(data.shape) < 0.25) & (np.arange(width) < incomplete))


def timing(with_complete: bool) -> None:
    """Processor time, which other work on the machine disturbs less than the clock."""
    print("| Rows | Columns | Incomplete | Guesses | Guessing, s | `complete`, s |")
    print("|---" * 6 + "|")
    bk.complete(mixed_table(100, 10, 10), rng=1)
    shapes = [(100, 10, 10), (100_000, 50, 5), (100_000, 50, 50), (500, 1000, 5), (5000, 1000, 5)]
    for n, width, incomplete in [*shapes, (500, 1000, 1000), (5000, 1000, 1000)]:
        data = mixed_table(n, width, incomplete)
        start = time.process_time()
        rules = guesses(data)
        middle = time.process_time()
        whole = ""
        if with_complete and (n, width, incomplete) in shapes:
            bk.complete(data, rng=1)
            whole = f"{time.process_time() - middle:.2f}"
        print(f"| {n:,} | {width:,} | {incomplete:,} | {len(rules)} |", end="")
        print(f" {middle - start:.3f} | {whole} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["false", "power", "time"])
    parser.add_argument("--tables", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first table")
    parser.add_argument("--alone", action="store_true", help="do not time `complete`")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bk.errors.BknnWarning)
    if options.what == "false":
        false_guesses(options.tables, options.first)
    elif options.what == "power":
        power()
    else:
        timing(not options.alone)
