"""What the rest of the package may ask of a family.

Throughout, `size` is a row's trials or weight, and `mean` is the inverse link of eta, so per trial. `psi`
holds the further predictors on the scale of their links, and `further` their values by name, which
broadcast against `mean`. The likelihood takes y as `working` gives it, and the distribution as the user did.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from glmmvb._arrays import Bools, Floats
from glmmvb.families.further import FurtherPredictor
from glmmvb.families.links import Link
from glmmvb.kernels.rowwise import Lanes, RowFunction, differentiated, where

if TYPE_CHECKING:
    from glmmvb.kernels.rows import RowLoops

Further = Mapping[str, Any]
_LOOPS: dict[tuple[type, str], RowLoops] = {}


class Size(Enum):
    """What `weights=` means."""

    TRIALS = "the response counts successes among so many"
    FREQUENCY = "the row occurs so often"
    PRECISION = "the response's variance is so many times smaller"


@dataclass(frozen=True)
class Support:
    """The values that a response may take."""

    outside: Callable[[Floats], Bools] | None = None
    rule: str = ""
    """What the others obey, in words that follow "a response"."""
    whole: bool = False
    for_zero: str = ""
    """The way out for a response that has zeros, if those lie outside."""
    zero_too: bool = False
    """Whether a hurdle admits them."""


def refit(**arguments: str) -> str:
    """The call that changes those arguments, for `Family.advice`."""
    given = (f'{name}="{value}"' for name, value in arguments.items())
    return f"fit.update({', '.join(given)})"


ADD_ZEROS = refit(ziformula="~ 1")
VARY_DISPERSION = f"a dispersion that varies with some x, {refit(dispformula='~ x')}"


def merge_tally(tally: Floats) -> Floats:
    """The same tally with each value once."""
    values, position = np.unique(tally[0], return_inverse=True)
    return np.stack([values, np.bincount(position, tally[1], len(values))])


class Family(ABC):
    """A response distribution with its link.

    A row's log-likelihood is the sum of three parts: the `row_function`, which holds all that depends on
    eta; the `normalizer`, which depends on psi; and the `constants`. A family need only give a `log_density`,
    which holds the first two.
    """

    name: str
    link: Link
    support: Support = Support()
    size: Size = Size.FREQUENCY
    further: tuple[FurtherPredictor, ...] = ()
    advice: Mapping[str, str] = MappingProxyType({})
    """What to try for each finding of `check`, under the keys that `results.prediction.checking` lists."""
    classical: bool = False
    """Whether it is a GLM whose curvature is linear in y. Kass and Natarajan's prior is defined for those."""
    canonical: bool = False
    """Whether the curvature in eta is free of y."""
    quadratic: bool = False
    """Whether the `working` y is eta plus a normal residual, whose SD is the one further predictor. Gaussian
    integrals are then exact."""
    by_row: bool = False
    """Whether each row has its own values of the further predictors."""
    ordered: bool = False
    """Whether the response is one of some ordered categories, whose thresholds hide eta's intercept."""
    plain_mean: bool = True
    """Whether `expected` is the inverse link of eta, times any trials."""
    truncated: bool = False
    """Whether the zeros of a count are cut off. Its `expected` is then not proportional to `mean`."""
    bounded_slope: bool = False
    """Whether the slope in eta is bounded by the row's size, so that no spread of eta overflows."""
    curvature_is_mean: bool = False
    """Whether y itself estimates a row's curvature, as the paper's fixed tuning takes it to."""
    effort: float = 1.0
    """The time that its row function takes, against the logit's. It scales the budgets of work."""

    @property
    def discrete(self) -> bool:
        return self.support.whole

    @property
    def has_trials(self) -> bool:
        return self.size is Size.TRIALS

    @property
    def has_unit(self) -> bool:
        """Whether eta is in the units of the `working` y, so that the priors follow its SD."""
        return self.pooled().quadratic

    @property
    def normal(self) -> bool:
        """Whether the `working` y is eta plus a normal residual, whose SD may differ between rows."""
        return self.quadratic

    @property
    def key(self) -> str:
        """The same for all families with one row function."""
        return type(self).__name__

    @property
    def shipped(self) -> bool:
        """Whether it is one of this package's."""
        return type(self).__module__.startswith(f"{__package__}.")

    @property
    def loops(self) -> RowLoops:
        """The row function, compiled."""
        if (key := (type(self), self.key)) not in _LOOPS:
            _LOOPS.setdefault(key, _compiled(self))
        return _LOOPS[key]

    # The likelihood

    def working(self, y: Floats) -> Floats:
        """The response as the likelihood takes it."""
        return y

    def log_density(self, y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
        """One row's, without the `constants`, in the terms of `kernels.rowwise`. No frequency weighs it."""
        raise NotImplementedError

    def left_out_of_density(self, y: Floats, psi: Floats) -> Floats:
        """(rows, S): any part of the `normalizer` that `log_density` lacks, for rows of weight 1."""
        return np.zeros((len(y), 1))

    def sharpness(self, psi: Any) -> Lanes:
        """How much faster than the logistic that bends in eta, which sets the number of quadrature nodes."""
        return 1.0

    @property
    def row_function(self) -> RowFunction:
        """The `log_density`, differentiated. A quicker one may be written by hand."""

        def weighted(y: Lanes, size: Lanes, eta: Lanes, psi: Any) -> Lanes:
            value = self.log_density(y, size, eta, psi)
            return where(size > 0.0, size * value if self.size is Size.FREQUENCY else value, 0.0)

        return differentiated(weighted, self.sharpness)

    def constants(self, y: Floats, size: Floats) -> Floats:
        """The part of each row's log-likelihood that depends on no parameter."""
        return np.zeros(len(y))

    def tally_entries(self, y: Floats, size: Floats) -> tuple[Floats | float, Floats]:
        """What the `normalizer` needs of each row: a value, which may be one for all, and its weight."""
        return 0.0, size

    def tally(self, y: Floats, size: Floats) -> Floats:
        """Those values over their total weights, (2, k). Tallies join side by side."""
        values, weights = self.tally_entries(y, size)
        if isinstance(values, float):
            return np.array([[values], [weights.sum()]])
        return merge_tally(np.stack([values[weights > 0], weights[weights > 0]]))

    def normalizer(self, tally: Floats, psi: Floats) -> Floats:
        """(S,): the part of the tallied rows' log-likelihood that depends on psi (S, m) but not on eta."""
        return np.zeros(len(psi))

    def normalizer_derivatives(self, tally: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """Its slopes (S, m) and second derivatives (S, m, m)."""
        return np.zeros_like(psi), np.zeros((*psi.shape, psi.shape[1]))

    def normalizer_slopes(self, tally: Floats, psi: Floats) -> Floats:
        """The slopes alone, where that is quicker."""
        return self.normalizer_derivatives(tally, psi)[0]

    def residual_sd(self, psi: Floats) -> Floats:
        """The SD of a `quadratic` family's residual. For the others, 1."""
        return np.exp(psi[..., 0]) if self.quadratic else np.ones(psi.shape[:-1])

    def information(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        """About the expected curvature in eta, for a family that is not `classical`: quasi-likelihood's."""
        slope = self.link.slope(mean) * (size if self.has_trials else 1)
        information = slope * (slope / np.maximum(self.variance(mean, size, further), 1e-300))
        return information * size if self.size is Size.FREQUENCY else information

    def unbounded(self, y: Floats) -> bool:
        """Whether these responses are too likely at any high eta for Jeffreys' prior to give a posterior."""
        return False

    def essential(self, y: Floats) -> Floats:
        """(k, rows): each row's share of the kinds of response without which a parameter has no bound."""
        return np.zeros((0, len(y)))

    def pooled(self) -> Family:
        """The family of the pooled GLM that starts the fit and scales the prior. It is fitted at psi = 0."""
        return self

    def pooled_rows(self, y: Floats, size: Floats) -> tuple[Floats, Floats]:
        """The responses and sizes that it is fitted to."""
        return y, size

    def start(self, y: Floats, size: Floats) -> Floats:
        """A finite eta near each response. A `pooled` family must give its own."""
        return self.pooled().start(*self.pooled_rows(y, size))

    def separation_sign(self, y: Floats, size: Floats) -> Floats:
        """Of a `pooled` family: +1 or -1 where a row's likelihood rises for ever that way, else 0."""
        return np.zeros_like(y)

    # The response's distribution

    @property
    def conditional(self) -> Family:
        """The family of a response that is not an extra zero."""
        return self

    def zero_chance(self, further: Further) -> Floats:
        """The chance of an extra zero."""
        return np.zeros(1)

    def expected(self, mean: Floats, size: Floats, further: Further) -> Floats:
        """E y, on the scale of `y`."""
        return size * mean if self.has_trials else mean

    @abstractmethod
    def variance(self, mean: Floats, size: Floats, further: Further) -> Floats:
        """Var y, on the scale of `y`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats, further: Further) -> Floats:
        """Responses, shaped like `mean`."""

    @abstractmethod
    def cdf(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        """P(Y <= y)."""

    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats | None:
        """Each row's weighted deviance, as R's `dev.resids`, if the family has one."""
        return None

    @abstractmethod
    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        """The residual variance on the link scale, at a typical `mean`."""

    @property
    def of_events(self) -> Family | None:
        """The family whose `of_total` describes a unit's count of events, if the response counts any."""
        return self if self.discrete and self.plain_mean else None

    def of_total(self, further: Further, rows: float) -> Further:
        """The further values under which the family describes the total of so many like rows."""
        return further


def _compiled(family: Family) -> RowLoops:
    from glmmvb.compiler.sources import source_digest
    from glmmvb.kernels.rows import RowLoops

    # Nothing would tell the cache that a row function from elsewhere had changed.
    name = f"{family.key}_{source_digest(Path(__file__).parent)}" if family.shipped else None
    return RowLoops(family.row_function, sum(each.lines for each in family.further), family.by_row, name)
