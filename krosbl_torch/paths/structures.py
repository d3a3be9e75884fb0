"""The ways to explain a sounding, and the choice among them by evidence."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.paths import fits, forecast, pursuit, stacks
from krosbl_torch.paths import links as two
from krosbl_torch.paths.diffuse import diffuse
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.links import BOTH, STATION, USER, Link, Links
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.persistence import CLEAR, deepened, for_users, from_rival_starts
from krosbl_torch.paths.posterior import level_of
from krosbl_torch.paths.search import strongest
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.paths.tied import fit_tied, rank_one

DOUBTFUL = 0.03  # a forecast past which the layers may have started from a wrong path
_FREE_PATHS = 16  # as a rival to two links, which serve better where there are more
_STRONG = 1000.0  # the pilots' signal energy over the noise variance
_SCATTER = 1.25  # by which an estimate of the noise may fall short
_SOFT = 2.0  # log evidence that the layers spend on each path that they only half believe in


class Solution(NamedTuple):
    fit: Fit
    links: Links | None  # before more depth has made up for whatever the model lacks


def by_pursuit(sounding: Sounding, noise_var: Tensor) -> Solution:
    """Free paths, grown from nothing."""
    fit = forecast.checked(sounding, _free(sounding), noise_var, lambda _, seen: _free(seen))
    return Solution(fit, None)


def by_layers(sounding: Sounding, noise_var: Tensor, network: PathNetwork) -> Solution:
    """One pass through the layers."""
    links = two.pruned(sounding, network(sounding))
    fit = fits.of_links(sounding, links)
    with torch.no_grad():
        error = forecast.checked(sounding, fit, noise_var, _refit(network, links, deep=False)).error
    return Solution(fit._replace(error=error), links)


def by_evidence(
    sounding: Sounding, noise_var: Tensor, network: PathNetwork, station: Link | None = None
) -> Solution:
    """The layers, with as much more work as each channel needs, and their rivals.

    A `station` that is given stays as it is.
    """
    if station is not None or sounding.users > 1:
        sides = BOTH if station is None else (USER,)
        links = for_users(sounding, network, station)
        fit = fits.of_links(sounding, links, sides)
        return Solution(
            forecast.checked(sounding, fit, noise_var, _refit(network, links, sides)), links
        )

    first = two.pruned(sounding, network(sounding))
    links = deepened(sounding, network, first)
    fit = fits.of_links(sounding, links)
    tied = torch.zeros_like(fit.error, dtype=torch.bool)
    if not sounding.band:
        fit, tied = _or_else(sounding, fit, _may_be_tied(sounding, fit), fit_tied, _slack(links))
    # Only a fit that many others would match can have come from a wrong start.
    crowded = ~tied & (forecast.load(sounding, fit) > forecast.CROWDED)
    unchecked = fit.error
    fit = forecast.checked(sounding, fit, noise_var, _refit(network, links), tied)
    lost = crowded & (forecast.predicted_nmse(fit) > DOUBTFUL) & (fit.error > 2 * unchecked)

    def restarted(some: Sounding) -> Fit:
        again = deepened(some, network, from_rival_starts(some, network, two.start(some)))
        some_noise = stacks.take(noise_var, lost.flatten().nonzero().flatten())
        return forecast.checked(
            some, fits.of_links(some, again), some_noise, _refit(network, again)
        )

    fit, _ = _or_else(sounding, fit, lost, restarted, 1.0)
    unfinished = lost | _holds_a_path(sounding, fit.residual, fit.level(sounding))
    free, found = _or_else(
        sounding, fit, unfinished, partial(_free, most=_FREE_PATHS), _slack(links)
    )
    if found.any():
        fit = forecast.checked(
            sounding, free, noise_var, lambda _, seen: _free(seen, _FREE_PATHS), ~found
        )
    return Solution(_with_diffuse(sounding, fit, noise_var), first)


def _or_else(
    sounding: Sounding,
    fit: Fit,
    where: Tensor,
    rival: Callable[[Sounding], Fit],
    lead: Tensor | float,
) -> tuple[Fit, Tensor]:
    """Try a rival `where` (...) says. Take it where it leads by so much evidence, and say where."""
    rows = where.flatten().nonzero().flatten()
    if not len(rows):
        return fit, where
    some, old, needed = stacks.take((sounding, fit, fit.evidence(sounding) + lead), rows)
    new = rival(some)
    wins = new.evidence(some) > needed
    return stacks.put(fit, rows, stacks.choose(wins, new, old)), stacks.put(where, rows, wins)


def _free(sounding: Sounding, most: int = pursuit.MOST_PATHS) -> Fit:
    whole = sounding.whole()
    return fits.of_paths(sounding, pursuit.best(whole, pursuit.pursue(whole, most=most)))


def _refit(
    network: PathNetwork, links: Links, sides: Sequence[int] = BOTH, deep: bool = True
) -> forecast.Refit:
    """Fit again from each link's two strongest paths, so that no new start can go wrong."""

    def refit(rows: Tensor, seen: Sounding) -> Fit:
        state = stacks.each(Tensor.detach, stacks.take(links, rows))
        kept = [
            two.strongest(seen, state, side, 2) if side in sides else state.link(side)
            for side in BOTH
        ]
        state = Links(kept[USER], kept[STATION], state.level)
        for layer in network.stack[2:] or network.stack:
            state = layer(seen, state, sides)
        state = two.pruned(seen, state, sides)
        return fits.of_links(seen, deepened(seen, network, state, sides) if deep else state, sides)

    return refit


