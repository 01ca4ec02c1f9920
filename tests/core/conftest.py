from types import SimpleNamespace

import pytest
from oracles.likelihoods import family_arguments
from oracles.simulation import response
from plans import KASS_NATARAJAN, fit_with

from glmmvb import Control, inference
from glmmvb.policy import Plan


@pytest.fixture(scope="session")
def inside():
    """`inside(kind, terms, frame)` fits variationally, and gives the `fit`, `run`, `reached` and `shard`.

    `exact=False` gives each unit of a further factor a block of its own, as a large model would get.
    """

    def fit(kind, terms, frame, *, exact=True, prior=KASS_NATARAJAN, covariances=None, **control):
        seen, original = SimpleNamespace(kind=kind), inference.fit_variational

        def spy(run, *arguments, **options):
            result = original(run, *arguments, **options)
            seen.run, seen.reached = run, run.informed(result[0])
            return result

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(inference, "fit_variational", spy)
            plan = Plan() if exact else Plan(largest_block=1)
            options = {"prior": prior, "control": Control(refine=False, **control), **family_arguments(kind)}
            seen.fit = fit_with(
                plan, f"{response(kind)} ~ {terms}", frame, covariances=covariances, **options
            )
        (seen.shard,) = seen.run.source.read(lambda shard, _: [shard], None)
        return seen

    return fit
