"""The part of Y within the span of the rows of X, which holds all of this user's signal.

The other part holds noise, and perhaps other users who send orthogonal pilots. Its power is
therefore only an upper bound on the noise variance.
"""

from dataclasses import replace

import torch

from krosbl_torch.core import kron
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import bound_from_ranks


def despread(pilots: Measurement) -> Measurement:
    """Return the same link under orthonormal combinations of the K_P pilots, as many as X's rank.

    If all settings have equal noise, the combinations that are dropped set `options.most_noise`.
    """
    X, K_P = kron.normalised(kron.widen(pilots.X), 2)[0], pilots.X.shape[2]
    U, values, Vh = torch.linalg.svd(X.detach())
    rounding = max(X.shape[1:]) * torch.finfo(pilots.X.real.dtype).eps
    rank = max(int((values > rounding).sum(1).max()), 1)
    if rank == K_P:
        return pilots
    inside = torch.linalg.qr(X.mH @ U[..., :rank]).Q  # unlike Vh, it has a gradient
    Y = pilots.Y @ inside.to(pilots.Y)[:, None, None]
    fewer = replace(pilots, Y=Y, X=pilots.X @ inside.to(pilots.X))
    if pilots.noise_var is not None or pilots.weights is not None:
        return fewer
    rest = Vh[:, rank:].mH
    outside = torch.linalg.qr(rest - inside @ (inside.mH @ rest)).Q
    return fewer.assuming(
        most_noise=bound_from_ranks(kron.widen(pilots.Y) @ outside[:, None, None])
    )
