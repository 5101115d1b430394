"""Every option of an imputation, with its default and its check.

The command's `--help` reads this module, so it imports nothing heavy.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, MISSING, Field, dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

from bknn_opt import _checks as checks
from bknn_opt._faults import for_each
from bknn_opt._wording import as_keywords


def _option(default: Any, check: checks.Check | None = None, *, columns: bool = False) -> Any:
    """`columns` says that the option names columns of the table."""
    return field(default=default, metadata={"check": check, "columns": columns})


def _choice(*names: str) -> Any:
    """The first is the default."""
    return _option(names[0], partial(checks.one_of, choices=names))


@dataclass(frozen=True, repr=False)
class Step:
    """One imputation, specified: the arguments of `impute` without the data.

    A step is checked when it is made, and never changes. Lists of names are held as tuples. In
    `complete`, an option that the step names prevails over a shared one, even at its default.
    Steps with the same values are equal, whichever options they name.

    Examples:
        >>> step = bk.Step("RMT85", ["P85", "CS82"], k=5)
        >>> step.but(selection="cube", rng=1)
        Step(target=('RMT85',), auxiliaries=('P85', 'CS82'), k=5, selection='cube', rng=1)
        >>> bk.impute(bk.datasets.example(), **step.keywords()).plan.k
        5
    """

    target: Any = _option(MISSING, checks.at_least_one, columns=True)
    auxiliaries: Any = _option(MISSING, checks.at_least_one, columns=True)
    _: KW_ONLY
    weights: Any = _option(None, checks.one_name, columns=True)
    classes: Any = _option(None, checks.several, columns=True)
    merge: Any = _option((), checks.groups)
    id: Any = _option(None, checks.one_name, columns=True)
    where: str | None = _option(None)
    exclude: Any = _option((), checks.several)
    rules: Any = _option((), checks.several)
    balance_on: Any = _option(None, checks.optional(checks.several), columns=True)
    distance: Any = _option("mahalanobis", checks.distance)
    overall: bool = _option(False, checks.flag)
    min_donors: int | None = _option(None, checks.optional(checks.whole_number))
    scale_by: Any = _option(None, checks.one_name, columns=True)
    parts_of: Any = _option(None, checks.one_name, columns=True)
    unit: Any = _option(None, checks.one_name, columns=True)
    max_uses: int | None = _option(None, checks.optional(checks.whole_number))
    k: Any = _option("auto", partial(checks.whole_number, word="auto"))
    max_k: int = _option(100, checks.whole_number)
    solver: str = _choice("newton", "raking", "cvxpy")
    on_infeasible: str = _choice("raise", "relax", "knn")
    selection: str = _choice("auto", "cube", "exact", "independent", "lottery")
    tolerance: float = _option(1e-3, checks.not_negative)
    landing: str = _choice("lp", "drop")
    exact_limit: int = _option(30, partial(checks.whole_number, least=0))
    work_limit: float = _option(2.0, checks.not_negative)
    n_jobs: int | None = _option(None, checks.optional(checks.workers))
    rng: Any = _option(None)

    _named: ClassVar[frozenset[str]]  # each step's own; as a field it would be an argument

    def __new__(cls, *columns: Any, **options: Any) -> Step:
        step = super().__new__(cls)
        object.__setattr__(step, "_named", frozenset(options))
        return step

    def __post_init__(self) -> None:
        def tidy(option: Field[Any]) -> None:
            if check := option.metadata["check"]:
                value = check(option.name, getattr(self, option.name))
                object.__setattr__(self, option.name, value)

        for_each(tidy, fields(self))
        for name, problem in _clashes(self):
            raise checks.OptionError(name, problem)
        # Whoever passes every option, as dataclasses.replace does, has chosen none of the defaults.
        if self._named >= _DEFAULTS.keys():
            object.__setattr__(self, "_named", frozenset(changed_options(self)))

    def but(self, **changes: Any) -> Step:
        """The same step with some options changed."""
        return type(self)(**self.keywords() | changes)

    def keywords(self) -> dict[str, Any]:
        """The arguments that make this step again: those that it was given."""
        names = (name for name in OPTIONS if name in self._named or name not in _DEFAULTS)
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"Step({as_keywords(self.keywords())})"


def _clashes(step: Step) -> Iterator[tuple[str, str]]:
    """Options that cannot go together."""
    if step.overall and step.solver == "raking":
        yield (
            "solver",
            "cannot be 'raking' with overall, which penalises each class's gap. Use 'newton'.",
        )
    if step.scale_by is not None and step.parts_of is not None:
        yield "scale_by", "cannot be combined with parts_of, which scales to the total. Use one."
    for name in PER_COLUMN:
        if (column := getattr(step, name)) is not None and column in step.target:
            yield name, f"names {column!r}, which is a target. Impute it first, in its own step."
    if step.max_uses is not None and step.solver == "raking":
        yield "solver", "cannot be 'raking' with max_uses, which is an inequality. Use 'newton'."
    if step.max_uses is not None and step.selection == "independent":
        yield (
            "selection",
            "cannot be 'independent' with max_uses, which such draws would break. Use 'cube'.",
        )


NO_COLUMN = "(none)"  # the target and auxiliary of a step that only holds options for others
OPTIONS = {each.name: each for each in fields(Step)}
COLUMN_OPTIONS = [name for name, each in OPTIONS.items() if each.metadata["columns"]]
PER_COLUMN = ("scale_by", "parts_of", "unit")  # these suit some targets, and never all of a table
ADDING_UP = ("where", "exclude", "rules")  # a step's own add to the shared ones

# As a step holds them. `classes` is the one whose check changes its default.
_DEFAULTS = {name: each.default for name, each in OPTIONS.items() if each.default is not MISSING}
_DEFAULTS["classes"] = ()

# What the automatic steps of `complete` have, unless they are told otherwise.
AUTOMATIC: dict[str, Any] = {
    "distance": "predictive",
    "max_k": 50,
    "on_infeasible": "relax",
    "selection": "cube",
}
FOR_SMALL_CLASSES = {"overall": True, "min_donors": 1}


def changed_options(step: Step) -> dict[str, Any]:
    """The step's keywords, without those that only repeat a default."""
    options = {name: getattr(step, name) for name in OPTIONS}
    return {name: value for name, value in options.items() if not _is_default(name, value)}


