"""Which questions did not apply, and what the follow-ups say about their filters."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bknn_opt as bk


def guess(data, column="answer"):
    done = bk.complete(data, columns=column, rng=1)
    return done, done.steps[0].where


def asked_where(name, values, asked, seed=0, response=0.8):
    rng = np.random.default_rng(seed)
    answer = pd.Series(rng.normal(size=len(values))).where(
        asked & (rng.random(len(values)) < response)
    )
    return pd.DataFrame({name: values, "other": rng.normal(size=len(values)), "answer": answer})


RNG = np.random.default_rng(7)
YEARS = RNG.uniform(0, 90, 2500)
INCOME = np.round(RNG.lognormal(9, 1, 2500)) * (RNG.random(2500) < 0.7)
VISITS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.uniform(0, 900, 2500), "D"))
ZONED = VISITS.dt.tz_localize("UTC").dt.tz_convert("Europe/Zurich")


@pytest.mark.parametrize(
    ("values", "asked", "condition"),
    [
        (YEARS, YEARS >= 18, "f >= 18"),
        (YEARS.astype("float32"), YEARS < 65, "f < 65"),
        (YEARS, (YEARS >= 15) & (YEARS < 50), "15 <= f < 50"),
        (-YEARS / 100, YEARS <= 40, "f >= -0.4"),
        (INCOME, INCOME > 0, "f > 0"),
        (INCOME, INCOME < 10_000, "f < 10000"),
        (YEARS.astype(int), YEARS < 65, "f <= 64"),
        (VISITS, VISITS >= "2022-03-01", "f >= '2022-03-01'"),
        (VISITS.dt.date, VISITS < "2022-01-01", "f < '2022-01-01'"),
        (ZONED, ZONED >= "2022-03-01", "f >= '2022-03-01'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_threshold_is_found_on_any_number_or_date(values, asked, condition):
    done, where = guess(asked_where("f", values, asked))
    assert where == condition
    assert (done.data["answer"].notna() == asked).all()


@pytest.mark.parametrize("name", ["it`s", "two\nlines", " padded ", "class", 7])
def test_any_name_can_be_a_filter(name, tmp_path):
    drives = np.arange(200) % 2 == 0
    data = asked_where(name, np.where(drives, "yes", "don't"), drives)
    data[name] = data[name].mask(data["answer"].notna() & (data.index % 10 == 0))
    done = bk.complete(data, rng=1)
    assert (done.data["answer"].notna() == drives).all()
    done.write_job(tmp_path / "job.toml")
    assert bk.complete(data, job=tmp_path / "job.toml").data.equals(done.data)


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
@pytest.mark.parametrize(
    ("ages", "nonresponse"),
    [
        (lambda years: years.round(), lambda age: 0.1 + 0.85 * expit((age - 80) / 4)),
        (lambda years: years, lambda age: expit((age - 60) / 4)),
        (lambda years: years.round(), lambda age: expit((age - 65) / 3)),
        (lambda years: years, lambda age: ((age - 18) / 69) ** 4),
        (lambda years: years // 5 * 5, lambda age: 0.05 + 0.92 * expit((age - 70) / 4)),
    ],
    ids=["to 95%", "to 100%, decimals", "to 100%", "ever faster", "age groups"],
)
def test_nonresponse_that_rises_smoothly_is_no_skip_pattern(ages, nonresponse):
    guessed = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        age = ages(rng.uniform(18, 90, 900))
        data = asked_where("age", age, rng.random(900) > nonresponse(age), seed, response=1)
        guessed += guess(data)[1] is not None
    assert guessed <= 1


@pytest.mark.parametrize("response", [0.3, 0.6, 1])
def test_a_real_threshold_is_found_whatever_the_response(response):
    for seed in range(10):
        age = np.random.default_rng(seed).integers(0, 80, 900)
        where = guess(asked_where("age", age, age >= 20, seed + 100, response))[1]
        assert where in ("age >= 20", "age >= 21")


@pytest.mark.parametrize(("rows", "guessed"), [(9, False), (10, True)])
def test_a_pattern_needs_ten_rows(rows, guessed):
    group = np.where(np.arange(400) < rows, "abroad", "home")
    data = asked_where("place", group, group == "home", response=0.99)
    assert (guess(data)[1] is not None) == guessed


@pytest.mark.parametrize(("rows", "guessed"), [(14, False), (32, True)])
def test_a_pattern_must_be_beyond_one_chance_in_a_million(rows, guessed):
    """Where half answer, 14 rows are all empty once in 16,000 times."""
    group = np.where(np.arange(400) < rows, "abroad", "home")
    data = asked_where("place", group, (group == "home") & (np.arange(400) % 2 == 0), response=1)
    assert (guess(data)[1] is not None) == guessed


def test_a_rare_value_that_may_be_empty_by_luck_is_left_out_of_the_pattern():
    place = np.repeat(["abroad", "at sea", "home"], [100, 3, 400])
    data = asked_where("place", place, (place == "home") & (np.arange(503) % 2 == 0), response=1)
    assert guess(data)[1] == "place != 'abroad'"


def test_answers_that_fade_out_are_pointed_out_and_not_followed():
    rng = np.random.default_rng(0)
    age = rng.uniform(18, 90, 3000)
    data = asked_where("age", age, rng.random(3000) > expit((age - 50) / 3), response=1)
    with pytest.warns(bk.BknnWarning) as said:
        done = bk.complete(data, rng=1)
    assert done.data["answer"].notna().all()
    assert any("hardly ever answered unless age <" in str(each.message) for each in said)


def households(seed, n=6000):
    """Tenure has three answers. Renters are asked their rent, and owners their home's value."""
    rng = np.random.default_rng(seed)
    income = rng.normal(size=n)
    tenure = np.array(["free", "rents", "owns"])[
        np.digitize(income + rng.logistic(size=n), [-1.5, 0.5])
    ]
    truth = pd.DataFrame({"income": income, "tenure": tenure, "region": rng.integers(0, 3, n)})
    truth["rent"] = pd.Series(rng.normal(900, 100, n).round()).where(tenure == "rents")
    truth["value"] = pd.Series(rng.normal(400, 50, n).round()).where(tenure == "owns")
    return truth, rng


