"""Ridge least squares for one link given the other, and the predicted NMSE of the result.

Both links have the axis of the L elements last, as in `physics/settings.py`. The station's link
(n, R, L) is H_bs after any combiner with R outputs. The user's link (n, P, L) is (H_ms·X·V)ᵀ, where
the P = min(M, K_P) orthonormal columns of V span the rows of X. K counts the settings, M the user's
antennas, B the station's, and K_P the pilot symbols. G elements form a connected group, with G = 1
on a diagonal surface. n counts the members of the batch. An axis n' has size n, or size 1 if all
members of the batch share the tensor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.physics import combiners
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import USER, Settings, settings_of

ROUNDING = 1e-13  # Eigenvalues of a Gram matrix below this share of its scale count as zero.


class Problem(NamedTuple):
    """The measurement on one subcarrier, with Y and Theta scaled to unit norm."""

    y: Tensor  # (n, P, R, K): Y·V
    settings: Settings  # with the leading axis n'
    X_inverse: Tensor  # (n', P, M): Vᴴ·pinv(X), so that H_ms = gain · userᵀ · X_inverse
    outside: Tensor  # (n,): the energy of Y outside the span of V, which is only noise
    noise_var: Tensor | None  # (n,): that of the scaled Y, or None if it is unknown
    Y_norm: Tensor  # (n,): the norm of the caller's Y
    gain: Tensor  # (n,): ‖Y‖/‖Theta‖, the factor that restores the channel's units

    @classmethod
    def of(cls, pilots: Measurement) -> "Problem":
        """Scale the first subcarrier of a measurement, and project it onto the rows of X."""
        Y, Y_norm = kron.normalised(pilots.Y[:, 0], 3)
        Theta, Theta_norm = kron.normalised(pilots.Theta, 2)
        V = torch.linalg.qr(pilots.X.mH).Q
        y = Y @ V.unsqueeze(1)
        noise_var = pilots.noise_var
        if noise_var is not None:  # The limit keeps the result finite if Y is zero.
            noise_var = kron.divide(noise_var, Y_norm**2).clamp_max(1e30)
        return cls(
            y=y.transpose(1, 3).contiguous(),
            settings=settings_of(Theta.mT, pilots.arrays.irs.size),
            X_inverse=V.mH @ torch.linalg.pinv(pilots.X),
            outside=kron.energy(Y - y @ V.mH.unsqueeze(1)),
            noise_var=noise_var,
            Y_norm=Y_norm,
            gain=kron.divide(Y_norm * (Theta_norm > 0), Theta_norm),
        )

    def members(self, rows: Tensor) -> "Problem":
        """Return the members of the batch at the indices `rows`. Shared tensors keep n' = 1."""
        return trees.each(lambda tensor: tensor if len(tensor) == 1 else tensor[rows], self)

    def solve(self, other_link: Tensor, side: int, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ridge least-squares estimate of one link, given the other link.

        `side` is USER to estimate the user's link (n, P, L), and STATION for the station's
        (n, R, L). `weight` (n,) is the ridge weight. The second result is the fitted y
        (n, P, R, K).
        """
        # Each row h of the link gives the received values S·h, with S (n, values, L).
        S = self.settings.rows(other_link, side).flatten(1, 2)
        y = self.y if side == USER else self.y.transpose(1, 2)
        adjoint = S.mH.resolve_conj()
        cholesky = ridge_factor(adjoint @ S, weight)
        link = torch.cholesky_solve(adjoint @ y.flatten(2).mT, cholesky)
        fitted = (S @ link).mT.unflatten(2, y.shape[2:])
        return link.mT, fitted if side == USER else fitted.transpose(1, 2)

    def weight(self, noise_var: Tensor) -> Tensor:
        """Return the ridge weight σ²/v (n,) for the noise variance σ² (n,).

        The prior variance of each entry of both links is v = 1/√(P·R), since links of that variance
        give y an expected energy of 1.
        """
        return noise_var * self.y.shape[1:3].numel() ** 0.5

    def residual(self, fitted: Tensor) -> Tensor:
        """Return the residual energy (n,) of a fitted y (n, P, R, K), including `outside`."""
        return self.outside + kron.energy(self.y - fitted)

    def user_link(self, user: Tensor) -> Tensor:
        """Return H_ms (n, L, M) in the caller's units, for the user's link (n, P, L)."""
        return self.gain.view(-1, 1, 1) * user.mT @ self.X_inverse


def at_antennas(
    pilots: Measurement, station: Tensor, observed_nmse: Tensor
) -> tuple[Tensor, Tensor]:
    """Return H_bs (n, B, L), and the NMSE (n,) within the subspace that the combiner observes.

    `station` (n, R, L) is the link at the combiner's outputs, where the fit has the NMSE
    `observed_nmse`.
    """
    if (W := pilots.combiner) is None:
        return station, observed_nmse
    if pilots.noise_scale is None:  # The rows of W are then orthonormal, so Wᴴ is its inverse.
        return W.mH @ station, observed_nmse
    mapping, nmse = combiners.inverse(W, observed_nmse)
    return mapping @ station, nmse.clamp_max(1)


def balanced(H_bs: Tensor, H_ms: Tensor) -> Links:
    """Scale H_bs (n, B, L) and H_ms (n, L, M) to equal norms, and keep their product.

    Neither link then underflows in single precision.
    """
    H_bs, bs_norm = kron.normalised(H_bs, 2)
    H_ms, ms_norm = kron.normalised(H_ms, 2)
    size = (bs_norm.sqrt() * ms_norm.sqrt()).view(-1, 1, 1)
    return Links(size * H_bs, size * H_ms)


def split_blocks(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise a channel (n, P, R, L/G, G, G) into the links (n, R, L) and (n, P, L).

    The channel's entry [p, r, block, i, j] is modelled as station[r, G·block + i] · user[p, G·block
    + j]. Each block therefore gives a matrix (R·G, P·G), and the links are the factors of its best
    approximation of rank one.
    """
    count, P, R, blocks, G, _ = channel.shape
    matrices = channel.permute(0, 3, 2, 4, 1, 5).reshape(-1, R * G, P * G)
    left, right = kron.rank_one_factors(matrices)
    size = kron.norm(right).sqrt()
    station, user = (
        vector.view(count, blocks, -1, G).transpose(1, 2).flatten(2)
        for vector in (left * size, kron.divide(right, size))
    )
    return station, user


def under_unseen(pilots: Measurement, station: Tensor, user: Tensor) -> Tensor:
    """Return the channel (n, 1, E·R, K') of the links (n, R, L) and (n, E, L) under K' random
    settings that were not sent. E is P, or M for H_msᵀ itself. Channels are compared in this form
    because, with connected elements, different links can have the same effect. See
    `Measurement.under_unseen`.
    """
    return pilots.under_unseen(Links(station.unsqueeze(1), user.mT.unsqueeze(1)))


def gaussian(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw white noise with the dtype and device of `like`, and equal values on every device."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def ridge_factor(gram: Tensor, weight: Tensor) -> Tensor:
    """Return the Cholesky factor of gram (n, L, L) + weight (n,)·I. `gram` is overwritten."""
    diagonal = gram.diagonal(dim1=1, dim2=2)
    floor = (ROUNDING * diagonal.real.mean(1)).clamp_min(1e-300)
    diagonal += weight.maximum(floor).unsqueeze(1)
    return torch.linalg.cholesky_ex(gram).L  # The floor makes it positive definite.


def whole_channel_nmse(pilots: Measurement, observed_nmse: Tensor, freedom: Tensor | int) -> Tensor:
    """Return the predicted NMSE (n,) of the whole channel.

    `observed_nmse` (n,) is the NMSE within the subspace that X and the combiner observe. Outside
    that subspace the NMSE is taken as 1. `freedom` counts the residual's degrees of freedom.
    """
    # `observed` is the fraction of the dimensions of the channel that X and the combiner observe.
    observed = torch.linalg.matrix_rank(pilots.X).double() / pilots.X.shape[1]
    if pilots.station is None:
        observed = observed * pilots.Y.shape[3] / pilots.arrays.bs.size
    nmse = 1 - observed * (1 - observed_nmse)
    # A noise variance that is estimated from few degrees of freedom may be too low, so the NMSE
    # is enlarged. The factor 1 + 3/freedom is empirical.
    if pilots.noise_var is None:
        freedom = torch.as_tensor(freedom).to(nmse)
        nmse = (nmse * (1 + 3 / freedom)).clamp_max(1).where(freedom > 0, 1)
    return nmse
