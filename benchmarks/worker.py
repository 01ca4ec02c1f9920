"""Time one Python contender in this process: `python -m benchmarks.worker JOB.json`.

This also runs in the peers' environment, so a contender's package is imported only when it is asked for.
"""

from __future__ import annotations

import contextlib
import gc
import json
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Estimates = dict[str, tuple[float, float | None]]
"""An estimate and its standard error, by the row names of glmmvb's `Fit.posterior`."""


@dataclass(frozen=True)
class Model:
    formula: str
    family: str
    data: pd.DataFrame
    options: dict[str, str] = field(default_factory=dict)


def _glmmvb_fit(model: Model, method: str = "auto", **control: Any) -> Any:
    api = import_module("glmmvb")
    return api.glmer_vb(
        model.formula,
        model.data,
        model.family,
        method=method,
        control=api.Control(**control),
        **model.options,
    )


def _glmmvb_estimates(fit: Any) -> tuple[Estimates, bool]:
    table = fit.posterior()
    return dict(zip(table.index, zip(table["mean"], table["sd"]))), bool(fit.converged)


def _glmmvb(model: Model, **control: Any) -> tuple[Estimates, bool]:
    return _glmmvb_estimates(_glmmvb_fit(model, **control))


def _earlier_fit(model: Model) -> Callable[[], Any]:
    """Fit the clusters from before the last 5% came, and give the call that adds those."""
    ids = model.data["id"]
    earlier = replace(model, data=model.data[ids <= ids.quantile(1 / 1.05)])
    return partial(_glmmvb_fit(earlier, threads=1).update, data=model.data)


def _glmm(model: Model, **options: Any) -> tuple[Estimates, bool]:
    fit = import_module("glmm").fit(model.data, model.formula, model.family, **options)
    estimates: Estimates = dict(zip(fit.names, zip(fit.beta, fit.se)))
    for index, (group, columns) in enumerate(fit.re_groups):
        sds, _ = fit.stddev_corr(index)
        estimates |= {f"sd_{column}|{group}": (sd, None) for column, sd in zip(columns, sds)}
    return estimates, bool(fit.converged)


def _fixed_design(model: Model) -> pd.DataFrame:
    """X for the workloads' formulas, whose fixed terms are columns or a product of two numeric ones."""
    columns: dict[str, Any] = {"(Intercept)": np.ones(len(model.data))}
    for term in model.formula.partition("~")[2].partition("+ (")[0].split("+"):
        names = [name for name in term.strip().split("*") if name != "1"]
        for name in names:
            values = model.data[name]
            if pd.api.types.is_numeric_dtype(values):
                columns[name] = values
            else:
                columns |= dict(pd.get_dummies(values, prefix=name, prefix_sep="", drop_first=True).items())
        if len(names) == 2:
            columns[":".join(names)] = columns[names[0]] * columns[names[1]]
    return pd.DataFrame(columns, dtype=np.float64)


def _gpboost(model: Model) -> tuple[Estimates, bool]:
    bars = re.findall(r"\(1(?: \+ (\w+))? \| (\w+)\)", model.formula)
    slopes = [(slope, group, position) for position, (slope, group) in enumerate(bars, 1) if slope]
    fitter = import_module("gpboost").GPModel(
        likelihood={"binomial": "bernoulli_logit"}.get(model.family, model.family),
        group_data=model.data[[group for _, group in bars]],
        group_rand_coef_data=model.data[[slope for slope, _, _ in slopes]] if slopes else None,
        ind_effect_group_rand_coef=[position for _, _, position in slopes] or None,
    )
    fitter.fit(y=model.data["y"], X=_fixed_design(model))
    estimates: Estimates = {name: (b, se) for name, (b, se) in fitter.get_coef(std_err=True).items()}
    names = [f"sd_(Intercept)|{group}" for _, group in bars] + [f"sd_{x}|{group}" for x, group, _ in slopes]
    variances = fitter.get_cov_pars().iloc[0].to_numpy()[-len(names) :]
    return estimates | {name: (np.sqrt(variance), None) for name, variance in zip(names, variances)}, True


def _summary(fit: Any) -> tuple[Estimates, bool]:
    str(fit.summary())
    return {}, bool(fit.converged)


def _with_summary(model: Model) -> tuple[Estimates, bool]:
    _summary(fit := _glmmvb_fit(model, threads=1))
    return _glmmvb_estimates(fit)


