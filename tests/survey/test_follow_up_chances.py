"""The chances with which a filter's recipients are steered, when follow-ups settle some of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bknn_opt as bk
from bknn_opt._prediction.features import Matrix
from bknn_opt._rules.compiler import Compiler
from bknn_opt._survey import follow_ups
from bknn_opt._table.columns import Columns

PROVES = "missing(worth) or owns == 1"


def matrix_of(*features, n=None):
    x = np.array(features, np.float32).reshape(len(features), n or len(features[0]))
    none = np.zeros(x.shape, bool)
    return Matrix(np.arange(x.shape[1]), x, np.arange(len(x)), none[:, 0], none, none)


def households(owners, others, proved, unknown, **columns):
    """Respondents who own or do not, and then recipients who gave a worth or did not."""
    counts = [owners, others, proved, unknown]
    owns = np.repeat([1, 0, np.nan, np.nan], counts)
    worth = np.repeat([5, np.nan, 5, np.nan], counts)
    return pd.DataFrame({"owns": owns, "worth": worth, "age": 30, "w": 1.0} | columns)


def tenures(counts):
    """Respondents who answer 0, 1 and 2, and then recipients with a worth, a rent or neither."""
    return pd.DataFrame(
        {
            "owns": np.repeat([0, 1, 2, np.nan, np.nan, np.nan], counts),
            "worth": np.repeat([np.nan, 5, np.nan, 5, np.nan, np.nan], counts),
            "rent": np.repeat([np.nan, np.nan, 5, np.nan, 5, np.nan], counts),
        }
    )


def edits_of(data, rules):
    compiler = Compiler(Columns(data, None))
    terms = [compiler.compile(rule, "rule") for rule in rules]
    return follow_ups.filter_edits(terms, "owns", ["age"]), compiler.values


@pytest.mark.parametrize(
    ("rule", "steers"),
    [
        (PROVES, True),
        ("missing(worth) or donor.owns == 1", True),
        ("missing(age) or owns == 1", False),
        ("worth < 1 or owns == 1", False),
        ("missing(worth) or age > 3", False),
        ("owns == 1", False),
    ],
)
def test_a_rule_steers_if_it_binds_the_target_unless_a_follow_up_is_missing(rule, steers):
    assert len(edits_of(households(1, 1, 1, 1), [rule])[0]) == steers


def owning_chance(data, rule=PROVES):
    """For each recipient, the mean of `owns` over its possible donors, weighted by ψ."""
    options = {"weights": "w", "rules": rule, "distance": "predictive", "on_infeasible": "knn"}
    plan = bk.calibrate(data, "owns", "age", k=10, rng=1, **options).probabilities
    owner = data["owns"][plan["donor_row"]].to_numpy()
    return (plan["probability"] * owner).groupby(plan["recipient_row"]).sum()


def steered(data, rule=PROVES):
    """For each row, 1 if it was assigned to own, 0 if not to, and NaN if left to the matching."""
    edits, values = edits_of(data, [rule])
    lacks = data["owns"].isna().to_numpy()
    matrix = matrix_of(n=len(data))
    rng = np.random.default_rng(0)
    found = follow_ups.assign_outcomes(edits, values, matrix, lacks, data["w"].to_numpy(), rng)
    owns = [terms[0].op != "not" for terms in found.terms]
    return pd.Series(np.append(owns, np.nan)[found.outcome], data.index)


@pytest.mark.parametrize(("weight", "proved_share"), [(1, 0.2), (2, 1 / 3), (8, 2 / 3)])
def test_just_enough_of_the_rest_are_assigned_not_to_own(weight, proved_share):
    """They should own with chance (p - a) / (1 - a), or 0, where matching would give p."""
    data = households(60, 40, 100, 400)
    data.loc[100:199, "w"] = weight
    outcome = steered(data)
    wanted = max(0.6 - proved_share, 0) / (1 - proved_share)
    assert outcome[:200].isna().all()
    assert not (outcome == 1).any()
    assert (outcome[200:] == 0).mean() == pytest.approx(1 - wanted / 0.6, abs=0.012)


def test_rows_where_the_follow_up_is_not_asked_are_steered_apart():
    adults = households(60, 40, 100, 400)
    children = households(20, 80, 0, 200, age=10, worth=np.nan)
    data = pd.concat([adults, children], ignore_index=True)
    outcome = steered(data, "missing(worth) or (owns == 1 and age >= 16)")
    assert (outcome[200:600] == 0).mean() == pytest.approx(1 - 0.5 / 0.6, abs=0.012)
    assert outcome[600:].isna().all()


@pytest.mark.parametrize("counts", [(60, 40, 0, 50), (60, 0, 20, 50), (0, 40, 20, 50)])
def test_nobody_is_steered_without_a_proof_or_without_a_choice(counts):
    assert steered(households(*counts)).isna().all()


def test_an_assigned_outcome_decides_the_donors():
    """As many are proved to own as should own, so none of the rest may."""
    chance = owning_chance(households(20, 20, 30, 10))
    assert chance.to_numpy() == pytest.approx([1] * 30 + [0] * 10)


def test_chances_are_the_shares_among_like_respondents_and_never_zero():
    group = np.arange(900) % 3
    owns = np.arange(900) // 3 % 10 < np.array([0, 3, 8])[group]
    responds = np.arange(900) < 600
    y = np.column_stack([owns, ~owns]) * 1.0
    chances = follow_ups._chances(matrix_of(group), y, responds)
    wanted = np.array([0.002 / 1.002, 0.3, 0.8])[group[~responds]]
    assert chances == pytest.approx(np.column_stack([wanted, 1 - wanted]))


def test_chances_rise_with_the_prediction_and_pool_where_the_shares_do_not():
    group = np.tile([0, 1, 1, 1, 2, 3], 110)
    owns = np.arange(660) // 6 % 10 < np.array([1, 5, 3, 9])[group]
    y = np.column_stack([owns, ~owns]) * 1.0
    chances = follow_ups._chances(matrix_of(group), y, np.arange(660) < 600)
    assert chances[:6, 0] == pytest.approx([0.1, 0.45, 0.45, 0.45, 0.45, 0.9])


def test_each_kind_of_recipient_is_corrected_by_its_own_share_of_proofs():
    row = np.arange(2000)
    group = row % 2
    p = np.array([0.5, 0.8])[group]
    proved = row // 2 % 10 < np.array([4, 1])[group]
    a = np.array([0.4, 0.1])[group]
    predicted = np.column_stack([1 - p, p])
    allowed = np.column_stack([~proved, np.ones(2000, bool)])
    assigned = follow_ups._to_assign(matrix_of(group), predicted, allowed, np.ones(2000))
    wanted = (p - a) / (1 - a)
    assert assigned[:, 0] == pytest.approx(np.where(proved, 0, 1 - wanted / p), abs=0.01)
    assert assigned[:, 1] == pytest.approx(0, abs=1e-9)


def test_with_three_outcomes_the_chances_are_those_of_most_likelihood():
    """The evidence is unrelated to the outcome among those that it allows."""
    kinds = np.array([[1, 1, 1], [0, 1, 1], [0, 0, 1], [1, 1, 0]], bool)
    allowed = np.repeat(kinds, [50, 20, 10, 20], axis=0)
    p = np.array([0.3, 0.3, 0.4])

    def tilted(logs):
        odds = allowed * np.exp(np.append(0, logs))
        return odds / odds.sum(axis=1, keepdims=True)

    wanted = tilted(optimize.fsolve(lambda logs: tilted(logs).mean(axis=0)[1:] - p[1:], [0, 0]))
    predicted = np.tile(p, (100, 1))
    assigned = follow_ups._to_assign(matrix_of(n=100), predicted, allowed, np.ones(100))
    matched = p * allowed / (allowed @ p)[:, None]
    left = 1 - assigned.sum(axis=1, keepdims=True)
    assert assigned + left * matched == pytest.approx(wanted, abs=1e-3)
    assert np.where(allowed, assigned, 1).min(axis=1) == pytest.approx(0, abs=1e-9)


def test_a_recipient_that_no_outcome_suits_counts_as_free():
    predicted = np.full((4, 2), 0.5)
    allowed = np.array([[0, 1], [1, 1], [1, 1], [0, 0]], bool)
    assigned = follow_ups._to_assign(matrix_of(n=4), predicted, allowed, np.ones(4))
    assert assigned[:, 0] == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_picks_are_spread_evenly_over_chances_and_weights(seed):
    rng = np.random.default_rng(seed)
    kind = rng.permutation(np.arange(4000) % 2)
    d = rng.permutation(np.arange(4000) % 2 + 1.0)
    chances = np.array([[0.2, 0.5], [0.6, 0.0]])
    picked = follow_ups._picked(chances[kind], d, rng)
    for each in range(2):
        for weight in (1, 2):
            own = picked[(kind == each) & (d == weight)]
            shares = [(own == outcome).mean() for outcome in (0, 1, -1)]
            assert shares == pytest.approx([*chances[each], 1 - chances[each].sum()], abs=0.006)


def test_a_single_row_is_picked_with_its_chance():
    rng = np.random.default_rng(0)
    picks = [follow_ups._picked(np.array([[0.3]]), np.ones(1), rng)[0] for _ in range(500)]
    assert np.mean(np.equal(picks, 0)) == pytest.approx(0.3, abs=0.1)


def test_two_follow_ups_steer_the_rest_to_the_outcome_that_neither_proves():
    """The shares of 0, 1 and 2 are equal, and proofs already make up those of 1 and 2."""
    data = tenures([10] * 6)
    chance = owning_chance(data.assign(age=30, w=1), [PROVES, "missing(rent) or owns == 2"])
    assert chance[:20].to_numpy() == pytest.approx([1] * 10 + [2] * 10)
    assert (chance[20:] == 0).sum() >= 9


def test_a_proof_of_the_opposite_steers_the_rest_to_own():
    chance = owning_chance(households(20, 20, 30, 10), "missing(worth) or owns == 0")
    assert chance.to_numpy() == pytest.approx([0] * 30 + [1] * 10)


def test_an_outcome_that_leaves_a_recipient_no_donor_is_waived():
    data = households(20, 20, 30, 20)
    data["floor"] = np.where(data.index < 70, -1, data.index / 100)
    chance = owning_chance(data, [PROVES, "owns > floor"])
    assert chance.to_numpy() == pytest.approx(1)


def test_an_amount_in_the_rule_does_not_set_rows_apart():
    data = households(60, 40, 100, 400, age=np.arange(600.0))
    outcome = steered(data, "missing(worth) or owns > age / 1000")
    assert (outcome[200:] == 0).mean() == pytest.approx(1 - 0.5 / 0.6, abs=0.012)


def test_outcomes_of_two_rules_have_the_chances_of_their_own_respondents():
    data = tenures([50, 30, 20, 100, 100, 800])
    edits, values = edits_of(data, [PROVES, "missing(rent) or owns == 2"])
    lacks = data["owns"].isna().to_numpy()
    rng = np.random.default_rng(0)
    found = follow_ups.assign_outcomes(edits, values, matrix_of(n=1100), lacks, np.ones(1100), rng)
    outcome = found.outcome[300:]
    matched = (outcome < 0).mean()
    for number, terms in enumerate(found.terms):
        has = np.all([term.evaluate(values, np.arange(100)) for term in terms], axis=0)
        (level,) = data["owns"][:100][has].unique()
        wanted = {0: 500, 1: 200, 2: 100}[level] / 800
        assert (outcome == number).mean() + matched * has.mean() == pytest.approx(wanted, abs=0.01)
