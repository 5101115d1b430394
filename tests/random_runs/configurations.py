"""Random tables and options, each made from one seed.

A table has what real files have together: skewed amounts, ties, rare levels, tiny classes,
unequal weights, households, parts of a total, and a filter with its follow-up.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

PARTS = ["goods", "services", "other"]
TARGETS = ["y", "amount", "count", "kind", "flag", "day"]
AUXILIARIES = ["x", "z", "size", "age", "grade", "sector", "near_sum"]

# Each rule, the columns that it constrains, and the same test in pandas. `row` holds the
# recipients' completed records, and `donor` their donors'.
RULES = {
    "y <= x + 2": ({"y", "x"}, lambda row, donor: ~(row["y"] > row["x"] + 2)),
    "amount <= 40 * size": (
        {"amount", "size"},
        lambda row, donor: ~(row["amount"] > 40 * row["size"]),
    ),
    "count < 3 or age > 30": (
        {"count", "age"},
        lambda row, donor: ~((row["count"] >= 3) & (row["age"] <= 30)),
    ),
    "donor.half == half": (None, lambda row, donor: donor["half"] == row["half"]),
    "abs(donor.age - age) <= 30": (None, lambda row, donor: abs(donor["age"] - row["age"]) <= 30),
}
# Rules that hold in the whole true table, and the same tests in pandas.
RELATIONS = {
    "turnover == goods + services + other": lambda row: row["turnover"] == row[PARTS].sum(axis=1),
    "profit == turnover - costs": lambda row: row["profit"] == row["turnover"] - row["costs"],
    "goods >= 0 and other >= 0": lambda row: (row["goods"] >= 0) & (row["other"] >= 0),
    "0 <= services <= turnover": lambda row: row["services"].between(0, row["turnover"]),
    "per_head == turnover / size": lambda row: (
        (row["per_head"] - row["turnover"] / row["size"]).abs() <= 0.005 + 1e-9
    ),
    "day <= end": lambda row: row["day"] <= row["end"],
}
# Rules between waves, and the same tests on a table and its previous waves.
OVER_TIME = {
    "level >= previous.level": lambda row, before: ~(row["level"] < before["level"]),
    "previous.status != 'dead' or status == 'dead'": lambda row, before: (
        (before["status"] != "dead") | (row["status"] == "dead")
    ),
    "stock == previous.stock + count": lambda row, before: (
        ~((row["stock"] - before["stock"] - row["count"]).abs() > 0)
    ),
}
CONDITIONS = ["age >= 18", "half == 1", "size > 2 or age < 50"]


@dataclass
class Configuration:
    function: str  # "impute", "diagnose" or "complete"
    data: pd.DataFrame
    options: dict

    def __str__(self):
        return f"bk.{self.function} on {self.data.shape[0]} rows, with {self.options}"


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def chance(self, p):
        return self.rng.random() < p

    def one(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, choices, most, least=1):
        size = min(self.rng.integers(least, most + 1), len(choices))
        return [choices[place] for place in self.rng.permutation(len(choices))[:size]]


def configuration(seed):
    dice = Dice(seed)
    function = dice.one("impute", "impute", "diagnose", "complete", "complete")
    truth = complete_table(dice)
    if function != "complete":
        options = step_options(dice, truth) | method_options(dice, draws=function == "impute")
        data = with_missing(dice, truth, options["target"], options["auxiliaries"])
    elif dice.chance(0.2):
        data, options = own_steps(dice, truth)
    elif dice.chance(0.3):
        data, options = accounts(dice, truth)
    elif seed % 4 == 1:
        data, options = panel(dice, truth)
    else:
        data, options = questionnaire(dice, truth)
    return Configuration(function, data, options | {"rng": seed})


def complete_table(dice):
    rng = dice.rng
    n = dice.one(8, 15, 30, 30, 60, 60, 100, 150)
    x, z, shared = rng.normal(size=(3, n))
    if dice.chance(0.3):
        x, z = x.round(), z.round(1)
    size = np.ceil(rng.lognormal(2, dice.one(0.3, 1, 1.8), n))
    weights = dice.one(np.ones(n), rng.uniform(1, 5, n), rng.lognormal(3, 1.5, n), 100 / size)
    household = np.sort(rng.integers(0, max(n // 2, 3), n))
    cuts = dice.one([0], [-1, 0, 1.5], [-2, -1, 0, 0.3, 1, 2.5])
    table = pd.DataFrame(
        {
            "row_id": [f"r{place}" for place in range(n)],
            "w": weights,
            "stratum": skewed_codes(rng, n, dice.one(2, 3, 6, 12)),
            "half": rng.integers(0, 2, n),
            "household": household,
            "x": x,
            "z": z * dice.one(1, 1, 1e-6, 1e7) + dice.one(0, 0, 0, 1e3),
            "size": size,
            "age": rng.integers(0, 90, n),
            "grade": rng.integers(1, 5, n),
            "sector": np.array(list("ABCDEFG"))[skewed_codes(rng, n, dice.one(2, 4, 7))],
            "near_sum": (x + size).astype(np.float32),
            "y": x + shared * dice.one(0, 0.3, 1),
            "amount": np.round(size * rng.gamma(2, 8, n)) * (rng.random(n) > dice.one(0, 0.5)),
            "count": rng.poisson(np.exp(0.5 * shared)) * 1.0,
            "kind": np.array(list("abcdefg"))[np.digitize(x + shared, cuts)],
            "flag": pd.array(shared + rng.normal(size=n) > dice.one(0, 2), "boolean"),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, n), "D"),
            "rent": np.round(rng.lognormal(6, 0.5, n))[household],
            "owns": (x + rng.normal(size=n) > 0) * 1.0,
        }
    )
    table["worth"] = (100 + 20 * table["y"].round(1)).where(table["owns"] == 1)
    table[PARTS] = np.round(size[:, None] * rng.gamma(1, [9, 4, 0.3], (n, 3)))
    table["turnover"] = table[PARTS].sum(axis=1)
    if dice.chance(0.3):
        table["kind"] = table["kind"].astype("category")
    if dice.chance(0.3):
        table.index = rng.permutation(n) + 100
    return table


def skewed_codes(rng, n, levels):
    """The last levels are rare."""
    shares = 0.6 ** np.arange(levels)
    return rng.choice(levels, n, p=shares / shares.sum())


def with_missing(dice, truth, targets, predictors=()):
    """Cells go missing at random, more often where x is large, or in a block."""
    rng, n = dice.rng, len(truth)
    rate = dice.one(0.05, 0.2, 0.35, 0.6)
    chances = expit(np.log(rate / (1 - rate)) + dice.one(0, 0, 1, 3) * truth["x"].to_numpy())
    block = rng.random(n) < chances
    together = dice.chance(0.3)
    data = truth.copy()
    for name in targets:
        data[name] = data[name].mask(block if together else rng.random(n) < chances)
    for name in predictors:
        if name not in ("age", "size", "turnover", *targets) and dice.chance(0.15):
            data[name] = data[name].mask(rng.random(n) < 0.15)
    return data


def scope_options(dice, truth):
    options = {}
    if dice.chance(0.6):
        options["weights"] = "w"
    if dice.chance(0.5):
        options["classes"] = dice.one(["stratum"], ["stratum"], ["half", "stratum"])
        if options["classes"] == ["stratum"] and dice.chance(0.1):
            options["merge"] = [[0, 1]]
    if dice.chance(0.3):
        options["id"] = "row_id"
    if dice.chance(0.15):
        options["where"] = dice.one(*CONDITIONS)
    if dice.chance(0.1):
        options["exclude"] = dice.some(list(truth["row_id"] if "id" in options else truth.index), 2)
    if dice.chance(0.3):
        options["rules"] = dice.some(list(RULES), 2)
    return options


def step_options(dice, truth):
    options = {"target": dice.some(TARGETS, 3), "auxiliaries": dice.some(AUXILIARIES, 4)}
    options |= scope_options(dice, truth)
    values = dice.one(*["copied"] * 7, "scaled", "parts", "unit")
    if values == "scaled":
        options |= {"target": dice.some(["amount", "goods"], 2), "scale_by": "size"}
    if values == "parts":
        options |= {"target": PARTS, "parts_of": "turnover"}
    if values == "unit":
        options |= {"target": ["rent"], "unit": "household"}
        options.pop("rules", None)
        for name in ("w", "stratum", "half"):
            truth[name] = truth.groupby("household")[name].transform("first")
    if dice.chance(0.4):
        options["distance"] = "predictive"
    if dice.chance(0.2):
        options["balance_on"] = dice.some(options["auxiliaries"], 2, least=0)
    return options


def method_options(dice, draws):
    """Any options of the method that may go together."""
    options = {"on_infeasible": dice.one("relax", "relax", "relax", "knn", "raise")}
    if dice.chance(0.4):
        options["k"] = dice.one(1, 2, 3, 5, 10, 40)
    if dice.chance(0.5):
        options["max_k"] = dice.one(3, 10, 30)
    solvers = ["cvxpy"]
    selections = ["auto", "cube", "cube", "exact", "lottery"]
    if dice.chance(0.25):
        options["max_uses"] = dice.one(1, 2, 3, 6)
    else:
        selections.append("independent")
    options["overall"] = dice.chance(0.35)
    if dice.chance(0.3):
        options["min_donors"] = dice.one(1, 3, 10)
    if not options["overall"] and "max_uses" not in options:
        solvers.append("raking")
    if dice.chance(0.15):
        options["solver"] = dice.one(*solvers)
    if draws:
        options["selection"] = dice.one(*selections)
        options["landing"] = dice.one("lp", "lp", "drop")
        options["tolerance"] = dice.one(0, 1e-3, 0.05)
        options["exact_limit"] = dice.one(0, 5, 30)
        options["work_limit"] = dice.one(0, 0.002, 0.01)
    return options


def questionnaire(dice, truth):
    """A table and the options of `complete`, which then chooses its own steps."""
    options = scope_options(dice, truth)
    if dice.chance(0.5):
        options |= method_options(dice, draws=True)
    targets = dice.some(TARGETS, 3)
    predictors = dice.some(AUXILIARIES, 3)
    if dice.chance(0.4):
        targets += ["owns", "worth"]
        if dice.chance(0.3):
            truth["worth"] = truth["worth"].fillna(0)
        if dice.chance(0.6):
            options["applies"] = {"worth": "owns == 1"}
    if "classes" in options and dice.chance(0.15):
        targets.append("stratum")
    named = {"x", "age", "size", "half", "stratum", *targets, *predictors}
    named |= {options.get("weights"), options.get("id")}
    named = named.union(*(RULES[rule][0] or () for rule in options.get("rules", ())))
    data = with_missing(dice, truth, targets, predictors)[[name for name in truth if name in named]]
    if "worth" in data and dice.chance(0.3):
        skipped = (truth["owns"] == 0) & (dice.rng.random(len(data)) < 0.9)
        data = data.assign(worth=data["worth"].mask(skipped), worth_skipped=skipped)
        data.attrs["skipped"] = {"worth": "worth_skipped"}
    if dice.chance(0.15):
        options["columns"] = dice.some(targets, 2)
    elif dice.chance(0.1):
        options["ignore"] = dice.some(predictors, 1)
    if dice.chance(0.4):
        options["sweeps"] = dice.one(1, 2)
    if dice.chance(0.1):
        options["distance"] = "mahalanobis"
    if dice.chance(0.15):
        options["guess"] = False
    return data, options


def accounts(dice, truth):
    """Columns that sums, a ratio and an order tie together, declared or left to be guessed."""
    rng = dice.rng
    truth["costs"] = np.round(truth["turnover"] * rng.uniform(0.6, 1.2, len(truth)))
    truth["profit"] = truth["turnover"] - truth["costs"]
    truth["per_head"] = (truth["turnover"] / truth["size"]).round(2)
    truth["end"] = truth["day"] + pd.to_timedelta(rng.integers(0, 20, len(truth)), "D")
    tied = [*PARTS, "turnover", "costs", "profit", "per_head", "day", "end"]
    options = scope_options(dice, truth) | {"rules": dice.some(list(RELATIONS), 6, least=0)}
    if dice.chance(0.5):
        options |= method_options(dice, draws=True)
    options["guess"] = dice.one(True, True, False, dice.some(list(RELATIONS), 3))
    options["sweeps"] = dice.one(1, 2)
    if dice.chance(0.3):
        truth.loc[dice.one(*truth.index), dice.one("goods", "turnover", "profit")] += 500
    if dice.chance(0.3):
        truth = truth.astype(dict.fromkeys([*PARTS, "profit"], dice.one("Int64", "float32")))
    named = {
        "x",
        "age",
        "size",
        "half",
        "stratum",
        options.get("weights"),
        options.get("id"),
        *tied,
    }
    data = with_missing(dice, truth, dice.some(tied, 5, least=2))
    return data[[name for name in truth if name in named]], options


def panel(dice, truth):
    """Households, or people over uneven waves, declared or left to be guessed."""
    rng = dice.rng
    n = len(truth)
    person = np.sort(rng.integers(0, max(n // 4, 2), n))
    by_person = pd.Series(person, truth.index)
    truth["person"] = person
    truth["household"] = person // 2
    truth["wave"] = pd.Series(rng.integers(1, 3, n), truth.index).groupby(by_person).cumsum()
    truth["years"] = rng.integers(20, 60, n)[person] + 2.0 * truth["wave"]
    truth["rent"] = np.round(rng.lognormal(6, 0.5, n))[person // 2]
    truth["y"] += 2 * rng.normal(size=n)[person]
    truth["stock"] = truth["count"].groupby(by_person).cumsum()
    truth["level"] = truth["stock"] // 2
    dead = (truth["x"] > 1.2).groupby(by_person).cummax()
    truth["status"] = np.where(dead, "dead", np.where(truth["half"], "working", "retired"))
    options = scope_options(dice, truth)
    if dice.chance(0.4):
        options |= method_options(dice, draws=True)
    if dice.chance(0.85):
        options["groups"] = dice.one(["person"], ["household", "person"], ["household"])
    if "person" in options.get("groups", ()) and dice.chance(0.8):
        options["time"] = "wave"
        options["rules"] = [*options.get("rules", ()), *dice.some(list(OVER_TIME), 2, least=0)]
        if dice.chance(0.4):
            truth["y"] = truth["y"].mask(dead.groupby(by_person).shift(fill_value=False))
            options["applies"] = {"y": "previous.status != 'dead'"}
    if dice.chance(0.2):
        truth.loc[dice.one(*truth.index), "rent"] += 1
    options["sweeps"] = dice.one(1, 1, 2)
    options["distance"] = dice.one("predictive", "predictive", "predictive", "mahalanobis")
    targets = dice.some(["y", "kind", "rent", "years", "level", "status", "stock", "count"], 3)
    named = {"x", "age", "size", "half", "stratum", "household", "person", "wave", *targets}
    named |= {"y", "amount", "count", "level", "status", "stock"}
    named |= {options.get("weights"), options.get("id")}
    data = with_missing(dice, truth, targets)[[name for name in truth if name in named]]
    return data.iloc[rng.permutation(n)], options


def own_steps(dice, truth):
    """A total by its ratio to the size, then its parts, then a filter and its follow-up."""
    options = scope_options(dice, truth) | method_options(dice, draws=True)
    options.pop("rules", None)
    distance = dice.one("mahalanobis", "predictive")
    steps = [
        {"target": "turnover", "auxiliaries": ["size"], "scale_by": "size"},
        {"target": PARTS, "auxiliaries": ["turnover"], "parts_of": "turnover"},
        {"target": "owns", "auxiliaries": ["x", "turnover"], "distance": distance},
        {"target": "worth", "auxiliaries": ["x"], "where": "owns == 1", "distance": distance},
    ]
    data = with_missing(dice, truth, ["turnover", "owns", "worth", *PARTS])
    data[PARTS] = data[PARTS].mask(data["turnover"].isna(), axis=0)
    data["worth"] = data["worth"].mask(data["owns"].isna())
    return data, options | {"steps": steps[: dice.one(2, 4)], "sweeps": dice.one(1, 1, 2)}
