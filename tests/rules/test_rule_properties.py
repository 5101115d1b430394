"""Any text is a rule or an `InputError`, and a rule means what Python means by it."""

import contextlib
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bknn_opt as bk
from bknn_opt._rules import terms
from bknn_opt._rules.syntax import Source, columns_in, quoted

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)

DATA = pd.DataFrame(
    {
        "a": np.arange(12) % 5,
        "b": np.arange(12) / 2 - 2,
        "t": list("xyz") * 4,
        "day": pd.date_range("2020-01-01", periods=12),
        "y": [None, None, *range(10)],
    }
)
NAMES = "a b t day y donor.a donor.t donor. `a` ` ' 'x' '2020-01-03' '9999-99' 0 1.5 1e999 1j True"
MARKS = "( ) [ ] , + - * / % ** < <= == != >= = in is not and or abs( min( missing( \\ \0 é \ud800"
WORDS = f"{NAMES} {MARKS} None column(".split()


def admitted(rule):
    """The donors of the first recipient."""
    try:
        plan = bk.calibrate(DATA, "y", "b", rules=rule, exclude=[1], balance_on=[], k=10, rng=1)
    except bk.InfeasibleError:
        return set()
    return set(plan.probabilities["donor"])


numbers = st.recursive(
    st.sampled_from(["a", "b", "donor.a", "donor.b", "y", "1", "2.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("abs({})".format, inner)
        | st.builds("min({}, {})".format, inner, inner)
        | st.builds("({} <= {} < {})".format, inner, inner, inner)
    ),
    max_leaves=5,
)
signs = st.sampled_from(["<", "<=", "==", "!=", ">", ">="])
conditions = st.recursive(
    st.builds("{} {} {}".format, numbers, signs, numbers)
    | st.builds("{} {} {} {} {}".format, numbers, signs, numbers, signs, numbers)
    | st.builds("{} < {} in [0, 1, 3]".format, numbers, numbers),
    lambda inner: (
        st.builds("({}) {} ({})".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds("not ({})".format, inner)
    ),
    max_leaves=3,
)
mixed = st.recursive(
    st.sampled_from(
        ["a", "t", "day", "donor.day", "'x'", "'2020-01-03'", "'0001'", "True", "9" * 30]
    ),
    lambda inner: (
        st.builds("({} {} {})".format, inner, signs | st.sampled_from(["-", "**", "or"]), inner)
        | st.builds("({} in [{}, 1])".format, inner, inner)
        | st.builds("{}({})".format, st.sampled_from(["-", "missing", "abs"]), inner)
    ),
    max_leaves=5,
)


@seeded
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=8).map(" ".join) | mixed)
def test_any_text_is_a_rule_or_an_input_error(text):
    with contextlib.suppress(bk.InputError):
        assert admitted(text) <= set(range(2, 12))
    with contextlib.suppress(bk.InputError, bk.InfeasibleError):
        assert bk.calibrate(DATA, "y", "b", where=text, balance_on=[]).k <= 10


@settings(seeded, max_examples=120)
@given(conditions)
def test_a_rule_admits_the_donors_that_python_would(rule):
    own = {"a": 0, "b": -2.0}
    rows = DATA.iloc[2:].itertuples()
    assert admitted(rule) == {d.Index for d in rows if eval(rule, own | {"donor": d, "y": d.y})}


def test_the_work_grows_in_line_with_the_nesting(monkeypatch):
    calls, compare = [], terms._OPERATIONS["<="]
    monkeypatch.setitem(terms._OPERATIONS, "<=", lambda *sides: calls.append(1) or compare(*sides))
    counts = []
    for depth in (10, 40):
        calls.clear()
        assert len(admitted("(0 <= " * depth + "y + a" + " <= 999)" * depth)) == 10
        counts.append(len(calls))
    assert 0 < counts[1] <= 5 * counts[0]


texts = st.text(st.characters(), max_size=6) | st.text(
    " \t\n\r\0\x1b\xa0`'\"\\#.:()aAﬁ1", max_size=6
)
names = (
    texts
    | st.sampled_from(["donor", "column", "missing", "if", "None", "Ｔrue", "ｄonor", "ｉｆ"])
    | st.integers()
    | st.floats(allow_nan=False)
    | st.dates()
    | st.tuples(texts, st.integers())
)


def lookalikes(name):
    text = str(name)
    found = [text.swapcase(), text.strip(), f" {text}", text.strip("`"), " ".join(text.split())]
    found += [unicodedata.normalize("NFKC", text), quoted(name)]
    return [each for each in found if each != text or isinstance(name, int | tuple)]


@seeded
@given(names)
@example("")
@example("\ud800")
@example("long " * 2000)
def test_any_name_is_quoted_so_that_it_means_that_column(name):
    spelled = quoted(name)
    assert spelled.isprintable()
    for known in ([name, *lookalikes(name)], [*lookalikes(name), name]):
        source = Source(f"not missing({spelled}) and donor.{spelled} == 'a`#'", "rule")
        assert [source.column(node, known) for node in source.mentions()] == [name, name]
        assert columns_in(f"{spelled} > 1", known) == [name]


@settings(seeded, max_examples=60)
@given(names, texts)
@example("a", "long " * 2000)
def test_any_level_of_any_column_chooses_its_rows(name, level):
    data = pd.DataFrame({"(x)": 0, "(gaps)": [1, None, 2, None]})
    data[name] = pd.Categorical.from_codes([0, 0, 1, 1], [level, f"not {level}"])
    result = bk.impute(data, "(gaps)", "(x)", where=f"{quoted(name)} == {level!r}")
    assert result.data["(gaps)"].fillna(0).tolist() == [1, 1, 2, 0]
