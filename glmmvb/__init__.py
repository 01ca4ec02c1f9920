"""Bayesian generalized linear mixed models from lme4 formulas, by variational inference.

from glmmvb import datasets, glmer_vb

fit = glmer_vb("y ~ Base*Trt + Visit + (1 | id)", datasets.load("epilepsy"), "poisson")
print(fit.summary())
"""

import importlib as _importlib
import typing as _typing

from glmmvb.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    GlmmvbError,
    GlmmvbWarning,
    MissingExtraError,
)

if _typing.TYPE_CHECKING:
    from glmmvb import datasets
    from glmmvb.api import build_design, compare, glmer_vb, lmer_vb, load, pool, summary, table
    from glmmvb.fit import Fit
    from glmmvb.formula.design.arrays import Design
    from glmmvb.model.options import Control, Prior
    from glmmvb.results.reports.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "ArgumentError",
    "Control",
    "ConvergenceWarning",
    "DataError",
    "Design",
    "Fit",
    "FormulaError",
    "GlmmvbError",
    "GlmmvbWarning",
    "MissingExtraError",
    "Prior",
    "Summary",
    "build_design",
    "compare",
    "datasets",
    "glmer_vb",
    "lmer_vb",
    "load",
    "pool",
    "summary",
    "table",
]

# Each name is imported when first used, so that `import glmmvb` and `glmmvb --help` are quick.
_HOMES = {
    **dict.fromkeys(["build_design", "compare", "glmer_vb", "lmer_vb", "load"], "api"),
    **dict.fromkeys(["pool", "summary", "table"], "api"),
    **dict.fromkeys(["Control", "Prior"], "model.options"),
    "Fit": "fit",
    "Design": "formula.design.arrays",
    "Summary": "results.reports.summary",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module("glmmvb.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'glmmvb' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"glmmvb.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
