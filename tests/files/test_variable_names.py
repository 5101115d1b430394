"""Names that SPSS, Stata and SAS would refuse."""

import numpy as np
import pandas as pd
import pytest

from bknn_opt._files import read, write_frame


def written(folder, suffix, names):
    path = folder / f"out.{suffix}"
    write_frame(pd.DataFrame([range(len(names))], columns=names), path)
    frame = read(path)
    assert frame.iloc[0].tolist() == list(range(len(names)))
    return list(frame)


@pytest.mark.parametrize(("suffix", "longest"), [("dta", 32), ("xpt", 32), ("sav", 64)])
def test_a_long_flag_keeps_its_suffix_and_the_end_of_its_stem(bknn, suffix, longest):
    early, late = ("gross_monthly_rent_".ljust(longest - 3, "x") + wave for wave in ("_w7", "_w2"))
    row = np.arange(40)
    frame = pd.DataFrame({"x": row % 7, early: row * 2.0, late: row * 3.0})
    frame.loc[[8, 16], early] = frame.loc[[10], late] = np.nan
    frame.to_csv("in.csv", index=False)
    bknn("complete", "in.csv", "-o", f"out.{suffix}", "--seed", 1)
    found = read(f"out.{suffix}")
    start = early[: longest - len("_w7_imputed")]
    assert list(found) == [*frame, f"{start}_w7_imputed", f"{start}_w2_imputed"]
    assert found.iloc[:, 3:].sum().tolist() == [2, 1]
    assert found.attrs["variable_labels"][f"{start}_w2_imputed"] == f"{late}_imputed"


def test_flags_that_would_clash_are_numbered_before_the_suffix(tmp_path):
    columns = ["a" * 24 + letter + "aaaaaaa" for letter in "bc"]
    names = written(tmp_path, "dta", columns + [f"{name}_imputed" for name in columns])
    assert names[2:] == ["a" * 24 + "_imputed", "a" * 22 + "_2_imputed"]


@pytest.mark.parametrize(
    ("suffix", "names", "expected"),
    [
        ("dta", ["a_b", "a b", "a b_imputed"], ["a_b", "a_b_2", "a_b_2_imputed"]),
        ("sav", ["Pay", "pay", "pay_imputed"], ["Pay", "pay_2", "pay_2_imputed"]),
        ("xpt", ["возраст", "доход", "доход_imputed"], ["v", "v_2", "v_2_imputed"]),
        ("sav", ["д" * 32, "д" * 32 + "_imputed"], ["д" * 32, "д" * 28 + "_imputed"]),
        (
            "dta",
            ["a" * 24, "a" * 30, "a" * 30 + "_imputed"],
            ["a" * 24, "a" * 30, "a" * 22 + "_2_imputed"],
        ),
        ("dta", ["a" * 32, "a" * 32 + "_imputed_2"], ["a" * 32, "a" * 22 + "_imputed_2"]),
        ("dta", ["a" * 40 + "2019", "a" * 40 + "2020"], ["a" * 28 + "2019", "a" * 28 + "2020"]),
    ],
)
def test_a_new_name_never_points_to_another_column(suffix, names, expected, tmp_path):
    assert written(tmp_path, suffix, names) == expected
