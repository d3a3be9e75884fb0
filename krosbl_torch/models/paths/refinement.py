"""More work for links that one pass of the layers does not settle: depth, and rival fits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.models.paths import HYPOTHESES, fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.fits import PathFit, variances_by_beam
from krosbl_torch.models.paths.layer import NEW_GAMMA
from krosbl_torch.models.paths.links import (
    BOTH,
    STATION,
    USER,
    PathLink,
    PathState,
    refined_jointly,
)
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.posterior import log_evidence
from krosbl_torch.models.paths.search import strongest
from krosbl_torch.models.paths.view import PathView

_ADDS = 4  # paths to a link in a round, and twice as many where delays part them
_STARTS = 16  # rival first paths
_SURVIVORS = {2: 6, 4: 2}  # after so many layers, so many rivals go on


def one_more_round(
    view: PathView, network: PathNetwork, links: PathState, sides: Sequence[int]
) -> PathState:
    """Add paths that beat noise's best, move both links at once, and let the last layer judge."""
    adding, settling = network.stack[max(-3, -len(network.stack))], network.stack[-1]
    for side in sides:
        links = adding.fit_link(view, links, side, _ADDS * (1 + len(view.band)), least=1)
    if STATION in sides and view.users == 1 and not view.band:
        links = refined_jointly(view, links)
    return two_links.pruned(view, settling(view, links, sides), sides)


def from_rival_starts(
    view: PathView, network: PathNetwork, start: PathState, sides: Sequence[int] = BOTH
) -> PathState:
    """Run the layers from each of the user's likeliest first paths, and keep the best.

    With few settings the strongest match is often a wrong one, from which no layer recovers.
    """
    first, *later = network.stack
    conditional = two_links.conditioned(view, start, USER, first.rank)
    found, _ = strongest(conditional.problem, conditional.problem.y, _STARTS)
    paths = start.user.paths.extended(found.movedim(4, HYPOTHESES), NEW_GAMMA)
    links = first.fit_link(
        view, start._replace(user=PathLink(paths, start.user.sensed)), USER, adds=0
    )
    if STATION in sides:
        station = trees.each(
            lambda t: t.repeat_interleave(found.shape[4], HYPOTHESES), links.station
        )
        links = first.fit_link(view, links._replace(station=station), STATION)
    for depth, layer in enumerate(later, 2):
        links = layer(view, links, sides)
        if depth in _SURVIVORS:
            links = _leaders(view, links, sides, _SURVIVORS[depth])
    return _leaders(view, two_links.pruned(view, links, sides), sides, 1)


def _leaders(view: PathView, links: PathState, sides: Sequence[int], count: int) -> PathState:
    evidence = fits.evidence_of_links(view, links, sides)
    order = evidence.argsort(dim=HYPOTHESES, descending=True, stable=True)[:, :, :count]
    station = stacks.hypotheses(links.station, order) if STATION in sides else links.station
    return PathState(
        stacks.hypotheses(links.user, order), station, stacks.hypotheses(links.residual_var, order)
    )


def with_setting_errors(view: PathView, network: PathNetwork) -> tuple[PathFit, Tensor]:
    """Fit a lone user whose settings each have an error, and return the log evidence (...) too.

    Coupling and switching faults are such errors. They follow the signal across antennas and
    subcarriers, so those do not average them away, and only the settings count as samples.
    """
    settings = torch.full_like(view.samples, view.y.shape[-3])
    few = view._replace(samples=settings)
    fit = fits.of_links(few, two_links.pruned(few, network(few)))
    along, beyond = variances_by_beam(view, fit)
    evidence = log_evidence((settings - fit.parameters) * along, settings, along, fit.complexity)
    rest = view.samples - settings
    return fit, evidence + log_evidence(rest * beyond, rest, beyond, 0)
