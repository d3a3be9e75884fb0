"""The two-link layers, for channels that one pass does not settle: more depth, and rival starts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch.paths import RIVALS, fits, forecast, stacks
from krosbl_torch.paths import links as two
from krosbl_torch.paths.forecast import has_few_pilots
from krosbl_torch.paths.joint import refined_jointly
from krosbl_torch.paths.layer import NEW_GAMMA
from krosbl_torch.paths.links import BOTH, STATION, USER, Link, Links
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.search import strongest
from krosbl_torch.paths.sounding import Sounding

_LIKELY = 1.0  # times the power of noise's best path
_ADDS = 4  # paths to a link in a round
_MOST_ROUNDS = 6
_JOINT_STEPS = 5
_WORTH = 5.0  # the log evidence that a round, or a rival start, must earn
_WORTH_EACH = 1.0  # and for each further user, for another round to follow
_RESTARTS = 2
_FEW = 1.1  # times noise's peak: so few pilots that the strongest match is often a wrong one
_AT_ONCE = 32  # users whose rivals are held together
_STARTS = 16  # rival first paths
_SURVIVORS = {2: 6, 4: 2}  # after so many layers, so many rivals go on


def deepened(
    sounding: Sounding,
    network: PathNetwork,
    links: Links,
    sides: Sequence[int] = BOTH,
    rounds: int = _MOST_ROUNDS,
) -> Links:
    """Go on while that earns evidence: add the paths that the residual clearly holds, move both
    links at once, and let the last layer judge them."""
    adding, settling = network.stack[max(-3, -len(network.stack))], network.stack[-1]
    active = torch.arange(len(sounding.y), device=sounding.y.device)
    some, old, before = sounding, links, fits.evidence_of_links(sounding, links, sides)
    for _ in range(rounds):
        new = old
        for side in sides:  # paths that differ in delay hardly disturb each other
            new = adding.fit_link(some, new, side, _ADDS * (1 + len(sounding.band)), _LIKELY)
        if STATION in sides and sounding.users == 1 and not sounding.band:  # delays part paths
            new = refined_jointly(some, new, _JOINT_STEPS)
        new = two.pruned(some, settling(some, new, sides), sides)
        after = fits.evidence_of_links(some, new, sides)
        earned = (after - before).flatten(1).sum(1)
        kept = (earned > _WORTH).nonzero().flatten()
        if len(kept):
            links = stacks.put(links, active[kept], stacks.take(new, kept))
        enough = _WORTH * sounding.y.shape[3] ** 0.5 + _WORTH_EACH * (sounding.users - 1)
        going = (earned > enough).nonzero().flatten()
        if not len(going):
            break
        active, (some, old, before) = active[going], stacks.take((some, new, after), going)
    return links


def for_users(
    sounding: Sounding, network: PathNetwork, links: Links, sides: Sequence[int] = BOTH
) -> Links:
    """Go on from a first pass, for users whose station is shared or known."""
    for _ in range(_RESTARTS):  # each user who is put right improves the station for the rest
        links, changed = _restarted(sounding, network, links)
        if not len(changed) or STATION not in sides:
            break
        some, part = stacks.take((sounding, links), changed)
        for layer in network.stack[-4:]:
            part = layer(some, part)
        links = stacks.put(links, changed, two.pruned(some, part))
    return deepened(sounding, network, links, sides)


def _restarted(sounding: Sounding, network: PathNetwork, links: Links) -> tuple[Links, Tensor]:
    """Give rival starts to each user whose fit is crowded, with the station held as it is.

    Return the links, and the groups (m,) in which a user has gained by that.
    """
    links, users = two.pruned(sounding, links, (USER,)), sounding.users
    alone, own = stacks.ungrouped((sounding, links), len(sounding.y), users)
    fit = fits.of_links(alone, own, (USER,))
    crowded = (forecast.load(alone, fit) > forecast.CROWDED) & has_few_pilots(alone, fit, 2 * _FEW)
    rows = (crowded | has_few_pilots(alone, fit, _FEW)).flatten().nonzero().flatten()
    changed = []
    for part in rows.split(_AT_ONCE) if len(rows) else ():
        some, old, before = stacks.take((alone, own, fit.evidence(alone)), part)
        new = from_rival_starts(some, network, two.with_new_users(some, old.station), (USER,))
        better = fits.evidence_of_links(some, new, (USER,)) > before + _WORTH
        user, level = stacks.choose(better, (new.user, new.level), (old.user, old.level))
        user, level = stacks.put((own.user, own.level), part, (user, level))
        own = Links(user, own.station, level)
        changed.append(part[better.flatten()] // users)
    user, level = stacks.each(
        lambda tensor: tensor.squeeze(1).unflatten(0, (-1, users)), (own.user, own.level)
    )
    return Links(user, links.station, level), torch.cat([rows[:0], *changed]).unique()


def from_rival_starts(
    sounding: Sounding, network: PathNetwork, start: Links, sides: Sequence[int] = BOTH
) -> Links:
    """Run the layers from each of the user's likeliest first paths, and keep the best.

    With few settings the strongest match is often a wrong one, from which no layer recovers.
    """
    first, *later = network.stack
    view = two.half(sounding, start, USER, first.rank)
    found, _ = strongest(view.measurement, view.measurement.y, _STARTS)
    paths = start.user.paths.extended(found.movedim(4, RIVALS), NEW_GAMMA)
    links = first.fit_link(
        sounding, start._replace(user=Link(paths, start.user.heard)), USER, adds=0
    )
    if STATION in sides:
        station = stacks.each(lambda t: t.repeat_interleave(found.shape[4], RIVALS), links.station)
        links = first.fit_link(sounding, links._replace(station=station), STATION)
    for depth, layer in enumerate(later, 2):
        links = layer(sounding, links, sides)
        if depth in _SURVIVORS:
            links = _leaders(sounding, links, sides, _SURVIVORS[depth])
    return _leaders(sounding, two.pruned(sounding, links, sides), sides, 1)


def _leaders(sounding: Sounding, links: Links, sides: Sequence[int], count: int) -> Links:
    evidence = fits.evidence_of_links(sounding, links, sides)
    order = evidence.argsort(dim=RIVALS, descending=True, stable=True)[:, :, :count]
    station = stacks.rivals(links.station, order) if STATION in sides else links.station
    return Links(stacks.rivals(links.user, order), station, stacks.rivals(links.level, order))
