"""All that `auto` decides, from top to bottom.

It runs the path layers, runs the spectrum layers too unless the paths have left only noise, and
blends the two. A learned judge says when more work pays, gives the weights, and makes the forecast.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.baselines.lmmse import white_lmmse
from krosbl_torch.core import trees
from krosbl_torch.core.modes import full_precision
from krosbl_torch.models import gate_features as signs
from krosbl_torch.models.gate import trained_judge
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.conversion import estimate_of, view_of
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathLink, PathState
from krosbl_torch.models.paths.method import trained_layers, without_gradients
from krosbl_torch.models.paths.rank_one import fit_rank_one, looks_rank_one
from krosbl_torch.models.paths.refinement import (
    from_rival_starts,
    one_more_round,
    with_setting_errors,
)
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.paths.wavefronts import Finished, FirstPass, on_best_fronts
from krosbl_torch.models.spectra.method import (
    KnownLink,
    SpectrumLayers,
    no_spectra,
    trained_spectra,
)
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import POOR, ChannelEstimate, map_values, with_rows

PAYS = 0.4  # the decibels that the judge must expect of costly work
WORTH = 5.0  # the log evidence that any further fit must earn
ROUNDS = 6  # of deepening at most, and half as many where the spectra will run too
FEW = 2.0  # times noise's peak: with so few pilots the strongest match may be a wrong first path
STARVED = 0.35  # likewise: with so few, a fit with more unknowns than pilots proves nothing
CROWDED = 0.5  # parameters for each pilot that carries signal, from which paths may be invented
HOPELESS = 0.4  # the forecast from which neither network may have found any structure
MOST_WORK = 2**23  # settings of all subcarriers, times L, from which the spectra take minutes


class Station(NamedTuple):
    """A station's link that is known, and stays as it is."""

    paths: Callable[[PathView], PathLink]
    matrix: KnownLink | None
    carrier: float | None


def auto(pilots: Measurement) -> ChannelEstimate:
    return blended(pilots)


@full_precision
def blended(pilots: Measurement, station: Station | None = None) -> ChannelEstimate:
    def estimate() -> ChannelEstimate:
        paths, _, seen, cautious = by_paths(pilots, station)
        own = paths.predicted_nmse
        # Over a band, the spectra and the judge would take the settings' errors for rays.
        cautious = cautious & (pilots.frequencies is not None)
        outlook = trained_judge().outlook(own, seen)
        alone = replace(
            paths,
            predicted_nmse=outlook.forecast.maximum(own * (cautious | (own == 1))),
            spectra=no_spectra(pilots),
            blend=seen.new_tensor([1, 0]).repeat(len(pilots), 1),
        )
        wanted = (outlook.of_spectra > PAYS) & ~cautious & _affordable(pilots)
        rows = pilots.most_in_group(wanted).nonzero().flatten()
        if not len(rows):
            return or_linear(pilots, alone)
        paths = replace(alone, predicted_nmse=own)
        paths = map_values(lambda tensor: tensor[rows], paths)
        both = with_spectra(pilots[rows], paths, seen[rows], station)
        return or_linear(pilots, with_rows(alone, rows, both))

    return without_gradients(estimate)


def _affordable(pilots: Measurement) -> bool:
    """Over a band the spectrum layers solve each subcarrier, where the paths are fitted once."""
    L, K_I = pilots.Theta.shape[1:]
    return pilots.frequencies is None or len(pilots.frequencies) * L * min(K_I, L) < MOST_WORK


