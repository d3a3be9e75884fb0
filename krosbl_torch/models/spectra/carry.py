"""Tracking with the spectrum layers: the state that passes from frame to frame, and its error.

A *frame* is the few new settings that a tracker receives at once. After each frame it fits a
*window* of the latest settings, so successive windows overlap. The first fit runs all layers
(`afresh`). Once the spectra are known, one layer is enough for each further frame (`onward`). The
settings have times, so the user is modelled as moving.

The station's link is static, so frames that have left the window still inform it. For its linear
model y = S·h + noise they are kept as two running sums, Sᴴ·S and Sᴴ·y, which decay slowly.

The station has R outputs. In `CarriedSpectra`, the axes (stations, users) are merged into n.

These fields of a `SpectrumLink` are used, besides its `mean` (..., E, L) and its `gamma`:

- `explained` is a pair: the γ that the E-step used, and for each group a factor W, such that a
  beam's posterior covariance is C − Wᴴ·W. For the user's link, W depends on the time, and
  the factor's method `at` returns Wᴴ·W at a given time. It is set only if `view.keeps_covariance`.
- `course` is the user's link in time: its Doppler `shifts` and its components `parts`.
- `load` is the fit's degrees of freedom, divided by the number of measurements.
- `memory` is the hidden state that a trained layer passes to the next.

A run of the layers is an `Unfolded`, with the last `state` and the state `before` the last layer.
Its third field, the channels after chosen layers, is not used here.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.devices import constant
from krosbl_torch.models.network import Unfolded
from krosbl_torch.models.spectra import links as two_links
from krosbl_torch.models.spectra.grids import AnyGrid
from krosbl_torch.models.spectra.links import SpectrumLink, SpectrumState
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.models.spectra.posterior import compressed, infer
from krosbl_torch.models.spectra.view import SpectrumView
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import doppler_phasors
from krosbl_torch.physics.settings import STATION, USER
from krosbl_torch.result import ChannelEstimate

# The values of these constants are empirical.
_FORGETTING = 0.8  # The sums are multiplied by this for each full window of new settings.
# If Sᴴ·S would have more entries than this over all subcarriers, no sums are kept, and the
# station's link is fitted to the window alone.
_MAX_GRAM_ENTRIES = 2**21
# The user's γ moves this fraction of the way to its update, since repeating one layer with the full
# step makes γ oscillate.
_GAMMA_STEP = 0.2
# S has about this many rows for each group of the user's beams, which sets a frame's computing
# time. The rows are the settings times the station's eigenbeams that are used.
_ROWS_BY_GROUP = (192, 128, 128)


class Past(NamedTuple):
    """The station's link, and the running sums of earlier frames.

    The eigenbeams change from frame to frame, so `link.mean` and `matched` are stored at the
    station's R outputs. `_in_eigenbeams` converts them for a frame's fit.
    """

    # Between frames, this link's `explained` is not a pair. It is the posterior covariance
    # (..., L, L) itself, summed over the beams.
    link: SpectrumLink
    gram: Tensor  # (..., L, L): the sum of Sᴴ·S. It is (..., 0, 0) if no sums are kept.
    matched: Tensor  # (..., R, L): the sum of Sᴴ·y for each output
    windows: Tensor  # (...): the effective number of windows in the sums


class CarriedSpectra(NamedTuple):
    """A fit that the next frame can start from. Its tensors' leading axes are (n, subcarriers)."""

    user: SpectrumLink
    past: Past
    variances: Tensor  # (n, 1, 2): the residual's variance and the noise's, at the view's scale
    scales: Tensor  # (n, 1, 2): the view's two `_scales`