def _is_default(name: str, value: Any) -> bool:
    default = _DEFAULTS.get(name, MISSING)
    return type(value) is type(default) and value == default


def without_defaults(step: Step) -> Step:
    """The same step, naming only the options that it changes."""
    return Step(**changed_options(step))


def without_classes(step: Step) -> Step:
    unused = ("classes", "merge", *FOR_SMALL_CLASSES)
    return Step(**{name: value for name, value in step.keywords().items() if name not in unused})


def options_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's arguments that are options of a step."""
    return {name: value for name, value in arguments.items() if name in OPTIONS}


def columns_of(step: Step) -> Iterator[tuple[Hashable, str]]:
    """Each column that an option names, with that option."""
    for option in COLUMN_OPTIONS:
        value = getattr(step, option)
        # In an option that takes one column, a tuple is a name with levels.
        names = [value] if OPTIONS[option].metadata["check"] is checks.one_name else value
        yield from ((name, option) for name in names or () if name is not None)


def balanced(step: Step) -> tuple[Hashable, ...]:
    """The user's columns that are balanced. With predictive distance the prediction is, too."""
    if step.balance_on is not None:
        return step.balance_on
    return () if predicts(step) else step.auxiliaries


def required_columns(step: Step) -> tuple[Hashable, ...]:
    """The columns that a donor must have, besides the targets."""
    return (*(() if predicts(step) else step.auxiliaries), *balanced(step))


def conditions_of(step: Step) -> list[tuple[str, str]]:
    """The text of each, and what a message calls it."""
    where = [] if step.where is None else [(step.where, "where condition")]
    return where + [(rule, "rule") for rule in step.rules]


def predicts(step: Step) -> bool:
    return not isinstance(step.distance, str) or step.distance == "predictive"


def largest_k(step: Step) -> int:
    return step.max_k if step.k == "auto" else step.k
