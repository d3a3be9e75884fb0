"""More work for links that one pass of the layers does not settle: depth, and rival fits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch.paths import RIVALS, fits, stacks
from krosbl_torch.paths import links as two_links
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.forecast import variances_by_beam
from krosbl_torch.paths.joint import refined_jointly
from krosbl_torch.paths.layer import NEW_GAMMA
from krosbl_torch.paths.links import BOTH, STATION, USER, Link, Links
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.posterior import log_evidence
from krosbl_torch.paths.search import strongest
from krosbl_torch.paths.sounding import Sounding

_ADDS = 4  # paths to a link in a round, and twice as many where delays part them
_STARTS = 16  # rival first paths
_SURVIVORS = {2: 6, 4: 2}  # after so many layers, so many rivals go on


def one_more_round(
    sounding: Sounding, network: PathNetwork, links: Links, sides: Sequence[int]
) -> Links:
    """Add paths that beat noise's best, move both links at once, and let the last layer judge."""
    adding, settling = network.stack[max(-3, -len(network.stack))], network.stack[-1]
    for side in sides:
        links = adding.fit_link(sounding, links, side, _ADDS * (1 + len(sounding.band)), least=1)
    if STATION in sides and sounding.users == 1 and not sounding.band:
        links = refined_jointly(sounding, links)
    return two_links.pruned(sounding, settling(sounding, links, sides), sides)


def from_rival_starts(
    sounding: Sounding, network: PathNetwork, start: Links, sides: Sequence[int] = BOTH
) -> Links:
    """Run the layers from each of the user's likeliest first paths, and keep the best.

    With few settings the strongest match is often a wrong one, from which no layer recovers.
    """
    first, *later = network.stack
    view = two_links.half(sounding, start, USER, first.rank)
    found, _ = strongest(view.measurement, view.measurement.y, _STARTS)
    paths = start.user.paths.extended(found.movedim(4, RIVALS), NEW_GAMMA)
    links = first.fit_link(
        sounding, start._replace(user=Link(paths, start.user.sensed)), USER, adds=0
    )
    if STATION in sides:
        station = stacks.each(lambda t: t.repeat_interleave(found.shape[4], RIVALS), links.station)
        links = first.fit_link(sounding, links._replace(station=station), STATION)
    for depth, layer in enumerate(later, 2):
        links = layer(sounding, links, sides)
        if depth in _SURVIVORS:
            links = _leaders(sounding, links, sides, _SURVIVORS[depth])
    return _leaders(sounding, two_links.pruned(sounding, links, sides), sides, 1)


def _leaders(sounding: Sounding, links: Links, sides: Sequence[int], count: int) -> Links:
    evidence = fits.evidence_of_links(sounding, links, sides)
    order = evidence.argsort(dim=RIVALS, descending=True, stable=True)[:, :, :count]
    station = stacks.rivals(links.station, order) if STATION in sides else links.station
    return Links(
        stacks.rivals(links.user, order), station, stacks.rivals(links.residual_var, order)
    )


def with_setting_errors(sounding: Sounding, network: PathNetwork) -> tuple[Fit, Tensor]:
    """Fit a lone user whose settings each have an error, and return the log evidence (...) too.

    Coupling and switching faults are such errors. They follow the signal across antennas and
    subcarriers, so those do not average them away, and only the settings count as samples.
    """
    settings = torch.full_like(sounding.samples, sounding.y.shape[-3])
    few = sounding._replace(samples=settings)
    fit = fits.of_links(few, two_links.pruned(few, network(few)))
    along, beyond = variances_by_beam(sounding, fit)
    evidence = log_evidence((settings - fit.parameters) * along, settings, along, fit.complexity)
    rest = sounding.samples - settings
    return fit, evidence + log_evidence(rest * beyond, rest, beyond, 0)
