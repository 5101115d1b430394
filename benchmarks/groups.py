"""How well `complete` keeps what ties rows together, and what that costs.

    python benchmarks/groups.py likeness [--samples 200] [--jobs N] [--case TEXT]
    python benchmarks/groups.py panel FILE GROUP TIME COLUMN [COLUMN ...]
    python benchmarks/groups.py files FILE [FILE ...]
    python benchmarks/groups.py speed

They print the tables of docs/groups.md. `likeness` draws samples from models with a known mean.
`panel` deletes cells of a real, complete panel. `files` compares the accuracy with and without the
groups that are guessed in some files. Nothing is declared in any of them.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import special

import bknn_opt as bk

MISSING = 0.25
REPEATS = 10  # of the deletions from a real file


def make_panel(rng: np.random.Generator, people: int = 400, waves: int = 6) -> pd.DataFrame:
    """y has a person's own level, a slowly fading shock and a trend. Its mean is 0."""
    shock = np.empty((people, waves))
    job = np.empty((people, waves), int)
    shock[:, 0] = rng.normal(size=people)
    job[:, 0] = rng.integers(0, 4, people)
    for wave in range(1, waves):
        shock[:, wave] = 0.6 * shock[:, wave - 1] + 0.8 * rng.normal(size=people)
        moves = rng.random(people) < 0.2
        job[:, wave] = np.where(moves, rng.integers(0, 4, people), job[:, wave - 1])
    year = np.tile(np.arange(waves), people)
    x = rng.normal(size=people * waves)
    level = rng.normal(size=people).repeat(waves)
    y = 0.7 * level + 0.6 * shock.ravel() + 0.3 * x + 0.1 * (year - year.mean())
    return pd.DataFrame(
        {
            "person": np.arange(people).repeat(waves),
            "year": 2000 + year,
            "x": x,
            "y": y,
            "job": np.array(list("abcd"))[job.ravel()],
        }
    )


def make_groups(rng: np.random.Generator, label: str, sizes: np.ndarray) -> pd.DataFrame:
    """Without time. Members share a part of y, whose mean is 0, and often their job."""
    n = sizes.sum()
    x = rng.normal(size=n)
    y = 0.7 * rng.normal(size=len(sizes)).repeat(sizes) + 0.3 * x + 0.65 * rng.normal(size=n)
    usual = rng.integers(0, 4, len(sizes)).repeat(sizes)
    job = np.where(rng.random(n) < 0.7, usual, rng.integers(0, 4, n))
    labels = np.arange(len(sizes)).repeat(sizes)
    return pd.DataFrame({label: labels, "x": x, "y": y, "job": np.array(list("abcd"))[job]})


