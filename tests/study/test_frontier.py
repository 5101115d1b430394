"""The frontier of a rounding study, against one linear program over every draw of every class."""

import itertools
import json

import numpy as np
import oracles
import pytest
from scipy import linalg, optimize
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt._selection import lottery

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
FIGURES = ["squared_gap", "imbalance", "variance", "bias"]
QUICK = {"draws": 2, "tolerances": [], "time_limit": None, "rng": 1}


def every_draw(data, names, cells):
    """For one class: which cells each draw holds, its gaps, and the total that it imputes."""
    every = np.array(list(itertools.product(*cells.groupby("recipient_row").indices.values())))
    holds = np.zeros((len(cells), len(every)))
    holds[every, np.arange(len(every))[:, None]] = 1
    own, donor = (data.iloc[cells[role]] for role in ("recipient_row", "donor_row"))
    w = own["w"].to_numpy()
    spread = data[data["c"] == own["c"].iloc[0]][names].std().to_numpy()
    adds = w[:, None] * (donor[names].to_numpy() - own[names].to_numpy()) / spread
    adds /= w @ cells["probability"]
    return holds, holds.T @ adds, holds.T @ (w * donor["y"].to_numpy())


def optimum(data, names, cells, price):
    """The figures of the best lotteries at a price. Slacks add to a cell's ψ, or take from it."""
    parts = [part for _, part in cells.groupby("class")]
    listed = [every_draw(data, names, part) for part in parts]
    psi = np.concatenate([part["probability"] for part in parts])
    w = np.concatenate([data["w"].to_numpy()[part["recipient_row"]] for part in parts])
    squares = []
    for part, (holds, gaps, _) in zip(parts, listed, strict=True):
        independent = np.exp(np.log(part["probability"].to_numpy()) @ holds)
        squares.append(((gaps - independent @ gaps) ** 2).sum(axis=1) / len(parts))
    slack = np.tile(w / (w @ psi) / 2, 2)
    eye = np.eye(len(psi))
    sums = linalg.block_diag(*(np.ones(len(each)) for each in squares))
    rows = np.block(
        [
            [linalg.block_diag(*(holds for holds, _, _ in listed)), eye, -eye],
            [sums, np.zeros((len(parts), len(slack)))],
        ]
    )
    costs = 1e5 * np.concatenate([*squares, price * slack])
    found = optimize.linprog(costs, A_eq=rows, b_eq=np.append(psi, np.ones(len(parts)))).x
    *chances, slacks = np.split(found, np.cumsum([len(each) for each in squares]))
    figures = dict.fromkeys(FIGURES, 0.0) | {"departure": slacks @ slack}
    for p, square, (_, gaps, totals) in zip(chances, squares, listed, strict=True):
        figures["squared_gap"] += p @ square
        figures["imbalance"] += p @ np.abs(gaps).max(axis=1) / len(parts)
        figures["variance"] += p @ (totals - p @ totals) ** 2
        figures["bias"] += p @ totals
    figures["bias"] -= data["w"].to_numpy()[cells["recipient_row"]] @ (
        data["y"].to_numpy()[cells["donor_row"]] * cells["probability"]
    )
    return figures


def tiny_classes(seed):
    """Two classes of unequal weight, with up to 4 recipients each."""
    data, names = oracles.random_survey(seed, 30, 1 + seed % 3, missing=0.24, shift=seed % 2)
    data["c"] = (data.groupby(data["y"].isna()).cumcount() % 2).to_numpy()
    data["w"] *= 1 + 2 * data["c"]
    return data, names, {"weights": "w", "classes": "c", "on_infeasible": "relax", "rng": 1}


@pytest.mark.parametrize("seed", range(6))
def test_each_point_is_the_optimum_over_every_draw(seed):
    data, names, options = tiny_classes(seed)
    study = bk.study.rounding(data, "y", names, k=4, **QUICK | options)
    cells = bk.calibrate(data, "y", names, k=4, **options).probabilities.query("probability > 0")
    points = study.frontier.query("k == 4")
    assert len(points) > 1
    assert points["proved"].all()
    assert (np.diff(points["departure"]) > 0).all()
    for _, point in points[1:].iterrows():
        best = optimum(data, names, cells, point["price"])
        assert point[list(best)].to_dict() == pytest.approx(best, rel=1e-4, abs=1e-7)
        least = best["squared_gap"] + point["price"] * best["departure"]
        assert point["bound"] == pytest.approx(least, rel=1e-5)
    first = points.iloc[0]
    row = study.table.query("k == 4 and method == 'lottery'").iloc[0]
    assert first[[*FIGURES, "departure"]].tolist() == row[[*FIGURES, "departure"]].tolist()
    assert np.isnan(first["price"])
    assert first["squared_gap"] == pytest.approx(optimum(data, names, cells, 1e3)["squared_gap"])
    # It ends next to the best single draw.
    floor = optimum(data, names, cells, 0)["squared_gap"]
    assert points["squared_gap"].iloc[-1] <= floor + first["squared_gap"] / 512
    assert study.notes == ()


@pytest.mark.parametrize("seed", range(3))
def test_no_method_beats_the_bound_beyond_its_errors(seed):
    data, names, options = tiny_classes(seed)
    asked = {"k": "auto", "draws": 60, "tolerances": [0.05, 0]}
    study = bk.study.rounding(data, "y", names, **QUICK | options | asked)
    table = study.table
    assert table["departure"].max() > 0
    for point in study.frontier[1:].itertuples():
        most = table["squared_gap"] + 3 * table["squared_gap_se"]
        assert (most + point.price * table["departure_high"] >= point.bound * (1 - 1e-6)).all()


