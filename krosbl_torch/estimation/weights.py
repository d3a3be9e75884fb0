"""Settings of unequal worth, turned into settings of equal worth that any method can take."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.physics.measurement import Measurement, shared
from krosbl_torch.result import ChannelEstimate, join, map_values

Fit = Callable[[Measurement], ChannelEstimate]


def lost_settings(pilots: Measurement) -> Tensor:
    """Return where (n, K_I) a setting that counts holds only zeros, though others hold more.

    Noise leaves no exact zeros, so that is how a logger stores a packet that never came.
    """
    heard = by_setting(pilots.Y).any(2)
    lost = ~heard & heard.any(1, keepdim=True)
    if lost.any():  # with no noise, or with every element off, zeros can be true
        lost = lost & shared(pilots.Theta).any(1)
        if pilots.noise_var is not None:
            lost = lost & (pilots.noise_var > 0).unsqueeze(1)
    return lost if pilots.weights is None else lost & (pilots.weights > 0)


def without(pilots: Measurement, settings: Tensor) -> Measurement:
    """Give the marked settings (n, K_I) a weight of zero."""
    if not settings.any():
        return pilots
    alike = (settings == settings[0]).all()  # then Theta can stay one array
    weights = ~(settings[:1] if alike else settings) * shared(pilots.each_weight())
    return replace(pilots, weights=weights.expand(len(pilots), -1))


def weighted(fit: Fit, pilots: Measurement) -> ChannelEstimate:
    """Fit pilots that have weights. Those who keep equally many settings go together."""
    if pilots.weights is None:
        return fit(pilots)
    counts = (pilots.weights > 0).sum(1).view(-1, pilots.users).amax(1)
    counts = counts.repeat_interleave(pilots.users)
    if (counts == counts[0]).all():
        return fit(equalised(pilots))
    parts = (fit(equalised(pilots[counts == count])) for count in counts.unique())
    places = counts.argsort(stable=True).argsort()
    return map_values(lambda tensor: tensor[places], join(parts, len(pilots)))


def equalised(pilots: Measurement) -> Measurement:
    """Return the same link under settings with equal noise, as few as the weights allow.

    Each setting is scaled by the root of its weight. A direct path is then no longer constant, so
    a rotation, which leaves white noise white, mixes the settings until it is constant again.
    """
    if pilots.weights is None:
        return pilots
    weights = shared(pilots.weights)
    count = int((weights > 0).sum(1).max())
    kept = (weights == 0).byte().argsort(dim=1, stable=True)[:, :count]
    scales = setting_scales(weights).gather(1, kept)
    scales = scales * count**0.5 / kron.norm(scales)
    # Two reflections make it: the first takes the scales to −1, and the second −1 to 1.
    mirrors = () if pilots.direct is False else (scales + 1, torch.ones_like(scales))

    def mixed(values: Tensor) -> Tensor:
        """Of values (n, K_I, E)."""
        dtype = working_dtype(values, values.is_complex())
        values = scales.unsqueeze(2).to(dtype) * values.take_along_dim(kept.unsqueeze(2), 1)
        for mirror in mirrors:
            normal = kron.unit(mirror).unsqueeze(2).to(dtype)
            values = values - 2 * normal * (normal * values).sum(1, keepdim=True)
        return values

    Y = mixed(by_setting(pilots.Y)).unflatten(2, (*pilots.Y.shape[1:-3], *pilots.Y.shape[-2:]))
    Theta = mixed(kron.widen(shared(pilots.Theta)).mT).mT.expand(len(pilots), -1, -1)
    return replace(pilots, Y=Y.movedim(1, -3), Theta=Theta, weights=None)


def setting_scales(weights: Tensor) -> Tensor:
    """Return the roots of weights (n, K_I), scaled so that the weights above zero have mean 1."""
    weights, kept = weights / weights.amax(1, keepdim=True), weights > 0
    mean = weights.sum(1, keepdim=True) / kept.sum(1, keepdim=True)
    return (weights / mean + ~kept).sqrt() * kept


def by_setting(Y: Tensor) -> Tensor:
    """Return pilots like Y as (n, K_I, all that one setting measures)."""
    return Y.movedim(-3, 1).flatten(2)
