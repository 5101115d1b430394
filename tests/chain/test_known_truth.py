"""Means that `complete` must get right, on the cases of benchmarks/known_truth.py."""

import re
from pathlib import Path

import known_truth
import numpy as np
import pytest
from scipy import stats

SAMPLES = 20


@pytest.mark.parametrize("name", [n for n in known_truth.CASES if not n.startswith("Not at")])
def test_the_mean_is_unbiased_and_its_interval_covers(name):
    found = known_truth.study(name, SAMPLES, first=10_000)
    se = np.sqrt((found["se"] ** 2).mean())
    # A third of a standard error is allowed, and what chance adds in so few samples.
    assert abs(found["error"].mean()) < se / 3 + 3.5 * found["error"].sem()
    assert found["covered"].sum() >= stats.binom.ppf(1e-4, SAMPLES, 0.92)
    assert 0.5 < se / found["off"].std() < 2


def test_the_manual_shows_every_case():
    page = (Path(__file__).parents[2] / "docs" / "accuracy.md").read_text("utf-8")
    assert re.findall(r"^\| ([^|]+) \|[^|]+\|[^|]+\| [\d.]+% \|", page, re.M) == [
        *known_truth.CASES
    ]
