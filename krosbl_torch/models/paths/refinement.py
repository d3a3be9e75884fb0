"""Further fits that may improve on one pass of the layers.

`multi_start` tries other first paths, and `refined` adds more paths. `or_rank_one` and `or_robust`
try other models. Each result replaces the old fit only if it has more evidence. "..." is the four
leading axes of this package, and K_I is the number of settings. `sides` lists the links to fit,
and `view.unknown_sides` drops the station's link from them if the caller has given it.

`fits.signal_samples` counts the samples of y that carry signal: K_I times the effective number of
beams, (Σλ)²/Σλ², for the squared singular values λ of the fitted y with a row for each setting. A
fit's load is its number of parameters divided by that count. `fits.of_links` turns two links into a
`PathFit`, which holds their channel and its expected error.
"""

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

# The values of these constants are empirical.
# Except in `or_robust`, a new fit must raise the log evidence by this much to replace the old one.
MIN_LOG_ODDS = 5.0
# `refined` takes at most this many rounds.
_MAX_ROUNDS = 6
# For one user on one subcarrier, a round must raise the log evidence by this much for another round
# to follow.
_CONTINUE_LOG_ODDS = 20.0
# The path that best matches y may be a wrong first path if the number of samples that carry signal
# is below this multiple of the noise peak.
_FEW_SAMPLES = 2.0
# Above this load, some paths may fit only errors in the settings, so `or_robust` is tried.
_ROBUST_LOAD = 0.5
# `multi_start` tries this many first paths.
_STARTS = 16
# This maps a number of layers to the number of hypotheses that are kept after those layers.
_SURVIVORS = {2: 6, 4: 2}
# After `multi_start`, a shared station's link is refined by this many layers.
_SHARED_LAYERS = 4


def multi_start(
    network: PathNetwork,
    view: PathView,
    links: PathState,
    sides: Sequence[int] = BOTH,
    where: Tensor | bool = True,
) -> PathState:
    """Fit again from other first paths, for each user with few samples and a poor forecast.

    A forecast is poor above the NMSE `POOR` (−20 dB). Only the users that the mask `where` (...)
    marks are considered. A station's link that several users share is held fixed during their new
    fits, and is refined afterwards.
    """
    groups, users = view.y.shape[:2]
    sides = view.unknown_sides(sides)
    own_sides = sides if users == 1 else (USER,)  # the links that belong to one user alone
    min_samples = _FEW_SAMPLES * view.coordinates.noise_peak
    where = where & (fits.signal_samples(view, two_links.residual(view, links)) < min_samples)
    if not where.any():
        return links
    fit = fits.of_links(view, links, own_sides)
    # The forecast includes the model's error, which is the residual's energy beyond the noise.
    is_poor = fits.predicted_nmse(fits.with_model_error(view, fit)) > POOR
    poor_users = (where & is_poor).flatten().nonzero()
    if not len(poor_users):
        return links

    # From here on, each user is a group of one.
    grouped = view, links, fit.evidence(view)
    user_view, user_links, evidence = stacks.ungrouped(grouped, groups, users)
    # The users are fitted in blocks that fit in the cache.
    for block in poor_users.flatten().split(stacks.USERS_PER_BLOCK):
        of_all_users = user_view, user_links, evidence + MIN_LOG_ODDS
        block_view, old, needed_evidence = stacks.take(of_all_users, block)
        if STATION in own_sides:
            start = network.start(block_view)
        else:  # Keep the station's link, and start the user's without paths.
            start = two_links.with_new_users(block_view, old.station)
        new = _best_start(network, block_view, start, own_sides)
        is_better = fits.evidence_of_links(block_view, new, own_sides) > needed_evidence
        best = stacks.choose(is_better, new, old)
        if users > 1:  # `choose` may copy the fixed station's link, which `put` must keep shared.
            best = best._replace(station=old.station)
        user_links = stacks.put(user_links, block, best)
    if users == 1:
        return user_links

    def regrouped(tensor: Tensor) -> Tensor:
        """Undo `stacks.ungrouped`: the leading axes (groups·users, 1) become (groups, users)."""
        return tensor.squeeze(1).unflatten(0, (groups, users))

    user, residual_var = trees.each(regrouped, (user_links.user, user_links.residual_var))
    # Better fits of the users' links also allow a better fit of the station's.
    links = PathState(user, links.station, residual_var)
    links = network.refine(view, links, sides, _SHARED_LAYERS)
    return two_links.pruned(view, links, sides)


def refined(
    network: PathNetwork,
    view: PathView,
    links: PathState,
    sides: Sequence[int] = BOTH,
) -> PathState:
    """Repeat `network.grow` on each group, for as long as a round raises its evidence enough.

    One round adds the paths whose power exceeds the noise peak, and refines all paths.
    """
    subcarriers = view.y.shape[3]
    # The rise that is required for another round grows with the subcarriers and with the users.
    min_rise = _CONTINUE_LOG_ODDS * subcarriers**0.5 + view.users - 1

    def grow(state: Any, old: PathState, _: int) -> tuple[Any, PathState, Tensor]:
        """Return the next view and evidence, the better links, and a mask of groups that go on."""
        view, old_evidence = state
        new = network.grow(view, old, sides)
        new_evidence = fits.evidence_of_links(view, new, sides)
        rise = (new_evidence - old_evidence).flatten(1).sum(1)
        better = stacks.choose((rise > MIN_LOG_ODDS).view(-1, 1, 1, 1), new, old)
        return (view, new_evidence), better, rise > min_rise

    state = view, fits.evidence_of_links(view, links, sides)
    return stacks.until_converged(grow, state, links, range(1, _MAX_ROUNDS + 1))


