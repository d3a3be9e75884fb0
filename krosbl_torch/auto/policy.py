"""All that `auto` decides."""

from dataclasses import replace

from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.paths.method import trained_layers, without_gradients
from krosbl_torch.paths.solvers import Layers
from krosbl_torch.result import ChannelEstimate


def auto(pilots: Pilots) -> ChannelEstimate:
    """The trained two-link layers, more work where a channel needs it, and rival structures."""
    return _hedged(without_gradients(pilots, Layers(trained_layers(), thorough=True)))


def _hedged(estimate: ChannelEstimate) -> ChannelEstimate:
    """Shrink paths that are in doubt: wrong ones at full size err by twice what zero does.

    Wiener's factor for an unbiased fit is 1 − forecast. The gains' priors have already shrunk what
    noise accounts for, so the square of the forecast serves better, and leaves good fits alone.
    """
    paths = estimate.paths
    assert paths is not None
    scale = 1 - estimate.predicted_nmse.square() * (paths.number > 0)
    cascaded = estimate.cascaded * scale.view(-1, *[1] * (estimate.cascaded.ndim - 1))
    gains = paths.gains * scale.unsqueeze(1)
    return replace(estimate, cascaded=cascaded, paths=paths._replace(gains=gains))
