"""A program written against the first release, and the shapes of what it gets.

Run under that release, `python tests/released/calls.py > tests/released/shapes.json` records them.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import glmmvb
from glmmvb import Control, Prior, cli, datasets


def models():
    data = datasets.load("epilepsy")
    data = data.assign(arm=np.where(data.Trt == 1, "drug", "placebo"), clinic=data.id % 7, n=data.y + 9)
    paper = {"method": "ncvmp", "control": Control(parametrization="partial", init="pql", retune=False)}
    return data, {
        "poisson": glmmvb.glmer_vb("y ~ Base + arm + (1 + Visit | id)", data, "poisson"),
        "binomial": glmmvb.glmer_vb(
            "cbind(y, n - y) ~ Base + arm + (1 | id)", data, "binomial", link="probit"
        ),
        "negative": glmmvb.glmer_vb("y ~ Base + arm + (1 | id)", data, "negative_binomial", offset="Age"),
        "nested": glmmvb.lmer_vb(
            "log1p(y) ~ Base + arm + (1 | clinic) + (1 | id)", data, contrasts={"arm": "sum"}, weights="n"
        ),
        "paper": glmmvb.glmer_vb(
            "y ~ Base + arm + (1 | id)", data, "poisson", prior=Prior(autoscale=False), **paper
        ),
    }


def answers(fit, data, folder):
    new, summary = data.head(3), fit.summary(level=0.9, alternative="two-sided")
    fit.save(folder / "fit.zip", data=True)
    attributes = ["formula", "family", "link", "nobs", "ngroups", "converged", "lower_bound", "trace"]
    plain = [
        "confint",
        "fixef",
        "vcov",
        "varcorr",
        "ranef",
        "coef",
        "ranef_table",
        "fitted",
        "residuals",
        "anova",
        "icc",
        "check",
    ]
    kinds = "posterior", "ranef", "conflict", "funnel", "trace", "residuals"
    means = {kind: fit.emmeans("arm", at={"Base": 2}, type=kind) for kind in ("link", "response")}
    return {
        **{name: getattr(fit, name) for name in attributes},
        **{name: getattr(fit, name)() for name in plain},
        **{f"emmeans {kind}": {"means": m.means, "contrasts": m.contrasts} for kind, m in means.items()},
        **{f"plot {k}": fit.plot(k, group="id" if k in kinds[1:4] else None) for k in kinds},
        "texts": [str(summary), summary.to_markdown(), summary.to_html(), summary.to_latex(standalone=True)],
        "posterior": [fit.posterior(0.9), fit.posterior(variational=True)],
        "draws": [fit.draws(5, seed=1), fit.draws(5, effects=True)],
        "conflict": [fit.conflict(group="id"), fit.conflict("two-sided", "message", group="id", units=[1])],
        "ranks": fit.ranks("id", "(Intercept)"),
        "predict": [
            fit.predict(new, re_form="~0"),
            fit.predict(new, type="response", re_form="marginal", interval="credible"),
            fit.predict(new.assign(id=-1), type="response", interval="prediction", allow_new_levels=True),
        ],
        "predict_draws": fit.predict_draws(new, 4),
        "simulate": fit.simulate(2, newdata=new),
        "hypothesis": fit.hypothesis({"twice": "2*Base"}),
        "compare": glmmvb.compare(fit, fit.update(". ~ . - Base"), names=["a", "b"]).sort_index(),
        "load": glmmvb.load(folder / "fit.zip").posterior(),
        "to_arviz": dict.fromkeys(fit.to_arviz(10, effects=True).posterior.data_vars),
    }


def commands(data, folder):
    def output(*arguments):
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as printed:
            assert not cli.main([str(each) for each in arguments])
        printed.seek(0)
        return printed.read()

    table, saved = folder / "data.csv", folder / "saved.zip"
    data.to_csv(table, index=False)
    model = "y ~ Base + (1 | id)", table, "--family", "poisson"
    report = json.loads(output("fit", *model, "--save", saved, "--format", "json"))
    predicted = output("predict", saved, table, "--interval", "credible", "--keep", "id")
    return {
        "fit": dict.fromkeys(report),
        "posterior": pd.DataFrame(report["posterior"]),
        "predict": pd.read_csv(io.StringIO(predicted)),
        "others": [output("example", "bristol"), output("datasets")],
    }


def shape(value):
    if isinstance(value, dict):
        return {name: shape(each) for name, each in value.items()}
    if isinstance(value, list):
        return dict(enumerate(map(shape, value)))
    if isinstance(value, pd.DataFrame):
        return f"columns {list(value.columns)}, index {value.index.names}"
    if isinstance(value, pd.Series):
        return f"Series {value.name}, index {value.index.names}"
    return type(value).__name__


def signatures():
    """Each argument's position, if it has one, and its default."""
    owners = glmmvb.Fit, glmmvb.Summary, glmmvb.Design
    found = {name: getattr(module, name) for module in (glmmvb, datasets) for name in module.__all__}
    found |= {f"{o.__name__}.{n}": getattr(o, n) for o in owners for n in dir(o) if not n.startswith("_")}
    return {
        name: {
            each.name: f"{'keyword' if each.kind is each.KEYWORD_ONLY else at}"
            + ("" if each.default is each.empty else f", {each.default!r}")
            for at, each in enumerate(inspect.signature(member).parameters.values())
        }
        if inspect.isfunction(member) or member in (Prior, Control)
        else {}
        for name, member in found.items()
    }


def shapes():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        data, fits = models()
        design = glmmvb.build_design("y ~ Base + (1 | id)", data, "poisson")
        got = {label: answers(fit, data, Path(name)) for label, fit in fits.items()}
        got["commands"] = commands(data, Path(name))
    got["design"] = {f.name: getattr(design, f.name) for f in dataclasses.fields(design) if f.name[0] != "_"}
    got["datasets"] = {name: datasets.load(name, simulated=True) for name in datasets.names()}
    return json.loads(json.dumps({**shape(got), "signatures": signatures()}))


if __name__ == "__main__":
    print(json.dumps(shapes(), indent=1))