def _slack(links: Links) -> Tensor:
    """Return the evidence (...) that two links give up for the paths that they half believe in.

    Those lower the error on average, so a rival must lead by more than that.
    """
    kept = torch.cat([link.paths.gamma / (1 + link.paths.gamma) for link in links[:2]], -1)
    return _SOFT * (4 * kept * (1 - kept)).sum(-1)


def _may_be_tied(sounding: Sounding, fit: Fit) -> Tensor:
    """Return where (...) a rank-one fit, with no paths at all, leaves nothing that matters."""
    beyond = rank_one(sounding)[1]
    spare = sounding.samples - sum(sounding.y.shape[-3:]) + 2
    level = level_of(sounding.misfit(beyond), spare, sounding.noise_var)
    # In a weak channel everything looks like rank one, and no structure can be told.
    strong = sounding.misfit(sounding.y) - sounding.samples * level > _STRONG * level
    return ((spare < 1) | strong) & ~_holds_a_path(sounding, beyond, level)


def _holds_a_path(sounding: Sounding, residual: Tensor, level: Tensor) -> Tensor:
    whole = sounding.whole()
    explained = strongest(whole, residual.flatten(-2), 1)[1].squeeze(-1)
    return explained > CLEAR * whole.coordinates.noise_peak * level


def _with_diffuse(sounding: Sounding, fit: Fit, noise_var: Tensor) -> Fit:
    """Add a diffuse remainder to the paths, or put it in their place, where that earns evidence."""
    bounds = sounding.noise_var, _SCATTER * noise_var
    axes, band = (sounding.irs, *sounding.ends), sounding.y.shape[3]
    nothing = stacks.each(torch.zeros_like, fit)._replace(residual=sounding.y)
    best, most = fit, fit.evidence(sounding) + pursuit.VARIANCE_PRICE
    for paths in (fit, nothing):
        rest = diffuse(paths.residual, axes, sounding.samples, *bounds)
        evidence = rest.evidence - paths.complexity
        if (evidence > most).any():
            both = paths._replace(
                channel=paths.channel + band**0.5 * rest.channel.movedim(-3, -1),
                residual=rest.residual,
                parameters=paths.parameters + rest.parameters,
                error=paths.error + rest.error,
            )
            best, most = stacks.choose(evidence > most, both, best), most.maximum(evidence)
    return best
