"""A Kalman filter for a moving user's link, which is given the station's link."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics import link


def kalman(
    frames: Iterable[link.Simulation], H_bs: Tensor, covariance: Tensor, correlation: float
) -> Iterator[Tensor]:
    """Yield the cascaded channel (n, M·B, L) after each frame, in the precision of H_bs (n, B, L).

    Each column of H_ms has the `covariance` (L, L), and follows an autoregressive process of the
    first order, with this `correlation` from one frame to the next. X's rows must be orthogonal
    and of equal power. The columns then share one covariance of their error.
    """
    prior = covariance.to(H_bs)
    H_ms, error = H_bs.new_zeros(H_bs.shape[2], 1), prior
    for Y, X, Theta, noise_var, _ in frames:
        y = (Y.flatten(1, 2) @ X.pinverse()).to(H_bs)
        A = kron.khatri_rao([Theta.mT.to(H_bs), H_bs])
        identity = torch.eye(y.shape[1], device=y.device)
        noise = (noise_var / kron.abs2(X[:, 0]).sum(1)).view(-1, 1, 1) * identity
        H_ms, error = correlation * H_ms, prior + correlation**2 * (error - prior)
        seen = A @ error
        gain = torch.linalg.solve(seen @ A.mH + noise.to(H_bs), seen).mH
        H_ms, error = H_ms + gain @ (y - A @ H_ms), error - gain @ seen
        yield link.cascade(H_bs, H_ms)
