"""Fits that are made to take one route."""

from glmmvb import Fit, Prior
from glmmvb.fitting import fit_state
from glmmvb.policy import Plan
from glmmvb.results.state import ARGUMENTS

KASS_NATARAJAN = Prior(covariance="kass-natarajan")
"""The prior of the paper, of the older NUTS runs and of the oracles that need an inverse Wishart."""
NO_CHAINS = Plan(quick_chains=0, slow_chains=0)
"""Makes small data behave as if chains would take too long."""
STREAMING = Plan(least_budget=1_500_000, kept_whole_bytes=0)
"""Makes small data that is read in pieces behave like large."""


def fit_with(plan, formula, data, family, **options):
    """`glmer_vb`, under another plan."""
    arguments = {**dict.fromkeys(ARGUMENTS), "family": family, "method": "auto", **options}
    return Fit(fit_state(formula, data, arguments, plan=plan))
