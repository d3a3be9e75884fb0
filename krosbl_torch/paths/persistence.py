"""The two-link layers, for channels that one pass does not settle: more depth, and rival starts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch.paths import RIVALS, fits, forecast, stacks
from krosbl_torch.paths import links as two
from krosbl_torch.paths.joint import refined_jointly
from krosbl_torch.paths.layer import NEW_GAMMA
from krosbl_torch.paths.links import BOTH, STATION, USER, Link, Links
from krosbl_torch.paths.measurement import energy
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.search import strongest
from krosbl_torch.paths.sounding import Sounding

CLEAR = 1.3  # times the power of noise's best path: noise all but never reaches this
_MOST_ROUNDS = 6
_JOINT_STEPS = 5
_WORTH = 5.0  # the log evidence that a round must earn for another to follow
_MOST_PATHS = 36  # in a link
_RESTARTS = 2
_FEW = 1.25
_AT_ONCE = 32  # users whose rivals are held together
_STARTS = 16
_SURVIVORS = {2: 6, 4: 2}  # after so many layers, so many rivals go on


def deepened(
    sounding: Sounding, network: PathNetwork, links: Links, sides: Sequence[int] = BOTH
) -> Links:
    """Go on while that earns evidence: add the paths that the residual clearly holds, move both
    links at once, and let the last layer judge them."""
    *adding, settling = network.stack[-4:]
    active = torch.arange(len(sounding.y), device=sounding.y.device)
    some, old, before = sounding, links, fits.evidence_of_links(sounding, links, sides)
    for _ in range(_MOST_ROUNDS):
        new = old
        if len(rows := _unfinished(some, old, sides).nonzero().flatten()):
            part, longer = stacks.take((some, old), rows)
            for layer in adding:
                longer = layer(part, longer, sides)
            new = stacks.put(old, rows, two.pruned(part, longer, sides))
        if STATION in sides and sounding.users == 1 and not sounding.band:  # delays part paths
            new = refined_jointly(some, new, _JOINT_STEPS)
        new = two.pruned(some, settling(some, new, sides), sides)
        after = fits.evidence_of_links(some, new, sides)
        earned = (after - before).flatten(1).sum(1)
        kept = (earned > -_WORTH).nonzero().flatten()
        if len(kept):
            links = stacks.put(links, active[kept], stacks.take(new, kept))
        going = (
            (earned > _WORTH * (sounding.users * sounding.y.shape[3]) ** 0.5).nonzero().flatten()
        )
        if not len(going):
            break
        active, (some, old, before) = active[going], stacks.take((some, new, after), going)
    return links


def for_users(sounding: Sounding, network: PathNetwork, station: Link | None) -> Links:
    """Fit users who share a station, which is fitted too unless it is given."""
    if station is not None:
        links = network(sounding, two.with_new_users(sounding, station), (USER,))
        return deepened(sounding, network, _restarted(sounding, network, links)[0], (USER,))
    links = two.pruned(sounding, network(sounding))
    for _ in range(_RESTARTS):  # each user who is put right improves the station for the rest
        links, changed = _restarted(sounding, network, links)
        if not len(changed):
            break
        some, part = stacks.take((sounding, links), changed)
        for layer in network.stack[-4:]:
            part = layer(some, part)
        links = stacks.put(links, changed, two.pruned(some, part))
    return deepened(sounding, network, links)


def _restarted(sounding: Sounding, network: PathNetwork, links: Links) -> tuple[Links, Tensor]:
    """Give rival starts to each user whose fit is crowded, with the station held as it is.

    Return the links, and the groups (m,) in which a user has gained by that.
    """
    links, users = two.pruned(sounding, links, (USER,)), sounding.users
    alone, own = stacks.ungrouped((sounding, links), len(sounding.y), users)
    fit = fits.of_links(alone, own, (USER,))
    # Other paths disturb the search for the first as noise does, and it has only so many pilots.
    few = forecast.signal_pilots(alone, fit) < _FEW * alone.whole().coordinates.noise_peak
    rows = (few | (forecast.load(alone, fit) > forecast.CROWDED)).flatten().nonzero().flatten()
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
    links = first.half(
        sounding, start._replace(user=Link(paths, start.user.heard)), USER, add=False
    )
    if STATION in sides:
        station = stacks.each(lambda t: t.repeat_interleave(found.shape[4], RIVALS), links.station)
        links = first.half(sounding, links._replace(station=station), STATION)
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


def _unfinished(sounding: Sounding, links: Links, sides: Sequence[int]) -> Tensor:
    """Return whether each group's residual (n,) clearly holds a path that there is room for."""
    found = []
    for side in sides:
        view = two.half(sounding, links, side, fits.RANK)
        left = two.left_of(sounding, links, view)
        measurement = view.measurement
        level = stacks.pool(energy(left, 2), measurement.samples.shape) / measurement.samples
        explained = strongest(measurement, left, 1)[1].squeeze(-1)
        clear = explained > CLEAR * measurement.coordinates.noise_peak * level.maximum(
            measurement.noise_var
        )
        room = links.link(side).paths.present.sum(-1) < _MOST_PATHS
        found.append((clear & room).flatten(1).any(1))
    return torch.stack(found).any(0)