def with_spectra(
    pilots: Measurement, paths: ChannelEstimate, seen: Tensor, station: Station | None
) -> ChannelEstimate:
    """Run the spectrum layers, and blend them with paths whose signs are `seen`."""
    layers = SpectrumLayers(trained_spectra())
    spectra, more = layers.with_signs(pilots, station and station.matrix)
    forecasts = torch.stack([paths.predicted_nmse, spectra.predicted_nmse], 1)
    seen = torch.cat([seen, signs.of_pair(paths, spectra, more)], 1)
    weights, predicted = trained_judge().blend(forecasts, seen)
    of_paths, of_spectra = weights.T.view(2, -1, *[1] * len(pilots.channel_shape))
    cascaded = of_paths * paths.cascaded + of_spectra * spectra.cascaded
    # Users share the station's link, so spectra that are overruled for some are in doubt for all.
    overruled = (2 * weights[:, 0].square() * signs.apart(paths, spectra)).view(-1, pilots.users)
    overruled = overruled.mean(1).repeat_interleave(pilots.users).to(predicted)
    predicted = predicted.maximum(weights[:, 1].square() * overruled).clamp_max(1)
    return replace(
        paths,
        cascaded=cascaded,
        noise_var=paths.noise_var.where(weights[:, 0] > weights[:, 1], spectra.noise_var),
        predicted_nmse=predicted.where(forecasts.amin(1) < 1, 1),
        paths=paths.paths and paths.paths._replace(gains=paths.paths.gains * weights[:, :1]),
        spectra=spectra.spectra,
        blend=weights,
    )


def or_linear(pilots: Measurement, found: ChannelEstimate) -> ChannelEstimate:
    """Turn to the linear estimate, which assumes nothing, as the forecast passes its own."""
    cascaded, predicted = found.cascaded, found.predicted_nmse
    if pilots.frequencies is not None or not len(rows := (predicted > HOPELESS).nonzero()[:, 0]):
        return found
    linear = white_lmmse(pilots[rows])
    share = (predicted[rows] / linear.predicted_nmse.clamp_min(HOPELESS)).log().mul(8).sigmoid()
    share = share.view(-1, 1, 1).to(cascaded)
    mixed = cascaded[rows].lerp(linear.cascaded.to(cascaded), share)
    return replace(found, cascaded=cascaded.index_copy(0, rows, mixed))


def by_paths(
    pilots: Measurement, station: Station | None = None, deep: bool | None = None
) -> Finished:
    """Return the estimate of the path layers, its evidence, its signs, and where it is cautious.

    Where the spectra will do as well, the layers' first pass is enough. `deep` overrules that.
    """
    sides, carrier = (BOTH, None) if station is None else ((USER,), station.carrier)

    def begin(pilots: Measurement, curved: bool) -> FirstPass:
        view, units = view_of(pilots, curved, None, carrier)
        start = station and two_links.with_new_users(view, station.paths(view))
        links = trained_layers()(view, start, sides)
        return FirstPass(view, units, two_links.pruned(view, links, sides))

    def finish(pilots: Measurement, first: FirstPass) -> Finished:
        view, units, links = first
        fit = fits.of_links(view, links, sides)
        tied = looks_rank_one(view) & (station is None)
        rounds = torch.full((len(tied),), ROUNDS * bool(deep), device=tied.device)
        rounds = depth(view, links, fit) if deep is None else rounds
        if len(rows := rounds.nonzero().flatten()):
            some, old, untied = stacks.take((view, links, ~tied), rows)
            new = deepened(some, restarted(some, old, sides, untied), sides, rounds[rows])
            links, fit = stacks.put((links, fit), rows, (new, fits.of_links(some, new, sides)))
        fit = or_tied(view, fit, tied)
        fit, cautious = or_cautious(view, fit, station is None and view.users == 1)
        doubted = fits.with_model_error(view, fit)
        estimate = estimate_of(pilots, view, units, doubted, carrier)
        starved = fits.has_few_pilots(view, fit, STARVED)
        starved = (starved & (fits.load(view, fit) > 1)).flatten()
        estimate = replace(estimate, predicted_nmse=estimate.predicted_nmse.masked_fill(starved, 1))
        seen = signs.of_paths(view, links, fit, rounds.view(-1, 1, 1, 1) > 0)
        return estimate, fit.evidence(view).flatten(), seen, cautious.flatten()

    return on_best_fronts(pilots, begin, finish, sides)


