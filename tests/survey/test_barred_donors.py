"""When missing cells in other columns leave donors that are few, or unlike the respondents."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk


def table(donors, barred, recipients=2):
    """`donors` and `barred` hold values of y. The barred lack the auxiliary x."""
    y = [*donors, *barred, *[None] * recipients]
    x = [1.0] * len(donors) + [np.nan] * len(barred) + [1.0] * recipients
    return pd.DataFrame({"y": y, "x": x})


def warning(data, target="y", auxiliaries="x", **options):
    """The text of the warning about narrow pools, or an empty one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bk.calibrate(data, target, auxiliaries, k=1, balance_on=[], rng=1, **options)
    texts = [str(each.message) for each in caught if "can donate" in str(each.message)]
    return "\n".join(texts)


@pytest.mark.parametrize(
    ("donors", "barred", "warned"),
    [(1, 4, False), (1, 5, True), (5, 5, False), (20, 20, False), (20, 21, True)],
)
def test_few_means_under_half_with_at_least_five_barred(donors, barred, warned):
    text = warning(table([7] * donors, [7] * barred))
    assert bool(text) == warned
    assert (f"only {donors} of {donors + barred} respondents" in text) == warned
    assert "unlike" not in text


@pytest.mark.parametrize(("low", "high"), [(0, 1), ("a", "b")])
@pytest.mark.parametrize(
    ("n", "among_donors", "among_barred", "unlike"),
    [
        # With 50 of 100, Kolmogorov's limit is 2 √(1/50 - 1/100) = 0.2.
        (50, 36, 15, True),
        (50, 35, 16, False),
        # With 400 of 800 it is 0.07, and the least difference of 0.1 decides.
        (400, 244, 160, True),
        (400, 240, 164, False),
    ],
)
def test_unlike_means_a_difference_in_shares_that_is_large_and_beyond_chance(
    low, high, n, among_donors, among_barred, unlike
):
    donors = [low] * among_donors + [high] * (n - among_donors)
    barred = [low] * among_barred + [high] * (n - among_barred)
    text = warning(table(donors, barred))
    assert bool(text) == unlike

    def names(value):
        shares = donors.count(value) / n, (donors + barred).count(value) / (2 * n)
        return f"y is {value!r} for {shares[0]:.0%} of them, against {shares[1]:.0%} of all" in text

    # Two levels differ by equally much, so either may be named. Of amounts it is the lower.
    assert (names(low) or (low == "a" and names(high))) == unlike


def test_amounts_are_compared_by_their_cumulative_shares():
    text = warning(table([1, 2, 3, 4] * 15, [5, 6, 7, 8] * 10))
    assert "y is at most 4 for 100% of them, against 60% of all" in text


def test_levels_are_compared_one_by_one_and_the_rare_ones_together():
    common = [f"level {number}" for number in range(20)] * 6
    text = warning(table(common, [f"rare {number}" for number in range(20)] * 3))
    assert "y is a rare value for 0% of them, against 33% of all" in text
    text = warning(table(["a"] * 50 + ["b"] * 40, ["c"] * 60))
    assert "y is 'c' for 0% of them, against 40% of all" in text


def test_a_value_that_no_donor_has_counts_once_luck_cannot_explain_it():
    seen = set()
    for rare in range(7, 13):
        text = warning(table(["a"] * 100, ["a"] * (100 - rare) + ["b"] * rare))
        unlucky = 2 * stats.hypergeom.pmf(0, 200, rare, 100) < 0.002
        assert ("y is 'b' for 0% of them" in text) == unlucky
        seen.add(unlucky)
    assert seen == {False, True}


@pytest.mark.parametrize(("given", "scarce"), [(24, True), (25, False)])
def test_a_scarce_value_has_under_half_its_share(given, scarce):
    donors = [1] * (500 - given) + [5] * given
    barred = [1] * (400 + given) + [5] * (100 - given)
    text = warning(table(donors, barred))
    assert ("y is 5 or just under for 5% of them, against 10% of all" in text) == scarce


def test_the_cause_is_the_column_that_the_most_respondents_lack():
    data = table([7] * 2, [7] * 6).assign(z=[1, 1, np.nan, *[1] * 7])
    assert "mostly for missing values in x. Leave x out" in warning(data, auxiliaries=["z", "x"])


def test_only_the_first_class_with_few_donors_is_named():
    parts = {
        "a": table([7] * 40, []),
        "b": table([7], [7] * 4),
        "c": table([7] * 2, [7] * 5, recipients=3),
        "d": table([7], [7] * 9),
    }
    data = pd.concat([part.assign(c=name) for name, part in parts.items()], ignore_index=True)
    text = warning(data, classes="c")
    assert re.match(r"For 3 recipients .* only 2 of 7 respondents can donate in class c,", text)
    assert text.count("can donate") == 1


def test_the_pool_that_is_unlike_the_rest_is_shown_before_a_larger_one_that_is_only_small():
    y = np.tile([0.0, 1.0], 50)
    respondents = pd.DataFrame(
        {"y": y, "few": np.where(np.arange(100) < 20, 1, np.nan), "unlike": np.where(y, 1, np.nan)}
    )
    recipients = pd.DataFrame(
        {"few": [np.nan] * 3 + [1, 1], "unlike": [1, 1, 1, np.nan, 1], "y": np.nan}
    )
    data = pd.concat([respondents, recipients], ignore_index=True).assign(x=1.0)
    first = warning(data, ["y", "few", "unlike"]).splitlines()[0]
    assert first.startswith("For 4 recipients (100, 101, 102, 103) of y, only 50 of 100")
    assert "mostly for missing values in unlike" in first


def beyond_reach(donors, barred):
    data = table([7] * donors, [7] * barred, recipients=1)
    data["x"] += data.index
    return data


@pytest.mark.parametrize(("donors", "barred", "blamed"), [(20, 10, True), (21, 10, False)])
def test_a_diagnosis_blames_barred_donors_from_a_third_of_the_respondents(donors, barred, blamed):
    text = bk.diagnose(beyond_reach(donors, barred), "y", "x", rng=1).summary()
    assert (f"10 of {donors + barred} respondents cannot donate" in text) == blamed


def test_a_diagnosis_lists_the_columns_that_bar_the_most_first():
    data = beyond_reach(4, 4).assign(whole=1.0, some=[1, 1, 1, 1, np.nan, 1, 1, 1, 1])
    text = bk.diagnose(data, "y", ["whole", "some", "x"], rng=1).summary()
    assert re.search(
        r"4 of 8 respondents cannot donate, for missing values in x(,| and) some\.", text
    )


def test_each_pool_needs_five_barred_of_its_own():
    """Two respondents lack v, which the recipient of y does not need, and four lack x."""
    data = table([7] * 3, [7] * 4, recipients=1).assign(v=[np.nan] * 2 + [1] * 6)
    assert "of y" not in warning(data, ["y", "v"])
    data = table([7] * 3, [7] * 5, recipients=1).assign(v=[np.nan] * 2 + [1] * 7)
    assert "of y, only 3 of 8" in warning(data, ["y", "v"])


def test_a_diagnosis_counts_the_respondents_to_any_target():
    data = beyond_reach(4, 4).assign(v=[1, 1, 1, 1, 1, np.nan, np.nan, 1, np.nan])
    text = bk.diagnose(data, ["y", "v"], "x", rng=1).summary()
    assert "4 of 8 respondents cannot donate" in text
