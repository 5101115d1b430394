"""A way out of infeasibility."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from typing import Any

from bknn_opt._survey.options import Options
from bknn_opt._wording import flag_for, label_text


@dataclass(frozen=True)
class Remedy:
    """A change of options that was tried, and under which every class can be imputed."""

    kind: str
    """One of "raise_k", "balance_on", "merge_classes", "drop_rule", "exclude" and "relax"."""
    description: str
    """What changes, and what it costs."""
    options: dict[str, Any]
    """Keywords for `impute`, in place of any of the same name."""
    flags: str
    """The same change as flags to add at the end of the `bknn` command."""

    def __str__(self) -> str:
        return f"{self.description}: {as_keywords(self.options)}"


def as_keywords(changes: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in changes.items())


def as_flags(changes: dict[str, Any], before: Options) -> str:
    """List flags add up, and an empty value clears what came before it."""
    words: list[str] = []
    for name, value in changes.items():
        values = [str(value)]
        if isinstance(value, list):
            clear = [""] if getattr(before, name) or not value else []
            if name == "rules":
                values = clear + value
            else:
                lists = value if name == "merge" else [value]
                values = clear + [",".join(map(_item, each)) for each in lists if each]
        words += [word for each in values for word in (flag_for(name), each)]
    return shlex.join(words)


def _item(label: Any) -> str:
    """An entry of a comma-separated list, quoted as in CSV if it has to be."""
    text = label_text(label)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
