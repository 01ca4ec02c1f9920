"""Which of a table's columns to read."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from glmmvb.errors import DataError, GlmmvbError, warn

# From the names that a table offers, to the columns in use and those of them that are only labels.
Select = Callable[[list[str]], tuple[Iterable[str], Iterable[str]]]


@dataclass(frozen=True)
class Selection:
    """The columns in use, by position. `verbatim` labels stay text even if they all look like numbers."""

    columns: dict[int, str]
    labels: frozenset[str] = frozenset()
    verbatim: frozenset[str] = frozenset()


# From a table's header, in which "" is a column without a name, to what should be read.
Choose = Callable[[Sequence[str]], Selection]


def choose_columns(header: Sequence[str], select: Select | None, source: str) -> Selection:
    """Ask `select` which columns it wants, and find each exactly once in `header`."""
    offered = [name for name in dict.fromkeys(header) if name != ""]
    wanted, labels = (offered, ()) if select is None else select(offered)
    wanted = dict.fromkeys(wanted)
    for name in wanted:
        if name not in offered:
            close = difflib.get_close_matches(name, [str(other) for other in offered], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise DataError(f"{source} has no column {name!r}.{hint}")
        if header.count(name) > 1:
            raise DataError(f"{source} has {header.count(name)} columns named {name!r}. Rename all but one.")
    return Selection({at: name for at, name in enumerate(header) if name in wanted}, frozenset(labels))


def choose_table(headers: Mapping[str, Sequence[str]], choose: Choose, path: Path, what: str) -> str:
    """The title of a file's first table that has the model's columns: notes and codebooks often lead."""
    found = dict.fromkeys(headers, 0)
    for title, header in headers.items():
        with contextlib.suppress(GlmmvbError):
            found[title] = len(choose(header).columns)
    first, *others = [title for title, count in found.items() if count == max(found.values())]
    if others and found[first]:
        warn(f"{path}: only {what} {first!r} was read, though {others[0]!r} has the columns too.")
    return first
