"""Despreading: keep only the part of Y in the row space of X, which holds this user's signal.

The orthogonal complement holds noise, and perhaps other users who send orthogonal pilots. Its power
is therefore only an upper bound on the noise variance.
"""

from dataclasses import replace

import torch

from krosbl_torch.core import kron
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import bound_from_ranks
from krosbl_torch.physics.projections import NEGLIGIBLE_POWER


def despread(measurement: Measurement) -> Measurement:
    """Reduce the K_P pilot symbols to M orthonormal combinations that span the rows of X.

    Y (n, F, K, R, K_P) becomes (n, F, K, R, M), and X (n', M, K_P) becomes (n', M, M). If K_P ≤ M,
    the measurement is returned unchanged. That includes a schedule, whose `measurement.X` is the
    identity.

    If neither `noise_var` nor `weights` is given, the dropped combinations give an upper bound (n,)
    on the noise variance, which is stored in `options.noise_upper_bound`.
    """
    M, K_P = measurement.X.shape[1:]
    if K_P <= M:
        return measurement
    Y, X = measurement.Y.to(torch.complex128), measurement.X.to(torch.complex128)
    unit_X = kron.normalised(X, 2)[0]
    U, singular_values, Vh = torch.linalg.svd(unit_X.detach())
    # `inside` (n', K_P, M) spans the row space of X, and `outside` (n', K_P, K_P − M) its
    # complement. Vh gives the same two spans, but is not differentiable in X. So `inside` is
    # computed from Xᴴ·U = V·Σ, and Vh only supplies the directions that an X of deficient rank
    # lacks. A squared singular value of `unit_X` below `NEGLIGIBLE_POWER` (1e-10) counts as zero.
    lacking = Vh[:, :M].mH * (singular_values.square() < NEGLIGIBLE_POWER).unsqueeze(1)
    inside = torch.linalg.qr(unit_X.mH @ U + lacking).Q
    # The null vectors are already orthogonal to `inside`. Projecting again gives them a gradient.
    null_vectors = Vh[:, M:].mH
    outside = torch.linalg.qr(null_vectors - inside @ (inside.mH @ null_vectors)).Q
    dtype = working_dtype(measurement.Y, is_complex=True)
    reduced = replace(
        measurement, Y=(Y @ inside[:, None, None]).to(dtype), X=(X @ inside).to(dtype)
    )
    if measurement.noise_var is not None or measurement.weights is not None:
        return reduced
    # `bound_from_ranks` bounds the noise variance from the small singular values of its input.
    return reduced.assuming(noise_upper_bound=bound_from_ranks(Y @ outside[:, None, None]))
