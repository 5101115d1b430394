"""Rules and skip patterns that name the previous wave."""

import pickle

import numpy as np
import pandas as pd
import pytest
from panels import ONCE_DEAD, complete, panel, previous, said, with_missing

import bknn_opt as bk

KEYS = ["person", "year", "x"]
ALIVE_BEFORE = "previous.status != 'dead'"


def completed(full, names, rate=0.4, **options):
    data = with_missing(full[list(dict.fromkeys([*KEYS, *names]))], names, rate)
    done = complete(data.sample(frac=1, random_state=0), groups="person", time="year", **options)
    return done, done.data.sort_index()


def test_nobody_returns_from_death_across_any_run_of_missing_waves():
    full = panel(0)
    done, filled = completed(full, ["status"], rules=[ONCE_DEAD])
    assert set(filled["status"][previous(filled, "status") == "dead"]) == {"dead"}
    shares = [(each["status"] == "dead").mean() for each in (filled, full)]
    assert shares[0] == pytest.approx(shares[1], abs=0.03)
    assert not said(done, bk.RuleWarning)


def test_an_amount_never_falls_even_where_no_donor_lies_between_two_waves():
    full = panel(0, 100)
    full.loc[:3, "saved"] = [100, 100.01, 100.02, 100.03]
    full.loc[4:5, "saved"] = 101
    data = with_missing(full[[*KEYS, "saved"]], ["saved"], 0.4)
    data.loc[:3, "saved"] = [100, np.nan, np.nan, 100.03]
    filled = complete(data, groups="person", rules=["saved >= previous.saved"]).data
    assert filled["saved"].notna().all()
    assert not (filled["saved"] < previous(filled, "saved")).any()


def test_an_age_that_has_no_exact_step_is_guessed_never_to_fall():
    full = panel(0, 100)
    full["age"] += np.random.default_rng(0).integers(0, 2, len(full))  # before or after a birthday
    done, filled = completed(full, ["age"])
    assert (
        done.structure.query("kind == 'order' and guessed")["rule"].item() == "age >= previous.age"
    )
    assert not (filled["age"] < previous(filled, "age")).any()
    assert "order" not in set(completed(full, ["y"])[0].structure["kind"])


def test_a_flag_that_never_goes_off_is_guessed_too():
    full = panel(0, 150)
    full["dead"] = pd.array(full["status"] == "dead", "boolean")
    _, filled = completed(full, ["dead"])
    assert filled["dead"].dtype == "boolean"
    assert filled["dead"][previous(filled, "dead").fillna(False)].all()


def test_an_equality_deduces_forwards_and_backwards():
    full = panel(0, 60)
    done, filled = completed(full, ["age"], rules=["age == previous.age + 1"])
    assert filled["age"].equals(full["age"])
    assert set(done.ledger["how"]) == {"deduced"}


def test_a_stock_and_its_flow_add_up():
    full = panel(0, 150)
    full["flow"] = np.random.default_rng(0).poisson(3, len(full)) * 1.0
    full["stock"] = full.groupby("person")["flow"].cumsum()
    rules = ["stock == previous.stock + flow", "flow >= 0"]
    _, filled = completed(full, ["flow", "stock"], 0.3, rules=rules)
    later = filled["year"] > 2000
    assert (filled["stock"] - previous(filled, "stock") == filled["flow"])[later].all()
    assert (filled["flow"] >= 0).all()


def test_observed_waves_that_break_a_rule_are_named():
    data = with_missing(panel(0, 40)[[*KEYS, "saved"]], ["saved"])
    data.loc[:5, "saved"] = [1, 2, 5, 3, 6, 7]
    done = complete(data, groups="person", rules=["saved >= previous.saved"])
    assert "`saved >= previous.saved` in 2, 3." in said(done, bk.RuleWarning)
    assert done.structure["columns"].iloc[-1] == ("saved",)


def test_a_follow_up_stays_empty_after_a_death_and_its_answers_prove_life():
    full = panel(0)
    full["y"] = full["y"].mask(previous(full, "status") == "dead")
    _, filled = completed(full, ["status", "y"], rules=[ONCE_DEAD], applies={"y": ALIVE_BEFORE})
    assert filled["y"].isna().equals(previous(filled, "status") == "dead")


def test_a_column_may_end_itself_and_deaths_that_went_unrecorded_are_restored():
    full = panel(0, 800)
    after = previous(full, "status") == "dead"
    full[["status", "y"]] = full[["status", "y"]].mask(after, axis=0)
    applies = dict.fromkeys(["status", "y"], ALIVE_BEFORE)
    done, filled = completed(full, ["status", "y"], applies=applies)
    died = (previous(filled, "status") == "dead").groupby(filled["person"]).cummax()
    assert filled["status"].isna().equals(died)
    assert filled["y"].isna().equals(died)
    assert died.mean() == pytest.approx(after.mean(), abs=0.025)
    assert not said(done, bk.IncompleteDataWarning)
    assert pickle.loads(pickle.dumps(done)).data.equals(done.data)


def test_a_wave_that_where_leaves_out_is_still_the_previous_one():
    full = panel(0, 200)[[*KEYS, "born", "status"]]
    last = full["year"] == 2005
    data = full.copy()
    data.loc[last & (full["person"] % 2 == 0), ["born", "status"]] = None
    options = {"groups": "person", "time": "year", "where": "year == 2005", "rules": [ONCE_DEAD]}
    filled = complete(data, **options).data
    assert data["status"].isna().sum() == 100
    assert set(filled["status"][previous(filled, "status") == "dead"]) == {"dead"}
    assert filled["born"].equals(full["born"])


def test_a_rule_on_the_donor_does_not_bind_the_wave_before():
    full = panel(0, 100)
    data = with_missing(full[[*KEYS, "job", "y"]], ["y"])
    done = complete(data, rules=["donor.job == previous.job"])
    cells = done.ledger[full["year"][done.ledger["recipient"]].to_numpy() > 2000]
    assert done.data["y"].notna().all()
    assert list(full["job"][cells["donor"]]) == list(previous(full, "job")[cells["recipient"]])


def test_a_first_wave_is_asked_unless_nobody_answered_there():
    full = panel(0, 100)
    moved = (full["job"] != previous(full, "job")) & (full["year"] > 2000)
    data = with_missing(full.assign(y=full["y"].where(moved))[[*KEYS, "job", "y"]], ["y"])
    filled = complete(data, applies={"y": "job != previous.job"}).data
    assert filled["y"].notna().equals(moved)


def test_ordered_categories_and_awkward_names():
    full = panel(0, 100)
    grades = pd.cut(full["saved"], [0, 2, 5, np.inf], labels=["low", "mid", "high"])
    rule = "`top grade` >= previous.`top grade`"
    _, filled = completed(full.assign(**{"top grade": grades}), ["top grade"], rules=[rule])
    codes = filled.assign(code=filled["top grade"].cat.codes)
    assert not (codes["code"] < previous(codes, "code").fillna(0)).any()
