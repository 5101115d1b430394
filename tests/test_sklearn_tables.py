"""The types that the scikit-learn adapter gives back, and the rows that may donate."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bknn_opt as bk
from bknn_opt.sklearn import BalancedKNNImputer

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def fitted(X):
    return BalancedKNNImputer(k=1, on_infeasible="knn", random_state=0).fit(X)


def test_fit_keeps_its_own_copy_of_the_rows_and_the_levels():
    X = np.array([[1, 2], [3, np.nan]])
    imputer = fitted(X)
    X[0, 0] = 9
    np.testing.assert_array_equal(imputer.training_, [[1, 2], [3, np.nan]])
    assert imputer.donors_.tolist() == [[1, 2]]
    imputer = fitted(pd.DataFrame({"n": ["1", "2"], "t": ["b", "a"]}))
    assert {place: list(levels) for place, levels in imputer.categories_.items()} == {1: ["a", "b"]}
    assert imputer.training_.tolist() == [[1, 1], [2, 0]]


def test_only_training_rows_donate_and_single_precision_stays():
    X = np.float32([[np.nan, 5], [7, np.nan]])
    completed = fitted([[1, 2], [1, 2], [np.nan, 2]]).transform(X)
    assert completed.tolist() == [[1, 5], [7, 2]]
    assert completed.dtype == np.float32


def test_a_donors_level_is_added_to_a_category_and_full_columns_keep_their_type():
    imputer = fitted(pd.DataFrame({"t": ["a", "a"], "n": [1, 2], "m": [4, 4]}))
    levels = pd.Categorical(["new", None], ["z", "new"], ordered=True)
    completed = imputer.transform(pd.DataFrame({"t": levels, "n": [1, 2], "m": [None, 3]}))
    assert completed.to_dict("list") == {"t": ["new", "a"], "n": [1, 2], "m": [4, 3]}
    assert completed["t"].dtype == pd.CategoricalDtype(["z", "new", "a"], ordered=True)
    assert completed["n"].dtype == "int64"


def test_intervals_are_categories_and_nan_among_text_is_missing():
    bands = pd.DataFrame({"band": pd.cut([1, 1, np.nan], [0, 2])})
    assert fitted(bands).transform(bands)["band"].tolist() == [pd.Interval(0, 2)] * 3
    text = np.array([["a"], ["a"], [np.nan]])
    assert fitted(text).transform(text).tolist() == [["a"]] * 3


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fitted([[1, np.nan], [2, np.nan]]), "none has x1. Drop such columns"),
        (lambda: fitted([[1], [2]]).transform([["a"]]), "holds text, but held numbers in fit"),
        (lambda: fitted([[1]]).transform([[1]], [1, 2]), r"shape \(2,\), but X has 1 rows"),
        (lambda: BalancedKNNImputer().fit([[1]], sample_weight=[0]), "is negative or zero"),
        (lambda: BalancedKNNImputer(random_state=-1).fit([[1]]), "^random_state "),
    ],
)
def test_input_that_cannot_be_used_is_explained(attempt, message):
    with pytest.raises(bk.InputError, match=message):
        attempt()


def test_a_table_with_text_must_have_the_columns_of_fit():
    with pytest.raises(ValueError, match="feature names"):
        fitted(pd.DataFrame({"n": [1], "t": ["a"]})).transform(pd.DataFrame({"n": [1]}))


def test_a_single_training_row_donates():
    assert fitted([[1, 2]]).transform([[np.nan, 5]]).tolist() == [[1, 5]]


def test_a_batch_may_lack_all_its_text_and_hold_numbers_as_objects():
    imputer = fitted(pa.table({"t": ["a", "a"], "n": [4, 4]}))
    batch = pd.DataFrame({"t": [np.nan] * 2, "n": pd.Series([pd.NA, 3], dtype=object)})
    assert imputer.transform(batch).to_dict("list") == {"t": ["a", "a"], "n": [4, 3]}
    assert imputer.transform(pa.table({"t": ["a"], "n": [3]}))["t"].tolist() == ["a"]


def test_digits_of_a_text_column_are_levels_too():
    imputer = fitted([["a"], ["7"], ["b"]])
    assert imputer.transform([["7"]]).tolist() == [["7"]]


def test_a_warning_names_the_level_that_training_lacks():
    imputer = fitted(pd.DataFrame({"t": ["a", "b", "a"], "n": [1, 2, 1]}))
    with pytest.warns(bk.UnknownValueWarning, match="'t' is 'east' in 1 row"):
        imputer.transform(pd.DataFrame({"t": ["east"], "n": [np.nan]}))
