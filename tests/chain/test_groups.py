"""`complete` with groups, against the truth of a model, and beside the other options."""

import numpy as np
import pandas as pd
import pytest
from panels import clustered, complete, found, intraclass, panel, previous, said, with_missing

import bknn_opt as bk

PLAIN = ["person", "year", "x", "y", "job"]


def dropout(full, names):
    """The higher y was in the last wave, the likelier someone leaves for good."""
    chance = 1 / (1 + np.exp(2 - previous(full, "y")))
    leaves = pd.Series(np.random.default_rng(0).random(len(full)) < chance)
    gone = leaves.groupby(full["person"]).cummax()
    return full.assign(**{name: full[name].mask(gone) for name in names})


def figures(data):
    changes = (data["job"] != previous(data, "job"))[data["year"] > 2000]
    return data["y"].corr(previous(data, "y")), intraclass(data, "person"), changes.mean()


@pytest.mark.parametrize("delete", [with_missing, dropout])
def test_a_panel_keeps_its_mean_its_correlations_and_its_rate_of_change(delete):
    full = panel(0, 1000)[PLAIN]
    data = delete(full, ["y", "job"]).sample(frac=1, random_state=0)
    done = complete(data)
    lag, within, change = figures(done.data.sort_index())
    true_lag, true_within, true_change = figures(full)
    assert (lag, within) == pytest.approx((true_lag, true_within), abs=0.03)
    assert change == pytest.approx(true_change, rel=0.2)
    assert done.data["y"].mean() == pytest.approx(full["y"].mean(), abs=0.05)
    likeness = done.checks.query("check in ['group', 'wave']")
    assert likeness["passed"].tolist() == [True] * 4


@pytest.mark.parametrize("sizes", [[1, 2, 3, 4] * 400, [25] * 160])
def test_groups_that_are_wholly_missing_get_members_that_are_alike(sizes):
    full = clustered(0, sizes)[["school", "x", "y"]]
    gone = full["school"] % 5 < 2
    filled = complete(full.assign(y=full["y"].mask(gone))).data[gone]
    assert intraclass(filled, "school") == pytest.approx(0.5, abs=0.13)
    assert filled["y"].std() == pytest.approx(np.sqrt(2), rel=0.1)


@pytest.mark.parametrize("named_too", [False, True])
def test_a_groups_mean_does_not_give_a_donors_own_value_away(named_too):
    """If it did, recipients would get only the typical values of their group."""
    rng = np.random.default_rng(0)
    full = clustered(0, [30] * 80)[["school", "x"]]
    usual = rng.choice(list("abcd"), 80)[full["school"]]
    full["job"] = np.where(rng.random(2400) < 0.7, usual, rng.choice(list("abcd"), 2400))
    if named_too:
        full["name"] = "school " + full["school"].astype(str)
    data = with_missing(full, ["job"], seed=1)
    is_usual = complete(data).data["job"] == usual
    assert is_usual[data["job"].isna()].mean() == pytest.approx(0.775, abs=0.06)