@dataclass(frozen=True)
class Call:
    package: str
    timed: Callable[[Any], tuple[Estimates, bool]]
    prepare: Callable[[Model], Any] = lambda model: model
    """Makes the argument of `timed`, off the clock."""
    against: str | None = None
    """A call that runs before each of this one's. Between two processes, the machine's speed may drift."""


CALLS = {
    "variational": Call("glmmvb", partial(_glmmvb, refine=False, threads=1)),
    "default": Call("glmmvb", partial(_glmmvb, threads=1)),
    "with summary": Call("glmmvb", _with_summary),
    "ncvmp": Call("glmmvb", partial(_glmmvb, method="ncvmp", threads=1)),
    "sncvmp": Call("glmmvb", partial(_glmmvb, method="sncvmp", threads=1), against="ncvmp"),
    "two threads": Call("glmmvb", partial(_glmmvb, refine=False, threads=2), against="variational"),
    "summary": Call("glmmvb", _summary, prepare=partial(_glmmvb_fit, threads=1), against="default"),
    "update": Call(
        "glmmvb", lambda update: _glmmvb_estimates(update()), prepare=_earlier_fit, against="default"
    ),
    "glmm": Call("glmm", partial(_glmm, anova_test="Wald", satterthwaite=False)),
    "glmm default": Call("glmm", _glmm),
    "GPBoost": Call("gpboost", _gpboost),
}


def peak_megabytes() -> float:
    # Linux carries ru_maxrss over from the parent process, so its own figure is read where there is one.
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def _once(call: Call, model: Model) -> tuple[tuple[float, float], Estimates, bool]:
    """The CPU and wall seconds of a call, and its result."""
    gc.collect()
    argument = call.prepare(model)
    cpu, wall = time.process_time(), time.perf_counter()
    estimates, converged = call.timed(argument)
    return (time.process_time() - cpu, time.perf_counter() - wall), estimates, converged


def _in_place_of(call: Call, other: Call, model: Model) -> Call:
    """`other`, after `call`'s preparation. Otherwise it alone would reuse memory that is already paged in."""
    return replace(call, timed=lambda _: other.timed(model))


def _repeat(call: Call, model: Model, repeats: int, budget: float) -> dict[str, Any]:
    """The first run is a warm-up, unless it uses up the budget and its package has no kernels to load."""
    times: list[tuple[float, float]] = []
    others: list[tuple[float, float]] = []
    least = 2 if call.package == "glmmvb" else 1
    while len(times) < least or (len(times) <= repeats and sum(cpu for cpu, _ in times + others) < budget):
        if call.against:
            others.append(_once(_in_place_of(call, CALLS[call.against], model), model)[0])
        seconds, estimates, converged = _once(call, model)
        times.append(seconds)
    cpu, wall = zip(*(times[1:] or times))
    result = {"cpu": cpu, "wall": wall, "estimates": estimates, "converged": converged}
    if others:
        result["gains"] = dict(zip(("cpu", "wall"), np.median(np.divide(others, times)[1:], axis=0)))
    return result


def _measure(call: Call, job: dict[str, Any]) -> dict[str, Any]:
    with np.load(job["data"]) as arrays:
        model = Model(job["formula"], job["family"], pd.DataFrame(dict(arrays), copy=False), job["options"])
    before = peak_megabytes()
    result = _repeat(call, model, job["repeats"], job["budget"])
    peak = peak_megabytes()
    return result | {"peak": peak, "added": peak - before, "version": metadata.version(call.package)}


def _measure_glmmvb(call: Call, job: dict[str, Any]) -> dict[str, Any]:
    """A small fit comes first, so that the libraries' own memory is not counted as added by the data."""
    from glmmvb import datasets
    from glmmvb.kernels.compiling import loader

    small = Model("y ~ Base + (1 | id)", "poisson", datasets.load("epilepsy"))
    call.timed(call.prepare(small))
    return _measure(call, job) | {"compiled": bool(loader.compiled)}


def main(path: Path) -> None:
    job = json.loads(path.read_text(encoding="utf-8"))
    call = CALLS[job["contender"]]
    import_module(call.package)
    result = _measure_glmmvb(call, job) if call.package == "glmmvb" else _measure(call, job)
    Path(job["result"]).write_text(json.dumps(result, default=float), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
