"""The user's choices of prior and of how to fit."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb.errors import ArgumentError, warn

_BYTE_UNITS = {
    "": 1,
    "k": 1e3,
    "m": 1e6,
    "g": 1e9,
    "t": 1e12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ArgumentError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    number: Any = value if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        wanted = f"{'whole ' if whole else ''}number {'of at least' if zero else 'above'} 0"
        raise ArgumentError(f"{name} must be a {wanted}, not {value!r}.")


def _entries(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _check_finite(name: str, value: Any) -> None:
    try:
        finite = not isinstance(value, str) and bool(np.isfinite(np.asarray(value, dtype=float)).all())
    except (TypeError, ValueError):
        finite = False
    if not finite:
        raise ArgumentError(f"{name} must hold finite numbers, not {value!r}.")


def parse_bytes(limit: int | float | str) -> int:
    """The bytes in a memory limit such as 5e8, "500MB" or "2 GiB"."""
    if isinstance(limit, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?|)b?\s*", limit.lower())
        if match is None:
            raise ArgumentError(f"memory_limit must be bytes or a size such as '500MB', not {limit!r}.")
        limit = float(match[1]) * _BYTE_UNITS[match[2]]
    _check_number("memory_limit", limit)
    return int(limit)


class _NotGiven(int):
    """A default that equals its number, and can be told from the same number given."""


_NO_INFLATION = _NotGiven(1)


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of a fit.

    Attributes
    ----------
    beta_mean, beta_variance
        The normal prior of the fixed effects. A dict by coefficient name, a vector or a matrix is in the
        coefficients' own units, and coefficients that a dict leaves out keep the default.
    autoscale
        Whether a scalar `beta_variance` applies to whitened columns, so that no unit, origin or contrast
        coding changes a prediction. False gives Tan and Nott's prior on the raw coefficients.
    covariance
        The prior of each random term's covariance: "half-t", "kass-natarajan" or "huang-wand". None means
        "half-t", except that Tan and Nott's methods, `autoscale=False`, `inflation`, `df` and `scale` each
        bring their "kass-natarajan" to the families for which it is defined.
    inflation
        The factor on the Kass-Natarajan guess of the covariance. It may be a dict by group.
    df, scale
        Override the inverse Wishart's degrees of freedom and scale matrix, or the degrees of freedom and
        the scales of the half-t priors. Each may be a dict by group.
    dispersion_scale
        Overrides the mean of the exponential prior on the dispersion: sigma, sqrt(alpha), or one over the
        root of theta, shape or phi.
    """

    beta_mean: Any = 0
    beta_variance: Any = 1000
    autoscale: bool = True
    covariance: str | None = None
    inflation: Any = _NO_INFLATION
    df: Any = None
    scale: Any = None
    dispersion_scale: float | None = None

    def __post_init__(self) -> None:
        check_choice("covariance", self.covariance, (None, "half-t", "kass-natarajan", "huang-wand"))
        check_choice("autoscale", self.autoscale, (True, False))
        for name in ("beta_mean", "beta_variance", "scale"):
            for value in _entries(getattr(self, name)):
                if value is not None or name != "scale":
                    _check_finite(name, value)
                if name != "scale" and isinstance(getattr(self, name), Mapping) and np.ndim(value):
                    raise ArgumentError(
                        f"A dict for {name} must give one number a coefficient, not {value!r}."
                    )
                if value is not None and name != "beta_mean" and np.ndim(value) < 2:
                    for number in np.ravel(value).tolist():
                        _check_number(name, number)
        for value in _entries(self.inflation):
            _check_number("inflation", value)
        for value in _entries(self.df):
            if value is not None:
                _check_number("df", value)
        if self.dispersion_scale is not None:
            _check_number("dispersion_scale", self.dispersion_scale)
        inflated = any(value != 1 for value in _entries(self.inflation))
        if inflated and self.covariance in ("half-t", "huang-wand"):
            raise ArgumentError(
                f"inflation belongs to the Kass-Natarajan prior. For {self.covariance!r}, set scale."
            )


