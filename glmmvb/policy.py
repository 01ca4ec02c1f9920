"""Which route a fit takes, and every threshold behind that choice.

*Work* is the cost of one draw of the globals, in evaluations of a row at a quadrature node. A core does about
3e8 of them a second. *Skew* is the gap between the posterior's mean and its mode, in posterior SDs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum


class Route(Enum):
    NORMAL = "a normal at the mode, shifted by the third derivatives"
    IMPORTANCE = "weighted draws of all the globals"
    PROFILE = "the lower bound as the variance parameters' likelihood"


@dataclass(frozen=True)
class Plan:
    # Holding the data

    shard_rows: int = 16_000
    """Enough to dwarf the cost of a call, and few enough to stay in the processor's cache."""
    stochastic_shard_rows: int = 1 << 18
    """Mini-batches are drawn within a shard, so the stochastic algorithm gets large ones."""
    largest_block: int = 2500
    """Linked further effects are factorized exactly while that costs no more than one block of this size."""
    cached_block: int = 300
    """A larger block does not stay in the cache, so it is visited by column rather than by cluster."""
    least_budget: int = 32_000_000
    """Streaming in fewer bytes would cost much time, and save nothing beside the interpreter's own memory."""
    kept_whole_bytes: int = 16_000_000
    """Streamed data as small as this stays with the fit. Only on such data does a check ever refit."""

    # Starting

    head_start_rows: float = 40_000
    """With fewer rows, fitting a subsample first saves nothing."""
    warm_rows: int = 20_000
    """With fewer rows, a fit is so quick that an earlier one is not worth starting from."""

    # Choosing the sampler

    few_clusters: int = 200
    """So few leave an SD a long upper tail, which no normal follows."""
    slight_skew: float = 0.12
    """Up to here a shifted normal is as good as sampling."""
    bearable_error: float = 0.25
    """In posterior SDs. A skew, a bias or a quadrature's error beyond this is a doubt."""
    quick_work: float = 1.5e6
    """Past this, sampling takes more than a few seconds."""
    most_sampled_effects: int = 300
    """Importance weights degenerate with more further effects. A Gaussian response has an exact profile, so
    it samples a third as many."""
    most_skewed_effects: int = 1000
    """So many are sampled if taking them as normal has over a `slight_bias`, and nesting keeps them cheap."""
    slight_bias: float = 0.15
    profile_draws: tuple[int, ...] = (64, 128, 256)
    """Where a profile's posterior bends, it is sampled in these rounds. Each draw is a fit."""

    # Importance sampling

    work_limit: float = 2e10
    """About a minute's worth, past which no more draws are taken."""
    most_draws: int = 16384
    """A saved fit holds them all."""
    fewest_draws: int = 20
    """With fewer effective draws the variational fit is the better answer."""
    enough_draws: int = 200
    """With fewer, the 95% limits are in doubt. With half as many, a later route takes over."""
    condensed_work: float = 1e5
    """With less work, condensing large clusters costs more than it saves."""
    long_tailed_clusters: int = 60
    """So few put an SD's tail far beyond where the quadrature rule was chosen, so it is checked again."""
    finer_rule_work: float = 1e9
    """What drawing again under a finer rule may then cost: a few seconds."""
    pinning_clusters: int = 400
    """With more, and 10 more for each further effect, their D hardly bears on the coefficients' spread."""
    knots: int = 24
    """That bearing is interpolated between so many SDs, as finding it for each draw is a pass."""
    lapack_block: int = 24
    """From this size on, LAPACK on each draw's block is quicker than NumPy on all at once."""

    # Leaving units out

    refit_work: float = 8e5
    """The work of the refits that one call may make: some seconds."""
    many_shards: int = 32
    """From here on, one pair of draws a shard gives a streamed fit's elpd, as the errors cancel."""

    def routes(
        self, clusters: int, effects: int, block_work: float, work: float, bias: Callable[[], float] | None
    ) -> list[Route]:
        """The routes to try in turn, given the further factors' `effects` and the work of factorizing them.

        `bias` measures what taking those effects as normal does to an SD. It is None where they are normal.
        """
        if not effects:
            return [Route.NORMAL, Route.IMPORTANCE] if clusters > self.few_clusters else [Route.IMPORTANCE]
        few = effects <= self.most_sampled_effects // (1 if bias else 3)
        cheap = effects <= self.most_skewed_effects and block_work <= self.most_sampled_effects**3
        if work < self.quick_work and (few or (cheap and bias and bias() > self.slight_bias)):
            return [Route.IMPORTANCE, Route.PROFILE]
        return [Route.PROFILE]

    def too_dear_to_sample(self, work: float) -> bool:
        """Whether the pilot and the fewest draws, 700 in all, are past the limit."""
        return 700 * work > self.work_limit

    def normal_serves(self, skew: float, work: float) -> bool:
        return skew < (self.slight_skew if work < self.quick_work else self.bearable_error)

    def profile_is_quick(self, rows: int, block_work: float, hyper: int) -> bool:
        """Whether the `profile_draws` take only seconds, and can cover so many parameters."""
        return rows + block_work / 10_000 < 25_000 and hyper <= 7

    def pilot(self, work: float, hyper: int, coefficients: int) -> tuple[int, int]:
        """The most rounds, and the draws in each. More parameters need more, as far as they are cheap."""
        cheap = work < 1e5
        draws = 128 if hyper + coefficients <= 16 or (hyper <= 4 and work > 3e4) else 256
        return 6 if hyper <= 10 or cheap else 2, draws * (4 if hyper > 8 and cheap else 1)

    def draws(self, work: float, algebra: float, hyper: int, further_effects: bool) -> tuple[int, float]:
        """The draws to start with, and the effective ones to aim at. `algebra` is the proposal's own work."""
        # Drawing further factors' effects too is dearer, so there fewer draws have to do sooner.
        first = 2048 if work + algebra < (4e4 if further_effects else 3e5) else 1024 if work < 4e6 else 512
        # With many variance parameters, Sobol points are little better than independent ones.
        return first, 1800 if hyper > 4 and work < 1e6 else 0.45 * first

    def mixing_draws(self, work: float) -> int:
        """Over which each unit's effects are mixed. Their moments cost several times a draw's work."""
        return 256 if work < 4e4 else 128
