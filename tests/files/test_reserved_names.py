"""The words and characters that each statistical package allows in a name."""

import pytest
from tiny_files import IN_AN_EMPTY_FOLDER, convert, parquet_file

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER

STATA = """_all _b _coef _cons _n _N _pi _pred _rc _se _skip byte double float if in int long str12
    strL using with"""


def written(ending, names):
    notes = convert(parquet_file([1]), f"out.{ending}", added={name: [1] for name in names})
    return bk.read(f"out.{ending}").columns[1:].tolist(), notes


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("sav", "all AND by EQ ge GT le LT ne NOT or TO with"),
        ("dta", STATA),
        ("xpt", "_n_ _ERROR_ _numeric_ _CHARACTER_ _ALL_"),
    ],
    ids=["sav", "dta", "xpt"],
)
def test_reserved_words_lose_their_underscores_or_get_a_prefix(ending, words):
    expected = [word.strip("_") if "_" in word else f"v_{word}" for word in words.split()]
    assert written(ending, words.split())[0] == expected


@pytest.mark.parametrize(
    ("ending", "renamed"),
    [
        ("sav", {"a.b@#$": "a.b@#$", "é": "é", "_a": "a", "b.": "b", "1c": "v_1c"}),
        ("dta", {"a.b": "a_b", "é": "é", "_a": "_a", "1c": "v_1c", "IF": "IF"}),
        ("xpt", {"a - b": "a_b", "é": "e", "_a": "_a", "1c": "v_1c", "cé": "ce"}),
        ("dta", {"é" * 32: "é" * 32, "a" * 33: "a" * 32}),
        ("sav", {"é" * 33: "e" * 33, "a" * 65: "a" * 64}),
        ("dta", {"a" * 30 + "_wave_2024": "a" * 22 + "_wave_2024"}),
        ("dta", {"a" * 30 + "_waves_2024": "a" * 27 + "_2024"}),
        ("dta", {"a" * 28 + "_bbbbbbbbbbb_w2": "a" * 28 + "_w2"}),
        ("dta", {"Pay": "Pay", "pay": "pay", "a" * 31 + "-b": "a" * 30 + "_b"}),
        ("dta", {"a b": "a_b", "a-b": "a_b_2", "a+b": "a_b_3"}),
        ("dta", {"a" * 30 + "_imputed": "a" * 24 + "_imputed"}),
        ("dta", {"a b_imputed": "a_b_2_imputed", "a b": "a_b_2", "a_b": "a_b"}),
        ("sav", {"_a": "a", "_a_imputed": "a_imputed", "a_imputed_2": "a_imputed_2"}),
    ],
)
def test_a_name_changes_only_if_the_package_would_refuse_it(ending, renamed):
    names, notes = written(ending, renamed)
    assert names == list(renamed.values())
    changes = ", ".join(f"{old!r} to {new}" for old, new in renamed.items() if old != new)
    assert notes[0] == f"renamed to suit the format: {changes}"
