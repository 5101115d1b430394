"""Guessed rules in a job file and in the command."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
STORED = Path(__file__).parents[1] / "stored" / "job_v2_guesses.toml"


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    staff = rng.integers(1, 50, 200)
    costs = np.round(staff * rng.gamma(4, 20, 200), 2)
    profit = np.round(costs * rng.normal(0.05, 0.1, 200), 2)
    data = pd.DataFrame({"staff": staff, "costs": costs, "profit": profit})
    data["sales"] = (costs + profit).round(2)
    data["wages"] = np.round(costs * rng.uniform(0.5, 1, 200), 2)
    for name in ("costs", "profit", "wages"):
        data[name] = data[name].mask(rng.random(200) < 0.3)
    data.to_csv("in.csv", index=False)
    return data


def unbalanced(table):
    return int((~np.isclose(table["profit"], table["sales"] - table["costs"], 0, 1e-9)).sum())


def test_the_stored_example_runs_with_its_guesses(data):
    done = bk.complete(data, job=STORED)
    assert not unbalanced(done.data)
    assert (done.data["wages"] <= done.data["costs"]).all()
    assert done.structure["guessed"].tolist() == [False, True, True]
    without = bk.complete(data, job=STORED, guess=False).data
    assert (without["wages"] > without["costs"]).any()


def test_each_guess_is_a_line_that_can_be_deleted(data):
    done = bk.complete(data, rng=1)
    done.write_job("job.toml")
    text = Path("job.toml").read_text("utf-8")
    assert tomllib.loads(text)["version"] == 2
    assert tomllib.loads(text)["guesses"] == done.structure["rule"].tolist()
    again = bk.complete(data, job="job.toml")
    assert again.data.equals(done.data)
    pd.testing.assert_frame_equal(again.structure, done.structure)
    (line,) = (line for line in text.splitlines() if " == " in line)
    assert f"holds in {len(data.dropna(subset=['costs', 'profit']))} rows" in line
    Path("job.toml").write_text(text.replace(line, ""), "utf-8")
    assert unbalanced(bk.complete(data, job="job.toml").data) > 50


@pytest.mark.parametrize(
    ("guesses", "said"),
    [('"a <= b"', "must be a list"), ('["a <="]', "cannot be read"), ('["wage > 0"]', "'wages'")],
)
def test_a_bad_guess_is_named(data, guesses, said):
    Path("job.toml").write_text(f"version = 2\nguesses = {guesses}\n[scope]\n", "utf-8")
    with pytest.raises(bk.InputError, match=f"(?s)guesses.*{said}"):
        bk.complete(data, job="job.toml")


def test_the_command_guesses_repeats_and_can_be_told_not_to(bknn, data):
    run = ["complete", "in.csv", "--seed", "1"]
    said = json.loads(bknn(*run, "-o", "a.csv", "--write-job", "job.toml", "--json").stdout)
    assert said["structure"][0]["kind"] == "equality"
    written = pd.read_csv("a.csv")
    assert not unbalanced(written)
    assert written.equals(written.round(2))
    bknn("complete", "in.csv", "--job", "job.toml", "-o", "b.csv")
    assert Path("b.csv").read_bytes() == Path("a.csv").read_bytes()
    bknn(*run, "-o", "c.csv", "--no-guess")
    assert unbalanced(pd.read_csv("c.csv")) > 50
    refused = bknn(*run, "-o", "d.csv", "--no-guess", "--job", "job.toml", status=2)
    assert "--no-guess cannot be given with --job" in refused.stderr