def afresh(network: SpectrumNetwork, measurement: Measurement) -> ChannelEstimate:
    """Run all layers from their initial state, and start with empty sums.

    The estimate's `_state` is a `CarriedSpectra`, as it is for `new_user` and `onward`.
    """
    view = network.prepare(measurement)._replace(keeps_covariance=True)
    run = _without_last_m_step(network.unfold(view))
    link = run.state.station
    subcarriers, _, L = link.mean.shape[2:]
    gram_size = L if subcarriers * L**2 <= _MAX_GRAM_ENTRIES else 0
    gram = link.mean.new_zeros(*link.mean.shape[:3], gram_size, gram_size)
    past = Past(link, gram, matched=0 * link.mean, windows=0 * link.load)
    return _finished(network, measurement, view, run, past)


def new_user(
    network: SpectrumNetwork, measurement: Measurement, old: CarriedSpectra
) -> ChannelEstimate:
    """Run all layers on the user's link, and keep the station's link of the `old` fit.

    A tracker tries this when it restarts a user whose station's link is already well known.
    The user's directions may or may not have changed. So the initial γ is the mean of a flat
    spectrum and the old spectrum, scaled to the same power.
    """
    view, past = _in_eigenbeams(measurement, old.past)
    start = network.start(view)
    flat_gamma = start.user.gamma
    old_gamma = measurement.grouped(old.user.gamma)
    old_gamma = kron.divide(old_gamma, old_gamma.mean((-1, -2), keepdim=True)) * flat_gamma
    user = start.user._replace(gamma=(flat_gamma + old_gamma) / 2)
    run = network.unfold(view, start._replace(user=user, station=past.link), fits_station=False)
    return _finished(network, measurement, view, _without_last_m_step(run), past)


def onward(
    network: SpectrumNetwork, measurement: Measurement, old: CarriedSpectra, share: Tensor | None
) -> ChannelEstimate:
    """Update the `old` fit by one layer.

    `share` (n,) is the fraction of the window's settings not yet used to update the station's link.
    A station takes its first user's value. If `share` is None, only the user's link is updated.
    """
    view, past = _in_eigenbeams(measurement, old.past)
    user, variances, scales = trees.each(measurement.grouped, (old.user, old.variances, old.scales))
    # Each window is normalised separately, so the old variances are converted to this one's scale.
    # Of the two links, only the user's is rescaled, through its γ. The limits keep the factors
    # finite and positive if either window's Y is zero.
    factors = kron.divide(scales, _scales(view)).clamp(1e-6, 1e6).to(variances)
    residual_factor, gamma_factor = factors.unbind(-1)
    user = user._replace(gamma=user.gamma * gamma_factor[..., None, None, None])
    old_residual_var = variances[..., 0]
    links = SpectrumState(user, past.link, old_residual_var * residual_factor)

    # The last layer's M-step is not trained, so the layer before it is used.
    layer: Any = network.layers[max(len(network.layers) - 2, 0)]
    # `ranks` is the number of the station's beams with which each group of the user's is fitted.
    window_size = measurement.lags.shape[1]  # the number of settings that were sent
    ranks = tuple(max(1, round(rows / window_size)) for rows in _ROWS_BY_GROUP)
    # `noise` gives the variance to assume, `posteriors` is the E-step, and `learn` the M-step.
    posteriors = two_links.posteriors(view, links, USER, layer.noise(view, links, USER), ranks)
    updated_user = layer.learn(view, links, USER, posteriors)
    links = links._replace(
        user=updated_user._replace(gamma=user.gamma.lerp(updated_user.gamma, _GAMMA_STEP))
    )
    before = links
    if share is not None:
        share = measurement.grouped(share)[:, :1, None].to(residual_factor)
        past = _updated_station(layer, view, links, past, share)
    links = links._replace(station=past.link)
    links = links._replace(residual_var=two_links.residual_var(view, links))
    return _finished(network, measurement, view, Unfolded(links, before, []), past)


def without_covariance(carried: CarriedSpectra) -> CarriedSpectra:
    """Empty the user's large `explained` tensors, which only `error_covariance` reads."""

    def emptied(tensor: Tensor) -> Tensor:
        return tensor.new_zeros(*tensor.shape[:2], *[0] * (tensor.ndim - 2))

    explained = trees.each(emptied, carried.user.explained)
    return carried._replace(user=carried.user._replace(explained=explained))


