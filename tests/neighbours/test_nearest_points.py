"""The indexes against a sort of all distances, and when a tie lets the seed matter."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bknn_opt as bk
from bknn_opt._neighbours import Neighbours
from bknn_opt._neighbours.index import Line, Products
from bknn_opt._neighbours.tree import Tree
from bknn_opt._survey.build import build_survey


@pytest.mark.parametrize("width", [1, 7, 8, 40])
@pytest.mark.parametrize(("centre", "at_centre"), [(0, 0), (300, 300), (3000, 3000), (3000, 0)])
@pytest.mark.parametrize(("index", "columns"), [(Line, 1), (Products, 2), (Products, 9), (Tree, 9)])
def test_the_nearest_points_are_exact_far_from_the_origin(index, columns, centre, at_centre, width):
    """Single precision cannot tell such distances apart. The points fill two blocks."""
    rng = np.random.default_rng(0)
    points = centre + rng.normal(0, 0.01, (1400, columns))
    at = at_centre + rng.normal(0, 0.01, (12, columns))
    distance, nearest = index(points).query(at, width)
    every = cdist(at, points)
    wanted = np.sort(every, axis=1)[:, :width]
    np.testing.assert_allclose(distance, wanted, rtol=1e-11)
    np.testing.assert_allclose(np.take_along_axis(every, nearest, axis=1), wanted, rtol=1e-11)


@pytest.mark.parametrize(
    ("donors", "other", "k", "tied"),
    [
        ([1, 2, 3], [0, 0, 0], 1, False),
        ([1, -1, 3], [0, 0, 0], 1, True),
        ([1, -1, 3], [0, 0, 0], 2, False),
        ([1, 3, -3], [0, 0, 0], 2, True),
        ([1, 3, -3], [0, 0, 0], 3, False),
        ([0, 0, 3], [4, 4, 5], 1, False),
        ([0, 0, 3], [4, 5, 5], 1, True),
        ([0, 0, 3, 3], [4, 4, 5, 6], 1, False),
    ],
)
def test_a_tie_matters_at_the_edge_of_a_list_unless_the_donors_are_equal(donors, other, k, tied):
    """The recipient is at 0. A second one, far away, has no tie."""
    far = [100, 101, 103, 107, 115]
    data = pd.DataFrame({"x": [0, *donors, *far], "other": [0, *other, *far], "y": 1.0})
    data.loc[data.index[[0, -5]], "y"] = np.nan
    (group,) = build_survey(data, bk.Step("y", "x", balance_on=["x", "other"], rng=1)).active
    searched = Neighbours(group.problem, 0)
    assert searched.tied_at(k) == tied
    assert Neighbours(group.problem, 0, searched.lists).tied_at(k) == tied
