"""Small panels and grouped tables whose truth is known."""

import warnings

import numpy as np
import pandas as pd

import bknn_opt as bk

ONCE_DEAD = "previous.status != 'dead' or status == 'dead'"


def panel(seed, people=300, waves=6):
    """y and job persist, born is constant, age moves by a step, and saved never falls."""
    rng = np.random.default_rng(seed)
    n = people * waves
    person = np.arange(people).repeat(waves)
    year = 2000 + np.tile(np.arange(waves), people)

    def by_person(values):
        return pd.Series(values).groupby(person)

    x = rng.normal(size=n)
    walk = by_person(rng.normal(size=n)).cumsum()
    moves = (rng.random(n) < 0.2) | (year == 2000)
    dead = by_person(rng.random(n) < 0.1).cummax()
    return pd.DataFrame(
        {
            "person": person,
            "year": year,
            "x": x,
            "y": rng.normal(size=people)[person] + 0.4 * walk + 0.3 * x + 0.3 * rng.normal(size=n),
            "job": pd.Series(rng.choice(list("abcd"), n)).where(moves).ffill(),
            "born": rng.choice(["north", "south", "abroad"], people)[person],
            "age": rng.integers(20, 70, people)[person] + (year - 2000.0),
            "saved": by_person(rng.exponential(size=n).round(2)).cumsum().round(2),
            "status": np.where(dead, "dead", rng.choice(["well", "ill"], n)),
        }
    )


def clustered(seed, sizes, label="school"):
    """Half of the variance of y lies between the groups, and budget is constant in each."""
    rng = np.random.default_rng(seed)
    group = np.arange(len(sizes)).repeat(sizes)
    x, noise = rng.normal(size=(2, len(group)))
    level, budget = rng.normal(size=(2, len(sizes)))[:, group]
    return pd.DataFrame({label: group, "x": x, "y": level + noise, "budget": budget.round(3)})


def with_missing(full, names, rate=0.25, seed=0):
    rng = np.random.default_rng(seed)
    return full.assign(**{name: full[name].mask(rng.random(len(full)) < rate) for name in names})


def complete(data, **options):
    """Its warnings stay on the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BknnWarning)
        return bk.complete(data, **{"rng": 1} | options)


def previous(data, name):
    return data.sort_values("year").groupby("person")[name].shift().loc[data.index]


def intraclass(data, label, name="y"):
    """The correlation over all pairs of members."""
    z = (data[name] - data[name].mean()) / data[name].std(ddof=0)
    by_group = pd.DataFrame({"sum": z, "squares": z**2, "n": 1}).groupby(data[label]).sum()
    pairs = by_group["n"] * (by_group["n"] - 1)
    return (by_group["sum"] ** 2 - by_group["squares"]).sum() / pairs.sum()


def found(done, kind):
    return [names[0] for names in done.structure.query("kind == @kind")["columns"]]


def said(done, category=bk.BknnWarning):
    return " ".join(str(each) for each in done.warnings if isinstance(each, category))
