"""A Kalman filter for a moving user's link H_ms, with the station's link H_bs known."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics import link


def kalman(
    frames: Iterable[link.Simulation], H_bs: Tensor, covariance: Tensor, correlation: float
) -> Iterator[Tensor]:
    """Yield the cascaded channel (n, M·B, L) after each frame, in the precision of H_bs (n, B, L).

    A frame is a period in which the channel is constant, and holds K settings. Each of the `frames`
    unpacks to Y (n, K, B, K_P), X (n, M, K_P), Theta (n, L, K), the noise variance (n,), and the
    true channel, which is not used.

    Each column of H_ms has the `covariance` (L, L), and follows an autoregressive process of the
    first order, with this `correlation` from one frame to the next. X's rows must be orthogonal
    and of equal power. The columns then share one covariance of their error.
    """
    prior = covariance.to(H_bs)
    H_ms = H_bs.new_zeros(H_bs.shape[2], 1)  # This broadcasts to (n, L, M).
    error_cov = prior
    for Y, X, Theta, noise_var, _ in frames:
        # With the pilots inverted, y = A·H_ms + noise, where y is (n, K·B, M) and A is (n, K·B, L).
        y = (Y.flatten(1, 2) @ X.pinverse()).to(H_bs)
        A = kron.khatri_rao([Theta.mT.to(H_bs), H_bs])
        # Inverting the pilots divides the noise variance by the energy of one row of X.
        pilot_energy = kron.abs2(X[:, 0]).sum(1)
        identity = torch.eye(y.shape[1], device=y.device)
        noise_cov = (noise_var / pilot_energy).view(-1, 1, 1) * identity

        # Predict this frame's link from the previous frame's.
        H_ms = correlation * H_ms
        error_cov = prior + correlation**2 * (error_cov - prior)

        # Correct the prediction with this frame's measurement.
        cross_cov = A @ error_cov
        gain = torch.linalg.solve(cross_cov @ A.mH + noise_cov.to(H_bs), cross_cov).mH
        H_ms = H_ms + gain @ (y - A @ H_ms)
        error_cov = error_cov - gain @ cross_cov
        yield link.cascade(H_bs, H_ms)
