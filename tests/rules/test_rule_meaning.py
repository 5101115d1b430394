"""Which rows a condition chooses, and where the error points if it cannot be used."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")

ROWS = pd.DataFrame(
    {
        "a": [1, 2, 3, np.nan],
        "é b": [3, 2, 1, 0],
        "single": np.float32([0.1, 0.2, 2**24, 0]),
        "double": [0.1, float(np.float32(0.1)), 1, 0],
        "huge": [2.0**60, 2.0**61, 0, 0],
        "long": [2**53, 2**53 + 1, 0, 0],
        "word": ["u", "v#`", "w'", None],
        "size": pd.Categorical(["s", "m", "l", None], ["s", "m", "l"], ordered=True),
        "rank": pd.Categorical([1, 2, 3, 3], [3, 2, 1], ordered=True),
        "code": pd.Categorical([1, 2, 3, 3], [3, 2, 1]),
        "day": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", None]),
        "local": pd.to_datetime(["2024-01-01"] * 2 + ["2024-01-02"] * 2).tz_localize("+09:00"),
        "yes": [True, False, True, False],
    }
)


def chosen(condition, rows=ROWS):
    """Each row comes twice, as a donor and as a recipient."""
    data = pd.concat([rows.assign(y=1.0), rows.assign(y=np.nan)], ignore_index=True).assign(x=0)
    result = bk.impute(data, "y", "x", where=condition, k=1, selection="independent", rng=0)
    return np.flatnonzero(result.imputed["y"][len(rows) :]).tolist()


def refusal(rule):
    data = ROWS.assign(y=[1, 2, 3, None], x=0)
    with pytest.raises(bk.InputError) as caught:
        bk.impute(data, "y", "x", rules=[rule])
    return str(caught.value)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("-a % 3 == 1", [1]),
        ("a ** 0 == 1 and 1 ** a == 1", [0, 1, 2]),
        ("missing(a ** 0) and missing(1 ** a)", [3]),
        ("min(a, `é b`) == 1 and max(a, `é b`) == 3", [0, 2]),
        ("a > 2 or `é b` == 0", [2, 3]),
        ("not (a > 1 and `é b` > 0)", [0, 3]),
        ("not (a > 1 or yes)  or `é b` == 1", [2]),
        ("not 2 < a", [0, 1]),
        ("a not in [-1, 2]", [0, 2]),
        ("(a > 1) + yes == 1", [0, 1]),
        ("yes == False", [1, 3]),
        ("1 < a + 0 <= 3 in [3]", [1, 2]),
        ("\ta\n==\r1 ", [0]),
        ("single == 0.1 or single == 16777217", [0]),
        ("double == 0.1", [0]),
        ("huge > 1e18 and huge < 1e299", [0, 1]),
        (f"long == {2**53 + 1}", [1]),
        ("word in ['v#`', 'w\\'']", [1, 2]),
        ("word != 'u'", [1, 2]),
        ("size <= 'm'", [0, 1]),
        ("rank > 2", [0]),
        ("code > 2", [2, 3]),
        ("day - 1 == '2024-01-01'", [1]),
        ("min(day, day + 1) > '2024-01-02'", [2]),
        ("day - local > 0.5", [1, 2]),
        ("local == '2024-01-01'", [0, 1]),
        ("local == '2024-01-01T15:00Z'", [2, 3]),
    ],
)
def test_a_condition_chooses_the_rows_where_it_is_true(condition, rows):
    assert chosen(condition) == rows


@pytest.mark.parametrize(
    ("rule", "spot", "advice"),
    [
        ("a = 1", "=", "Write == to compare."),
        ("a == ‘u’", "‘", "This is a curly quote."),
        ("a b > 1", "b", "Put awkward names in `backticks`."),
        ("a > 1 # note", "#", "Backticks go round a whole name."),
        ("`a > 1", "`", "as column('a`b')."),
        ("'é' == word and nope > 1", "nope", "There is no column 'nope'."),
        ("donor.`no pe` > 1", "donor.`no pe`", "There is no column 'no pe'."),
        ("column(a) > 1", "column(a)", "column() takes one name"),
        ("column('a', 'b') > 1", "column('a', 'b')", "column() takes one name"),
        ("column('a', b=1) > 1", "column('a', b=1)", "column() takes one name"),
        ("min(a) > 1", "min(a)", "min() takes 2 argument(s)."),
        ("missing(1)", "missing(1)", "This is not allowed."),
        ("a < 1e300", "1e300", "This is not allowed."),
        ("a in []", "[]", "'in' needs a list of values"),
        ("a in [1, x]", "[1, x]", "'in' needs a list of values"),
        ("a is 1", "1", "'is' is not allowed."),
        ("a in [1] < 2", "[1]", "This is not allowed."),
        ("a is not 1", "1", "'is' is not allowed."),
        ("yes | yes", "yes | yes", "'or' for |"),
        ("a < day", "a", "A date compares only with a date."),
        ("day < 20240101", "20240101", "A date compares only with a date."),
        ("day < word", "word", "A date compares only with a date."),
        ("word == a", "a", "This compares text with a number"),
        ("'u' == 'v'", "'v'", "or another constant"),
        ("word == 7", "7", "The column holds text."),
        ("word == ' U'", "' U'", "No row has ' U' in 'word'."),
        ("size < word", "word", "Text has no order"),
        ("size < 'xl'", "'xl'", "There is no such level."),
    ],
)
def test_the_error_underlines_what_is_wrong(rule, spot, advice):
    *_, text, pointer, problem = refusal(rule).splitlines()
    assert text.strip() == rule
    assert "".join(char for char, mark in zip(text, pointer, strict=False) if mark == "^") == spot
    assert advice in problem


def test_a_rule_that_breaks_off_is_marked_at_its_end():
    assert refusal("a >").splitlines()[1:3] == ["    a >", "       ^"]


@pytest.mark.parametrize("rule", ["", " ", 1])
def test_a_rule_must_be_text(rule):
    assert refusal(rule) == f"A rule must be a condition written as text, not {rule!r}."


def test_the_length_is_limited_outside_quotes():
    assert chosen("word !=" + " " * 4992 + "'" + "u" * 9000 + "'") == [0, 1, 2]
    assert "may have 5,000 characters" in refusal("word !=" + " " * 4993 + "'u'")


def test_the_depth_is_limited():
    assert chosen("not " * 98 + "yes") == [0, 2]
    assert refusal("not " * 99 + "yes").splitlines()[-2:] == [
        "    ^",
        "It is nested too deeply. Split it.",
    ]


@pytest.mark.parametrize(
    ("names", "spelled"),
    [
        (["ab", "AB"], "ab"),
        (["Ab", "other"], "aB"),
        ([1, "1"], "column(1)"),
        (["1", 1], "`1`"),
        ([np.int64(1), "1"], "column(1)"),
        ([pd.Timestamp(0), "other"], "`1970-01-01 00:00:00`"),
        (["A\tb", "A b"], "`a\tb`"),
        (["a b", "other"], "`a\nb`"),
    ],
    ids=ascii,
)
def test_a_spelling_means_the_column_that_it_fits_best(names, spelled):
    rows = pd.DataFrame([[1, 0], [0, 1]], columns=pd.Index(names, dtype=object))
    assert chosen(f"{spelled} == 1", rows) == [0]
