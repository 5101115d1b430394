"""Balanced k-nearest-neighbour imputation for surveys.

The interface is what this module lists in `__all__`, with the modules `datasets`, `errors`,
`report`, `sklearn` and `study`. Every name with a leading underscore is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from bknn_opt import errors
from bknn_opt.errors import *  # noqa: F403

if _TYPE_CHECKING:
    from bknn_opt import datasets, report, study
    from bknn_opt._api import calibrate, cross_check, diagnose, impute
    from bknn_opt._complete import complete
    from bknn_opt._files import read
    from bknn_opt._results.completion import Completion
    from bknn_opt._results.diagnosis import Diagnosis, Remedy
    from bknn_opt._results.imputation import Draws, Imputation, Plan
    from bknn_opt._step import Step

__version__ = "0.1.0"

# Names load on first use, so that `bknn --help` does not wait for pandas and numba.
_HOMES = {
    "Completion": "_results.completion",
    "Diagnosis": "_results.diagnosis",
    "Draws": "_results.imputation",
    "Imputation": "_results.imputation",
    "Plan": "_results.imputation",
    "Remedy": "_results.diagnosis",
    "Step": "_step",
    "calibrate": "_api",
    "complete": "_complete",
    "cross_check": "_api",
    "diagnose": "_api",
    "impute": "_api",
    "read": "_files",
}
_MODULES = ("datasets", "report", "study")

__all__ = sorted([*errors.__all__, *_HOMES, *_MODULES])


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in (*_MODULES, "sklearn"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
