"""Replicates with a negative denominator, and replicates that move together."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def observed(y, **columns):
    """A result in which nothing was missing."""
    data = pd.DataFrame({"x": range(len(y)), "y": y, **columns})
    return bk.impute(data, "y", "x", weights="w" if "w" in columns else None)


def test_a_ratio_to_a_negative_total_uses_each_replicates_own_ratio():
    replicates = {"r1": [2, 0, 2, 0], "r2": [0, 2, 0, 2]}
    result = observed([1, 2, 3, 4], below=[-3, 4, -1, 2], **replicates)
    row = result.estimate("ratio", over="below", replicates="r*", replicate_method="brr").iloc[0]
    assert row["se"] == pytest.approx(np.sqrt(((4 / -4 - 5) ** 2 + (6 / 6 - 5) ** 2) / 2))
    assert row["naive_se"] == pytest.approx(row["se"])


def test_replicates_that_move_together_count_once_in_the_degrees_of_freedom():
    replicates = {"r1": [2, 0, 2, 0], "r2": [0, 2, 0, 2], "r3": [2, 2, 0, 0], "r4": [0, 0, 2, 2]}
    result = observed([1, 2, 3, 4], **replicates)
    assert result.estimate(replicates="r*", replicate_method="brr")["df"][0] == 2
    assert result.estimate(replicates=["r1", "r3"], replicate_method="brr")["df"][0] == 1
