"""Despreading: keep only the part of Y in the row space of X, which holds this user's signal.

The orthogonal complement holds noise, and perhaps other users who send orthogonal pilots. Its power
is therefore only an upper bound on the noise variance. The axes are named as in `measurement.py`.
"""

from dataclasses import replace

import torch

from krosbl_torch.core import kron
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import bound_from_ranks
from krosbl_torch.physics.projections import ABSENT


def despread(pilots: Measurement) -> Measurement:
    """Reduce the K_P pilot symbols to M orthonormal combinations that span the rows of X.

    Y (n, F, K, R, K_P) becomes (n, F, K, R, M), and X (n', M, K_P) becomes (n', M, M), unless
    K_P ≤ M. If neither `noise_var` nor `weights` is given, the dropped combinations
    give an upper bound on the noise variance, which is stored in `options.most_noise`. Under a
    schedule, `pilots.X` is the identity, and nothing is dropped.
    """
    M, K_P = pilots.X.shape[1:]
    if K_P <= M:
        return pilots
    Y, X = pilots.Y.to(torch.complex128), pilots.X.to(torch.complex128)
    unit = kron.normalised(X, 2)[0]
    U, values, Vh = torch.linalg.svd(unit.detach())
    # `inside` (n', K_P, M) spans the row space of X, and `outside` (n', K_P, K_P − M) its
    # complement. Vh gives the same two spans, but is not differentiable in X. So `inside` is
    # computed from X itself, and Vh only supplies the directions that an X of deficient rank lacks.
    lacking = Vh[:, :M].mH * (values.square() < ABSENT).unsqueeze(1)
    inside = torch.linalg.qr(unit.mH @ U + lacking).Q
    rest = Vh[:, M:].mH
    outside = torch.linalg.qr(rest - inside @ (inside.mH @ rest)).Q
    dtype = working_dtype(pilots.Y, is_complex=True)
    reduced = replace(pilots, Y=(Y @ inside[:, None, None]).to(dtype), X=(X @ inside).to(dtype))
    if pilots.noise_var is not None or pilots.weights is not None:
        return reduced
    return reduced.assuming(most_noise=bound_from_ranks(Y @ outside[:, None, None]))
