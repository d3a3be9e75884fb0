"""The state of the two links, and the linear model that gives each link's E-step.

In the user's eigenbeam m and the station's eigenbeam b, setting k gives the measurement

    y[m, b, k] = station[b, :] · Θ_k · user[m, :]ᵀ + noise.

With one link fixed at its mean, this is y = S·h + noise for each beam h (L,) of the other. The
sensing matrix S has a row for each of the K_I settings and each beam of the fixed link.

The link being fitted has E beams, and the fixed link has E′. The measurements `view.y` are
(..., E_ms, E_bs, K_I), for the user's E_ms beams and the station's E_bs, and have unit mean power.
K is short for K_I.

`view.settings` applies the Θ_k, and its `shape` is (K_I, L). Its `channel(station, user)` is the
noiseless y, and its `rows(fixed_link, side)` is S as (..., E′, K_I, L).

These fields of the view select a special case, and are None otherwise:

- `timing`: the user moves. It holds the settings as `sent`, and their `lags` in time. After a
  projection, such as the removal of a direct path, the view's K_I settings are `mixing` @ `sent`.
- `scheduled`: there is a schedule. It holds the received Y and each setting's pilots and combiner.
  `view.y` is then only a rough estimate of the channel between the beams.
- `known_station`: the station's link (..., B, L) is known, and is not fitted.
- `station_start`: a search has guessed the station's link, as non-diagonal settings, several panels
  or a schedule require. Its `outputs` is that link at the station's outputs, and its `wave` the
  surface's response to the link's main direction.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron, trees
from krosbl_torch.core.devices import constant
from krosbl_torch.models.paths.apertures import local_maxima
from krosbl_torch.models.paths.stacks import in_blocks
from krosbl_torch.models.shift import BEAMS
from krosbl_torch.models.spectra.doppler import Course, infer_moving
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, compressed, infer
from krosbl_torch.models.spectra.scheduled import MOST_EXACT, Rows, infer_in_turn, infer_jointly
from krosbl_torch.models.spectra.view import SpectrumView
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.motion import doppler_phasors
from krosbl_torch.physics.settings import STATION, USER, Settings

# The values of these constants are empirical.
# The first layer assumes a residual of this fraction of y's power, in addition to the noise.
_FIRST_RESIDUAL = 0.12
# If this many of the other link's beams already give S at least L rows, all beams are used. S is
# then compressed to L rows, so further beams cost little.
_BEAMS_TO_FILL = 4
# For a moving user, S has about this many rows at least and at most. Fewer would save little time,
# and the time grows with the cube of the number.
_MIN_MOVING_ROWS = 128
_MAX_MOVING_ROWS = 1024
_MIN_DOF_SHARE = 0.02  # Each link leaves the residual at least this fraction of the measurements.


class SpectrumLink(NamedTuple):
    """One link's posterior in its far end's E eigenbeams, and the spectra of its J groups."""

    mean: Tensor  # (..., E, L)
    variance: Tensor  # (..., E): the posterior variance of one entry of each beam
    gamma: Tensor  # (..., J, N1, N2)
    load: Tensor  # (...): the fit's degrees of freedom, divided by the number of measurements
    # (..., J, feature maps, N1, N2): the hidden state that a trained layer passes to the next.
    memory: Tensor | None = None
    # For a moving user, this `Course` holds the Doppler `shifts` (..., V), the groups' Doppler
    # spectra `delta` (..., J, V), and the V components. `mean` is then the link at the latest time.
    course: Any = None
    # If `view.keeps_covariance`, this is a pair: the γ that the last E-step used, and each group's
    # factor W. A group's posterior covariance is its prior covariance C minus Wᴴ·W.
    explained: Any = None


class SpectrumState(NamedTuple):
    """The state that passes from layer to layer."""

    user: SpectrumLink
    station: SpectrumLink
    residual_var: Tensor  # (...): each user's residual variance
    # (..., 1, L), only under non-diagonal settings and an unknown H_bs: the response of the
    # station's strongest plane wave. The stored station's link is the true one divided by this, and
    # the user's the true one times this. The wave then lies at broadside, exactly on the grid.
    wave: Tensor | None = None

    def link(self, side: int) -> SpectrumLink:
        """Return the user's link or the station's."""
        return self.station if side == STATION else self.user

    def phases(self, side: int) -> Tensor | None:
        """Return the factors (..., 1, L) from a link's stored mean to its true mean, or None."""
        return self.wave if side == STATION or self.wave is None else self.wave.conj()

    def true_mean(self, side: int) -> Tensor:
        """Return a link's mean (..., E, L), with the shift of direction by `wave` undone."""
        mean, phases = self.link(side).mean, self.phases(side)
        return mean if phases is None else mean * phases


