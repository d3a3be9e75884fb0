"""Settings of deficient rank, such as those whose mean was subtracted."""

from collections.abc import Callable
from dataclasses import replace

from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement, shared
from krosbl_torch.result import ChannelEstimate, in_parts


def at_full_rank(
    estimator: Callable[[Measurement], ChannelEstimate], pilots: Measurement
) -> ChannelEstimate:
    """Estimate without the mixtures of settings that hold nothing, not even noise.

    Project an announced direct path out first.
    """

    def estimate(rank: int, some: Measurement) -> ChannelEstimate:
        if rank < some.Theta.shape[2]:
            Y, Theta = projections.reduce_settings(some.Y, some.Theta, rank)
            # A direct path would have shown in what is dropped, and is no longer constant.
            some = replace(some, Y=Y, Theta=Theta, direct=False)
        return estimator(some)

    ranks = projections.settings_rank(pilots.Y, shared(pilots.Theta))
    return in_parts(estimate, pilots, pilots.most_in_group(ranks))
