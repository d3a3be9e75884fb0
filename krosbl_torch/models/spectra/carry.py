"""The spectrum layers from frame to frame: what they carry over, and what they still doubt.

Once the spectra are known, one layer is enough for a frame. The station's link stands still, so
all that earlier frames told of it is kept, as the two sums Sᴴ·S and Sᴴ·y.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.network import Unfolded
from krosbl_torch.models.spectra import links as two_links
from krosbl_torch.models.spectra.links import SpectrumLink, SpectrumState
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.models.spectra.posterior import Grid, compressed, infer
from krosbl_torch.models.spectra.view import STATION, USER, SpectrumView
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import turns
from krosbl_torch.result import ChannelEstimate

_FADE = 0.8  # what is left of the sums after a window's worth of new settings
_MOST = 2**21  # entries of Sᴴ·S, beyond which the station's link rests on the window alone
_LAYER = -2
_CUR = 1.0
_STEP = 0.3
_RANKS = (3, 3, 2)


class Past(NamedTuple):
    """What is known of the station's link, at the R outputs in place of the eigenbeams."""

    link: SpectrumLink  # its `explained` is the error covariance (..., L, L), summed over beams
    gram: Tensor  # (..., L, L)
    matched: Tensor  # (..., R, L)
    windows: Tensor  # (...): how many the sums are worth


class Carried(NamedTuple):
    """A fit that the next frame can start from. It has one axis of users for groups and users."""

    user: SpectrumLink
    past: Past
    variances: Tensor  # (..., 2): the residual's and the noise's
    scales: Tensor  # (..., 2): the view's `power`, and its squared `gain`


def afresh(network: SpectrumNetwork, pilots: Measurement) -> ChannelEstimate:
    """Run all layers from their start. The estimate's `_state` is `Carried`."""
    run = _reusable(network.unfold(view := network.prepare(pilots)._replace(keeps=True)))
    link = run.state.station
    L = link.mean.shape[-1] * (link.mean.shape[2] * link.mean.shape[-1] ** 2 <= _MOST)
    sums = link.mean.new_zeros(*link.mean.shape[:3], L, L), 0 * link.mean
    return _finished(network, pilots, view, run, Past(link, *sums, 0 * link.load))


def onward(
    network: SpectrumNetwork,
    pilots: Measurement,
    old: Carried,
    new_user: bool,
    share: Tensor | None,
) -> ChannelEstimate:
    """Go on from an earlier fit, or only from its station's link if this is a `new_user`.

    share (n,): of the settings, those that the station's link has not met. None leaves it alone.
    """
    user, past, variances, scales = trees.each(pilots.grouped, old)
    past = trees.each(lambda tensor: tensor[:, :1], past)
    view = SpectrumView.of(pilots, past.link.mean)._replace(keeps=True)
    beams = view.ends[STATION].beams
    station = past.link._replace(mean=beams @ past.link.mean)
    past = past._replace(link=station, matched=beams @ past.matched)
    if new_user:
        start = network.start(view)._replace(station=station)
        return _finished(
            network, pilots, view, _reusable(network.unfold(view, start, fits_station=False)), past
        )
    of_y, of_user = kron.divide(scales, _scales(view)).clamp(1e-6, 1e6).to(variances).unbind(-1)
    user = user._replace(gamma=user.gamma * of_user[..., None, None, None])
    links = SpectrumState(user, station, variances[..., 0] * of_y)
    layer = network.layers[max(_LAYER, -len(network.layers))]
    found = two_links.posteriors(view, links, USER, layer.noise(view, links, USER), _RANKS)
    new = layer.learn(view, links, USER, found)
    links = links._replace(user=new._replace(gamma=user.gamma.lerp(new.gamma, _STEP)))
    before = links
    if share is not None and not past.gram.numel():
        links = links._replace(station=layer.fit_link(view, links, STATION))
    elif share is not None:
        weight = layer.noise(view, links, STATION)[..., 0, :, None, None].rsqrt()
        rows = links.user.course.rows(view.timing) * weight
        S, y = two_links.stacked(rows, view.y.transpose(3, 4) * weight.transpose(3, 4), True)
        window = S.mH @ S, y.mT @ S.conj()
        S, y = compressed(past.gram + _CUR * window[0], (past.matched + _CUR * window[1]).mT)
        each = zip(y.split(two_links.groups(y.shape[-1]), -1), station.gamma.unbind(3), strict=True)
        station = layer.learn(view, links, STATION, (infer(view.grid, S, *g, True) for g in each))
        links = links._replace(station=station._replace(load=station.load / (1 + past.windows)))
        share = pilots.grouped(share)[:, :1, None].to(past.windows)
        kept, added = _FADE ** share[..., None, None], share[..., None, None]
        sums = (kept * old + added * new for old, new in zip(past[1:3], window, strict=True))
        past = Past(station, *sums, _FADE**share * past.windows + share)
    links = links._replace(residual_var=two_links.residual_var(view, links.user, links.station))
    return _finished(network, pilots, view, Unfolded(links, before, []), past)


def doubt(grid: Grid, carried: Carried, lag: Tensor) -> Tensor:
    """Return the covariance (n, L, L) of the cascaded channel's error along the surface, at a lag
    (n,) and summed over antennas and subcarriers. Its unit is the noise under unit settings."""
    user, past, variances, _ = trees.each(lambda tensor: tensor.unsqueeze(1), carried)
    waves = turns(lag.view(-1, 1, 1, 1), user.course.shifts, user.mean)
    U, V = (waves.unsqueeze(3) @ user.course.parts).squeeze(4), past.link.mean
    P = _error(grid, user, [each.at(waves) for each in user.explained[1]])
    G = P * (V.mT @ V.conj() + past.link.explained) + past.link.explained * (U.mT @ U.conj())
    return G.sum((1, 2)) / (variances[:, 0, :, 1:] * G.shape[-1])


def _error(grid: Grid, link: SpectrumLink, known: list[Tensor]) -> Tensor:
    """Return the error covariance (..., L, L) over all beams, from what is known of each group."""
    sizes, gamma = two_links.groups(link.mean.shape[3]), link.explained[0]
    error = grid.covariance((gamma * gamma.new_tensor(sizes).view(-1, 1, 1)).sum(3))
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
    (user, station, residual_var), beams = run.state, view.ends[STATION].beams
    error = station.explained
    if not isinstance(error, Tensor):
        error = _error(view.grid, station, [W.mH @ W for W in error[1]])
    mean, matched = (beams.mH @ t[..., : beams.shape[-2], :] for t in (station.mean, past.matched))
    past = past._replace(link=station._replace(mean=mean, explained=error), matched=matched)
    variances = torch.stack([residual_var, two_links.noise_var(view, run.state)], -1)
    carried = trees.each(
        lambda tensor: tensor.expand(*view.y.shape[:2], *tensor.shape[2:]).flatten(0, 1),
        Carried(user, past, variances, _scales(view)),
    )
    return replace(network.finish(pilots, view, run), _state=carried)