def lose(data, rng, **shares):
    return data.assign(**{n: data[n].mask(rng.random(len(data)) < p) for n, p in shares.items()})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"classes": "region"},
        {"distance": "mahalanobis"},
        {"rules": "abs(donor.income - income) < 9"},
    ],
    ids=str,
)
@pytest.mark.parametrize("unanswered", [0.0, 0.5])
def test_follow_ups_that_prove_a_filter_leave_its_shares_unbiased(options, unanswered):
    truth, rng = households(0)
    data = lose(truth, rng, tenure=0.3, rent=unanswered, value=0.3)
    filled = bk.complete(data, sweeps=1, rng=1, **options).data
    assert (filled["tenure"][data["rent"].notna()] == "rents").all()
    assert (filled["tenure"][data["value"].notna()] == "owns").all()
    shares = (each["tenure"].value_counts(normalize=True) for each in (filled, truth))
    # Matching alone would leave too few who live free, by 0.03 or more.
    assert next(shares).sub(next(shares)).abs().max() < 0.016


def test_a_filter_that_is_lost_with_its_follow_ups_is_not_taken_for_a_no():
    truth, rng = households(1)
    away = pd.Series(rng.random(len(truth)) < 0.3)
    data = truth.assign(**{name: truth[name].mask(away) for name in ("tenure", "rent", "value")})
    filled = bk.complete(lose(data, rng, tenure=0.02), rng=1).data
    assert (filled["tenure"] == "free").mean() == pytest.approx(
        (truth["tenure"] == "free").mean(), abs=0.016
    )