def test_a_curve_that_can_be_worked_out_by_hand():
    """ψ gives a third each to x = -1, 0 and 1, and only the middle donor balances."""
    data = line([-1, 0, 1], [0]).assign(y=[0, 9, 0, np.nan])
    points = bk.study.rounding(data, "y", "x", k=3, **QUICK).frontier.query("k == 3")
    figures = points[["departure", "squared_gap", "variance", "bias"]].to_numpy()
    assert figures == pytest.approx(np.array([[0, 1, 18, 0], [2 / 3, 0, 0, 6]]))


def test_where_the_lottery_leaves_no_gap_it_is_the_whole_frontier():
    study = bk.study.rounding(line([0, 4], [2, 2]), "y", "x", k="auto", **QUICK)
    assert study.frontier[["departure", "proved"]].to_numpy().tolist() == [[0, True]]
    assert study.frontier["squared_gap"][0] == pytest.approx(0, abs=1e-12)
    assert len(study.plot().axes) == 2


def test_a_class_that_flies_first_starts_at_its_simulated_row_and_joins_the_same_curve():
    data, names, options = tiny_classes(2)
    options = QUICK | options | {"k": "auto", "draws": 5}
    whole = bk.study.rounding(data, "y", names, **options).frontier
    study = bk.study.rounding(data, "y", names, exact_limit=2, **options)
    row = study.table.set_index("method").loc["lottery"]
    assert not row["computed"]
    assert study.frontier.iloc[0][FIGURES].tolist() == row[FIGURES].tolist()
    assert not study.frontier["proved"][0]
    last = study.frontier.iloc[-1][FIGURES].tolist()
    assert last == pytest.approx(whole.iloc[-1][FIGURES].tolist(), rel=1e-6, abs=1e-6)


def test_a_class_too_large_for_the_program_keeps_its_lottery_and_nothing_is_proved(monkeypatch):
    data = in_classes(a=line([0, 4], [1]), b=line([0, 3, 7], [1, 2, 5]))
    options = {"classes": "c", "k": "auto", **QUICK}
    full = bk.study.rounding(data, "y", "x", **options).frontier
    monkeypatch.setattr(lottery, "_MOST_ROWS", 2)
    study = bk.study.rounding(data, "y", "x", **options)
    assert full["proved"].all()
    assert not study.frontier["proved"].any()
    assert "only the best found, since recipients and donors are too many" in study.summary()
    # Only the recipient of class a moves, by the quarter that its far donor had.
    assert study.frontier["departure"].tolist() == pytest.approx([0, 1 / 16])
    assert study.frontier["squared_gap"].min() > full["squared_gap"].min()
    assert study.frontier["bound"][0] < full["bound"][0]


def test_without_work_a_point_is_attainable_but_not_proved():
    data, names, options = tiny_classes(1)
    study = bk.study.rounding(data, "y", names, k=4, work_limit=1e-5, **QUICK | options)
    cells = bk.calibrate(data, "y", names, k=4, **options).probabilities.query("probability > 0")
    points = study.frontier.query("k == 4")
    assert len(points) > 1
    assert not points["proved"].any()
    assert "the time or the work ran out" in study.notes[0]
    assert "so a higher work limit may help. It was: lottery: 1e-05." in study.summary()
    for point in points[1:].itertuples():
        best = optimum(data, names, cells, point.price)
        least = best["squared_gap"] + point.price * best["departure"]
        assert (
            point.bound - 1e-9 <= least <= point.squared_gap + point.price * point.departure + 1e-9
        )


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"overall": True}, "the classes are drawn together"),
        ({"max_uses": 1}, "a cap on donors must be kept in 2 classes"),
    ],
)
def test_where_there_is_no_frontier_the_study_says_why(options, why):
    data = in_classes(a=line([0, 4, 5], [3, 3]), b=line([0, 3, 7], [2, 5]))
    study = bk.study.rounding(data, "y", "x", classes="c", k="auto", **QUICK, **options)
    assert study.frontier.empty
    assert {"departure", "price", "proved", *FIGURES} <= set(study.frontier)
    assert f"there is no frontier, since {why}." in study.summary()
    assert study.plot().axes[0].get_title("left").endswith("no frontier")


def test_the_command_prints_the_frontier_and_the_notes_as_json(bknn):
    line([-1, 0, 1], [0]).to_csv("in.csv", index=False)
    words = "study rounding in.csv --target y --aux x --k 3 --draws 2 --json --time-limit"
    found = json.loads(bknn(*words.split(), 0).stdout)
    assert [point["departure"] for point in found["frontier"][:2]] == pytest.approx([0, 2 / 3])
    assert found["frontier"][0]["price"] is None
    assert found["notes"] == []
    hurried = json.loads(bknn(*words.split(), 1e-9).stdout)
    assert any("over its time limit of 1e-09 s" in note for note in hurried["notes"])


def test_a_class_whose_cap_cannot_break_is_computed_beside_one_whose_cap_can():
    data = in_classes(a=line([0, 4], [1]), b=line([0, 4, 5], [3, 3]))
    options = {"classes": "c", "k": "auto", "max_uses": 1, **QUICK}
    both = bk.study.rounding(data, "y", "x", **options)
    alone = bk.study.rounding(data.query("c == 'a'"), "y", "x", **options).frontier
    assert "a cap on donors must be kept in 1 class." in both.notes[0]
    assert 2 * np.diff(both.frontier["squared_gap"]) == pytest.approx(np.diff(alone["squared_gap"]))
    assert 3 * both.frontier["departure"].to_numpy() == pytest.approx(alone["departure"])