def test_each_of_two_nested_levels_is_kept():
    full = clustered(0, [40] * 100)[["school", "x", "y"]].assign(room=np.arange(4000) // 5)
    full["y"] += np.random.default_rng(1).normal(size=800)[full["room"]]
    gone = (full["room"] % 4 == 0) | (full.index % 7 == 0)
    filled = complete(full.assign(y=full["y"].mask(gone)), groups=["school", "room"]).data
    for label in ("school", "room"):
        assert intraclass(filled, label) == pytest.approx(intraclass(full, label), abs=0.03)


def test_the_members_of_a_household_stay_alike_in_each_wave():
    full = panel(0, 3000, 4)[PLAIN[:4]].assign(home=lambda table: table["person"] // 2)
    full["wave of home"] = full["home"] * 4 + full["year"] - 2000
    full["y"] += np.random.default_rng(1).normal(size=6000)[full["wave of home"]]
    done = complete(with_missing(full, ["y"]), groups=["home", "person"], ignore="wave of home")
    found, truth = (intraclass(each, "wave of home") for each in (done.data, full))
    assert found == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize("delete", [with_missing, dropout])
@pytest.mark.parametrize("levels", [np.arange(12.0), [f"trade {n}" for n in range(80)]])
def test_many_levels_and_numbers_that_are_codes_keep_their_rate_of_change(delete, levels):
    full = panel(0, 700)[PLAIN]
    spell = (full["job"] != previous(full, "job")).cumsum()
    full["job"] = np.random.default_rng(0).choice(levels, spell.max() + 1)[spell]
    filled = complete(delete(full, ["job"])).data
    assert figures(filled)[2] == pytest.approx(figures(full)[2], rel=0.1)


def test_mahalanobis_distance_gains_from_the_group_too():
    full = panel(0)[PLAIN[:4]]
    filled = complete(with_missing(full, ["y"]), distance="mahalanobis").data
    assert filled["y"].corr(previous(filled, "y")) > full["y"].corr(previous(full, "y")) - 0.08


def test_a_cap_holds_over_all_rounds_and_only_respondents_give():
    data = dropout(panel(0)[PLAIN[:4]], ["y"])
    done = complete(data, max_uses=2)
    assert done.data["y"].notna().all()
    assert done.ledger["donor"].value_counts().max() == 2
    assert data["y"][done.ledger["donor"]].notna().all()


def test_donors_that_cannot_be_alike_fail_the_check():
    data = with_missing(panel(0)[PLAIN[:4]], ["y"])
    done = complete(data, rules=["abs(donor.x - x) < 0.003"])
    assert "y has a likeness from wave to wave of 0.8" in said(done, bk.PlausibilityWarning)


def test_the_rounds_of_a_step_are_shown_as_one():
    data = dropout(panel(0, 100)[PLAIN[:4]], ["y"])
    done = complete(data)
    assert set(done.ledger["step"]) == {1}
    assert len(done.influential) == 10
    top = done.influential.iloc[0]
    assert top["share"] == pytest.approx(top["value"] / done.data["y"].abs().sum())
    page = bk.report.html(done)
    assert page.count(" values imputed from ") == 1
    assert f"{data['y'].isna().sum()} values imputed from " in page


@pytest.fixture(scope="module")
def fitted():
    full = panel(0)[[*PLAIN[:4], "born", "age"]]
    last = full["year"] == 2005
    new = with_missing(full[last], ["y", "born", "age"], 0.5)
    return complete(with_missing(full[~last], ["y"])), full[last], new


def test_a_further_wave_joins_its_groups(fitted):
    done, truth, new = fitted
    filled = done.apply(new).data
    assert filled[["born", "age"]].equals(truth[["born", "age"]])
    assert filled["y"][new["y"].isna()].corr(truth["y"]) > 0.7


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_new_rows_of_other_people_with_the_same_labels_do_not(fitted):
    done, _, new = fitted
    applied = done.apply(new.assign(person=new["person"].to_numpy()[::-1]))
    assert "shared" not in set(applied.ledger["how"])
    assert "contradict 'born' in the completed table. So all their person labels" in said(applied)


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_one_row_that_is_sent_again_does_not_detach_the_others(fitted):
    done, truth, new = fitted
    applied = done.apply(pd.concat([new, done.data.iloc[[4]]]))
    assert applied.data[["born", "age"]][:-1].equals(truth[["born", "age"]])
    assert "repeat a wave" in said(done.apply(done.data[:50]))


def test_a_label_and_a_target_are_enough():
    full = clustered(0, [10] * 60)[["school", "y"]]
    filled = complete(with_missing(full, ["y"])).data
    assert intraclass(filled, "school") == pytest.approx(intraclass(full, "school"), abs=0.06)


def test_a_cap_that_the_first_rounds_use_up_leaves_the_rest_empty():
    full = panel(0, 40)[PLAIN[:4]]
    data = full.assign(y=full["y"].where(full["year"] < 2002))
    done = complete(data, groups="person", max_uses=1, max_k=100, applies={"y": None})
    assert done.ledger["donor"].is_unique
    assert len(done.ledger) == 80
    assert "max_uses = 1 leaves them no donor" in said(done, bk.IncompleteDataWarning)


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_new_rows_need_no_label_that_was_guessed(fitted):
    done, _, new = fitted
    applied = done.apply(new.drop(columns="person"))
    assert applied.data.notna().all(axis=None)
    assert list(applied.data) == list(new)[1:]


def test_own_steps_follow_declared_groups_and_guess_none():
    data = with_missing(clustered(0, [10] * 40), ["budget"])
    steps = [bk.Step("budget", "x", on_infeasible="relax")]
    assert not found(complete(data, steps=steps), "group")
    assert set(complete(data, steps=steps, groups="school").ledger["how"]) == {"shared"}