def _in_eigenbeams(measurement: Measurement, past: Past) -> tuple[SpectrumView, Past]:
    """Return the measurement's view and the stored `past`, with the leading axes "...".

    Both are converted to the eigenbeams of the station's stored link.
    """
    # All users of a station hold the same copy, so the first is taken.
    link, gram, matched, windows = trees.each(
        lambda tensor: measurement.grouped(tensor)[:, :1], past
    )
    view = SpectrumView.of(measurement, link.mean)._replace(keeps_covariance=True)
    beams = view.ends[STATION].beams  # the unitary matrix from the R outputs to the eigenbeams
    return view, Past(link._replace(mean=beams @ link.mean), gram, beams @ matched, windows)


def _updated_station(
    layer: Any, view: SpectrumView, links: SpectrumState, past: Past, share: Tensor
) -> Past:
    """Fit the station's link to the sums and the whole window, and then update the sums.

    Successive windows overlap, so only the fraction `share` (...) of the window's terms is added.
    """
    if not past.gram.numel():  # No sums are kept.
        link = layer.fit_link(view, links, STATION)
        return past._replace(link=link, windows=past.windows + share)

    # `noise` is (..., J, the user's beams). All J groups share one pair of sums, so all use the
    # first group's variance. Dividing by its root gives unit noise, whatever the window's scale.
    weight = layer.noise(view, links, STATION)[..., 0, :, None, None].rsqrt()
    # `rows` is the user's link at each setting's time, times that setting.
    rows = links.user.course.rows(view.timing) * weight
    # S (..., rows, L) and y (..., rows, R) stack the settings and beams of all the station's users.
    S, y = two_links.stacked(rows, (view.y * weight).transpose(3, 4), pool=True)
    gram = S.mH @ S
    matched = y.mT @ S.conj()

    # `compressed` returns a model of L rows that has these Sᴴ·S and Sᴴ·y.
    S, y = compressed(past.gram + gram, (past.matched + matched).mT)
    by_group = y.split(two_links.groups(y.shape[-1]), -1)
    posteriors = (
        infer(view.grid, S, group_y, gamma, keep=True)
        for group_y, gamma in zip(by_group, past.link.gamma.unbind(3), strict=True)
    )
    link = layer.learn(view, links, STATION, posteriors)
    # The fit's degrees of freedom are spread over this window and those in the sums.
    link = link._replace(load=link.load / (1 + past.windows))

    decay = _FORGETTING**share
    old_weight, new_weight = decay[..., None, None], share[..., None, None]
    return Past(
        link=link,
        gram=old_weight * past.gram + new_weight * gram,
        matched=old_weight * past.matched + new_weight * matched,
        windows=decay * past.windows + share,
    )


def error_covariance(grid: AnyGrid, carried: CarriedSpectra, lag: Tensor) -> Tensor:
    """Return the covariance (n, L, L) of the cascaded channel's error over the surface's elements,
    at the time `lag` (n,) after the latest setting. It is summed over antennas and subcarriers.

    Let the user's link have the mean H_ms (E, L) and the error covariance P, and the station's H_bs
    (R, L) and Q. Each row of the cascaded channel is the elementwise product ∘ of a row of each
    link, so the error has the covariance P ∘ (H_bsᵀ·conj(H_bs) + Q) + Q ∘ (H_msᵀ·conj(H_ms)). The
    result is in units of the noise variance, for settings whose entries have unit magnitude.
    """
    user, past, variances, _ = trees.each(lambda tensor: tensor.unsqueeze(1), carried)
    # `waves` is exp(j·shift·lag) for each Doppler shift, in the precision of the mean.
    waves = doppler_phasors(lag.view(-1, 1, 1, 1), user.course.shifts, user.mean)
    H_ms = (waves.unsqueeze(3) @ user.course.parts).squeeze(4)
    _, group_factors = user.explained
    P = _posterior_covariance(grid, user, [factors.at(waves) for factors in group_factors])
    H_bs, Q = past.link.mean, past.link.explained
    error = P * (H_bs.mT @ H_bs.conj() + Q) + Q * (H_ms.mT @ H_ms.conj())
    noise_var = variances[:, 0, :, 1:]  # (n, 1, 1), the second of the two `variances`
    # The view's settings have entries of the power 1/L, so dividing by L converts to unit entries.
    return error.sum((1, 2)) / (noise_var * error.shape[-1])