def depth(view: PathView, links: PathState, fit: PathFit) -> Tensor:
    """Return the most rounds (groups,) after a first pass: none if spectra would make them vain."""
    own = fits.predicted_nmse(fits.with_model_error(view, fit))
    seen = signs.of_paths(view, links, fit, torch.zeros_like(own))
    _, of_spectra, of_depth = trained_judge().outlook(own.flatten(), seen)
    of_spectra, of_depth = (each.view(len(own), -1).mean(1) for each in (of_spectra, of_depth))
    return torch.where(of_spectra > PAYS, (of_depth > PAYS) * (ROUNDS // 2), ROUNDS)


def restarted(
    view: PathView, links: PathState, sides: Sequence[int] = BOTH, where: Tensor | bool = True
) -> PathState:
    """Try rival first paths for each user who has few pilots and a fit in doubt."""
    network, (groups, users) = trained_layers(), view.y.shape[:2]
    own_sides = sides if users == 1 else (USER,)
    fit = fits.of_links(view, links, own_sides)
    doubted = fits.predicted_nmse(fits.with_model_error(view, fit)) > POOR
    rows = (where & doubted & fits.has_few_pilots(view, fit, FEW)).flatten().nonzero()
    if not len(rows):
        return links
    alone, own, before = stacks.ungrouped((view, links, fit.evidence(view)), groups, users)
    for part in rows.flatten().split(stacks.CROWD):
        some, old, needed = stacks.take((alone, own, before + WORTH), part)
        start = (
            two_links.start(some)
            if STATION in own_sides
            else two_links.with_new_users(some, old.station)
        )
        new = from_rival_starts(some, network, start, own_sides)
        better = fits.evidence_of_links(some, new, own_sides) > needed
        best = stacks.choose(better, new, old)
        own = stacks.put(own, part, best if users == 1 else best._replace(station=old.station))
    if users == 1:
        return own
    user, residual_var = trees.each(lambda t: t.squeeze(1).unflatten(0, (groups, users)), own[::2])
    links = PathState(user, links.station, residual_var)
    for layer in network.stack[-4:]:  # each user who was put right improves the station
        links = layer(view, links, sides)
    return two_links.pruned(view, links, sides)


def deepened(
    view: PathView, links: PathState, sides: Sequence[int] = BOTH, most: Tensor | int = ROUNDS
) -> PathState:
    """Take further rounds for as long as each earns evidence."""
    active = torch.arange(len(view.y), device=view.y.device)
    some, old, before = view, links, fits.evidence_of_links(view, links, sides)
    limits = torch.zeros_like(active) + most
    for taken in range(1, ROUNDS + 1):
        new = one_more_round(some, trained_layers(), old, sides)
        after = fits.evidence_of_links(some, new, sides)
        earned = (after - before).flatten(1).sum(1)
        if len(kept := (earned > WORTH).nonzero().flatten()):
            links = stacks.put(links, active[kept], stacks.take(new, kept))
        enough = WORTH * view.y.shape[3] ** 0.5 + view.users - 1
        if not len(going := ((earned > enough) & (limits[active] > taken)).nonzero().flatten()):
            break
        active, (some, old, before) = active[going], stacks.take((some, new, after), going)
    return links


def or_tied(view: PathView, fit: PathFit, where: Tensor) -> PathFit:
    """Try the paper's structure `where` (...) says, and take it where it has more evidence."""
    if not len(rows := where.flatten().nonzero().flatten()):
        return fit
    some, old = stacks.take((view, fit), rows)
    new = fit_rank_one(some)
    return stacks.put(
        fit, rows, stacks.choose(new.evidence(some) > old.evidence(some) + WORTH, new, old)
    )


def or_cautious(view: PathView, fit: PathFit, alone: bool) -> tuple[PathFit, Tensor]:
    """Where paths crowd into one beam, they may only explain an error that each setting has.
    Try fewer paths beside such an error, and say where (...) they have more evidence."""
    K_I = view.y.shape[-3]
    crowded = (fits.load(view, fit) > CROWDED) & (view.samples > K_I)
    one_beam = (fits.signal_pilots(view, fit) / K_I).round() <= 1
    tried = crowded & one_beam & alone
    if not len(rows := tried.flatten().nonzero().flatten()):
        return fit, tried
    some, old = stacks.take((view, fit), rows)
    new, evidence = with_setting_errors(some, trained_layers())
    better = evidence > old.evidence(some)
    return stacks.put((fit, tried), rows, (stacks.choose(better, new, old), better))