@pytest.mark.parametrize(
    ("asked", "unanswered"),
    [
        ("tenure == 'rents' and income >= 0.3", lambda inside: 0.1),
        ("tenure == 'rents' or income < 0.3", lambda inside: 0.1),
        ("tenure == 'rents'", lambda inside: np.where(inside, 0.05, 0.8)),
    ],
    ids=["and", "or", "answered more often in one group"],
)
def test_the_shares_are_right_within_groups_too(asked, unanswered):
    truth, rng = households(9, 12_000)
    inside = truth["income"] >= 0.3 if "income" in asked else truth["region"] == 0
    truth["rent"] = pd.Series(rng.normal(900, 100, len(truth))).where(truth.eval(asked))
    data = lose(truth.drop(columns="value"), rng, tenure=0.35, rent=unanswered(inside))
    filled = bk.complete(data, applies={"rent": asked}, sweeps=1, rng=1).data
    off = (filled["tenure"] == "rents") * 1.0 - (truth["tenure"] == "rents")
    assert off.groupby(inside).mean().abs().max() < 0.02


def test_a_follow_up_behind_two_filters_applies_as_often_as_it_should():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.integers(0, 2, (8000, 2)) * 1.0, columns=["works", "drives"])
    truth["age"] = rng.normal(size=8000)
    truth["miles"] = pd.Series(rng.normal(size=8000)).where(truth.eval("works * drives == 1"))
    done = bk.complete(lose(truth, rng, works=0.25, drives=0.25, miles=0.25), rng=1)
    assert done.data["miles"].count() == pytest.approx(truth["miles"].count(), rel=0.045)


def test_a_question_that_either_of_two_filters_leads_to_is_pointed_out():
    job, pension = np.random.default_rng(0).choice(["yes", "no"], (2, 600))
    data = asked_where("job", job, (job == "yes") | (pension == "yes")).assign(pension=pension)
    with pytest.warns(bk.PlausibilityWarning, match=r"unless \w+ == 'yes' or \w+ == 'yes'"):
        bk.complete(data, rng=1)


def test_weights_count_in_what_the_follow_ups_prove():
    """Only the heavy rows answer the follow-up when they skip the filter."""
    truth, rng = households(2)
    truth["w"] = np.where(rng.random(len(truth)) < 0.5, 9.0, 1.0)
    data = lose(truth[["income", "tenure", "rent", "w"]], rng, tenure=0.4)
    data["rent"] = data["rent"].mask(data["tenure"].isna() & (data["w"] == 1))
    filled = bk.complete(data, weights="w", rng=1).data
    shares = [np.average(each["tenure"] == "rents", weights=each["w"]) for each in (filled, truth)]
    assert shares[0] == pytest.approx(shares[1], abs=0.025)


@pytest.mark.parametrize("filler", [0, -8])
def test_a_filler_where_the_question_did_not_apply_proves_the_opposite(filler):
    truth, rng = households(3, 1500)
    truth = truth.drop(columns="value").fillna({"rent": filler})
    data = lose(truth, rng, tenure=0.3, rent=0.3)
    filled = bk.complete(data, applies={"rent": "tenure == 'rents'"}, rng=1).data
    assert ((filled["tenure"] == "rents") == (filled["rent"] > 0)).all()


def test_a_filler_that_some_who_were_asked_also_gave_proves_nothing():
    truth, rng = households(4)
    truth = truth.drop(columns="value").fillna({"rent": 0})
    truth["rent"] = truth["rent"].mask(rng.random(len(truth)) < 0.2, 0)
    data = lose(truth, rng, tenure=0.3, rent=0.3)
    filled = bk.complete(data, applies={"rent": "tenure == 'rents'"}, rng=1).data
    for rows in (data["rent"] == 0, data["rent"].isna()):
        rows = rows & data["tenure"].isna()
        renting = [(each["tenure"][rows] == "rents").mean() for each in (filled, truth)]
        assert renting[0] == pytest.approx(renting[1], abs=0.08 if rows.sum() < 700 else 0.05)


