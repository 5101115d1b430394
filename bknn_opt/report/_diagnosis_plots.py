"""Plots of a diagnosis. They show the gravest classes, or the largest if all are feasible."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bknn_opt._engine.assess import Assessment
from bknn_opt._engine.diagnose import Assessments
from bknn_opt._engine.strain import Strain
from bknn_opt._messages.naming import named_classes
from bknn_opt._survey.groups import ImputationClass
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import number, rounded
from bknn_opt.report._canvas import (
    BLUE,
    GREY,
    RED,
    SERIES,
    canvas,
    legend_below,
    name_points,
    number_axis,
    plain,
    title,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_VARIABLES = 12  # in one class's plot of ranges
_POINTS = 3000  # of each kind in a scatter plot

CAPTIONS = {
    "gap": "The least gap that any donor probabilities can reach. Balance needs it to be zero. "
    "The scale is logarithmic down to the green line, so that a small gap does not pass for none.",
    "strain": "Each mark is a recipient that makes up for those beyond their donors. Without "
    "strain, the marks would lie around the line.",
    "ranges": "The totals that the donors can reach for each variable on its own, around the "
    "recipients' own total.",
    "culprits": "Recipients among the donors, on the variables that matter most.",
}


def draw(found: Assessments) -> dict[str, Figure]:
    survey = found.survey
    strains = [strain for each in found.failed if each.check == "strain" for strain in each.subject]
    causes = {each.group.key: each.causes for each in reversed(strains)}
    parts = found.infeasible or sorted(
        found.assessments, key=lambda e: (e.group.key not in causes, -len(e.group.recipients))
    )
    parts = [each for each in parts if not each.shortage]  # the plots are about balance
    if not parts or not survey.balancing.columns:
        return {}
    solved = [each for each in parts if each.verdict != "no_donor"]
    plots = {"strain": _strain(survey, strains[:3])} if strains else {}
    if solved:
        plots["gap"] = _gap(survey, solved[:6])
        plots["ranges"] = _ranges(survey, solved[:3])
    return plots | {"culprits": _culprits(survey, parts[:3], causes)}


def _name(survey: Survey, group: ImputationClass) -> str:
    return f"Class {plain(group.label)}" if named_classes(survey, [group]) else "All rows"


def _gap(survey: Survey, parts: list[Assessment]) -> Figure:
    figure, (axes,) = canvas(1, 1, 3.4)
    ticks = set()
    above_zero: list[float] = []
    for each, colour in zip(parts, SERIES, strict=False):
        ks, gaps = zip(*each.gap_curve(survey.step.max_k).items(), strict=True)
        note = f"balances from k = {each.minimal_k}" if each.minimal_k else "never reaches zero"
        if each.verdict == "needs_more_than_max_k":
            note = "balances only beyond max_k"
        label = f"{_name(survey, each.group)}: {note}"
        axes.plot(ks, gaps, "o-", color=colour, ms=4, label=label, clip_on=False)
        above_zero += [gap for gap in gaps if gap]
        if gaps[-1]:
            offset = {"xytext": (0, 6), "textcoords": "offset points", "ha": "right"}
            text = f"still {rounded(gaps[-1], 2)}"
            axes.annotate(text, (ks[-1], gaps[-1]), color=colour, fontsize=9, **offset)
        ticks |= {k for k in (1, 2, 3, 5, 10, 20, 50, 100, 200, 500) if k <= ks[-1]}
    if survey.step.k != "auto":
        axes.axvline(survey.step.k, color=GREY, linestyle="--", label=f"k = {survey.step.k}")
    axes.axhline(0, color=SERIES[2], linewidth=2, zorder=1)
    # Everything below the least gap takes as much room as a tenfold fall.
    least = 10 ** np.floor(np.log10(min(above_zero, default=1)))
    axes.set_yscale("symlog", linthresh=least)
    axes.set_ylim(-0.1 * least, 3 * max(above_zero, default=1))
    axes.yaxis.set_major_formatter(lambda gap, _: rounded(gap) if gap else "0: balance")
    axes.set(xscale="log", xlabel="k", ylabel="Summed standardised gap")
    axes.set_xticks(sorted(ticks), sorted(ticks))
    axes.minorticks_off()
    legend_below(figure, axes, 2)
    title(axes, "Least attainable gap against k")
    return figure


def _ranges(survey: Survey, parts: list[Assessment]) -> Figure:
    lines = min(len(survey.balancing.columns), _VARIABLES)
    figure, panels = canvas(len(parts), 1, len(parts) * (1.2 + 0.42 * lines))
    for axes, each in zip(panels, parts, strict=True):
        group = each.group
        problem = each.group.problem
        low, high = each.ranges
        wanted = problem.totals(problem.recipients)
        conflict = np.zeros(len(wanted), np.bool_)
        if each.explanation:
            conflict[np.concatenate(each.explanation.conflicts)] = True
        shown = np.argsort(~conflict, kind="stable")[:lines]
        unit = problem.scale / problem.d.sum()
        for line, c in enumerate(shown):
            ends = (low[c] - wanted[c]) * unit[c], (high[c] - wanted[c]) * unit[c]
            colour = RED if conflict[c] else BLUE
            axes.plot(ends, [line] * 2, "|-", color=colour, lw=6, ms=12, solid_capstyle="butt")
            text = f"wanted {number(wanted[c])}\nreach {number(low[c])} to {number(high[c])}"
            place = axes.get_yaxis_transform()
            axes.text(1.01, line, text, transform=place, va="center", fontsize=8)
        axes.axvline(0, color="black", linewidth=1.2)
        axes.set_yticks(range(lines), [plain(survey.balancing.name(c)) for c in shown])
        axes.set(ylim=(lines - 0.5, -0.5), xlabel="Reachable total less wanted total, standardised")
        reach = "all donors" if each.k is None else f"k = {each.k}"
        key = ": conflicts in orange" if conflict.any() else ""
        title(axes, f"{_name(survey, group)}, {reach}{key}")
    return figure


def _strain(survey: Survey, strains: list[Strain]) -> Figure:
    figure, panels = canvas(1, len(strains), 4.0)
    for axes, each in zip(panels, strains, strict=True):
        some = slice(None, None, 1 + len(each.others) // _POINTS)
        axes.scatter(each.nearest[some], each.expected[some], color=RED, s=16, lw=0)
        both = np.append(each.nearest, each.expected)
        ends = [both.min(), both.max()]
        axes.plot(ends, ends, color=GREY, zorder=0)
        for side in "xy":
            number_axis(axes, side, both)
        axes.set(xlabel="From its nearest donors", ylabel="Expected under balance")
        what = plain(each.target, 16) + ("" if each.level is None else f"={plain(each.level, 16)}")
        title(axes, f"{_name(survey, each.group)}: {what}")
    return figure


def _culprits(survey: Survey, parts: list[Assessment], causes: dict[str, np.ndarray]) -> Figure:
    """`causes` are those of strain, by the key of their class."""
    figure, panels = canvas(1, len(parts), 4.2)
    for axes, part in zip(panels, parts, strict=True):
        _scatter(axes, survey, part, causes.get(part.group.key, part.stranded[:0]))
    legend_below(figure, panels[0], 3)
    return figure


def _scatter(axes: Any, survey: Survey, each: Assessment, causes: np.ndarray) -> None:
    group = each.group
    problem = each.group.problem
    columns = survey.balancing.columns
    # The axes are the two variables that weigh most in the proof; a constant one comes last.
    weight = np.where(problem.scale > 0, 1e-9, 0.0)
    blamed = np.append(each.stranded, np.flatnonzero(np.isin(group.recipients, causes)))
    if why := each.explanation:
        weight = weight + np.abs(why.coefficients) * problem.gap_unit
        blamed = np.argsort(why.terms, kind="stable")[: min((why.terms < 0).sum(), 10)]
    by_source = {columns[c].source: c for c in np.argsort(weight, kind="stable")}
    shown = sorted(by_source.values(), key=lambda c: (-weight[c], c))[:2]
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.15, 0.15, (len(problem.x), 2))  # spreads out dummies, or a lone axis
    for axis, column, side in zip((0, 1), shown, (axes.xaxis, axes.yaxis), strict=False):
        dummy = columns[column].level is not None
        jitter = points[:, axis] if dummy else 0.0
        points[:, axis] = problem.x[:, column] + jitter
        points[problem.recipients[~problem.mask[:, column]], axis] = np.nan
        side.set_label_text(plain(columns[column].name))
        if dummy:
            side.set_ticks([0, 1], ["no", "yes"])
    if len(shown) == 1:
        axes.set_yticks([])
    by_target = [survey.roles.may_donate(group.rows, [t]) for t in range(len(survey.step.target))]
    donors = np.flatnonzero(np.any(by_target, axis=0))
    for rows, label, style in (
        (donors, "Donors", {"color": GREY, "s": 12}),
        (problem.recipients, "Recipients", {"color": BLUE, "s": 16}),
        (problem.recipients[blamed], "Most responsible", {"color": RED, "s": 42, "marker": "D"}),
    ):
        if len(rows):
            axes.scatter(*points[rng.permutation(rows)[:_POINTS]].T, label=label, lw=0, **style)
    named = problem.recipients[blamed[:10]]
    name_points(axes, points[named], survey.names(group.rows[named]))
    title(axes, _name(survey, group) if survey.step.classes else "Recipients among donors")
