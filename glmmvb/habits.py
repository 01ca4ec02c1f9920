"""What to write here, for the names that people bring from R and statsmodels."""

from __future__ import annotations

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

from glmmvb.errors import ArgumentError

_P = ParamSpec("_P")
_T = TypeVar("_T")
Advice = tuple[tuple[str, str], ...]
"""Names, with spaces between them, and the sentence for them. Case, dots and underscores do not count."""

_COMPARE = "To choose between models, use glmmvb.compare(fit1, fit2)."
_POSTERIOR = "fit.posterior() has each parameter's mean, SD and interval."
SHARED_ARGUMENTS: Advice = (
    (
        "REML",
        "Leave it out: the posterior allows for the fixed effects, as REML does.",
    ),
    (
        "nAGQ",
        'Leave it out: the fit chooses its own quadrature. For a second opinion, use the method "mcmc".',
    ),
    ("subset", "Select the rows first, as in data[data.x > 0]."),
    ("groups random re_formula vc_formula exog_re", 'Random terms go in the formula: "y ~ x + (1 + x | g)".'),
    (
        "na_action missing",
        "Leave it out: incomplete rows are dropped, and the summary counts them.",
    ),
    ("optimizer start start_params", "Leave it out: the fit chooses its own start and steps."),
    ("exposure", "Add offset(log(exposure)) to the formula."),
    ("zi hu exog_infl", 'Extra zeros and hurdles go in ziformula, as in "~ 1" or "~ x".'),
    (
        "disp dispersion sigma_formula exog_precision",
        'A dispersion that varies goes in dispformula, as in "~ x".',
    ),
    ("threshold nominal", "An ordinal fit has free thresholds, and each effect is the same at all of them."),
    ("Hess", "Leave it out: every fit has its posterior covariance."),
    ("distr", 'An ordinal fit takes the link "logit", "probit" or "cloglog".'),
)
"""Advice that holds on the command line too."""
FIT_ARGUMENTS: Advice = (
    *SHARED_ARGUMENTS,
    ("maxiter", "Use control=Control(max_sweeps=...)."),
    ("verbose", "Use control=Control(progress=True)."),
    ("seed random_seed random_state", "Use control=Control(seed=...)."),
    ("chains iter draws", 'Use method="mcmc", with control=Control(effective_draws=...).'),
    ("cores", "Use control=Control(threads=...)."),
    ("freq_weights var_weights", "Use weights=."),
    (
        "ziformula",
        'It is ziformula="~ x" in glmer_vb, for counts and for gamma, lognormal or beta responses.',
    ),
    ("family link", "For a response that is not Gaussian, use glmer_vb(formula, data, family)."),
)
_OTHER_ARGUMENTS: Advice = (
    ("se_fit", 'Use predict(interval="credible"), or predict_draws() for the draws.'),
    ("exog data", "New rows go in newdata=."),
    ("alpha conf_level", "Intervals take level=, such as 0.95."),
    ("adjust", "Contrasts are posterior intervals, with no adjustment for their number."),
    ("ddf test test_statistic", "Leave it out: anova() gives Wald tests, and compare() ranks fits by elpd."),
    (
        "component mode",
        "fixef(), anova() and emmeans() describe the main formula. posterior() has the other rows, and "
        'predict() takes type="conditional", "zero" or "probability".',
    ),
    ("var", 'The number whose slope is wanted goes in variable=, as in emtrends("arm", "time").'),
    ("wts", "Use weights=."),
    ("comparison", 'Use scale="difference", "ratio" or "odds_ratio".'),
    ("condVar", "ranef_table() has each effect's SD and interval."),
)
_FITTING = ("glmer_vb", "lmer_vb", "build_design")
_USAGE: Advice = (
    (
        "glmer_vb build_design",
        'It needs a formula, data and a family, as in ("y ~ x + (1 | g)", data, "poisson").',
    ),
    (
        "plot",
        'Name the kind: plot("residuals"), "effects", "posterior", "ranef", "conflict", "funnel" or "trace".',
    ),
    ("anova", f"anova() gives type III tests of one fit's terms. {_COMPARE}"),
    ("emmeans", 'Name the predictors, as in emmeans("a", by="b").'),
    ("emtrends", 'Name the predictors and the number, as in emtrends("arm", "time").'),
    ("pool", "It takes one list of fits."),
)
ATTRIBUTES: Advice = (
    ("params fe_params coefs coefficients", f"Use fit.fixef(). {_POSTERIOR}"),
    ("bse bse_fe tvalues sigma scale thresholds zeta cutpoints family_params", _POSTERIOR),
    (
        "pvalues",
        'fit.anova() tests each term, and fit.hypothesis("x") gives the probability that x is positive.',
    ),
    ("aic bic llf logLik deviance loo waic", f"{_COMPARE} fit.log_evidence estimates log p(y)."),
    ("conf_int", "Use fit.confint()."),
    ("cov_params", "Use fit.vcov()."),
    ("cov_re vcomp VarCorr", "Use fit.varcorr()."),
    ("random_effects", "Use fit.ranef()."),
    ("fittedvalues", "Use fit.fitted()."),
    ("resid resid_pearson resid_deviance resid_response", "Use fit.residuals()."),
    ("t_test f_test wald_test wald_test_terms drop1", "Use fit.hypothesis() or fit.anova()."),
    ("get_margeff margins avg_comparisons avg_slopes", 'Use fit.average_effects("x").'),
    ("avg_predictions", "Use fit.average_predictions()."),
    ("rsquared r_squared prsquared pseudo_rsquared", "Use fit.r2()."),
    ("get_prediction", 'Use fit.predict(newdata, interval="credible").'),
    ("fit", "The model is fitted already: print(fit.summary())."),
)
FORMULA_FUNCTIONS: Advice = (
    ("s te ti t2 gp lo rcs pspline", "Smooths are not penalized here: write ns(x, df = 4) or cr(x, df = 4)."),
    ("Error", "Write a random term, as in (1 | subject)."),
    ("lag lead diff shift cumsum rank", "It depends on the other rows: make it a column of the data first."),
)


