"""The public fitting functions: formula and data in, `Fit` out."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb.errors import ArgumentError, DataError
from glmmvb.fit import Fit
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.learning.learn import make_design
from glmmvb.formula.parsed import Formula, parse
from glmmvb.model.families import Family, find_family
from glmmvb.model.layout import DataSummary, Layout, plan_layout, row_sizes
from glmmvb.model.options import Control, Prior, check_choice
from glmmvb.model.shards import SHARD_ROWS, make_shards
from glmmvb.model.source import MemorySource
from glmmvb.monitor import Monitor
from glmmvb.outcome import Outcome, UnitChecks
from glmmvb.resources import progress_bar, single_blas, thread_count
from glmmvb.results.fingerprint import DesignFingerprint
from glmmvb.results.state import FitState
from glmmvb.sources.chunks import has_files
from glmmvb.sources.selection import Select
from glmmvb.sources.tables import read_table
from glmmvb.streaming.budget import table_in_memory
from glmmvb.streaming.dask_frames import keepable

if TYPE_CHECKING:
    from glmmvb.inference import Request

# Mini-batches are drawn within a shard, so the stochastic algorithm gets large ones.
_STOCHASTIC_SHARD_ROWS = 1 << 18
# Threads take turns at the interpreter between kernels, so large data gets fewer and longer calls.
_LARGE_SHARD_ROWS = 32_000


def glmer_vb(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    control: Control | None = None,
) -> Fit:
    """Fit a Bayesian generalized linear mixed model.

    Parameters
    ----------
    formula
        An lme4 formula, such as "y ~ x + (1 + x | id)".
    data
        A pandas, Polars or Arrow table, a dict of columns, the path of a file or folder, or a Dask frame.
    family
        "poisson", "binomial" (or "bernoulli"), "negative_binomial" or "gaussian".
    link
        By default the family's usual one. The binomial also takes "probit" and "cloglog".
    offset, weights
        A column's name or an array, as in lme4. An `offset(...)` in the formula adds to `offset`.
    contrasts
        By factor: "treatment" (the default), "sum", "helmert", "poly" or a matrix.
    prior, control
        A `Prior` and a `Control`.
    method
        "auto" takes the fastest route to the variational fit and refines it. "ncvmp" and "sncvmp" are Tan
        and Nott's Algorithms 1 and 2.
    """
    arguments = {"family": family, "link": link, "offset": offset, "weights": weights, "contrasts": contrasts}
    return _fit(formula, data, {**arguments, "prior": prior, "method": method, "control": control})


def lmer_vb(
    formula: str,
    data: Any,
    *,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    control: Control | None = None,
) -> Fit:
    """Fit a Bayesian linear mixed model: `glmer_vb` with family="gaussian"."""
    arguments = {"offset": offset, "weights": weights, "contrasts": contrasts}
    return glmer_vb(formula, data, "gaussian", prior=prior, method=method, control=control, **arguments)


def build_design(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    offset: Any = None,
    weights: Any = None,
    contrasts: Mapping[str, Any] | None = None,
) -> Design:
    """The arrays of a model, without fitting it, like lme4's `glFormula`. The arguments are `glmer_vb`'s."""
    arguments = {"offset": offset, "weights": weights, "contrasts": contrasts}
    return _read(parse(formula), data, find_family(family, link), arguments)[2]


def _selector(formula: Formula, arguments: Mapping[str, Any]) -> Select:
    named = [arguments[name] for name in ("offset", "weights") if isinstance(arguments[name], str)]

    def select(available: Any) -> tuple[list[str], list[str]]:
        wanted = [*formula.columns(available), *(name for name in named if name in available)]
        return list(dict.fromkeys(wanted)), list(formula.resolve(available).label_columns)

    return select


def _read(
    formula: Formula, data: Any, family: Family, arguments: Mapping[str, Any], threads: int = 1
) -> tuple[pd.DataFrame, Recipe, Design]:
    """The columns that the model uses, and its design."""
    select = _selector(formula, arguments)
    table = read_table(data, select)
    options = {name: arguments[name] for name in ("offset", "weights", "contrasts")}
    recipe, design = make_design(formula, table, family.name, threads=threads, **options)
    wanted = set(select(list(map(str, table.columns)))[0])
    return table.iloc[:, [at for at, name in enumerate(table.columns) if str(name) in wanted]], recipe, design


def _options(arguments: Mapping[str, Any]) -> tuple[Prior, str, Control]:
    check_choice("method", arguments["method"], ("auto", "ncvmp", "sncvmp"))
    for name, kind in (("prior", Prior), ("control", Control)):
        if not isinstance(arguments[name], kind | None):
            raise ArgumentError(
                f"{name} must be a glmmvb.{kind.__name__}, not a {type(arguments[name]).__name__}."
            )
    return arguments["prior"] or Prior(), arguments["method"], arguments["control"] or Control()


def _request(recipe: Recipe, arguments: Mapping[str, Any], earlier: FitState | None) -> Request:
    from glmmvb.inference import Request

    groups = list(dict.fromkeys(term.group for term in recipe.terms))
    same = earlier is not None and _shape(earlier.recipe) == _shape(recipe) and earlier.outcome.converged
    same = same and earlier is not None and earlier.family.kernel == _family(arguments).kernel
    columns, start = [term.columns for term in recipe.terms], earlier.outcome if earlier and same else None
    return Request(*_options(arguments), recipe.fixed_names, groups, columns, start)


def _family(arguments: Mapping[str, Any]) -> Family:
    return find_family(arguments["family"], arguments["link"])


def _shape(recipe: Recipe) -> tuple[Any, ...]:
    return recipe.formula.text, recipe.fixed_names, [term.columns for term in recipe.terms]


def _shard_plan(request: Request, layout: Layout, census: DataSummary) -> tuple[int, int | None]:
    """The rows of a shard, and the seed that deals the clusters among them."""
    if request.method != "sncvmp":
        return max(SHARD_ROWS, min(_LARGE_SHARD_ROWS, census.rows // 16)), None
    batch_rows = (request.control.batch_size or 0) * census.rows // layout.units[layout.lead]
    return max(_STOCHASTIC_SHARD_ROWS, 16 * batch_rows), request.control.seed


def _infer_in_memory(
    recipe: Recipe,
    design: Design,
    family: Family,
    arguments: Mapping[str, Any],
    monitor: Monitor,
    earlier: FitState | None = None,
    *,
    quiet: bool = False,
) -> Outcome:
    from glmmvb.inference import check_request, infer

    request = replace(_request(recipe, arguments, earlier), quiet=quiet)
    groups = {term.group: term.codes for term in design.terms}
    threads = thread_count(request.control.threads)
    census = DataSummary.of(design, family, threads)
    kept = row_sizes(design, family) > 0 if census.rows < len(design.y) else slice(None)
    layout = plan_layout(census, family, [codes[kept] for codes in groups.values()])
    check_request(request, layout)
    shards = make_shards(design, layout, *_shard_plan(request, layout, census), threads)
    return infer(MemorySource(shards, threads), layout, census, request, monitor)


def _fit(text: str, data: Any, arguments: Mapping[str, Any], earlier: FitState | None = None) -> Fit:
    formula, family = parse(text), _family(arguments)
    control = _options(arguments)[2]
    # The working folder may have changed by the time that `update` reads a file again.
    source = os.path.abspath(os.path.expanduser(data)) if has_files(data) else data
    with single_blas, progress_bar(control.progress) as report:
        monitor = Monitor(control.max_sweeps, control.max_time, report)
        select = _selector(formula, arguments)
        if (table := table_in_memory(data, formula, select, control)) is None:
            from glmmvb.streaming.route import Job, fit_streamed

            request = partial(_request, arguments=arguments, earlier=earlier)
            job = Job(formula, family, arguments, control, select, request, _shard_plan, keepable(source))
            return Fit(fit_streamed(data, job, monitor))
        frame, recipe, design = _read(formula, table, family, arguments, thread_count(control.threads))
        outcome = _infer_in_memory(recipe, design, family, arguments, monitor, earlier)
    fingerprint = DesignFingerprint(design)
    return Fit(FitState(recipe, family, outcome, recipe.notes, arguments, fingerprint, frame, design, source))


def refit(state: FitState, formula: str, arguments: Mapping[str, Any]) -> Fit:
    """Fit again, starting from `state` where that helps. `arguments` are as for `glmer_vb`."""
    arguments = dict(arguments)
    return _fit(formula, arguments.pop("data", state.source), arguments, state)


def restore_checks(state: FitState) -> UnitChecks:
    """The checks of a fit that was loaded with its data. It is seeded, so fitting again gives them back."""
    design, monitor = state.require_design("This check"), Monitor(_options(state.arguments)[2].max_sweeps)
    with single_blas:
        checks = _infer_in_memory(
            state.recipe, design, state.family, state.arguments, monitor, quiet=True
        ).checks
    if checks is None:
        raise DataError("The saved fit could not be refined again from its data. Fit the model anew.")
    return checks
