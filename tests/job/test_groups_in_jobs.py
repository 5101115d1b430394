"""The table `[groups]` of a job file."""

from pathlib import Path

import pytest
from panels import complete, found, panel, with_missing

import bknn_opt as bk

STORED = Path(__file__).parents[1] / "stored" / "job_v2_groups.toml"
FULL = panel(0, 60)[["person", "year", "x", "born", "age"]]
DATA = with_missing(FULL, ["born", "age"])


def edited(tmp_path, old, new):
    text = STORED.read_text()
    assert old in text
    (job := tmp_path / "job.toml").write_text(text.replace(old, new))
    return job


def test_the_stored_job_opens_whole():
    done = complete(DATA, job=STORED)
    assert done.data.equals(FULL)
    assert done.structure["guessed"].tolist() == [False, True, True, True]


def test_a_guess_is_written_and_repeated(tmp_path):
    done = complete(DATA)
    done.write_job(job := tmp_path / "job.toml")
    assert '{column = "age", within = ["person"], step = 1.0}, # a guess;' in job.read_text()
    assert complete(DATA, job=job).structure.equals(done.structure)


def test_a_line_can_be_deleted(tmp_path):
    job = edited(tmp_path, '{column = "born", within = ["person"]},', "")
    assert not found(complete(DATA, job=job), "constant")


def test_a_guessed_time_gives_way_in_a_table_that_repeats_it():
    done = complete(DATA.assign(year=DATA["year"] // 2), job=STORED)
    assert done.structure["kind"].tolist() == ["group", "constant"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('labels = ["person"]', 'label = ["person"]', "key 'label' is unknown"),
        ('time = "year"', 'time = "yr"', r"\[groups\].* no column 'yr'"),
        ('"born", within = ["person"]', '"born", within = ["x"]', "cannot be fixed within"),
        ("step = 1.0", 'step = "one"', "must be a number"),
        ('time = "year"', "", "has a step, which needs a time"),
        ('column = "age"', 'column = "x"}, {within = ["person"]}, {column = "age"', "within"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(bk.InputError, match=message):
        bk.complete(DATA, job=edited(tmp_path, old, new))
