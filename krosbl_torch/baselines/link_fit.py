"""Ridge least squares for one link given the other, and the predicted NMSE of the result.

Both links have the axis of the L elements last. The station's link `station` (n, R, L) is W·H_bs,
for the combiner W. The user's link `user` (n, P, L) is (H_ms·X·V)ᵀ, where the P = min(M, K_P)
orthonormal columns of V span the rows of X. The received value y[p, r, k] is then
station[r]·Θ_k·user[p]ᵀ plus noise. `__init__.py` defines the other axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.physics import combiners
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import USER, Settings, settings_of

# An eigenvalue or an energy counts as zero below this fraction of the scale of its problem. That is
# some hundred times the rounding error of double precision.
ROUNDING = 1e-13


class Problem(NamedTuple):
    """The measurement on one subcarrier, with Y and Theta scaled to unit norm."""

    y: Tensor  # (n, P, R, K): Y·V
    settings: Settings  # the scaled Θ_k as an operator on links, with the leading axis n'
    X_inverse: Tensor  # (n', P, M): Vᴴ·pinv(X), so that H_ms = channel_scale · userᵀ · X_inverse
    outside_energy: Tensor  # (n,): the energy of Y outside the span of V, which is only noise
    noise_var: Tensor | None  # (n,): the noise variance of the scaled Y, or None if it is unknown
    Y_norm: Tensor  # (n,): the norm of the caller's Y
    channel_scale: Tensor  # (n,): ‖Y‖/‖Theta‖, or 0 if Theta is 0. It restores the units of H_ms.

    @classmethod
    def of(cls, measurement: Measurement) -> "Problem":
        """Scale the first subcarrier of a measurement, and project it onto the rows of X."""
        Y, Y_norm = kron.normalised(measurement.Y[:, 0], 3)
        Theta, Theta_norm = kron.normalised(measurement.Theta, 2)
        V = torch.linalg.qr(measurement.X.mH).Q
        y = Y @ V.unsqueeze(1)
        noise_var = measurement.noise_var
        if noise_var is not None:  # The limit keeps the result finite if Y is zero.
            noise_var = kron.divide(noise_var, Y_norm**2).clamp_max(1e30)
        return cls(
            y=y.transpose(1, 3).contiguous(),
            settings=settings_of(Theta.mT, measurement.arrays.irs.size),
            X_inverse=V.mH @ torch.linalg.pinv(measurement.X),
            outside_energy=kron.energy(Y - y @ V.mH.unsqueeze(1)),
            noise_var=noise_var,
            Y_norm=Y_norm,
            channel_scale=kron.divide(Y_norm * (Theta_norm > 0), Theta_norm),
        )

    def select(self, indices: Tensor) -> "Problem":
        """Return the problem of the observations at these `indices`. Shared tensors keep n' = 1."""
        return trees.each(lambda tensor: tensor if len(tensor) == 1 else tensor[indices], self)

    def solve(self, other_link: Tensor, side: int, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ridge least-squares estimate of one link, given the other link.

        `side` is USER to estimate the user's link (n, P, L), and STATION for the station's
        (n, R, L). `weight` (n,) is the ridge weight w. The second result is the fitted y
        (n, P, R, K).
        """
        # Each row h of the link gives the received values S·h, and its estimate is
        # (SᴴS + w·I)⁻¹·Sᴴ·y. S is (n, R·K, L) for the user's link, and (n, P·K, L) for the other.
        # `rows` gives S with the axes (n, R or P, K, L).
        S = self.settings.rows(other_link, side).flatten(1, 2)
        y = self.y if side == USER else self.y.transpose(1, 2)
        adjoint = S.mH.resolve_conj()
        cholesky = ridge_cholesky(adjoint @ S, weight)
        link = torch.cholesky_solve(adjoint @ y.flatten(2).mT, cholesky)
        fitted = (S @ link).mT.unflatten(2, y.shape[2:])
        return link.mT, fitted if side == USER else fitted.transpose(1, 2)

    def ridge_weight(self, noise_var: Tensor) -> Tensor:
        """Return the ridge weight σ²/v (n,) for the noise variance σ² (n,).

        The prior variance of each entry of both links is v = 1/√(P·R), since links of that variance
        give y an expected energy of 1.
        """
        _, P, R, _ = self.y.shape
        return noise_var * (P * R) ** 0.5

    def residual_energy(self, fitted: Tensor) -> Tensor:
        """Return the residual energy (n,) of a fitted y (n, P, R, K), with `outside_energy`."""
        return self.outside_energy + kron.energy(self.y - fitted)

    def user_link(self, user: Tensor) -> Tensor:
        """Return H_ms (n, L, M) in the caller's units, for the user's link (n, P, L)."""
        return self.channel_scale.view(-1, 1, 1) * user.mT @ self.X_inverse


def undo_combiner(
    measurement: Measurement, station: Tensor, observed_nmse: Tensor
) -> tuple[Tensor, Tensor]:
    """Return H_bs (n, B, L), and the NMSE (n,) within the subspace that the combiner observes.

    `station` (n, R, L) is the link at the combiner's outputs, where the fit has the NMSE
    `observed_nmse`.
    """
    if (W := measurement.combiner) is None:
        return station, observed_nmse
    # `noise_scale` is set only if the caller gave a noise covariance, which W then whitens.
    # Otherwise the transformed W has orthonormal rows, so Wᴴ is its pseudo-inverse.
    if measurement.noise_scale is None:
        return W.mH @ station, observed_nmse
    # This is a regularised inverse (n, B, R) of W, and the NMSE after it has been applied.
    mapping, nmse = combiners.inverse(W, observed_nmse)
    return mapping @ station, nmse.clamp_max(1)


def with_equal_norms(H_bs: Tensor, H_ms: Tensor) -> Links:
    """Scale H_bs (n, B, L) and H_ms (n, L, M) to equal norms, and keep their product.

    Neither link then underflows in single precision.
    """
    H_bs, bs_norm = kron.normalised(H_bs, 2)
    H_ms, ms_norm = kron.normalised(H_ms, 2)
    common_norm = (bs_norm.sqrt() * ms_norm.sqrt()).view(-1, 1, 1)
    return Links(common_norm * H_bs, common_norm * H_ms)


def split_blocks(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise a channel (n, P, R, L/G, G, G) into the links (n, R, L) and (n, P, L).

    The channel's entry [p, r, g, i, j] is modelled as station[r, G·g + i]·user[p, G·g + j]. Each
    group g therefore gives a matrix (R·G, P·G). The links are the factors of its best approximation
    of rank one, scaled to equal norms.
    """
    count, P, R, blocks, G, _ = channel.shape
    matrices = channel.permute(0, 3, 2, 4, 1, 5).reshape(-1, R * G, P * G)
    # The first factor has unit norm, and the second has the norm of the approximation.
    station_factor, user_factor = kron.rank_one_factors(matrices)
    common_norm = kron.norm(user_factor).sqrt()
    station, user = (
        vector.view(count, blocks, -1, G).transpose(1, 2).flatten(2)
        for vector in (station_factor * common_norm, kron.divide(user_factor, common_norm))
    )
    return station, user


def channel_under_new_settings(measurement: Measurement, station: Tensor, user: Tensor) -> Tensor:
    """Return station·Θ·userᵀ as (n, 1, E·R, K'), under K' settings Θ that were not sent.

    Each new setting is D·Θ_k·D, for a sent Θ_k and a diagonal D of fixed random phases, and K' is a
    multiple of K. The links are (n, R, L) and (n, E, L), where E is P, or M for H_msᵀ itself. The
    axis of size 1 is the subcarrier. Channels are compared in this form because, with connected
    elements, different links can have the same effect. The result is scaled to about the energy of
    the cascaded channel.
    """
    return measurement.under_unseen(Links(station.unsqueeze(1), user.mT.unsqueeze(1)))


def white_noise(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw Gaussian values of unit variance, with the dtype and device of `like`.

    They are drawn on the CPU, so that a seed gives the same values on every device.
    """
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def ridge_cholesky(gram: Tensor, weight: Tensor) -> Tensor:
    """Return the Cholesky factor of gram (n, L, L) + weight (n,)·I. `gram` is overwritten."""
    diagonal = gram.diagonal(dim1=1, dim2=2)
    # The weight is at least at the level of rounding errors, and is positive if `gram` is zero.
    min_weight = (ROUNDING * diagonal.real.mean(1)).clamp_min(1e-300)
    diagonal += weight.maximum(min_weight).unsqueeze(1)
    return torch.linalg.cholesky_ex(gram).L  # The matrix is positive definite, so no check is made.


def whole_channel_nmse(
    measurement: Measurement, observed_nmse: Tensor, freedom: Tensor | int
) -> Tensor:
    """Return the predicted NMSE (n,) of the whole channel.

    `observed_nmse` (n,) is the NMSE within the subspace that X and the combiner observe. Outside
    that subspace the NMSE is taken as 1. `freedom` counts the residual's degrees of freedom.
    """
    # `observed` is the fraction of the dimensions of the channel that X and the combiner observe.
    M, R, B = measurement.X.shape[1], measurement.Y.shape[3], measurement.arrays.bs.size
    observed = torch.linalg.matrix_rank(measurement.X).double() / M
    if measurement.station is None:  # A known H_bs has no error, whatever the combiner observes.
        observed = observed * R / B
    nmse = 1 - observed * (1 - observed_nmse)
    # A noise variance that is estimated from few degrees of freedom may be too low, so the NMSE
    # is enlarged by the empirical factor 1 + 3/freedom. With no freedom, the NMSE is 1.
    if measurement.noise_var is None:
        freedom = torch.as_tensor(freedom).to(nmse)
        nmse = (nmse * (1 + 3 / freedom)).clamp_max(1).where(freedom > 0, 1)
    return nmse
