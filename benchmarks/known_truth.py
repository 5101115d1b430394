"""The bias of `complete`, and how often its 95% intervals cover a truth that is known.

    python benchmarks/known_truth.py [--samples 200] [--jobs N] [--case TEXT]

It prints the second table of docs/accuracy.md. Each case draws a sample from a model, deletes cells
of it, and estimates a mean whose value in that model is known.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import special

import bknn_opt as bk

ROWS = 600


class Sample(NamedTuple):
    full: pd.DataFrame  # before any cell was deleted
    data: pd.DataFrame
    truth: float  # the mean of the column "y", over the rows that it applies to
    options: dict


def lost(rng: np.random.Generator, log_odds: np.ndarray | float) -> np.ndarray:
    return rng.random(ROWS) < special.expit(log_odds)


def masked(full: pd.DataFrame, **missing: np.ndarray) -> pd.DataFrame:
    return full.assign(**{name: full[name].mask(rows) for name, rows in missing.items()})


def readings(rng: np.random.Generator, level: np.ndarray) -> pd.DataFrame:
    """Four close readings of one thing, as a laboratory gives them."""
    level = level + rng.normal(size=ROWS)
    return pd.DataFrame({name: level + 0.2 * rng.normal(size=ROWS) for name in "yabc"})


def by_predictors(rng: np.random.Generator) -> Sample:
    x, z, noise = rng.normal(size=(3, ROWS))
    full = pd.DataFrame({"x": x, "z": z, "y": np.exp(0.5 * x) + 0.5 * z + noise})
    data = masked(full, y=lost(rng, x + 0.5 * z - 0.7))
    return Sample(full, data, np.exp(0.125), {})


def scattered(rng: np.random.Generator) -> Sample:
    x = rng.normal(size=ROWS)
    full = readings(rng, x).assign(x=x)
    return Sample(full, masked(full, **{name: lost(rng, x - 1) for name in "yabc"}), 0, {})


def block(rng: np.random.Generator) -> Sample:
    x = rng.normal(size=ROWS)
    full = readings(rng, x).assign(x=x)
    return Sample(full, masked(full, **dict.fromkeys("yabc", lost(rng, 1.2 * x - 0.6))), 0, {})


def block_and_scattered(rng: np.random.Generator) -> Sample:
    full, data, *_ = block(rng)
    return Sample(full, masked(data, **{name: lost(rng, -2) for name in "yabc"}), 0, {})


def block_without_its_cause(rng: np.random.Generator) -> Sample:
    """Where x is missing, the block's loss rests on something unobserved. No method can know it."""
    full, data, *_ = block_and_scattered(rng)
    return Sample(full, masked(data, x=lost(rng, -2)), 0, {})


def block_one_column(rng: np.random.Generator) -> Sample:
    return block(rng)._replace(options={"columns": "y"})


def block_in_classes(rng: np.random.Generator) -> Sample:
    x = rng.normal(size=ROWS)
    arm = rng.integers(0, 2, ROWS)
    level = np.where(arm, x, -x)
    full = readings(rng, level).assign(x=x, arm=arm)
    data = masked(full, **dict.fromkeys("yabc", lost(rng, level - 0.7)))
    return Sample(full, data, 0, {"classes": "arm"})


def sampled_by_size(rng: np.random.Generator) -> Sample:
    """Sizes are lognormal, and so they are in a sample drawn by size. The size is not recorded."""
    size = rng.lognormal(0.36, 0.6, ROWS)
    full = pd.DataFrame({"x": rng.normal(size=ROWS), "w": 100 / size})
    full["y"] = size * rng.gamma(16, 1 / 16, ROWS)
    return Sample(full, masked(full, y=lost(rng, -0.6)), np.exp(0.18), {"weights": "w"})


def oversampled_stratum(rng: np.random.Generator) -> Sample:
    """A tenth of the population is half of the sample, and only its weight tells it apart."""
    rich = rng.integers(0, 2, ROWS)
    x = rng.normal(size=ROWS)
    y = x + 3 * rich + rng.normal(size=ROWS)
    full = pd.DataFrame({"x": x, "y": y, "w": np.where(rich, 10.0, 90.0)})
    return Sample(full, masked(full, y=lost(rng, 0.5 * x - 0.7)), 0.3, {"weights": "w"})


def small_classes(rng: np.random.Generator) -> Sample:
    x = rng.normal(size=ROWS)
    area = rng.integers(0, 30, ROWS)
    effect = np.linspace(-1.5, 1.5, 30)[area]
    full = pd.DataFrame({"x": x, "area": area, "y": x + effect + rng.normal(size=ROWS)})
    data = masked(full, y=lost(rng, 0.6 * x + 0.5 * effect - 1))
    return Sample(full, data, 0, {"classes": "area"})