def advice(name: str, table: Advice) -> str:
    """The table's sentence for a name, after a space; or nothing."""
    return next((f" {text}" for names, text in table if _folded(name) in _folded(names).split()), "")


def _folded(name: str) -> str:
    return name.casefold().replace(".", "").replace("_", "").replace("-", "")


def suggestion(name: str, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest choice, or nothing."""
    folded = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold()[:100], folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


class CallError(ArgumentError, TypeError):
    """A call that does not match the signature, which is a TypeError to Python."""


def explained(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Makes a call that does not match the signature say what to write."""

    @functools.wraps(function)
    def run(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        try:
            return function(*arguments, **keywords)
        except TypeError:
            signature = inspect.signature(function)
            try:
                signature.bind(*arguments, **keywords)
            except TypeError as problem:
                message = _explanation(function.__name__, signature, keywords, str(problem))
                raise CallError(message) from None
            raise

    return run


def _explanation(call: str, signature: inspect.Signature, keywords: Iterable[str], problem: str) -> str:
    known = [name for name in signature.parameters if name != "self"]
    named = [
        name for name in known if signature.parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL
    ]
    usage = advice(call, _USAGE)
    takes = f" It takes {', '.join(known) or 'no argument'}."
    if unknown := [name for name in keywords if name not in known]:
        hint = advice(unknown[0], FIT_ARGUMENTS if call in _FITTING else _OTHER_ARGUMENTS)
        hint = hint or suggestion(unknown[0], named) or (takes if known else usage or takes)
        return f"{call}() has no argument {unknown[0]!r}.{hint}"
    return f"{call}(): {problem}.{usage or takes}"


def with_explained_methods(kind: type[_T]) -> type[_T]:
    """The class, with its public methods `explained`, and advice on the attributes that it lacks."""

    def missing(self: Any, name: str) -> Any:
        public = [each for each in dir(type(self)) if not each.startswith("_")]
        hint = "" if name.startswith("_") else advice(name, ATTRIBUTES) or suggestion(name, public)
        if not set(re.findall(r"fit\.(\w+)", hint)) <= set(public):
            hint = f" It has {', '.join(public)}."
        raise AttributeError(f"A {type(self).__name__} has no {name!r}.{hint}")

    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, explained(member))
    setattr(kind, "__getattr__", missing)  # noqa: B010 (in the class's body it would hide typos from mypy)
    return kind
