"""Each element's complex gain, and the station's link, from many users' pilots alone.

Given both links the gains are one ridge least-squares problem of size L. The two alternate, with
one path at first and more later, or the paths would absorb the elements' errors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.auto.policy import refined
from krosbl_torch.paths import forecast
from krosbl_torch.paths import links as two
from krosbl_torch.paths.links import BOTH, Links
from krosbl_torch.paths.measurement import Axis
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.search import searchable
from krosbl_torch.paths.sounding import Sounding

# For each pass from nothing: how often the gains are solved for after each of the first layers.
_PASSES = ((5, 4, 4, 3, 2, 2, 1, 1), (0, 0, 1, 1, 1, 1, 1, 1))
_LAST_ROUNDS = 4
ROUNDS = sum(map(sum, _PASSES)) + _LAST_ROUNDS
_FIRST_VARIANCE = 0.1  # of the gains about 1, which 18° of phase error has


class Calibration(NamedTuple):
    gains: Tensor  # (L,)
    variance: Tensor  # (): the gains' prior variance about 1
    error: Tensor  # (): their mean posterior variance
    links: Links
    held_out: float | None  # the share of unseen settings' energy that is not predicted


def calibrate(sounding: Sounding, network: PathNetwork) -> Iterator[Calibration]:
    """Yield the state after each of ROUNDS rounds, for one group of users.

    The last rounds use all settings, and so have no held-out residual.
    """
    unseen, seen = forecast.held_out(sounding)
    gains = torch.ones_like(sounding.irs.sensing[0, 0, 0, 0, 0])
    variance = gains.real.new_tensor(_FIRST_VARIANCE)
    for repeats in _PASSES:
        links = two.start(with_gains(seen, gains))
        for layer, count in zip(network.stack, repeats, strict=False):
            links = layer(with_gains(seen, gains), links)
            for _ in range(count):
                gains, variance, error = _solved(seen, links, gains, variance)
                for side in BOTH:
                    links = layer.fit_link(with_gains(seen, gains), links, side, adds=0)
                left = unseen.misfit(two.residual(with_gains(unseen, gains), links))
                share = kron.divide(left.sum(), unseen.misfit(unseen.y).sum())
                yield Calibration(gains, variance, error, links, float(share))
    whole = with_gains(sounding, gains)
    links = refined(whole, two.pruned(whole, network(whole)))
    for _ in range(_LAST_ROUNDS):
        gains, variance, error = _solved(sounding, links, gains, variance)
        links = network.stack[-1](whole := with_gains(sounding, gains), links)
        yield Calibration(gains, variance, error, two.pruned(whole, links), None)


def with_gains(sounding: Sounding, gains: Tensor) -> Sounding:
    """Return the sounding of a surface whose elements have these gains (L,)."""
    irs = Axis.of(sounding.irs.aperture, sounding.irs.sensing * gains)
    return sounding._replace(irs=searchable(irs))


def _solved(
    sounding: Sounding, links: Links, gains: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gains' posterior mean (L,), a better prior variance, and their mean error."""
    band, irs = sounding.y.shape[3], sounding.irs
    user = links.user.heard * (links.level * band).rsqrt()[..., None, None]
    station = links.station.heard
    gram = gains.new_zeros(len(gains), len(gains))
    settings = irs.sensing[0, :, 0, 0]
    # Users who were sent the same settings add up before the product.
    for sensing, users in zip(settings, user[0, :, 0].chunk(len(settings)), strict=True):
        pairs = zip(users.transpose(0, 1).flatten(1, 2), station[0, 0, 0], strict=True)
        ends = sum((rows.mH @ rows) * (heard.mH @ heard) for rows, heard in pairs)
        gram += (sensing.mH @ sensing) * ends
    left = two.residual(with_gains(sounding, gains), links)
    left = left * links.level.rsqrt()[..., None, None, None]
    back = irs._replace(through=station).adjoint(two.as_heard(left, two.USER, None).mT, user.shape)
    matched = (back * user.conj()).flatten(0, -2).sum(0) + gram @ (gains - 1)

    gram.diagonal().add_(1 / variance)
    covariance = torch.linalg.inv(gram)
    errors, spread = covariance @ matched, covariance.diagonal().real
    # MacKay's update, which unlike EM's gets near zero where the elements have no errors.
    determined = (1 - spread / variance).sum().clamp_min(1e-6)
    return 1 + errors, (kron.abs2(errors).sum() / determined).clamp(1e-12, 1), spread.mean()
