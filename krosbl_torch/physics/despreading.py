"""The part of Y within the span of the rows of X, which holds all of this user's signal.

The other part holds noise, and perhaps other users who send orthogonal pilots. Its power is
therefore only an upper bound on the noise variance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import bound_from_ranks


def pilot_ranks(pilots: Measurement) -> Tensor:
    """Return the rank (n,) of each member's X, and at least 1."""
    X = kron.normalised(kron.widen(pilots.X.detach()), 2)[0]
    rounding = max(X.shape[1:]) * torch.finfo(working_dtype(pilots.X, is_complex=True)).eps
    return torch.linalg.matrix_rank(X, atol=rounding).clamp_min(1).expand(len(pilots))


def despread(pilots: Measurement, rank: int | None = None) -> Measurement:
    """Return the same link under `rank` orthonormal combinations of its K_P pilots, which span X.

    By default `rank` is M. If all settings have equal noise, the combinations that are dropped set
    `options.most_noise`. Under a schedule, X is the identity, and nothing is dropped.
    """
    rank = rank or pilots.X.shape[1]
    if rank >= pilots.X.shape[2]:
        return pilots
    Y, X = pilots.Y.to(torch.complex128), pilots.X.to(torch.complex128)
    unit = kron.normalised(X, 2)[0]
    U, _, Vh = torch.linalg.svd(unit.detach())
    # These two bases span what Vh's rows do. Unlike those, they have a gradient in X.
    inside, rest = torch.linalg.qr(unit.mH @ U[..., :rank]).Q, Vh[:, rank:].mH
    outside = torch.linalg.qr(rest - inside @ (inside.mH @ rest)).Q
    dtype = working_dtype(pilots.Y, is_complex=True)
    fewer = replace(pilots, Y=(Y @ inside[:, None, None]).to(dtype), X=(X @ inside).to(dtype))
    if pilots.noise_var is not None or pilots.weights is not None:
        return fewer
    return fewer.assuming(most_noise=bound_from_ranks(Y @ outside[:, None, None]))
