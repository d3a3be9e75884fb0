"""Despreading: keep only the part of Y in the row space of X, which holds this user's signal.

The orthogonal complement holds noise, and perhaps other users who send orthogonal pilots. Its power
is therefore only an upper bound on the noise variance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import bound_from_ranks


def pilot_ranks(pilots: Measurement) -> Tensor:
    """Return the rank (n,) of X for each of the batch's n links. An all-zero X counts as rank 1."""
    X = kron.normalised(kron.widen(pilots.X.detach()), 2)[0]
    rounding = max(X.shape[1:]) * torch.finfo(working_dtype(pilots.X, is_complex=True)).eps
    return torch.linalg.matrix_rank(X, atol=rounding).clamp_min(1).expand(len(pilots))


def despread(pilots: Measurement, rank: int | None = None) -> Measurement:
    """Reduce the K_P pilot symbols to `rank` orthonormal combinations that span the rows of X.

    Y (n, F, K, R, K_P) becomes (n, F, K, R, rank), and X (n', M, K_P) becomes (n', M, rank). By
    default `rank` is M. If neither `noise_var` nor `weights` is given, the dropped combinations
    give an upper bound on the noise variance, which is stored in `options.most_noise`. Under a
    schedule, `pilots.X` is the identity, and nothing is dropped.
    """
    rank = rank or pilots.X.shape[1]
    if rank >= pilots.X.shape[2]:
        return pilots
    Y, X = pilots.Y.to(torch.complex128), pilots.X.to(torch.complex128)
    unit = kron.normalised(X, 2)[0]
    U, _, Vh = torch.linalg.svd(unit.detach())
    # `inside` (n', K_P, rank) spans the row space of X, and `outside` (n', K_P, K_P − rank) its
    # complement. The detached Vh has the same two spans, but is not differentiable in X.
    inside, rest = torch.linalg.qr(unit.mH @ U[..., :rank]).Q, Vh[:, rank:].mH
    outside = torch.linalg.qr(rest - inside @ (inside.mH @ rest)).Q
    dtype = working_dtype(pilots.Y, is_complex=True)
    reduced = replace(pilots, Y=(Y @ inside[:, None, None]).to(dtype), X=(X @ inside).to(dtype))
    if pilots.noise_var is not None or pilots.weights is not None:
        return reduced
    return reduced.assuming(most_noise=bound_from_ranks(Y @ outside[:, None, None]))