def _posterior_covariance(grid: AnyGrid, link: SpectrumLink, explained: list[Tensor]) -> Tensor:
    """Return a link's posterior covariance (..., L, L), summed over its beams.

    `explained` holds, for one beam of each group, the prior covariance minus the posterior's.
    """
    sizes = two_links.groups(link.mean.shape[3])
    gamma = link.explained[0]  # the γ that the E-step used
    covariance = grid.covariance((gamma * constant(sizes, gamma).view(-1, 1, 1)).sum(3))
    for size, group_explained in zip(sizes, explained, strict=True):
        covariance = covariance.sub(group_explained, alpha=size)
    return covariance


def _without_last_m_step(run: Unfolded[SpectrumState]) -> Unfolded[SpectrumState]:
    """Restore both links' γ and memory to their values before the last layer.

    No layer reads the last M-step's result, so training gives that step no gradient.
    """
    user, station = (
        new._replace(gamma=old.gamma, memory=old.memory)
        for new, old in zip(run.state[:2], run.before[:2], strict=True)  # the two links
    )
    return run._replace(state=run.state._replace(user=user, station=station))


def _scales(view: SpectrumView) -> Tensor:
    """Return two factors (..., 2) that convert a power from the view's scale to the caller's units.

    The first applies to y, and the second to the cascaded channel.
    """
    return torch.stack([view.variance_scale, view.channel_scale.square()], -1)


def _finished(
    network: SpectrumNetwork,
    measurement: Measurement,
    view: SpectrumView,
    run: Unfolded,
    past: Past,
) -> ChannelEstimate:
    """Return the estimate of a run, with the `CarriedSpectra` for the next frame as `_state`."""
    user, station, residual_var = run.state.user, run.state.station, run.state.residual_var
    # The station's `explained` is a covariance already if the link was carried over unchanged. If
    # this run fitted the link, it holds the E-step's factors.
    covariance = station.explained
    was_never_fitted = covariance is None
    if view.known_station is not None or was_never_fitted:
        L = view.grid.size
        covariance = station.mean.new_zeros(*station.mean.shape[:3], L, L)
    elif not isinstance(covariance, Tensor):
        _, group_factors = covariance
        covariance = _posterior_covariance(view.grid, station, [W.mH @ W for W in group_factors])

    # Convert from the station's eigenbeams back to its outputs. The slices drop the beams in which
    # Y is exactly zero, for which `beams` may have no rows.
    beams = view.ends[STATION].beams
    mean = beams.mH @ station.mean[..., : beams.shape[-2], :]
    matched = beams.mH @ past.matched[..., : beams.shape[-2], :]
    past = past._replace(link=station._replace(mean=mean, explained=covariance), matched=matched)

    def for_each_user(tensor: Tensor) -> Tensor:
        """Merge the axes (stations, users) into n, with a copy of a shared tensor for each user."""
        return tensor.expand(*view.y.shape[:2], *tensor.shape[2:]).flatten(0, 1)

    variances = torch.stack([residual_var, two_links.noise_var(view, run.state)], -1)
    carried = trees.each(for_each_user, CarriedSpectra(user, past, variances, _scales(view)))
    return replace(network.finish(measurement, view, run), _state=carried)
