"""The spectrum layers from frame to frame: what they carry over, and the error that remains.

Once the spectra are known, one layer is enough for a frame. The station's link stands still, so
all that earlier frames told of it is kept, as the two sums Sᴴ·S and Sᴴ·y.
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
from krosbl_torch.physics.motion import turns
from krosbl_torch.physics.settings import STATION, USER
from krosbl_torch.result import ChannelEstimate

_FADE = 0.8  # what is left of the sums after a window's worth of new settings
_MOST = 2**21  # entries of Sᴴ·S, beyond which the station's link rests on the window alone
_STEP = 0.2  # of the way to the user's next γ: a layer that is repeated at full step oscillates
# For each group of beams: the settings times the station's eigenbeams to use, which sets the cost.
_ROWS = (192, 128, 128)


class Past(NamedTuple):
    """What is known of the station's link, at the R outputs in place of the eigenbeams."""

    link: SpectrumLink  # its `explained` is the error covariance (..., L, L), summed over beams
    gram: Tensor  # (..., L, L)
    matched: Tensor  # (..., R, L)
    windows: Tensor  # (...): how many the sums are worth


class CarriedSpectra(NamedTuple):
    """A fit that the next frame can start from. It has one axis of users for groups and users."""

    user: SpectrumLink
    past: Past
    variances: Tensor  # (..., 2): the residual's and the noise's
    scales: Tensor  # (..., 2): the view's `power`, and its squared `gain`


def afresh(network: SpectrumNetwork, pilots: Measurement) -> ChannelEstimate:
    """Run all layers from their start. The estimate's `_state` is `CarriedSpectra`."""
    run = _reusable(network.unfold(view := network.prepare(pilots)._replace(keeps=True)))
    link = run.state.station
    L = link.mean.shape[-1] * (link.mean.shape[2] * link.mean.shape[-1] ** 2 <= _MOST)
    sums = link.mean.new_zeros(*link.mean.shape[:3], L, L), 0 * link.mean
    return _finished(network, pilots, view, run, Past(link, *sums, 0 * link.load))


def new_user(network: SpectrumNetwork, pilots: Measurement, old: CarriedSpectra) -> ChannelEstimate:
    """Likewise, but keep the station's link of an earlier fit.

    The user's directions may or may not have stayed, so half of the first γ is the earlier one.
    """
    view, past = _viewed(pilots, old.past)
    start, earlier = network.start(view), pilots.grouped(old.user.gamma)
    flat = start.user.gamma
    earlier = kron.divide(earlier, earlier.mean((-1, -2), keepdim=True)) * flat
    user = start.user._replace(gamma=(flat + earlier) / 2)
    run = network.unfold(view, start._replace(user=user, station=past.link), fits_station=False)
    return _finished(network, pilots, view, _reusable(run), past)


def onward(
    network: SpectrumNetwork, pilots: Measurement, old: CarriedSpectra, share: Tensor | None
) -> ChannelEstimate:
    """Take one layer from an earlier fit. The station's link is left alone unless it is told the
    `share` (n,) of the settings that it has not met."""
    view, past = _viewed(pilots, old.past)
    user, variances, scales = trees.each(pilots.grouped, (old.user, old.variances, old.scales))
    of_y, of_user = kron.divide(scales, _scales(view)).clamp(1e-6, 1e6).to(variances).unbind(-1)
    user = user._replace(gamma=user.gamma * of_user[..., None, None, None])
    links = SpectrumState(user, past.link, variances[..., 0] * of_y)
    layer: Any = network.layers[max(len(network.layers) - 2, 0)]  # the last with a trained M-step
    ranks = tuple(max(1, round(rows / pilots.lags.shape[1])) for rows in _ROWS)
    found = two_links.posteriors(view, links, USER, layer.noise(view, links, USER), ranks)
    new = layer.learn(view, links, USER, found)
    before = links = links._replace(user=new._replace(gamma=user.gamma.lerp(new.gamma, _STEP)))
    if share is not None:
        past = _station(layer, view, links, past, pilots.grouped(share)[:, :1, None].to(of_y))
    links = links._replace(station=past.link)
    links = links._replace(residual_var=two_links.residual_var(view, links))
    return _finished(network, pilots, view, Unfolded(links, before, []), past)


def without_errors(carried: CarriedSpectra) -> CarriedSpectra:
    """Empty the large tensors that only `error_covariance` needs, and no later frame does."""

    def emptied(tensor: Tensor) -> Tensor:
        return tensor.new_zeros(*tensor.shape[:2], *[0] * (tensor.ndim - 2))

    explained = trees.each(emptied, carried.user.explained)
    return carried._replace(user=carried.user._replace(explained=explained))


