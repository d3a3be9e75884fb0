"""More work where one pass of the layers is not enough: multi-start, refinement, other fits."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.models.paths import HYPOTHESES, fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.layer import NEW_GAMMA
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.posterior import log_evidence
from krosbl_torch.models.paths.rank_one import fit_rank_one
from krosbl_torch.models.paths.search import strongest
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.result import POOR

WORTH = 5.0  # the log Bayes factor by which any further fit must lead
ROUNDS = 6  # of refinement, at most
_GO_ON = 20.0  # the log Bayes factor that one round must gain for another to follow
FEW = 2.0  # times noise's peak: with so few pilots the strongest match may be a wrong first path
CROWDED = 0.5  # parameters for each pilot that carries signal, from which paths may be invented
_STARTS = 16  # hypotheses for the first path
_TOP_K = {2: 6, 4: 2}  # after so many layers, so many hypotheses go on


def multi_start(
    network: PathNetwork,
    view: PathView,
    links: PathState,
    sides: Sequence[int] = BOTH,
    where: Tensor | bool = True,
) -> PathState:
    """Try other first paths for each user (`where` allows) who has few pilots and a poor fit."""
    groups, users = view.y.shape[:2]
    sides = view.unknown(sides)
    own_sides = sides if users == 1 else (USER,)
    few = FEW * view.coordinates.noise_peak
    where = where & (fits.signal_pilots(view, two_links.residual(view, links)) < few)
    if not where.any():
        return links
    fit = fits.of_links(view, links, own_sides)
    poor = fits.predicted_nmse(fits.with_model_error(view, fit)) > POOR
    rows = (where & poor).flatten().nonzero()
    if not len(rows):
        return links
    alone, own, before = stacks.ungrouped((view, links, fit.evidence(view)), groups, users)
    for part in rows.flatten().split(stacks.CROWD):
        some, old, needed = stacks.take((alone, own, before + WORTH), part)
        known = STATION not in own_sides
        start = two_links.with_new_users(some, old.station) if known else network.start(some)
        new = _best_start(network, some, start, own_sides)
        best = stacks.choose(fits.evidence_of_links(some, new, own_sides) > needed, new, old)
        own = stacks.put(own, part, best if users == 1 else best._replace(station=old.station))
    if users == 1:
        return own
    user, residual_var = trees.each(lambda t: t.squeeze(1).unflatten(0, (groups, users)), own[::2])
    # Each user who was put right improves the station's link.
    links = network.refine(view, PathState(user, links.station, residual_var), sides, 4)
    return two_links.pruned(view, links, sides)


def refined(
    network: PathNetwork,
    view: PathView,
    links: PathState,
    sides: Sequence[int] = BOTH,
) -> PathState:
    """Grow each group's links for as long as the evidence rises, for at most `ROUNDS` rounds."""
    enough = _GO_ON * view.y.shape[3] ** 0.5 + view.users - 1

    def grow(given: Any, old: PathState, _: int) -> tuple[Any, PathState, Tensor]:
        view, before = given
        new = network.grow(view, old, sides)
        after = fits.evidence_of_links(view, new, sides)
        gain = (after - before).flatten(1).sum(1)
        better = stacks.choose((gain > WORTH).view(-1, 1, 1, 1), new, old)
        return (view, after), better, gain > enough

    given = view, fits.evidence_of_links(view, links, sides)
    return stacks.until_converged(grow, given, links, range(1, ROUNDS + 1))


def or_rank_one(view: PathView, fit: PathFit, where: Tensor) -> PathFit:
    """Try the paper's structure `where` (...) says, and take it where it has more evidence."""

    def attempt(rows: Tensor) -> tuple[PathFit, Tensor]:
        some, old = stacks.take((view, fit), rows)
        new = fit_rank_one(some)._replace(ambiguity=old.error.new_zeros(*old.error.shape, 2))
        return new, new.evidence(some) > old.evidence(some) + WORTH

    return trees.keep_better(fit, where, attempt, lead=4)


def or_robust(
    network: PathNetwork, view: PathView, fit: PathFit, alone: bool
) -> tuple[PathFit, Tensor]:
    """Try a fit that allows each setting an error. Return the better fit, and where (...) that won.

    Coupling and switching faults are such errors, and many paths in one beam may only explain
    them. They follow the signal across antennas and subcarriers, so those do not average them
    away, and only the settings count as samples. It serves users who are `alone` and still.
    """
    K_I, alone = view.y.shape[-3], alone and not (view.moving or view.schedule)
    crowded = (fits.load(view, fit) > CROWDED) & (view.samples > K_I)
    beams = fits.signal_pilots(view, fit.residual) / K_I
    if (tried := crowded & (beams.round() <= 1) & alone).any():
        # Where no errors are left in the beam, it can at best save the paths' complexity, and it
        # puts at risk what they explain beyond the beam.
        along, beyond = fits.variances_by_beam(view, fit)
        shows = along * (K_I - fit.parameters).clamp_min(0.5) > 2 * K_I * beyond
        tried = tried & (shows | ((beams - 1) / 2 < fit.complexity * beyond))

    def attempt(rows: Tensor) -> tuple[tuple[PathFit, Tensor], Tensor]:
        some, old = stacks.take((view, fit), rows)
        settings, rest = torch.full_like(some.samples, K_I), some.samples - K_I
        few = some._replace(samples=settings)
        new = fits.of_links(few, network.first_pass(few).links)
        along, beyond = fits.variances_by_beam(some, new)
        energy = (settings - new.parameters) * along
        evidence = log_evidence(energy, settings, along, new.complexity)
        better = evidence + log_evidence(rest * beyond, rest, beyond, 0) > old.evidence(some)
        return (new, better), better

    return trees.keep_better((fit, torch.zeros_like(tried)), tried, attempt, lead=4)


def _best_start(
    network: PathNetwork, view: PathView, start: PathState, sides: Sequence[int]
) -> PathState:
    """Run the layers from each of the user's likeliest first paths, and keep the best.

    With few settings the strongest match is often a wrong one, from which no layer recovers.
    """
    first, *later = network.stack
    conditional = two_links.conditioned(view, start, USER, first.rank)
    found, _ = strongest(conditional.problem, conditional.problem.y, _STARTS)
    paths = start.user.paths.extended(found.movedim(4, HYPOTHESES), NEW_GAMMA)
    start = start._replace(user=start.user._replace(paths=paths))
    links = first.fit_link(view, start, USER, adds=0)
    if STATION in sides:
        count = found.shape[4]
        station = trees.each(lambda t: t.repeat_interleave(count, HYPOTHESES), links.station)
        links = first.fit_link(view, links._replace(station=station), STATION)
    for depth, layer in enumerate(later, 2):
        links = layer(view, links, sides)
        if depth in _TOP_K:
            links = stacks.top_k(links, fits.evidence_of_links(view, links, sides), _TOP_K[depth])
    links = two_links.pruned(view, links, sides)
    return stacks.top_k(links, fits.evidence_of_links(view, links, sides), 1)