def groups(beams: int) -> list[int]:
    """Return the number of eigenbeams in each group that shares a spectrum.

    The strongest beam is alone. Up to three more form the second group, and all others the third.
    For example, 3 beams give [1, 2] and 16 give [1, 3, 12].
    """
    # The second group has a quarter of the beams, but at most 3. Below 4 beams it has all but one.
    second = min(3, beams // 4) or beams - 1
    return [size for size in (1, second, beams - 1 - second) if size]


def start(view: SpectrumView) -> SpectrumState:
    """Return the first layer's input: flat spectra, and an initial guess of the station's link.

    Each flat spectrum sums to the mean power received in its group's beams. For the station, that
    power is relative to the strongest beam's, and that beam's own spectrum is a peak above a lower
    flat part. The user's mean starts at zero.
    """
    grid = view.grid
    subcarriers = view.y.shape[2]
    # `power` (..., E_ms, E_bs) is each pair of beams' mean power over the subcarriers and the
    # settings. The 1e-6 keeps each γ positive.
    power = kron.abs2(view.y).mean((2, 5), keepdim=True).squeeze(5) + 1e-6
    if view.scheduled is not None:  # The error of the estimate `view.y` may lie in any beam.
        power = power + _FIRST_RESIDUAL
    # `bs_power` (..., E_bs) is summed over the user's beams and averaged over the users.
    bs_power = power.sum(3).mean(1, keepdim=True)
    bs_power = bs_power / bs_power[..., :1]
    # The strongest beam's main wave gets its own peak of γ in `_first_station`. The flat part of
    # that beam gets the second beam's power, or a tenth of its own if there is no second beam.
    scattered = bs_power[..., 1:2] if bs_power.shape[-1] > 1 else bs_power / 10
    bs_power = torch.cat([scattered, bs_power[..., 1:]], -1)

    def flat_link(powers: Tensor) -> SpectrumLink:
        """Return a link with zero mean and flat spectra, from its beams' powers (..., E)."""
        by_group = powers.split(groups(powers.shape[-1]), -1)
        group_power = torch.stack([group.mean(-1) for group in by_group], -1)
        gamma = group_power[..., None, None].repeat(1, 1, 1, 1, *grid.shape) / math.prod(grid.shape)
        mean = view.y.new_zeros(*powers.shape[:2], subcarriers, powers.shape[3], grid.size)
        return SpectrumLink(mean, torch.zeros_like(powers), gamma, torch.zeros_like(powers[..., 0]))

    wave = None
    is_non_diagonal = view.settings.group_size > 1
    if is_non_diagonal and view.known_station is None:
        wave = view.station_start.wave.unsqueeze(3).to(view.y)
    station = _first_station(view, flat_link(bs_power), wave)
    user = flat_link(power.sum(4))  # summed over the station's beams
    if view.timing is not None:
        user = user._replace(course=Course.first(view.timing.lags, user.gamma))
    return SpectrumState(user, station, view.noise_var + _FIRST_RESIDUAL, wave)


def _first_station(view: SpectrumView, flat: SpectrumLink, wave: Tensor | None) -> SpectrumLink:
    """Return the station's initial link: `flat` with a mean, and peaks of γ at its directions.

    The mean is the known link if there is one, and else the guess in `view.station_start`. Without
    either, it is one plane wave at broadside in the strongest beam. That direction is as good as
    any, since under diagonal settings only the sum of both links' directions is observed.
    """
    # At this far end, `sensing` is the combiner, if any, and `beams` maps outputs to eigenbeams.
    end = view.ends[STATION]
    if view.known_station is not None:
        observed = view.known_station if end.sensing is None else end.sensing @ view.known_station
        return flat._replace(mean=end.beams @ observed)
    if view.station_start is None:
        flat.mean[..., 0, :] = 1
        flat.gamma[..., 0, 0, 0] = 1  # the first group's γ at broadside
        return flat

    mean = end.beams @ view.station_start.outputs.to(view.y)
    if wave is not None:
        mean = mean * wave.conj()
    # `end.beams` leaves out the beams in which Y is zero, so those get rows of zeros.
    mean = pad(mean, (0, 0, 0, flat.mean.shape[3] - mean.shape[3]))
    # The link is scaled so that its strongest beam has unit mean power.
    strongest_power = kron.abs2(mean).mean(-1).amax(-1)[..., None, None]
    eps = torch.finfo(strongest_power.dtype).eps
    mean = mean * (strongest_power + eps).rsqrt()
    # Each group's power is divided among the local maxima of its periodogram |aᴴ·h|², summed over
    # its beams h. `grid.power` sums |row·a|² over rows, so it is given their conjugates.
    peaks = []
    for group_mean in mean.split(groups(mean.shape[3]), 3):
        periodogram = view.grid.power(group_mean.conj()).flatten(-2)
        heights = local_maxima(periodogram, view.grid.shape) + eps
        power = kron.abs2(group_mean).mean((-1, -2)).unsqueeze(-1)
        peaks.append(power * heights / heights.sum(-1, keepdim=True))
    gamma = flat.gamma + torch.stack(peaks, 3).mean(2, keepdim=True).view_as(flat.gamma)
    return flat._replace(mean=mean.expand_as(flat.mean), gamma=gamma)


def shifted(view: SpectrumView, links: SpectrumState, find: Callable[..., Tensor]) -> SpectrumState:
    """Add a shift δ to the station's directions at the surface, and −δ to the user's.

    δ is a phase step between neighbouring elements, for each of the surface's D dimensions. `find`
    is `shift_search` or `shift_step` of `models/shift.py`. It estimates δ from the `BEAMS`
    strongest beams of each link. Only `wave` changes.
    """
    assert links.wave is not None
    places = view.surface.indices(view.y)
    places = places - places.mean(0)  # (L, D): the elements' indices, from the surface's centre
    station, user = (links.true_mean(side)[..., :BEAMS, :] for side in (STATION, USER))
    y = view.y[..., :BEAMS, :BEAMS, :]
    shift = find(view.settings, places, y, station, user, links.residual_var)
    return links._replace(wave=links.wave * phasor(shift @ places.T).unsqueeze(3))


def noise_var(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the noise variance (...): the caller's if it was given, and otherwise the smaller of
    the upper bound `view.noise_var` and the residual's variance."""
    return view.noise_var if view.noise_is_known else view.noise_var.minimum(links.residual_var)


def residual_var(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the residual's energy divided by its degrees of freedom: (...).

    The result is averaged over the subcarriers, and is never below a known noise variance.
    """
    fitted = _channels(view, links)
    residual = view.y - fitted if view.scheduled is None else view.scheduled.residual(fitted)
    energy = kron.energy(residual, 3).mean(2, keepdim=True)
    # `view.samples` counts the scalar measurements of one user on one subcarrier.
    dof = dof_share(links.user, links.station) * view.samples
    min_variance = view.noise_var if view.noise_is_known else torch.finfo(energy.dtype).eps
    return (energy / dof).clamp_min(min_variance)


def _channels(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the channel (..., E_ms, E_bs, K) between the two ends' beams under each of the K
    settings, as the links' means predict it."""
    if view.timing is None:
        return view.settings.channel(links.true_mean(STATION), links.true_mean(USER))
    # `rows` (..., E_ms, K, L) is the user's link at each setting's time, times that setting.
    return links.station.mean.unsqueeze(3) @ links.user.course.rows(view.timing).mT


def dof_share(user: SpectrumLink, station: SpectrumLink) -> Tensor:
    """Return the residual's degrees of freedom (...), as a fraction of the measurements.

    Each link's fit is taken to remove the fraction `load` of what the other link's fit leaves.
    """
    left_by_user = (1 - user.load).clamp_min(_MIN_DOF_SHARE)
    left_by_station = (1 - station.load).clamp_min(_MIN_DOF_SHARE)
    return left_by_user * left_by_station


def posteriors(
    view: SpectrumView, links: SpectrumState, side: int, noise: Tensor, ranks: tuple[int, ...]
) -> Iterator[SpectrumPosterior]:
    """Yield the posterior of each group of one link's beams, given the other link's mean.

    Args:
        noise: (..., J, E′), the noise variance of each group in each of the other link's beams,
            including the effect of the other link's error.
        ranks: for each group, in how many of the other link's strongest beams the measurements
            are used. `_adjusted_ranks` may change these numbers, and a schedule uses all beams.
    """
    if view.scheduled is not None:
        yield from _under_schedule(view, links, side, noise)
        return
    y = view.y if side == USER else view.y.transpose(3, 4)  # (..., E, E′, K_I)
    other = links.true_mean(1 - side)
    timing = view.timing
    course = links.user.course
    K_I, L = view.settings.shape
    # The station's link is fitted to all its users at once, so its work is not split by user.
    users = y.shape[1] if side == STATION else 1
    # `in_blocks(function, entries, *tensors)` is function(*tensors). To stay within the cache, it
    # may cut the tensors along these `axes`, call the function on each block, and join the results.
    axes = (0, 2) if side == STATION else (0, 1, 2)
    ranks = _adjusted_ranks(view, side, ranks, users, other.shape[3])
    # These rows (..., E′, K_I, L) are the user's link at each setting's time, times that setting.
    moving_rows = course.rows(timing) if timing and side == STATION else None

    def infer_static(
        other_link: Tensor, y: Tensor, settings: Settings, phases: Tensor | None, gamma: Tensor
    ) -> SpectrumPosterior:
        """Take one group's E-step. `phases` converts its stored link to the true one."""
        row_count = users * K_I * other_link.shape[3]
        linear_model = _compressed_model if row_count > L else _full_model
        S, y = linear_model(other_link, side, y, settings, pool=users > 1)
        S = S if phases is None else S * phases
        return infer(view.grid, S, y, gamma, view.keeps_covariance)

    for j, group_y in enumerate(y.split(groups(y.shape[3]), 3)):
        gamma = links.link(side).gamma[:, :, :, j]
        beams = min(ranks[j], other.shape[3])
        # Dividing y and the other link by the noise's standard deviation gives unit noise.
        weight = noise[..., j, :beams, None].rsqrt()
        white_other = other[..., :beams, :] * weight
        white_y = group_y[..., :beams, :] * weight.unsqueeze(3)
        # `entries` sets the size of the blocks. It is the temporary memory for each user and
        # subcarrier, estimated as 8 matrices of the size of S, which `users` users share. A grid
        # that is faster on larger blocks has a `batch_factor` > 1.
        entries = 8 * L * min(L, users * K_I * beams) // (users * view.grid.batch_factor)
        if timing is None:
            arguments = white_other, white_y, view.settings, links.phases(side), gamma
            yield in_blocks(infer_static, entries, *arguments, axes=axes)
        elif moving_rows is not None:  # the station's link, given a moving user's
            white_rows = moving_rows[..., :beams, :, :] * weight.unsqueeze(-1)
            S, white_y = stacked(white_rows, white_y, pool=users > 1)
            if S.shape[-2] > L:
                S, white_y = compressed(S.mH @ S, S.mH @ white_y)
            e_step = partial(infer, view.grid, keep=view.keeps_covariance)
            yield in_blocks(e_step, entries, S, white_y, gamma, axes=axes)
        else:  # a moving user's link
            prior = gamma, course.delta[:, :, :, j, None]
            # `waves` (..., settings sent, V) is exp(j·shift·lag), in the precision of y.
            waves = doppler_phasors(timing.lags, course.shifts, y)
            in_time = waves, timing.sent, timing.mixing
            row_count = beams * timing.sent.shape[-2]
            entries = 8 * row_count * max(L, row_count)
            e_step = partial(infer_moving, view.grid, view.keeps_covariance)
            yield in_blocks(e_step, entries, white_other, white_y, *prior, *in_time, axes=axes)


def _adjusted_ranks(
    view: SpectrumView, side: int, ranks: tuple[int, ...], users: int, other_beams: int
) -> tuple[int, ...]:
    """Adapt a layer's `ranks` to the cost of this measurement, where `users` share the link.

    All ranks are first multiplied by `view.beams_factor`, which exceeds 1 if the surface has
    several panels or H_bs is known. A static link's S can be compressed to L rows, so if a few
    beams give that many, all `other_beams` are used. A moving user's S cannot be compressed, since
    each row has its own time, so its number of rows is kept within limits.

    The early layers have a ranks[0] of 1 or 2, so that they are cheap. A static link gets all beams
    only if ranks[0] > 1, and a moving user's S is raised to `_MIN_MOVING_ROWS` only if
    ranks[0] > 2. Both tests are made after the multiplication.
    """
    K_I, L = view.settings.shape
    ranks = tuple(rank * view.beams_factor for rank in ranks)
    if view.timing and side == USER:
        rows_per_beam = view.timing.sent.shape[-2]  # the number of settings that were sent
        min_rank = _MIN_MOVING_ROWS // rows_per_beam if ranks[0] > 2 else 0
        max_rank = _MAX_MOVING_ROWS // rows_per_beam
        return tuple(max(1, min(max(rank, min_rank), max_rank)) for rank in ranks)
    if ranks[0] > 1 and users * K_I * _BEAMS_TO_FILL >= L:
        return (other_beams,) * len(ranks)
    return ranks


def _under_schedule(
    view: SpectrumView, links: SpectrumState, side: int, noise: Tensor
) -> Sequence[SpectrumPosterior]:
    """Return the posterior of each group of beams of the link on this `side`, under a schedule.

    `noise` (..., J, E′) is the variance in each of the J groups and the other link's E′ beams.
    Each scalar measurement mixes all beams, so their average is used as one noise variance. The
    E-step is exact for a moving user's link, and for at most `MOST_EXACT` measurements unless
    several users share the link. Otherwise the groups are fitted in turn to the residual.
    """
    assert view.scheduled is not None
    # y is (..., K, R, K_P), for K settings with R combiner outputs and K_P pilots each. The
    # schedule holds the pilots X (..., K, E_ms, K_P) and the combiners W (..., K, R, E_bs). Its
    # `size` is the number K·R·K_P of scalar measurements.
    y, schedule = view.scheduled
    link = links.link(side)
    timing = view.timing
    sizes = groups(link.mean.shape[3])
    moves = timing is not None and side == USER
    users = y.shape[1] if side == STATION else 1
    is_exact = moves or (users == 1 and schedule.size <= MOST_EXACT)
    y = y if is_exact else view.scheduled.residual(_channels(view, links))

    # `by_beam` (..., E′, K, L) is each of the other link's E′ beams times each setting.
    if timing is not None and side == STATION:
        by_beam = links.user.course.rows(timing)
    else:
        by_beam = view.settings.rows(links.true_mean(1 - side), side)
    # For each side, these map its beams to its outputs: the user's pilots, or the combiner's rows.
    beam_weights = schedule.X.mT, schedule.W
    # The columns of `removed` span the subspace that was projected out of y to cancel any direct
    # path, and its K·K_P·R rows are ordered [setting, pilot, output]. `Rows` needs y and `removed`
    # with the fitted link's outputs last.
    removed = schedule.removed
    if side == STATION:
        y = y.mT
    elif removed is not None:  # Reorder the rows to [setting, output, pilot].
        removed = removed.unflatten(3, y.mT.shape[3:]).transpose(4, 5).flatten(3, 5)
    variance = (noise.mean(-1) * constant(sizes, noise)).sum(-1) / sum(sizes)
    weight = variance.rsqrt()[..., None, None, None]
    S = beam_weights[1 - side] @ by_beam.transpose(3, 4)  # (..., K, the other end's outputs, L)
    rows = Rows(y * weight, S * weight, beam_weights[side], removed)

    def jointly(y: Tensor, S: Tensor, beam_weights: Tensor, removed: Any, *prior: Any) -> Any:
        """Take the exact E-step on one block. `in_blocks` passes the fields of `Rows` singly."""
        return [*infer_jointly(view.grid, Rows(y, S, beam_weights, removed), sizes, *prior)]

    if not is_exact:
        return [*infer_in_turn(view.grid, rows, sizes, link.gamma, link.mean)]
    prior = [link.gamma]
    if timing is not None and moves:
        prior += [doppler_phasors(timing.lags, link.course.shifts, y), link.course.delta]
    entries = 8 * schedule.size * max(schedule.size, view.grid.size)  # the temporary memory
    return in_blocks(jointly, entries, *rows, *prior, axes=(0, 1, 2))


def _full_model(
    other_link: Tensor, side: int, y: Tensor, settings: Settings, pool: bool
) -> tuple[Tensor, Tensor]:
    """Return S (..., E′·K_I, L) and y (..., E′·K_I, E) for the link on this `side`.

    `other_link` is (..., E′, L) and `y` is (..., E, E′, K_I). With `pool`, the rows of all users of
    a station are stacked, and the users' axis of the results has size 1.
    """
    return stacked(settings.rows(other_link, side), y, pool)


def stacked(rows: Tensor, y: Tensor, pool: bool) -> tuple[Tensor, Tensor]:
    """Reshape `rows` (..., E′, K_I, L) and y (..., E, E′, K_I) to the S and y that `infer` takes.

    With `pool`, the rows of all users of a station are stacked too.
    """
    S, y = rows.flatten(3, 4), y.flatten(4).mT
    if pool:
        S, y = (each.transpose(1, 2).flatten(2, 3).unsqueeze(1) for each in (S, y))
    return S, y


def _compressed_model(
    other_link: Tensor, side: int, y: Tensor, settings: Settings, pool: bool
) -> tuple[Tensor, Tensor]:
    """Return S (..., L, L) and y (..., L, E) that give the same posterior as `_full_model`'s."""
    # The posterior depends only on Sᴴ·y and Sᴴ·S, which the settings compute as `adjoint` and
    # `gram`.
    matched = settings.adjoint(other_link, side, y).mT
    if not pool:
        return compressed(settings.gram(other_link, side), matched)
    # `settings` is a tuple of tensors. Their users' axis has size 1 if all users have the same Θ_k.
    users_share_settings = settings[0].shape[1] == 1
    if users_share_settings:  # Their beams can then be treated as those of one user.
        other_link = other_link.transpose(1, 2).flatten(2, 3).unsqueeze(1)

    def gram_of_user(index: int) -> Tensor:
        """Return Sᴴ·S (..., L, L) for the user with this index on axis 1."""
        user_link, user_settings = trees.each(
            lambda tensor: tensor.narrow(1, index, 1), (other_link, settings)
        )
        return user_settings.gram(user_link, side)

    gram = sum(map(gram_of_user, range(other_link.shape[1])))
    return compressed(gram, matched.sum(1, keepdim=True))  # type: ignore[arg-type]
