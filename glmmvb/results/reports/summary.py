"""The summary of a fit: what it says, and in what order. `reports` writes it out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from glmmvb.families.further import DISP, ZI, Dispersion
from glmmvb.findings import doubts, finding, notes
from glmmvb.outcome import Outcome
from glmmvb.results import tables
from glmmvb.results.arguments import check_flag, check_level
from glmmvb.results.reports import estimates, figures, html, latex, markdown, text
from glmmvb.results.reports.blocks import Block, Facts, Heading, Notes, ReportTable
from glmmvb.results.state import FitState
from glmmvb.results.units import conflict
from glmmvb.results.units.conflict import DIVERGENT

MOST_LISTED = 10
# An upper limit this many times a dispersion's median comes from its prior's tail, which has no mean.
_LONG_TAIL = 20


class Summary:
    """What `Fit.summary` and `table` return. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, blocks: Iterable[Block], /) -> None:
        self._blocks = tuple(blocks)

    def __repr__(self) -> str:
        return text.render(self._blocks)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_markdown(self) -> str:
        """Markdown with pipe tables."""
        return markdown.render(self._blocks)

    def to_html(self, *, standalone: bool = False) -> str:
        """A `<div>` to put in a page, or with `standalone` a whole page, to be saved as UTF-8."""
        return html.render(self._blocks, standalone=check_flag(standalone, "standalone"))

    def to_latex(self, *, standalone: bool = False) -> str:
        """LaTeX to `\\input`, which needs no package, or with `standalone` a whole document."""
        return latex.render(self._blocks, standalone=check_flag(standalone, "standalone"))


def summary(
    state: FitState, *, level: float = 0.95, exponentiate: bool = False, alternative: str = "two-sided"
) -> Summary:
    blocks = list(_estimates(state, check_level(level), check_flag(exponentiate, "exponentiate")))
    blocks += [_divergent_units(state, factor, alternative) for factor in conflict.coarsest_first(state)]
    return Summary([*blocks, *last_lines(state)])


def brief(state: FitState) -> Summary:
    """The summary without the divergent units, which alone can take time."""
    return Summary([*_estimates(state, 0.95, False), *last_lines(state)])


def heading(state: FitState, method: str) -> Heading:
    family = state.family
    kind = ("Linear" if family.link.linear else "Generalized linear") + (" mixed" if state.groups else "")
    title = f"{kind} model fit by variational Bayes ({method})"
    labels = {ZI: "Zero inflation", DISP: "Dispersion"}
    further = ((labels[part], text) for part, text in state.recipe.formula.further_text.items())
    return Heading(title, f"{family.name} ( {family.link.name} )", [("Formula", state.formula), *further])


def _estimates(state: FitState, level: float, exponentiate: bool) -> Iterator[Block]:
    outcome = state.outcome
    yield heading(state, outcome.algorithm)
    yield _progress(state)
    if outcome.r_hat is not None:
        yield _chains(outcome, outcome.r_hat)
    yield from parameter_tables(state, level, exponentiate)


def parameter_tables(state: FitState, level: float, exponentiate: bool) -> Iterator[Block]:
    yield (
        estimates.random_effects(state, level)
        if state.groups
        else Facts([f"Number of obs: {state.outcome.nobs}"])
    )
    yield from estimates.patterns(state, level)
    yield from estimates.dispersion(state, level)
    yield estimates.fixed_effects(state, level, exponentiate)
    yield from estimates.further_models(state, level, exponentiate)


def _progress(state: FitState) -> Facts:
    outcome = state.outcome
    facts = [f"Lower bound: {figures.fixed(outcome.lower_bound, 2)}"]
    if outcome.log_evidence is not None:
        facts.append(f"Log evidence: {figures.fixed(outcome.log_evidence, 2)}")
    sweeps = f"{len(outcome.trace)} sweep{'' if len(outcome.trace) == 1 else 's'}"
    return Facts([*facts, f"{'Converged' if outcome.converged else 'Did not converge'} in {sweeps}"])


def _chains(outcome: Outcome, r_hat: float) -> Facts:
    effective, divergences = outcome.effective_draws, outcome.divergences
    return Facts(
        [f"Effective draws: {effective:.0f}", f"R-hat: {r_hat:.3f}", f"Divergences: {divergences:.0f}"]
    )


def _divergent_units(state: FitState, factor: int, alternative: str) -> Block:
    found, group = conflict.verdicts(state, factor, alternative), state.groups[factor]
    p, small = found.p[~found.too_small], np.count_nonzero(found.too_small)
    count, tested = np.count_nonzero(p < DIVERGENT), np.count_nonzero(~np.isnan(p))
    sides = {"two-sided": "two-sided", "greater": "upper-tail", "less": "lower-tail"}[alternative]
    title = f"Divergent units of {group}" if len(state.groups) > 1 else "Divergent units"
    if not tested:
        reason = "each has just one or two 0/1 responses" if small else "there is only one"
        return Notes([f"{title}: none can be tested, as {reason}."])
    caption = (
        f"{title} ({sides} conflict p < {DIVERGENT}): {count} of {tested}, {DIVERGENT * tested:.1f} expected "
        "by chance"
    )
    if small:
        caption += f"; {small} more {'is' if small == 1 else 'are'} too small to test"
    codes = found.most_extreme(DIVERGENT, MOST_LISTED)
    columns = (
        map(str, state.units(factor)[codes]),
        map(str, state.outcome.unit_rows[factor][codes]),
        (figures.fixed(z, 2) for z in found.z[codes]),
        map(figures.p_value, found.p[codes]),
        map(figures.p_value, conflict.adjust(found.p)[codes]),
        found.methods(codes),
    )
    footer = f"These are the {MOST_LISTED} most extreme; conflict() has all." if count > len(codes) else ""
    return ReportTable(
        caption, [group, "n", "z", "p", "p(adj)", "method"], list(zip(*columns)), footer=footer
    )


def remarks(state: FitState) -> list[str]:
    """What the summary says of the data and the prior."""
    found, posterior = list(state.outcome.findings), state.posterior
    for each, names, values in tables.further_rows(state):
        if isinstance(each, Dispersion) and each.power < 0:
            estimate = posterior.estimates(values, 0.95)
            if estimate.upper[0] > _LONG_TAIL * estimate.median[0] > 0:
                found.append(finding("unstable_mean", name=names[0]))
    return [*state.recipe.notes, *notes(found)]


def warning_lines(state: FitState) -> list[str]:
    return ["Warning: " + doubt.replace("\n", " ") for doubt in doubts(state.outcome.findings)]


def last_lines(state: FitState, *more: str) -> list[Notes]:
    sentences = [*(line.replace("\n", " ") for line in remarks(state)), *more, *warning_lines(state)]
    return [Notes(sentences)] if sentences else []