def _viewed(pilots: Measurement, past: Past) -> tuple[SpectrumView, Past]:
    """Return the view in the eigenbeams of the station's link, and that link in them."""
    link, gram, matched, windows = trees.each(lambda tensor: pilots.grouped(tensor)[:, :1], past)
    view = SpectrumView.of(pilots, link.mean)._replace(keeps=True)
    beams = view.ends[STATION].beams
    return view, Past(link._replace(mean=beams @ link.mean), gram, beams @ matched, windows)


def _station(
    layer: Any, view: SpectrumView, links: SpectrumState, past: Past, share: Tensor
) -> Past:
    """Fit the station's link to the sums and the window, and add this share of it to the sums."""
    if not past.gram.numel():
        return past._replace(
            link=layer.fit_link(view, links, STATION), windows=past.windows + share
        )
    weight = layer.noise(view, links, STATION)[..., 0, :, None, None].rsqrt()
    rows = links.user.course.rows(view.timing) * weight
    S, y = two_links.stacked(rows, (view.y * weight).transpose(3, 4), True)
    gram, matched = S.mH @ S, y.mT @ S.conj()
    S, y = compressed(past.gram + gram, (past.matched + matched).mT)
    each = zip(y.split(two_links.groups(y.shape[-1]), -1), past.link.gamma.unbind(3), strict=True)
    link = layer.learn(view, links, STATION, (infer(view.grid, S, *group, True) for group in each))
    kept, added = (_FADE**share)[..., None, None], share[..., None, None]
    sums = kept * past.gram + added * gram, kept * past.matched + added * matched
    link = link._replace(load=link.load / (1 + past.windows))  # the earlier frames bear the rest
    return Past(link, *sums, _FADE**share * past.windows + share)


def error_covariance(grid: AnyGrid, carried: CarriedSpectra, lag: Tensor) -> Tensor:
    """Return the covariance (n, L, L) of the cascaded channel's error along the surface, at a lag
    (n,) and summed over antennas and subcarriers. Its unit is the noise under unit settings."""
    user, past, variances, _ = trees.each(lambda tensor: tensor.unsqueeze(1), carried)
    waves = turns(lag.view(-1, 1, 1, 1), user.course.shifts, user.mean)
    U, V = (waves.unsqueeze(3) @ user.course.parts).squeeze(4), past.link.mean
    P = _error(grid, user, [each.at(waves) for each in user.explained[1]])
    G = P * (V.mT @ V.conj() + past.link.explained) + past.link.explained * (U.mT @ U.conj())
    return G.sum((1, 2)) / (variances[:, 0, :, 1:] * G.shape[-1])


def _error(grid: AnyGrid, link: SpectrumLink, known: list[Tensor]) -> Tensor:
    """Return the error covariance (..., L, L) over all beams, from what is known of each group."""
    sizes, gamma = two_links.groups(link.mean.shape[3]), link.explained[0]
    error = grid.covariance((gamma * constant(sizes, gamma).view(-1, 1, 1)).sum(3))
    for size, each in zip(sizes, known, strict=True):
        error = error.sub(each, alpha=size)
    return error


def _reusable(run: Unfolded[SpectrumState]) -> Unfolded[SpectrumState]:
    """Undo the last layer's M-step, which training never shaped, since no layer reads it."""
    user, station = (
        new._replace(gamma=old.gamma, memory=old.memory)
        for new, old in zip(run.state[:2], run.before[:2], strict=True)
    )
    return run._replace(state=run.state._replace(user=user, station=station))


def _scales(view: SpectrumView) -> Tensor:
    return torch.stack([view.power, view.gain.square()], -1)


def _finished(
    network: SpectrumNetwork, pilots: Measurement, view: SpectrumView, run: Unfolded, past: Past
) -> ChannelEstimate:
    (user, station, residual_var, _), beams = run.state, view.ends[STATION].beams
    error = station.explained
    if view.station is not None or error is None:  # It is the caller's, or no layer has fitted it.
        error = station.mean.new_zeros(*station.mean.shape[:3], view.grid.size, view.grid.size)
    elif not isinstance(error, Tensor):
        error = _error(view.grid, station, [W.mH @ W for W in error[1]])
    mean, matched = (beams.mH @ t[..., : beams.shape[-2], :] for t in (station.mean, past.matched))
    past = past._replace(link=station._replace(mean=mean, explained=error), matched=matched)
    variances = torch.stack([residual_var, two_links.noise_var(view, run.state)], -1)
    carried = trees.each(
        lambda tensor: tensor.expand(*view.y.shape[:2], *tensor.shape[2:]).flatten(0, 1),
        CarriedSpectra(user, past, variances, _scales(view)),
    )
    return replace(network.finish(pilots, view, run), _state=carried)