def at_random(rng: np.random.Generator, full: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return full.assign(**{n: full[n].mask(rng.random(len(full)) < MISSING) for n in columns})


def dropout(rng: np.random.Generator, full: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """People leave for good, the more often the higher the first column was in the last wave."""
    group = full.columns[0]
    driver = full[columns[0]]
    last = ((driver - driver.mean()) / driver.std()).groupby(full[group]).shift()
    leaves = pd.Series(rng.random(len(full)) < special.expit(last - 2.3), full.index)
    gone = leaves.groupby(full[group]).cummax()
    return full.assign(**{name: full[name].mask(gone) for name in columns})


def whole_groups(rng: np.random.Generator, full: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    labels = full.iloc[:, 0]
    gone = (rng.random(labels.max() + 1) < MISSING)[labels]
    return full.assign(**{name: full[name].mask(gone) for name in columns})


class Case(NamedTuple):
    make: Callable[[np.random.Generator], pd.DataFrame]
    delete: Callable[[np.random.Generator, pd.DataFrame, list[str]], pd.DataFrame]


def households(rng: np.random.Generator) -> pd.DataFrame:
    return make_groups(rng, "household", rng.integers(1, 6, 800))


def schools(rng: np.random.Generator) -> pd.DataFrame:
    return make_groups(rng, "school", rng.integers(10, 50, 80))


CASES = {
    "Panel, at random": Case(make_panel, at_random),
    "Panel, dropout": Case(make_panel, dropout),
    "Households, at random": Case(households, at_random),
    "Households, whole ones": Case(households, whole_groups),
    "Schools, at random": Case(schools, at_random),
    "Schools, whole ones": Case(schools, whole_groups),
}


def intraclass(values: pd.Series, labels: pd.Series) -> float:
    """The estimator of one-way analysis of variance."""
    by_group = values.groupby(labels)
    sizes = by_group.size()
    between = (sizes * (by_group.mean() - values.mean()) ** 2).sum() / (len(sizes) - 1)
    within = ((values - by_group.transform("mean")) ** 2).sum() / (len(values) - len(sizes))
    size = (len(values) - (sizes**2).sum() / len(values)) / (len(sizes) - 1)
    return float((between - within) / (between + (size - 1) * within))


def figures(data: pd.DataFrame, column: str, has_time: bool) -> dict[str, float]:
    """The first column is the group, and each group's rows are in order."""
    values = data[column]
    labels = data.iloc[:, 0]
    before = values.groupby(labels).shift()
    if not pd.api.types.is_numeric_dtype(values):
        return {"rate of change": float((values != before)[before.notna()].mean())}
    lag = {"lag correlation": float(values.corr(before))} if has_time else {}
    return lag | {"intraclass correlation": intraclass(values, labels)}


def complete(data: pd.DataFrame, seed: int, **options: object) -> bk.Completion:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BknnWarning)
        return bk.complete(data, rng=seed, **options)


def compared(
    full: pd.DataFrame, data: pd.DataFrame, done: bk.Completion, columns: list[str], has_time: bool
) -> list[tuple[str, str, float, float, float]]:
    """Each figure in the full table, with groups, and with the label ignored."""
    without = complete(data, done.seed, ignore=data.columns[0]).data
    rows = []
    for column in columns:
        found = [figures(each, column, has_time) for each in (full, done.data, without)]
        rows += [(column, name, *(each[name] for each in found)) for name in found[0]]
    return rows


def one_sample(case: Case, seed: int) -> tuple[list[tuple], float, float, bool]:
    rng = np.random.default_rng(seed)
    full = case.make(rng)
    data = case.delete(rng, full, ["y", "job"])
    done = complete(data, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BknnWarning)
        mean = done.estimate("mean", columns="y").iloc[0]
    rows = compared(full, data, done, ["y", "job"], "year" in full)
    return rows, mean["estimate"], mean["se"], mean["low"] <= 0 <= mean["high"]


def averaged(rows: list[tuple]) -> pd.DataFrame:
    names = ["column", "figure", "truth", "with groups", "without"]
    return pd.DataFrame(rows, columns=names).groupby(names[:2], sort=False).mean().round(3)


def likeness(arguments: argparse.Namespace) -> None:
    for name, case in CASES.items():
        if arguments.case.lower() not in name.lower():
            continue
        work = (joblib.delayed(one_sample)(case, seed) for seed in range(arguments.samples))
        rows, estimates, errors, covered = zip(*joblib.Parallel(arguments.jobs)(work), strict=True)
        print(
            f"\n{name}: the mean has a bias of {np.mean(estimates):.3f}, a standard deviation of "
            f"{np.std(estimates):.3f} and a standard error of {np.mean(errors):.3f}; "
            f"{np.mean(covered):.1%} of {len(covered)} intervals cover it"
        )
        print(averaged([row for each in rows for row in each]).to_string())


def panel(arguments: argparse.Namespace) -> None:
    full = pd.read_csv(arguments.file).sort_values([arguments.group, arguments.time])
    full = full.set_index(arguments.group).reset_index().dropna(axis=1)
    for delete in (at_random, dropout):
        rows = []
        for seed in range(REPEATS):
            data = delete(np.random.default_rng(seed), full, arguments.columns)
            rows += compared(full, data, complete(data, seed), arguments.columns, has_time=True)
        print(f"\n{delete.__name__}\n{averaged(rows).to_string()}")


def error_of(filled: pd.Series, truth: pd.Series) -> float:
    """The mean squared difference in rank, or the share that is wrong, over that of chance."""
    cells = filled.notna() & truth.notna()
    if not pd.api.types.is_numeric_dtype(truth):
        chance = 1 - (truth.value_counts(normalize=True) ** 2).sum()
        return float((filled != truth)[cells].mean() / chance)
    ordered = np.sort(truth.dropna())
    given, true = (ordered.searchsorted(each[cells]) for each in (filled, truth))
    return float(((given - true) ** 2).mean() / (2 * ordered.searchsorted(ordered).var()))


def files(arguments: argparse.Namespace) -> None:
    """A fifth of the cells of up to twelve columns are deleted, five times over."""
    for path in arguments.files:
        full = bk.read(path)
        found = complete(full, 0, columns=[]).structure
        labels = [each[0] for each in found["columns"][found["kind"] == "group"]]
        times = [each[0] for each in found["columns"][found["kind"] == "time"]]
        if not labels:
            print(f"{path}: no group")
            continue
        usable = complete(full, 0, columns=[]).columns.query("note.isna()")["column"]
        names = [name for name in usable if name not in times][:12]
        errors = []
        for seed in range(5):
            rng = np.random.default_rng(seed)
            gone = {name: rng.random(len(full)) < 0.2 for name in names}
            data = full.assign(**{name: full[name].mask(rows) for name, rows in gone.items()})
            for way, options in (("with groups", {}), ("without", {"ignore": labels})):
                filled = complete(data, seed, columns=names, **options).data
                errors += [(n, way, error_of(filled[n].where(gone[n]), full[n])) for n in names]
        table = pd.DataFrame(errors).pivot_table(2, 0, 1, sort=False)
        table.loc["mean"] = table.mean()
        print(f"\n{path}: {', '.join([*labels, *times])}\n{table.round(3).to_string()}")


def speed(_: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    full = make_panel(rng, people=100_000, waves=10)
    full["z"] = full["y"] + rng.normal(size=len(full))
    full["born"] = rng.integers(1940, 1980, 100_000).repeat(10)
    for columns in (["y"], ["y", "z"], ["y", "z", "job", "born"]):
        data = at_random(rng, full, columns)
        complete(data.head(5000), 0)
        seconds = {"with groups": [], "without": []}
        for _ in range(3):
            for way, table in (("with groups", data), ("without", data.drop(columns="person"))):
                start = time.perf_counter()
                complete(table, 0)
                seconds[way].append(time.perf_counter() - start)
        grouped, plain = map(min, seconds.values())
        print(f"{', '.join(columns)}: {grouped:.1f} s against {plain:.1f} s, {grouped / plain:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    parsers = {each: commands.add_parser(each.__name__) for each in (likeness, panel, files, speed)}
    for run, each in parsers.items():
        each.set_defaults(run=run)
    parsers[likeness].add_argument("--samples", type=int, default=200)
    parsers[likeness].add_argument("--jobs", type=int, default=-1)
    parsers[likeness].add_argument("--case", default="")
    for name in ("file", "group", "time"):
        parsers[panel].add_argument(name)
    parsers[panel].add_argument("columns", nargs="+")
    parsers[files].add_argument("files", nargs="+")
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
