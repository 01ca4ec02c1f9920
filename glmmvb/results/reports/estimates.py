"""The summary's tables of estimates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.covariances.base import Report
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Family
from glmmvb.families.further import ZI, Regression, Scalar, Thresholds
from glmmvb.model.parameters import TermMap
from glmmvb.posterior.draws import Estimates, Posterior
from glmmvb.results import tables
from glmmvb.results.effects.scales import ratio_name
from glmmvb.results.reports import figures
from glmmvb.results.reports.blocks import ReportTable
from glmmvb.results.state import FitState

_MOST_VISITS = 12
"""With more, a pattern's correlations are left to its rho."""


def _limits(level: float) -> list[str]:
    return [f"{50 * (1 + sign * level):.10g}%" for sign in (-1, 1)]


def _figures(estimates: Estimates) -> Floats:
    return np.column_stack([estimates.mean, estimates.sd, estimates.lower, estimates.upper])


def _cells(estimates: Estimates) -> list[list[str]]:
    return figures.estimates(_figures(estimates), estimates.sd)


def _correlations(posterior: Posterior, term: TermMap, report: Report) -> Floats:
    """(SDs, SDs) posterior means, below the diagonal."""
    means = np.zeros((report.sds.shape[1],) * 2)
    for place, values in report.correlations.items():
        means[place] = posterior.weights @ values
    if report.rho.size and len(means) > 1:
        means = term.covariance.mean_covariance(
            posterior.hyper[:, term.coordinates] * ~term.covariance.log_sds, posterior.weights
        )
    return means


def random_effects(state: FitState, level: float) -> ReportTable:
    posterior, residual = state.posterior, state.recipe.residual_terms
    labels, spreads, correlations = [], [], []
    for at, (term, place, report) in enumerate(zip(state.recipe.terms, posterior.terms, posterior.reports)):
        group = f"Residual, by {term.group}" if at in residual else term.group
        names, pattern = term.columns, term.structure.pattern
        if pattern is not None and term.structure.homogeneous:
            if at in residual and len(names) <= _MOST_VISITS:
                report = report._replace(sds=np.repeat(report.sds, len(names), axis=1))
            else:
                names = [f"each of {len(names)} ({pattern.name})"]
        shown = (report.correlations or report.rho.size) and (pattern is None or len(names) <= _MOST_VISITS)
        spreads.append(report.sds)
        for row, (name, means) in enumerate(zip(names, _correlations(posterior, place, report))):
            labels.append(["" if row or at in residual[1:] else group, name])
            correlations.append([figures.fixed(float(mean), 2) for mean in means[: row if shown else 0]])
    if state.family.quadratic:
        labels.append(["Residual", ""])
        spreads.append(state.family.residual_sd(posterior.psi)[:, None])
        correlations.append([])
    width = max(map(len, correlations))
    header = ["Groups", "Name", "Std.Dev.", "Post.SD", *_limits(level), *(["Corr"] + [""] * width)[:width]]
    cells = _cells(posterior.estimates(np.hstack(spreads), level))
    rows = [[*a, *b, *c, *[""] * (width - len(c))] for a, b, c in zip(labels, cells, correlations)]
    counts = (f"{group}, {count}{_related(state, group)}" for group, count in state.group_sizes.items())
    footer = f"Number of obs: {state.outcome.nobs}, groups:  {'; '.join(counts)}"
    return ReportTable("Random effects:", header, rows, labels=2, footer=footer)


def _related(state: FitState, group: str) -> str:
    known = (state.arguments.get("covariances") or {}).get(group)
    return "" if known is None else f" of {len(known)} with a known covariance"


def patterns(state: FitState, level: float) -> Iterator[ReportTable]:
    """The rho of each structured term."""
    each = zip(state.recipe.terms, state.posterior.reports)
    if found := [
        (state.recipe.model.bars[term.bar].text, report.rho) for term, report in each if report.rho.size
    ]:
        names, values = zip(*found)
        yield _plain(
            "Correlation rho:", list(names), state.posterior.estimates(np.hstack(values), level), level
        )


def _plain(caption: str, names: list[str], found: Estimates, level: float) -> ReportTable:
    rows = [[name, *row] for name, row in zip(names, _cells(found))]
    return ReportTable(caption, ["", "Post.Mean", "Post.SD", *_limits(level)], rows, indented=False)


def dispersion(state: FitState, level: float) -> Iterator[ReportTable]:
    """The parameters that all rows share. As in lme4, a residual SD stands among the random effects."""
    shared = [
        (names, values) for each, names, values in tables.further_rows(state) if isinstance(each, Scalar)
    ]
    if shared and not (state.family.quadratic and state.groups):
        found = state.posterior.estimates(np.hstack([values for _, values in shared]), level)
        yield _plain("Dispersion:", [names[0] for names, _ in shared], found, level)


def _coefficients(
    caption: str, names: list[str], found: Estimates, level: float, ratio: str | None, footer: str = ""
) -> ReportTable:
    """A `ratio` is shown by its median, since its mean depends on which way up it is written."""
    if ratio is None:
        header, cells = ["Post.Mean", "Post.SD", *_limits(level), "P(>0)"], _cells(found)
    else:
        with np.errstate(over="ignore"):
            ratios = np.exp(np.column_stack([found.median, found.lower, found.upper]))
        header = [ratio.capitalize(), *_limits(level), "P(>1)"]
        cells = figures.estimates(ratios, ratios[:, 1] * np.minimum(10 * found.sd, 1))
    rows = [[name, *row, figures.probability(p)] for name, row, p in zip(names, cells, found.p_positive)]
    return ReportTable(caption, ["", *header], rows, footer=footer, indented=False)


def require_ratio(family: Family, owner: str) -> str:
    if (ratio := ratio_name(family)) is None:
        raise ArgumentError(
            f"exponentiate=True gives ratios under a log, logit or cloglog link, but {owner}'s is "
            f"{family.link.name}."
        )
    return ratio


def fixed_effects(state: FitState, level: float, exponentiate: bool) -> ReportTable:
    family, names = state.family, tables.fixed_names(state)
    ratio = require_ratio(family, "this fit") if exponentiate else None
    upward = f"{'A ratio over 1' if ratio else 'A positive effect'} favours the higher categories."
    caption, found = (
        "Fixed effects:" if names else "No fixed effects",
        tables.fixed_estimates(state.posterior, level),
    )
    return _coefficients(caption, names, found, level, ratio, upward if family.ordered and names else "")


def further_models(state: FitState, level: float, exponentiate: bool) -> Iterator[ReportTable]:
    """The thresholds, or the coefficients of `ziformula` and then of `dispformula`."""
    for each, names, values in reversed(tables.further_rows(state)):
        if isinstance(each, Thresholds):
            yield _plain("Thresholds:", names, state.posterior.estimates(values, level), level)
        elif isinstance(each, Regression) and names:
            if each.part == ZI:
                zero = "any zero, as a hurdle" if state.family.support.zero_too else "an extra zero"
                caption, ratio = (
                    f"Zero-inflation model ({'' if exponentiate else 'log '}odds of {zero}):",
                    "odds ratio",
                )
            else:
                caption, ratio = f"Dispersion model ({'' if exponentiate else 'log '}{each.name}):", "ratio"
            found = state.posterior.estimates(values, level)
            yield _coefficients(caption, names, found, level, ratio if exponentiate else None)