def test_answers_from_everyone_prove_nothing():
    truth, rng = households(5, 1500)
    truth["rent"] = rng.normal(900, 100, len(truth))
    data = lose(truth.drop(columns="value"), rng, tenure=0.3, rent=0.3)
    done = bk.complete(data, applies={"rent": "tenure == 'rents'"}, rng=1)
    assert (done.data["tenure"][done.imputed["tenure"]] == "rents").mean() < 0.5


def test_a_stray_answer_does_not_undo_the_proof_or_strand_its_row():
    truth, rng = households(6, 1500)
    data = lose(truth.drop(columns="value"), rng, tenure=0.3, rent=0.3)
    data["rent"] = data["rent"].where(data["region"] > 0)
    stray = data.index[data["tenure"].isna() & (data["region"] == 0)][0]
    data.loc[[stray, data["tenure"].eq("owns").idxmax()], "rent"] = 500
    done = bk.complete(data, applies={"rent": "region > 0 and tenure == 'rents'"}, rng=1)
    proved = done.imputed["tenure"] & data["rent"].notna() & (data["region"] > 0)
    assert (done.data["tenure"][proved] == "rents").all()
    assert done.data["tenure"].notna().all()


def test_free_text_that_follows_a_filter_proves_it():
    truth, rng = households(7, 600)
    why = pd.Series([f"reason {row}" for row in truth.index]).where(truth["tenure"] == "free")
    data = lose(truth[["income", "tenure"]], rng, tenure=0.3).assign(why=why)
    with pytest.warns(bk.IncompleteDataWarning, match="Missing values stay in why"):
        done = bk.complete(data, applies={"why": "tenure == 'free'"}, rng=1)
    assert (done.data["tenure"][why.notna()] == "free").all()


@pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")
@pytest.mark.parametrize(("n", "strays"), [(40, 0), (600, 0), (600, 2)])
def test_a_skip_code_settles_its_filter(bknn, n, strays):
    truth, rng = households(8, n)
    truth["rents"] = np.where(truth["tenure"] == "rents", "yes", "no")
    data = lose(truth[["income", "rents", "rent"]], rng, rents=0.3, rent=0.2)
    data["rent"] = data["rent"].mask(truth["rents"] == "no", -8)
    data.loc[data.index[data["rents"] == "no"][:strays], "rent"] = 700
    data.to_csv("in.csv", index=False)
    bknn(
        "complete",
        "in.csv",
        "--skip-code=-8",
        "-o",
        "out.csv",
        "--seed",
        1,
        "--write-job",
        "j.toml",
    )
    out = pd.read_csv("out.csv")
    assert (out["rents"][data["rent"] == -8] == "no").all()
    assert (out["rents"][data["rents"].isna() & (data["rent"] > 0)] == "yes").all()
    bknn("complete", "in.csv", "--job", "j.toml", "-o", "again.csv")
    assert pd.read_csv("again.csv").equals(out)


def test_a_filled_follow_up_is_no_evidence_about_its_filter():
    """Otherwise the first sweep's answer would stand for ever, whatever the later ones know."""
    rng = np.random.default_rng(0)
    owns = rng.integers(0, 2, 800) * 1.0
    data = pd.DataFrame({"owns": owns, "noise": rng.normal(size=800)})
    data["worth"] = pd.Series(rng.normal(size=800)).where(owns == 1)
    data["garage"] = owns.copy()
    data.loc[:299, ["owns", "worth"]] = np.nan
    data.loc[:299, "garage"] = np.nan
    steps = [
        bk.Step("owns", "garage", k=10, rules="missing(worth) or owns == 1"),
        bk.Step("worth", "noise", k=10, where="owns == 1"),
        bk.Step("garage", "noise", k=10, rules="donor.garage == 0"),
    ]
    done = bk.complete(data, steps=steps, sweeps=2, on_infeasible="relax", rng=1)
    assert not done.data["owns"][:300].any()
    assert done.data["worth"][:300].isna().all()
