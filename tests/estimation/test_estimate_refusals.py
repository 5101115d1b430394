"""Estimates that would be wrong are refused."""

import numpy as np
import oracles
import pandas as pd
import pytest
from tiny import line

import bknn_opt as bk
from bknn_opt._table.columns import MAX_LEVELS

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
LOOSE = {"on_infeasible": "relax", "rng": 1}


def test_a_column_that_no_step_filled_is_not_estimated_over_its_answers():
    data = line([1, 2, 3, 4], [2.5], z=[1, np.nan, 3, 4, 5])
    done = bk.complete(data, steps=[bk.Step("y", "x")], **LOOSE)
    with pytest.raises(bk.InputError, match=r"'z' is still missing in 1 row \(1\)"):
        done.estimate(columns="z")


def test_without_weights_a_sample_has_a_mean_only_if_all_strata_are_sampled_alike():
    data = line(range(1, 11), [2.5, 7.5], stratum=np.arange(12) % 2, census=6, even=60)
    data["uneven"] = np.where(data["stratum"], 60, 30)
    result = bk.impute(data, "y", "x", **LOOSE)
    mean = result.estimate("mean", "stratum", fpc="even")
    total = result.estimate("total", "stratum", fpc="census")
    estimates = pd.concat([mean, total])["estimate"].tolist()
    assert estimates == pytest.approx([result.data["y"].mean(), result.data["y"].sum()])
    for statistic, fpc in [("total", "even"), ("mean", "uneven")]:
        with pytest.raises(bk.InputError, match=f"so the {statistic} would be wrong"):
            result.estimate(statistic, "stratum", fpc=fpc)


def observed(y, **columns):
    """A result in which nothing was missing."""
    data = pd.DataFrame({"x": range(len(y)), "y": y, **columns})
    return bk.impute(data, "y", "x", weights="w" if "w" in columns else None)


def test_text_has_counts_up_to_the_limit_of_levels():
    assert len(observed([f"v{n}" for n in range(MAX_LEVELS)]).estimate()) == MAX_LEVELS
    with pytest.raises(bk.InputError, match="have no total"):
        observed([f"v{n}" for n in range(MAX_LEVELS + 1)]).estimate()


REPLICATES = {"replicates": ["r1", "r2"], "replicate_method": "fay", "fay": 0.5}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (REPLICATES | {"strata": "x"}, "Give one design"),
        (REPLICATES | {"clusters": "x"}, "Give one design"),
        (REPLICATES | {"fpc": "x"}, "Give one design"),
        (REPLICATES | {"replicate_scale": 1}, "in place of a scale"),
        ({"level": "0.9"}, "must lie between 0 and 1"),
    ],
)
def test_a_request_that_contradicts_itself_is_refused(asked, message):
    with pytest.raises(bk.InputError, match=message):
        observed([1, 2], r1=[1.5, 0.5], r2=[0.5, 1.5]).estimate(**asked)


def test_a_completion_asks_for_columns_and_one_weight():
    with pytest.raises(bk.InputError, match="No column was filled"):
        bk.complete(line([1, 2, 3], [])).estimate()
    data = line([1, 3], [2], z=[1, 3, np.nan], w=2)
    done = bk.complete(data, steps=[bk.Step("y", "x", weights="w"), bk.Step("z", "x")], rng=1)
    with pytest.raises(bk.InputError, match="different weights"):
        done.estimate()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": ["r0"], "replicate_method": "jk1"}, "two columns or more"),
        ({"replicates": ["r0", "r1"], "replicate_method": "brr", "fay": 0.5}, "goes only with"),
        ({"replicates": ["r0", "r1"], "replicate_method": "fay", "fay": 1}, "Fay's coefficient"),
        ({"replicate_scale": 0.5}, "no use without replicates"),
        ({"statistic": "ratio", "over": "name"}, "does not hold numbers"),
    ],
)
def test_a_request_whose_parts_do_not_fit_is_refused(options, message):
    data = pd.DataFrame({"x": range(6), "y": range(6), "r0": 1.0, "r1": 1.0, "name": "a"})
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data, "y", "x", rng=1).estimate(**options)


def test_steps_with_different_weights_give_no_estimate():
    data, names = oracles.random_survey(0, 40, 1)
    data["z"] = data["y"]
    steps = [bk.Step("y", names, weights="w"), bk.Step("z", names)]
    done = bk.complete(data, steps=steps, k=3, on_infeasible="knn", selection="cube", rng=1)
    with pytest.raises(bk.InputError, match="different weights"):
        done.estimate()
