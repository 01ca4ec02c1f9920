"""The summary of fits that are pooled over imputations."""

from __future__ import annotations

import math
from collections.abc import Sequence

from glmmvb._lazy import special
from glmmvb.results.arguments import check_flag, check_level
from glmmvb.results.pooling import missing_information
from glmmvb.results.reports.blocks import Facts
from glmmvb.results.reports.summary import Summary, heading, last_lines, parameter_tables
from glmmvb.results.state import FitState

_NARROW = 0.05
"""By how much Rubin's t interval may be wider than a normal one before the summary says so."""


def summary(state: FitState, copies: Sequence[FitState], *, level: float, exponentiate: bool) -> Summary:
    level, count, shares = check_level(level), len(copies), missing_information(copies)
    name, share = shares.idxmax(), float(shares.max())
    facts = Facts([f"Imputations: {count}", f"Largest fraction of missing information: {share:.2f} ({name})"])
    tail, more = (1 + level) / 2, []
    wider = special().stdtrit(max(count - 1, 1) / max(share, 1e-3) ** 2, tail) / special().ndtri(tail) - 1
    if wider > _NARROW:
        more.append(
            f"{count} imputations are few for so much missing information: Rubin's t interval of {name} is "
            f"{wider:.0%} wider than a normal one. Use {max(math.ceil(10 * share) * 10, 2 * count)} or more."
        )
    estimates = parameter_tables(state, level, check_flag(exponentiate, "exponentiate"))
    return Summary([heading(state, "pooled over imputations"), facts, *estimates, *last_lines(state, *more)])
