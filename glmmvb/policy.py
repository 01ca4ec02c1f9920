"""Which route a fit takes, and every threshold behind that choice.

*Work* is counted in evaluations of a row at a quadrature node. A core does about `WORK_A_SECOND` of them.
Work stands in for time, so that a fit takes the same route on any machine. *Skew* is the gap between the
posterior's mean and its mode, in posterior SDs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

WORK_A_SECOND = 3e8


class Route(Enum):
    """The quick routes. Markov chains take over where these are in doubt."""

    NORMAL = "a normal at the mode, shifted by the third derivatives"
    BOUNDED = "a normal likelihood of the variances, cut off at 0, under their prior"
    IMPORTANCE = "weighted draws of all the globals"
    PROFILE = "the lower bound as the variance parameters' likelihood"


@dataclass(frozen=True)
class Costs:
    """The work that a model asks of the samplers."""

    draw: float
    """Of one draw of the globals, with the clusters integrated out."""
    importance: float
    """Of as many as importance sampling takes when all goes well."""
    gradient: float
    """Of one step of the chains."""
    chains: float
    """Of as many as they usually take. Infinite if the rows cannot be held in memory."""
    bounded: float = 0.0
    """Of drawing from a bounded normal and checking it, which grows fast with the variance parameters."""


@dataclass(frozen=True)
class Plan:
    # Holding the data

    shard_rows: int = 16_000
    """Enough to dwarf the cost of a call, and few enough to stay in the processor's cache."""
    stochastic_shard_rows: int = 1 << 18
    """Mini-batches are drawn within a shard, so the paper's stochastic algorithm gets large ones."""
    largest_block: int = 2500
    """Linked further effects are factorized exactly while that costs no more than one block of this size.
    Past that, the blocks are families of nested units, and the fit measures what they miss."""
    trial_block: int = 400
    """A fit first tries blocks no larger than this, where exact ones would cost more than its rows do. It
    starts again with those if the small ones miss more than `slight_share` of some effects' variance."""
    slight_share: float = 0.02
    cached_block: int = 300
    """A larger block does not stay in the cache, so it is visited by column rather than by cluster."""
    short_series: int = 4
    """Quadrature serves so many times a unit. A longer series joins b, where a row has one entry for it."""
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
    slight_error: float = 0.1
    """In posterior SDs. A bias beyond this is worth `quick_chains`."""
    bearable_error: float = 0.25
    """A skew, a bias or a quadrature's error beyond this is a doubt, and worth `slow_chains`."""
    quick_work: float = 1.5e6
    """With more to a draw, importance sampling takes over a few seconds."""
    quick_importance: float = WORK_A_SECOND
    """So little is not worth saving by a bounded normal, or by one at the mean."""
    bounded_saving: float = 2
    """It may fail its check, so it must promise to be so many times as quick."""
    most_sampled_effects: int = 300
    """Importance weights degenerate with more further effects, so they are not tried. A Gaussian response
    has an exact profile, so it samples a third as many."""
    quick_chains: float = 10 * WORK_A_SECOND
    slow_chains: float = 120 * WORK_A_SECOND
    """Dearer chains run only when they are asked for."""

    # Sampling

    most_draws: int = 16384
    """A saved fit holds them all."""
    enough_draws: int = 300
    """With fewer effective draws, the 95% limits are in doubt."""
    fewest_draws: int = 20
    """With fewer, the variational fit is the better answer."""
    part_rows: int = 3000
    """The chains' threads each take about so many rows at a time, which dwarfs the cost of waking them."""
    kept_positions: int = 30_000_000
    """The chains thin their draws to hold about so many numbers."""

    # Importance sampling

    work_limit: float = 60 * WORK_A_SECOND
    """Past this no more draws are taken."""
    least_share: float = 0.25
    """Of effective draws. A poorer proposal may miss a tail without the weights showing it."""
    condensed_work: float = 1e5
    """With less work, condensing large clusters costs more than it saves."""
    pinning_clusters: int = 400
    """With more, and 10 more for each further effect, their D hardly bears on the coefficients' spread."""
    knots: int = 24
    """That bearing is interpolated between so many SDs, as finding it for each draw is a pass."""
    lapack_block: int = 24
    """From this size on, LAPACK on each draw's block is quicker than NumPy on all at once."""

    # Leaving units out

    elpd_work: float = WORK_A_SECOND
    """A pass over a factor's units takes as many draws as cost so much, within the limits below."""
    conflict_work: float = WORK_A_SECOND / 10
    """The same for conflicts, which every summary waits for."""
    few_check_draws: int = 32
    """On large data a unit moves the posterior so little that these serve. One that moves it more gets at
    least `ample_check_draws`."""
    ample_check_draws: int = 256
    sampled_check_draws: int = 1024
    """A sampler's own draws lack the exact moments of those, so more are needed."""
    checked_numbers: int = 20_000_000
    """The draws, and what is found at them, hold about so many at most."""
    refit_work: float = 8e5
    """The work of one draw of each of the refits that a call may make. They take some seconds in all."""
    many_shards: int = 32
    """From here on, one pair of draws a shard gives a streamed fit's elpd, as the errors cancel."""

    @property
    def for_refits(self) -> Plan:
        """One call may make many, so their chains must be quicker still."""
        return replace(self, quick_chains=self.quick_chains / 8, slow_chains=self.quick_chains / 8)

    @property
    def for_kept_checks(self) -> Plan:
        """A streamed fit makes these whether or not they will be asked for, so they take fewer draws."""
        return replace(self, few_check_draws=self.few_check_draws // 2, elpd_work=self.conflict_work)

    def for_trial(self, block_work: int, storage: int, rows: int) -> Plan | None:
        """With smaller blocks, if exact ones of that `Blocks.work` are dear. A row costs about 4,000 of that.

        The shards stay as large as those would make them, since each returns sums for all further effects.
        """
        if block_work <= max(self.trial_block**3, 4000 * rows):
            return None
        return replace(self, largest_block=self.trial_block, shard_rows=max(self.shard_rows, storage // 8))

    def routes(self, clusters: int, effects: int, exact_profile: bool, costs: Costs) -> list[Route]:
        """The routes that come before the chains, in turn, given the further factors' `effects`."""
        sampled = [Route.IMPORTANCE] if costs.importance < costs.chains else []
        if not effects:
            if costs.chains > self.slow_chains:
                sampled = [Route.IMPORTANCE]
            saves = costs.importance > max(self.quick_importance, self.bounded_saving * costs.bounded)
            bounded = [Route.BOUNDED] if saves else []
            return [Route.NORMAL, *bounded, *sampled] if clusters > self.few_clusters else sampled
        few = effects <= self.most_sampled_effects // (3 if exact_profile else 1)
        if few and costs.chains <= self.quick_chains:
            return sampled
        return [*sampled, Route.PROFILE] if few and costs.draw < self.quick_work else [Route.PROFILE]

    def linked_routes(self, costs: Costs) -> list[Route]:
        """The same with long series or related units, whose effects are too many to weigh."""
        return [] if costs.chains < self.quick_importance else [Route.PROFILE]

    def worth_chains(self, costs: Costs, *, doubt: bool) -> bool:
        """After a route that ended in a `doubt`, or else in a slight error."""
        return costs.chains <= (self.slow_chains if doubt else self.quick_chains)

    def chain_budget(self, usual: float, *, asked: bool) -> float:
        """The work after which chains give up, if they `usual`ly take so much."""
        patient = max(20 * usual, 3 * self.quick_chains)
        return patient if asked else min(patient, 2 * self.slow_chains)

    def kept_draws(self, wanted: float, positions: int) -> int:
        return int(max(min(self.most_draws, self.kept_positions / positions), 3 * wanted, 1024))

    def too_dear_to_sample(self, costs: Costs) -> bool:
        """Whether the chains are, and so are the pilot and the fewest weighted draws, 700 in all."""
        return 700 * costs.draw > self.work_limit and costs.chains > self.slow_chains

    def normal_serves(self, skew: float, work: float) -> bool:
        return skew < (self.slight_skew if work < self.quick_work else self.bearable_error)

    def bounded_serves(self, error: float, costs: Costs) -> bool:
        quick = min(costs.importance, costs.chains) < self.quick_chains
        return error < (self.slight_skew if quick else self.bearable_error)

    def pilot(self, work: float, hyper: int, coefficients: int) -> tuple[int, int]:
        """The most rounds, and the draws in each. More parameters need more, as far as they are cheap."""
        cheap = work < 1e5
        draws = 128 if hyper + coefficients <= 16 or (hyper <= 4 and work > 3e4) else 256
        return 6 if hyper <= 10 or cheap else 2, draws * (4 if hyper > 8 and cheap else 1)

    def mixing_draws(self, work: float) -> int:
        """Over which each unit's effects are mixed. Their moments cost several times a draw's work."""
        return 512 if work < 5e3 else 256 if work < 4e4 else 128