def slopes_by_class(rng: np.random.Generator) -> Sample:
    x, z, noise = rng.normal(size=(3, ROWS))
    arm = rng.integers(0, 3, ROWS)
    effect = 2 * (arm - 1) * x
    full = pd.DataFrame({"x": x, "z": z, "arm": arm, "y": effect + z + noise})
    return Sample(full, masked(full, y=lost(rng, 0.5 * effect - 0.7)), 0, {"classes": "arm"})


def owners(rng: np.random.Generator) -> pd.DataFrame:
    """Half of the people own something, and only they are asked what it is worth."""
    x = rng.normal(size=ROWS)
    owns = (x + rng.logistic(size=ROWS) > 0) * 1.0
    worth = pd.Series(100 + 5 * x + 10 * rng.normal(size=ROWS)).where(owns == 1)
    return pd.DataFrame({"x": x, "y": owns, "worth": worth})


def filter_with_answers(rng: np.random.Generator) -> Sample:
    full = owners(rng)
    data = masked(full, y=lost(rng, 0.5 * full["x"] - 0.8), worth=lost(rng, -0.5))
    return Sample(full, data, 0.5, {})


def filter_with_zeros(rng: np.random.Generator) -> Sample:
    full = owners(rng).fillna({"worth": 0})
    data = masked(full, y=lost(rng, -0.8), worth=lost(rng, -0.5))
    return Sample(full, data, 0.5, {"applies": {"worth": "y == 1"}})


def filter_in_a_block(rng: np.random.Generator) -> Sample:
    full = owners(rng)
    away = lost(rng, -1.4)
    return Sample(full, masked(full, y=away | lost(rng, -2), worth=away | lost(rng, -2)), 0.5, {})


def after_an_age(rng: np.random.Generator) -> Sample:
    age = rng.uniform(0, 80, ROWS).round(1)
    pay = pd.Series(age + 15 * rng.normal(size=ROWS)).where(age >= 16)
    full = pd.DataFrame({"age": age, "x": rng.normal(size=ROWS), "y": pay})
    return Sample(full, masked(full, y=lost(rng, (age - 80) / 30)), 47.975, {})


CASES: dict[str, Callable[[np.random.Generator], Sample]] = {
    "Response depends on two predictors": by_predictors,
    "Four close readings, each lost on its own": scattered,
    "Block: the four are lost together": block,
    "Block, and 12% more of each reading is lost": block_and_scattered,
    "Block, of which one column is filled": block_one_column,
    "Block, in two classes with opposite slopes": block_in_classes,
    "Not at random: the block's cause is 12% missing too": block_without_its_cause,
    "Weights: sampled by a size that is not recorded": sampled_by_size,
    "Weights: an oversampled stratum that is not recorded": oversampled_stratum,
    "Classes: 30 of 20 rows": small_classes,
    "Classes: three with slopes of −2, 0 and 2": slopes_by_class,
    "Filter: its follow-up is often answered": filter_with_answers,
    "Filter: the follow-up is 0 where it did not apply": filter_with_zeros,
    "Filter: mostly lost together with its follow-up": filter_in_a_block,
    "Follow-up: asked from a decimal age": after_an_age,
}


def mean(data: pd.DataFrame) -> float:
    seen = data.dropna(subset="y")
    return np.average(seen["y"], weights=seen.get("w"))


def study(name: str, samples: int, first: int = 0) -> pd.DataFrame:
    """A row for each sample. An `error` is against the same sample before any deletion."""
    rows = []
    for seed in range(first, first + samples):
        full, data, truth, options = CASES[name](np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=bk.BknnWarning):
            done = bk.complete(data, rng=seed, **options)
            found = done.estimate("mean", columns="y").iloc[0]
        rows.append(
            {
                "error": found["estimate"] - mean(full),
                "respondents_error": mean(data) - mean(full),
                "off": found["estimate"] - truth,
                "se": found["se"],
                "covered": found["low"] <= truth <= found["high"],
            }
        )
    return pd.DataFrame(rows)


def line(name: str, samples: int) -> str:
    found = study(name, samples)
    unit = found["off"].std()
    bias = f"{found['error'].mean() / unit:+.2f} ± {found['error'].sem() / unit:.2f}"
    respondents = f"{found['respondents_error'].mean() / unit:+.1f}"
    ratio = np.sqrt((found["se"] ** 2).mean()) / unit
    return f"| {name} | {respondents} | {bias} | {found['covered'].mean():.1%} | {ratio:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--case", default="", help="Only the cases with this in their name.")
    given = parser.parse_args()
    print("| Case | Bias of the respondents | Bias | Coverage | `se` over the true one |")
    print("|---|--:|--:|--:|--:|")
    work = (joblib.delayed(line)(name, given.samples) for name in CASES if given.case in name)
    for each in joblib.Parallel(given.jobs, return_as="generator")(work):
        print(each, flush=True)


if __name__ == "__main__":
    main()
