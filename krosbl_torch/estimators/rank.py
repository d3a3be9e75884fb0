"""Settings of deficient rank, such as those whose mean was subtracted."""

from collections.abc import Callable
from dataclasses import replace

from krosbl_torch.channel import projections
from krosbl_torch.measurement.pilots import Pilots, shared
from krosbl_torch.result import ChannelEstimate, join, map_values


def at_full_rank(estimator: Callable[[Pilots], ChannelEstimate], pilots: Pilots) -> ChannelEstimate:
    """Estimate without the mixtures of settings that hold nothing, not even noise.

    Project an announced direct path out first.
    """
    ranks = projections.settings_rank(pilots.Y, shared(pilots.Theta))
    if (ranks == pilots.Theta.shape[2]).all():
        return estimator(pilots)

    def estimate(rank: int) -> ChannelEstimate:
        some = pilots[ranks == rank]
        if rank < some.Theta.shape[2]:
            Y, Theta = projections.reduce_settings(some.Y, some.Theta, rank)
            # A direct path would have shown in what is dropped, and is no longer constant.
            some = replace(some, Y=Y, Theta=Theta, direct=False)
        return estimator(some)

    by_rank = join(map(estimate, ranks.unique().tolist()), len(pilots))
    places = ranks.argsort(stable=True).argsort()
    return map_values(lambda tensor: tensor[places], by_rank)
