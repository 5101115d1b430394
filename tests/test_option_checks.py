"""The values that each option of a step takes, and the one error for all that it refuses."""

from types import SimpleNamespace

import numpy as np
import pytest

import bknn_opt as bk


def refusal(**options):
    with pytest.raises(bk.InputError) as caught:
        bk.Step(**{"target": "y", "auxiliaries": "x"} | options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "accepted", "refused", "message"),
    [
        ("k", [1, "auto"], [0, True, 2.0, "2", "", None], "must be 'auto' or a whole number of 1"),
        ("max_k", [1], [0, "auto", ""], "must be a whole number of 1 or more"),
        ("min_donors", [None, 1], [0], "must be a whole number of 1 or more"),
        ("max_uses", [None, 1], [0], "must be a whole number of 1 or more"),
        ("exact_limit", [0], [-1], "must be a whole number of 0 or more"),
        (
            "tolerance",
            [0, 10**308],
            [-1e-9, np.inf, np.nan, True, "1", 10**309],
            "must be a finite",
        ),
        ("work_limit", [0], [-(10**309), None], "must be a finite number of 0 or more"),
        ("n_jobs", [None, 1, -1, 10**6], [0, True, 1.0, 10**6 + 1, -(10**6) - 1], "must be a"),
        ("overall", [True, False, 1], ["true", 2, None], "must be true or false"),
        ("solver", ["newton", "raking", "cvxpy"], ["Newton", None, np.array(["cvxpy"])], "cannot"),
        ("on_infeasible", ["raise", "relax", "knn"], ["ignore"], "cannot be 'ignore'."),
        ("landing", ["lp", "drop"], ["cube"], "cannot be 'cube'."),
        ("distance", ["predictive"], [SimpleNamespace(fit=1), SimpleNamespace(predict=1)], "must"),
        ("distance", ["mahalanobis"], [type("Model", (), {"fit": 1, "predict": 1})], "must be"),
        ("merge", [None, [(1, 2)]], ["ab", ["ab"], [[1]], [[1, 2], 3], {(1, 2)}], "must list"),
        ("weights", ["w", ("a", 1)], [["w"]], "must be the name of one column"),
        ("classes", [None, 3], [[["a"], "b"]], "must be a name or a flat list"),
        ("target", [0], [[], None], "is empty"),
    ],
)
def test_each_option_takes_only_its_own_kind_of_value(name, accepted, refused, message):
    for value in accepted:
        step = bk.Step("y", "x").but(**{name: value})
        assert bk.Step(**step.keywords()) == step
    for value in refused:
        assert refusal(**{name: value}).startswith(f"{name} {message}")


def test_values_are_held_in_plain_types_and_names_once_each():
    given = {"k": np.int8(3), "overall": np.True_, "tolerance": 1, "n_jobs": np.int8(2)}
    step = bk.Step(
        ["b", "a", "b"], frozenset({"z", 10, "c", "m", "e"}), merge=[[1, 2]], balance_on=[], **given
    )
    assert repr(step) == (
        "Step(target=('b', 'a'), auxiliaries=(10, 'c', 'e', 'm', 'z'), merge=((1, 2),), "
        "balance_on=(), overall=True, k=3, tolerance=1.0, n_jobs=2)"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overall": True, "solver": "raking"}, "solver cannot be 'raking' with overall"),
        ({"scale_by": "a", "parts_of": "b"}, "scale_by cannot be combined with parts_of"),
        ({"scale_by": "y"}, "scale_by names 'y', which is a target"),
        ({"parts_of": "y"}, "parts_of names 'y', which is a target"),
        ({"unit": "y"}, "unit names 'y', which is a target"),
        ({"max_uses": 1, "solver": "raking"}, "solver cannot be 'raking' with max_uses"),
        (
            {"max_uses": 1, "selection": "independent"},
            "selection cannot be 'independent' with max_uses",
        ),
    ],
)
def test_options_that_clash_are_refused(options, message):
    assert refusal(**options).startswith(message)


def test_several_errors_come_as_one_list():
    assert refusal(max_k=0, landing="lq").splitlines() == [
        "2 things are wrong:",
        "- max_k must be a whole number of 1 or more, not 0.",
        "- landing cannot be 'lq'. Did you mean 'lp'?",
    ]


@pytest.mark.parametrize(
    ("count", "last"), [(20, "- There is no column 'a19'"), (21, "And 1 more.")]
)
def test_twenty_errors_are_shown(mu, count, last):
    with pytest.raises(bk.InputError) as caught:
        bk.impute(mu, "RMT85", [f"a{number}" for number in range(count)])
    lines = str(caught.value).splitlines()
    assert len(lines) == count + 1
    assert lines[-1].startswith(last)


def test_an_error_of_another_kind_is_not_hidden_by_earlier_ones():
    def failing():
        raise ZeroDivisionError
        yield

    with pytest.raises(ZeroDivisionError):
        bk.Step([], failing())


def test_the_sweeps_are_limited(mu):
    assert bk.complete(mu[["P85"]], sweeps=10_000, steps=[]).sweeps == 10_000
    with pytest.raises(bk.InputError, match="sweeps must be at most 10,000, not 10,001"):
        bk.complete(mu, sweeps=10_001)
