"""All that `auto` decides, from top to bottom."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.paths import fits, forecast, stacks
from krosbl_torch.paths import links as two
from krosbl_torch.paths.conversion import estimate_of, sounding_of
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.fronts import Finished, FirstPass, on_best_fronts
from krosbl_torch.paths.links import BOTH, STATION, USER, Link, Links
from krosbl_torch.paths.method import trained_layers, without_gradients
from krosbl_torch.paths.refinement import from_rival_starts, one_more_round
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.paths.tied import fit_tied, looks_tied
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.modes import full_precision

WORTH = 5.0  # the log evidence that any further fit must earn
ROUNDS = 6  # of deepening, at most
FEW = 2.0  # times noise's peak: with so few pilots the strongest match may be a wrong first path
DOUBT = 0.01


class Station(NamedTuple):
    """A station's link that is known, and stays as it is."""

    paths: Callable[[Sounding], Link]
    matrix: Tensor | None
    carrier: float | None


def auto(pilots: Pilots) -> ChannelEstimate:
    return blended(pilots)


@full_precision
def blended(pilots: Pilots, station: Station | None = None) -> ChannelEstimate:
    return without_gradients(lambda: by_paths(pilots, station)[0])


def by_paths(pilots: Pilots, station: Station | None = None) -> Finished:
    """Run the path layers, and give each channel what more it needs."""
    sides, carrier = (BOTH, None) if station is None else ((USER,), station.carrier)

    def begin(pilots: Pilots, curved: bool) -> FirstPass:
        sounding, units = sounding_of(pilots, curved, None, carrier)
        start = station and two.with_new_users(sounding, station.paths(sounding))
        links = trained_layers()(sounding, start, sides)
        return FirstPass(sounding, units, two.pruned(sounding, links, sides))

    def finish(pilots: Pilots, first: FirstPass) -> Finished:
        sounding, units, links = first
        tied = looks_tied(sounding) & (station is None)
        fit = fits.of_links(sounding, refined(sounding, links, sides, ~tied), sides)
        fit = or_tied(sounding, fit, tied)
        estimate = estimate_of(
            pilots, sounding, units, forecast.with_misfit(sounding, fit), carrier
        )
        return estimate, fit.evidence(sounding).flatten()

    return on_best_fronts(pilots, begin, finish, sides)


def refined(
    sounding: Sounding, links: Links, sides: Sequence[int] = BOTH, where: Tensor | bool = True
) -> Links:
    """Go on from a first pass: from rival starts where pilots are few, and then more deeply."""
    return deepened(sounding, restarted(sounding, links, sides, where), sides)


def restarted(
    sounding: Sounding, links: Links, sides: Sequence[int], where: Tensor | bool
) -> Links:
    """Try rival first paths for each user who has few pilots and a fit in doubt."""
    network, (groups, users) = trained_layers(), sounding.y.shape[:2]
    own_sides = sides if users == 1 else (USER,)
    fit = fits.of_links(sounding, links, own_sides)
    doubted = forecast.predicted_nmse(forecast.with_misfit(sounding, fit)) > DOUBT
    rows = (where & doubted & forecast.has_few_pilots(sounding, fit, FEW)).flatten().nonzero()
    if not len(rows):
        return links
    alone, own, before = stacks.ungrouped((sounding, links, fit.evidence(sounding)), groups, users)
    for part in rows.flatten().split(stacks.CROWD):
        some, old, needed = stacks.take((alone, own, before + WORTH), part)
        start = two.start(some) if STATION in own_sides else two.with_new_users(some, old.station)
        new = from_rival_starts(some, network, start, own_sides)
        better = fits.evidence_of_links(some, new, own_sides) > needed
        own = stacks.put(own, part, stacks.choose(better, new, old))
    if users == 1:
        return own
    user, level = stacks.each(lambda t: t.squeeze(1).unflatten(0, (groups, users)), own[::2])
    links = Links(user, links.station, level)
    for layer in network.stack[-4:]:  # each user who was put right improves the station
        links = layer(sounding, links, sides)
    return two.pruned(sounding, links, sides)


def deepened(sounding: Sounding, links: Links, sides: Sequence[int]) -> Links:
    """Take further rounds for as long as each earns evidence."""
    active = torch.arange(len(sounding.y), device=sounding.y.device)
    some, old, before = sounding, links, fits.evidence_of_links(sounding, links, sides)
    for _ in range(ROUNDS):
        new = one_more_round(some, trained_layers(), old, sides)
        after = fits.evidence_of_links(some, new, sides)
        earned = (after - before).flatten(1).sum(1)
        if len(kept := (earned > WORTH).nonzero().flatten()):
            links = stacks.put(links, active[kept], stacks.take(new, kept))
        enough = WORTH * sounding.y.shape[3] ** 0.5 + sounding.users - 1
        if not len(going := (earned > enough).nonzero().flatten()):
            break
        active, (some, old, before) = active[going], stacks.take((some, new, after), going)
    return links


def or_tied(sounding: Sounding, fit: Fit, where: Tensor) -> Fit:
    """Try the paper's structure `where` (...) says, and take it where it has more evidence."""
    if not len(rows := where.flatten().nonzero().flatten()):
        return fit
    some, old = stacks.take((sounding, fit), rows)
    new = fit_tied(some)
    return stacks.put(
        fit, rows, stacks.choose(new.evidence(some) > old.evidence(some) + WORTH, new, old)
    )