def given_fields(options: Prior | Control) -> dict[str, Any]:
    """The arguments that make the same options again."""
    return {name: value for name, value in vars(options).items() if not isinstance(value, _NotGiven)}


def with_covariance(prior: Prior, *, papers_method: bool, classical: bool) -> Prior:
    """`prior`, with the covariance's prior that None stands for. The paper's needs a `classical` GLM."""
    undefined = "Kass and Natarajan's prior takes its scale from a GLM, and has none for this model."
    if prior.covariance == "kass-natarajan" and not classical and prior.scale is None:
        raise ArgumentError(f'{undefined} Give Prior(scale=...) for an inverse Wishart, or use "half-t".')
    if prior.covariance is not None:
        return prior
    if not classical:
        if any(value != 1 for value in _entries(prior.inflation)):
            warn(f"{undefined} So the half-t prior is used, and inflation has no effect.")
        return replace(prior, covariance="half-t", inflation=_NO_INFLATION)
    shaped = "inflation" in given_fields(prior) or prior.df is not None or prior.scale is not None
    papers = papers_method or shaped or not prior.autoscale
    return replace(prior, covariance="kass-natarajan" if papers else "half-t")


@dataclass(frozen=True, kw_only=True)
class Control:
    """How a fit is computed.

    Attributes
    ----------
    parametrization
        "joint", or Tan and Nott's "partial", "centered" or "noncentered".
    init
        The start: "glm" (the pooled GLM) or "pql" (penalized quasi-likelihood).
    retune
        Whether the parametrization follows the fit, or stays as it was at the start.
    refine
        Whether to refine the variational fit. By default, for method="auto" and "mcmc".
    effective_draws
        The fewest effective draws of any parameter at which sampling may stop.
    batch_size, stability
        The stochastic algorithm's clusters per mini-batch and the constant A of its steps 1 / (t + A).
        By default they are chosen from the data.
    switch_tol
        The bound's relative gain under which the stochastic algorithm hands over to full sweeps.
    tol
        The bound's relative change at which to stop. By default 1e-6, while method="auto" stops within
        0.01 posterior SD of the limit.
    max_sweeps, max_time
        The budget, in sweeps and in seconds. A fit that uses it up is marked as not converged.
    seed
        Seeds the mini-batches and the refinement.
    threads
        By default, the cores that the process may use.
    memory_limit
        Bytes, or a size such as "500MB". Files that would need more are streamed. By default, half of the
        memory that the process may use.
    progress
        Whether to show a bar. By default, on a terminal or in a notebook once a fit has taken 2 seconds.
    """

    parametrization: str = "joint"
    init: str = "glm"
    retune: bool = True
    refine: bool | None = None
    effective_draws: float = 1000
    batch_size: int | None = None
    stability: float | None = None
    switch_tol: float = 1e-3
    tol: float | None = None
    max_sweeps: int = 1000
    max_time: float | None = None
    seed: int = 0
    threads: int | None = None
    memory_limit: int | float | str | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("parametrization", self.parametrization, ("joint", "partial", "centered", "noncentered"))
        check_choice("init", self.init, ("glm", "pql"))
        check_choice("retune", self.retune, (True, False))
        for name in ("refine", "progress"):
            check_choice(name, getattr(self, name), (None, True, False))
        _check_number("switch_tol", self.switch_tol, zero=True)
        _check_number("effective_draws", self.effective_draws)
        _check_number("max_sweeps", self.max_sweeps, whole=True)
        _check_number("seed", self.seed, zero=True, whole=True)
        for name in ("batch_size", "threads"):
            if getattr(self, name) is not None:
                _check_number(name, getattr(self, name), whole=True)
        for name in ("stability", "tol", "max_time"):
            if getattr(self, name) is not None:
                _check_number(name, getattr(self, name), zero=True)
        if self.memory_limit is not None:
            parse_bytes(self.memory_limit)