def or_rank_one(view: PathView, fit: PathFit, where: Tensor) -> PathFit:
    """Try `fit_rank_one` on the users marked in `where` (...). Keep it if it has more evidence.

    That fit takes the channel to be an outer product of vectors at the surface, the MS and the BS.
    `where` must be false if a group has several users.
    """

    def attempt(users: Tensor) -> tuple[PathFit, Tensor]:
        """Return the new fit of the users with these indices, and a mask of where it is better."""
        tried_view, old = stacks.take((view, fit), users)
        # The rank-one fit reports no error from ambiguous directions at the MS and the BS.
        new = fit_rank_one(tried_view)._replace(ambiguity=old.error.new_zeros(*old.error.shape, 2))
        return new, new.evidence(tried_view) > old.evidence(tried_view) + MIN_LOG_ODDS

    # The axes after the `lead` leading ones are padded if the two fits differ in size.
    return trees.keep_better(fit, where, attempt, lead=4)


def or_robust(
    network: PathNetwork, view: PathView, fit: PathFit, alone: bool
) -> tuple[PathFit, Tensor]:
    """Try a fit that is robust to errors in the settings.

    Return the fit with more evidence, and a mask (...) of where that is the robust fit. It is tried
    only for still users without a schedule, and only where the load is high and one beam holds the
    signal. That beam is the fitted signal's leading singular vector over all axes but the settings.
    `alone` must be true too: each group has one user, and the station's link is not taken from an
    earlier calibration.

    Mutual coupling and switching faults add an error to each setting, which the layers would
    explain by many false paths. That error is the same at all antennas and subcarriers, so it does
    not average out over them. The robust fit therefore counts only K_I independent samples.
    """
    K_I = view.y.shape[-3]
    applies = alone and not (view.moving or view.schedule)
    has_high_load = (fits.load(view, fit) > _ROBUST_LOAD) & (view.samples > K_I)
    rank = fits.signal_samples(view, fit.residual) / K_I  # the effective number of beams
    tried = has_high_load & (rank.round() <= 1) & applies
    if tried.any():
        # Errors in the settings raise the residual within the beam. Without that sign, the robust
        # fit can at best save the old fit's complexity. It is then tried only if the saving exceeds
        # the signal outside the beam, which the robust fit may lose. Since y has unit energy, that
        # signal's energy is about (rank − 1)/2. The saving is converted to an energy by the
        # residual's variance outside the beam.
        var_in_beam, var_outside = fits.variances_by_beam(view, fit)
        # The residual's energy in the beam must exceed twice that of K_I samples outside it.
        shows_errors = var_in_beam * (K_I - fit.parameters).clamp_min(0.5) > 2 * K_I * var_outside
        may_save = (rank - 1) / 2 < fit.complexity * var_outside
        tried = tried & (shows_errors | may_save)

    def attempt(users: Tensor) -> tuple[tuple[PathFit, Tensor], Tensor]:
        """Return (these users' robust fit, is_better), and the mask is_better again."""
        tried_view, old = stacks.take((view, fit), users)
        samples_in_beam = torch.full_like(tried_view.samples, K_I)
        robust_view = tried_view._replace(samples=samples_in_beam)
        new = fits.of_links(robust_view, network.first_pass(robust_view).links)
        # Its evidence has one variance for the K_I samples in the beam, and one for the others.
        var_in_beam, var_outside = fits.variances_by_beam(tried_view, new)
        samples_outside = tried_view.samples - K_I
        energy = (samples_in_beam - new.parameters) * var_in_beam
        evidence = log_evidence(energy, samples_in_beam, var_in_beam, new.complexity)
        energy_outside = samples_outside * var_outside
        evidence = evidence + log_evidence(energy_outside, samples_outside, var_outside, 0)
        is_better = evidence > old.evidence(tried_view)
        return (new, is_better), is_better

    return trees.keep_better((fit, torch.zeros_like(tried)), tried, attempt, lead=4)


def _best_start(
    network: PathNetwork, view: PathView, start: PathState, sides: Sequence[int]
) -> PathState:
    """Run the layers from each of the user's likeliest first paths, and keep the best result.

    With few settings the strongest match is often a wrong path, and later layers cannot correct it.
    Each first path is one hypothesis, and those with the least evidence are dropped on the way.
    """
    first_layer, *later_layers = network.stack
    conditional = two_links.conditioned(view, start, USER, first_layer.rank)
    # These are the coordinates (..., _STARTS, D) of the paths that best match y.
    first_paths, _ = strongest(conditional.problem, conditional.problem.y, _STARTS)
    # Each of the paths that were found becomes a hypothesis with a list of one path.
    paths = start.user.paths.extended(first_paths.movedim(4, HYPOTHESES), NEW_GAMMA)
    start = start._replace(user=start.user._replace(paths=paths))
    links = first_layer.fit_link(view, start, USER, adds=0)  # with no new paths
    if STATION in sides:
        count = first_paths.shape[4]  # Each hypothesis gets its own copy of the station's link.
        station = trees.each(lambda t: t.repeat_interleave(count, HYPOTHESES), links.station)
        links = first_layer.fit_link(view, links._replace(station=station), STATION)
    for layers_run, layer in enumerate(later_layers, start=2):
        links = layer(view, links, sides)
        if layers_run in _SURVIVORS:
            evidence = fits.evidence_of_links(view, links, sides)
            links = stacks.top_k(links, evidence, _SURVIVORS[layers_run])
    links = two_links.pruned(view, links, sides)
    return stacks.top_k(links, fits.evidence_of_links(view, links, sides), 1)
