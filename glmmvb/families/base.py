"""What the rest of the package may ask of a family.

Throughout, `size` is a row's trials or weight, and `mean` is the inverse link of eta, so per trial. `psi`
(..., m) holds the further predictors on the scale of their links, and `further` their values by name.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from glmmvb._arrays import Bools, Floats
from glmmvb.families.further import FurtherPredictor
from glmmvb.families.links import Link
from glmmvb.kernels.rowwise import RowFunction

if TYPE_CHECKING:
    from glmmvb.kernels.rows import RowLoops

Further = Mapping[str, Any]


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


def merge_tally(tally: Floats) -> Floats:
    """The same tally with each value once."""
    values, position = np.unique(tally[0], return_inverse=True)
    return np.stack([values, np.bincount(position, tally[1], len(values))])


class Family(ABC):
    """A response distribution with its link.

    A row's log-likelihood is the sum of three parts: the `row_function`, which holds all that depends on
    eta; the `normalizer`, which depends on psi; and the `constants`.
    """

    name: ClassVar[str]
    link: ClassVar[Link]
    row_function: ClassVar[RowFunction]
    support: ClassVar[Support] = Support()
    size: ClassVar[Size] = Size.FREQUENCY
    further: ClassVar[tuple[FurtherPredictor, ...]] = ()
    advice: ClassVar[Mapping[str, str]] = {}
    """What to try when the check of "dispersion" or of "zeros" finds too much."""
    canonical: ClassVar[bool] = False
    """Whether the curvature in eta is free of y."""
    quadratic: ClassVar[bool] = False
    """Whether y is eta plus a normal residual, whose SD is the one further predictor. Gaussian integrals are
    then exact."""
    bounded_slope: ClassVar[bool] = False
    """Whether the slope in eta is bounded by the row's size, so that no spread of eta overflows."""
    curvature_is_mean: ClassVar[bool] = False
    """Whether y itself estimates a row's curvature, as the paper's fixed tuning takes it to."""
    effort: ClassVar[float] = 1.0
    """The time that its row function takes, against the logit's. It scales the budgets of work."""

    @property
    def discrete(self) -> bool:
        return self.support.whole

    @property
    def has_trials(self) -> bool:
        return self.size is Size.TRIALS

    @property
    def loops(self) -> RowLoops:
        """The row function, compiled."""
        return _loops(type(self))

    # The likelihood

    @abstractmethod
    def start(self, y: Floats, size: Floats) -> Floats:
        """A finite eta near each response."""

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

    def separation_sign(self, y: Floats, size: Floats) -> Floats:
        """+1 or -1 where a row's likelihood rises for ever with eta in that direction, else 0."""
        return np.zeros_like(y)

    def pooled(self) -> Family:
        """The family of the pooled GLM that starts the fit and scales the prior. It is fitted at psi = 0."""
        return self

    # The response's distribution

    def expected(self, mean: Floats, size: Floats) -> Floats:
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

    @abstractmethod
    def deviance(self, y: Floats, mean: Floats, size: Floats, further: Further) -> Floats:
        """Each row's weighted deviance, as R's `dev.resids`."""

    @abstractmethod
    def latent_variance(self, mean: Floats, further: Further) -> Floats:
        """The residual variance on the link scale, at a typical `mean`."""

    def of_total(self, further: Further, rows: float) -> Further:
        """The further values under which the family describes the total of so many like rows."""
        return further


@cache
def _loops(kind: type[Family]) -> RowLoops:
    from glmmvb.kernels.compiling import source_digest
    from glmmvb.kernels.rows import RowLoops

    # Nothing would tell the cache that a row function from elsewhere had changed.
    ours = kind.__module__.startswith(f"{__package__}.")
    name = f"{kind.__name__}_{source_digest(Path(__file__).parent)}" if ours else None
    return RowLoops(kind.row_function, len(kind.further), name)
