"""The E-step for a user who moves, and the M-step for its Doppler spectrum.

Each eigenbeam of the user's link is a sum of V components, h(t) = Σ_ν h_ν·exp(jνt), on a fixed grid
of Doppler shifts ν. The components are independent, with h_ν ~ CN(0, δ_ν·C). C (L, L) is the
covariance over the surface's elements that the angular spectrum γ gives, and δ is the Doppler
spectrum. So the link's prior covariance is C ⊗ T, with T(t, t′) = Σ_ν δ_ν·exp(jν(t − t′)).

Each row of the sensing matrix S has its own time, so y has the covariance Σ = I + (S·C·Sᴴ) ∘ T,
where ∘ is the elementwise product.

K_I settings were sent. A projection, such as the one that removes a direct path, may have mixed
their measurements into K combinations. The user's link has E beams, and the station's E′.

`grid` is the grid of directions. Its `analysis` maps rows to rows·A, `analyses` does so in chunks
of rows, and `synthesis` maps values to values·Aᴴ. `doppler_phasors(lags, shifts, like)` is exp(jνt)
(..., times, V), in the precision of `like`.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.core.devices import constant
from krosbl_torch.models.spectra.grids import AnyGrid
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, blur, cholesky
from krosbl_torch.physics.motion import doppler_phasors, variance_at

# The values of these constants are empirical.
# The grid of shifts is proportional to sinh(_STRETCH·i) for the integers |i| ≤ _STEPS, so it is
# finest around zero. Its ends are at ±_MAX_CYCLES cycles between the first and the last setting.
_STEPS = 20
_STRETCH = 0.17
_MAX_CYCLES = 4.0
# The initial δ is the Gaussian exp(−(cycles/width)²), where `cycles` is a shift's number of cycles
# between the first and the last setting. An *interval* is the gap between two successive distinct
# times. The width is _FIRST_WIDTH times the number of intervals, of which at most _MAX_INTERVALS
# count.
_FIRST_WIDTH = 0.05
_MAX_INTERVALS = 7
# The M-step smooths δ, with the weight _BLUR on each neighbouring shift, and adds _FLOOR, so that a
# small δ can grow again.
_BLUR = 0.01
_FLOOR = 1e-7


class Timing(NamedTuple):
    """The settings as they were sent, with their times, before any projection mixed them."""

    lags: Tensor  # (..., K_I), in double precision: each setting's time minus the latest time
    # (..., K_I, L): each setting's diagonal, at the scale of the view's settings. Moving users are
    # supported only under diagonal settings.
    sent: Tensor
    mixing: Tensor | None  # (..., K, K_I): the projection, or None if there was none


class Course(NamedTuple):
    """The user's link as a function of time: its Doppler spectra and its V components."""

    shifts: Tensor  # (..., V): the Doppler shifts ν, in radians per unit of time
    delta: Tensor  # (..., J, V): each group's Doppler spectrum, which sums to 1
    parts: Any = None  # (..., E, V, L): the components' posterior means, after the first E-step
    errors: Any = None  # (..., E, V, V): each beam's posterior covariance of them, per element

    @staticmethod
    def first(lags: Tensor, like: Tensor) -> "Course":
        """Return the grid of shifts for these `lags` (..., K_I), and the δ of a slow user.

        `like` is the link's γ (..., J, N1, N2), and gives δ its leading axes and precision.
        """
        steps = (_STRETCH * constant(range(-_STEPS, _STEPS + 1), lags)).sinh()
        cycles = _MAX_CYCLES * steps / steps[-1]
        duration = -lags.amin(-1, keepdim=True)
        # If all settings have the same time, the infinite duration makes all shifts zero.
        shifts = 2 * math.pi * cycles / duration.where(duration > 0, math.inf)

        intervals = (lags.sort().values.diff() > 0).sum(-1, keepdim=True)
        width = _FIRST_WIDTH * intervals.clamp(1, _MAX_INTERVALS)
        density = (-(cycles / width).square()).exp() + 1e-3  # so that fast shifts can grow too
        spacing = steps.square().add(1).sqrt()  # cosh, which is proportional to the grid's spacing
        delta = density * spacing
        # A shift above half a cycle per interval is an alias of a slower one.
        delta = delta * (2 * cycles.abs() <= intervals)
        delta = (delta / delta.sum(-1, keepdim=True)).unsqueeze(-2).to(like)
        return Course(shifts, delta.expand(*like.shape[:-2], -1))

    def updated(self, parts: Any, errors: Any, q: Any, s: Any) -> "Course":
        """Take the M-step δ ← δ·q/s, smoothed over neighbouring shifts and scaled to a sum of 1.

        Each argument has one tensor for each group, from `TimedPrior.posterior`. `parts` and
        `errors` are concatenated over the groups, and replace the fields of those names. q and s
        (..., V) are each shift's q and s, summed over the directions with the weights γ.
        """
        # The subcarriers share δ. The extra axis makes δ a grid of one row, as `blur` needs.
        q = torch.stack(q, 3).mean(2, keepdim=True).unsqueeze(-2) + 1e-12
        s = torch.stack(s, 3).mean(2, keepdim=True).unsqueeze(-2) + 1e-12
        old = self.delta.unsqueeze(-2) + _FLOOR**2  # This keeps the divisor below positive.
        # This averages δ·q/s over neighbouring shifts, each weighted by its degrees of freedom δ·s.
        new = blur(old * old * q, _BLUR) / blur(old * s, _BLUR)
        delta = blur(new / new.sum(-1, keepdim=True), _BLUR).squeeze(-2) + _FLOOR
        return Course(self.shifts, delta, torch.cat(parts, 3), torch.cat(errors, 3))

    def rows(self, timing: Timing) -> Tensor:
        """Return the rows (..., E, K, L) of the sensing matrix for the station's link.

        Each is a beam of the user's link at one setting's time, multiplied by that setting. The
        rows are then mixed as the measurements were.
        """
        waves = doppler_phasors(timing.lags, self.shifts, self.parts).unsqueeze(3)
        rows = (waves @ self.parts) * timing.sent.unsqueeze(3)
        return rows if timing.mixing is None else timing.mixing.unsqueeze(3) @ rows


class Explained(NamedTuple):
    """The factors of the covariance that the measurements explain, for one beam of a group.

    The posterior covariance at the time t is C − Wᴴ·W, with W = white·diag(T(t_r, t))·S·C, where
    t_r is the time of row r of S.
    """

    cross: Tensor  # (..., E′, K_I, L): S·C
    white: Tensor  # (..., E′·K, E′·K_I): the inverse of Σ's Cholesky factor, times the mixing
    reach: Tensor  # (..., K_I, V): δ_ν·exp(jνt) at each setting's time t

    def at(self, waves: Tensor) -> Tensor:
        """Return the prior covariance minus the posterior covariance, (..., L, L), at one time t.

        `waves` (..., 1, V) holds exp(jνt) for each shift ν.
        """
        correlation = self.reach @ waves.mH  # T between each setting's time and t
        cross = (self.cross * correlation.unsqueeze(-3)).flatten(-3, -2)
        whitened = self.white @ cross
        return whitened.mH @ whitened


def infer_moving(
    grid: AnyGrid,
    keep: bool,
    other_link: Tensor,
    y: Tensor,
    gamma: Tensor,
    delta: Tensor,
    waves: Tensor,
    sent: Tensor,
    mixing: Tensor | None,
) -> SpectrumPosterior:
    """Take the E-step for one group of a moving user's beams.

    The result's mean is the link at the latest time. Its variance is averaged over the settings'
    times.

    Args:
        keep: whether the result's `explained` is set, to an `Explained`.
        other_link: (..., E′, L), the station's link, divided by the noise's standard deviation.
        y: (..., E, E′, K), with noise of unit variance.
        gamma: (..., N1, N2), the angular spectrum.
        delta: (..., 1, V), the Doppler spectrum.
        waves: (..., K_I, V), exp(jνt) for each setting's time t and each shift ν.
        sent: (..., K_I, L), the settings as they were sent.
        mixing: (..., K, K_I), the projection that combined their measurements, or None.
    """
    beams, K_I = other_link.shape[-2], sent.shape[-2]
    # S (..., E′·K_I, L) has a row for each of the station's beams and each setting that was sent.
    S = (other_link.unsqueeze(-2) * sent.unsqueeze(-3)).flatten(-3, -2)
    prior = TimedPrior.of(grid, S, [*grid.analyses(S)], gamma, delta, waves)
    covariance = prior.covariance
    mix = devices.eye(S.shape[-2], S)
    if mixing is not None:  # `mix` becomes block-diagonal, with `mixing` for each of the E′ beams.
        mix = (mixing.unsqueeze(-3) @ mix.unflatten(0, (beams, K_I))).flatten(-3, -2)
        covariance = mix @ covariance @ mix.mH
    lower = cholesky(covariance, 1.0)  # Σ = lower·lowerᴴ
    white = torch.linalg.solve_triangular(lower, mix, upper=False)
    white_y = torch.linalg.solve_triangular(lower, y.flatten(-2).mT, upper=False)
    # Σ⁻¹ is formed in double precision. Its condition number is the square of its factor's, and the
    # posterior covariance is a small difference of products with it.
    in_double = kron.widen(white)
    posterior = prior.posterior(white_y.mH @ white, in_double.mH @ in_double)
    if not keep:
        return posterior
    cross = prior.cross.unflatten(-2, (beams, K_I))
    return posterior._replace(explained=Explained(cross, white, waves * delta))


class TimedPrior(NamedTuple):
    """The prior C ⊗ T of a group of beams, and the covariance that it gives R measurements.

    In this class K is the number of settings that were sent. The sensing matrix S has a block of K
    rows for each beam or output of the other link. Row k of each block has the time of setting k.
    """

    grid: AnyGrid
    S: Tensor  # (..., R, L)
    S_A_chunks: list[Tensor]  # S·A (..., R, N1, N2), split into chunks of rows by `grid.analyses`
    gamma: Tensor  # (..., N1, N2)
    delta: Tensor  # (..., 1, V)
    waves: Tensor  # (..., K, V): each Doppler component's phase factor at each setting's time
    T: Tensor  # (..., K, K)
    cross: Tensor  # (..., R, L): S·C
    gram: Tensor  # (..., R, R): S·C·Sᴴ

    @staticmethod
    def of(
        grid: AnyGrid,
        S: Tensor,
        S_A_chunks: list[Tensor],
        gamma: Tensor,
        delta: Tensor,
        waves: Tensor,
    ) -> "TimedPrior":
        """Compute `T`, `cross` and `gram` from the other fields."""
        cross = torch.cat([grid.synthesis(rows * gamma.unsqueeze(-3)) for rows in S_A_chunks], -2)
        T = (waves * delta) @ waves.mH
        return TimedPrior(grid, S, S_A_chunks, gamma, delta, waves, T, cross, cross @ S.mH)

    @property
    def covariance(self) -> Tensor:
        """The covariance (..., R, R) of the noiseless rows: (S·C·Sᴴ) ∘ T."""
        return self._times_each_block(self.gram, self.T)

    def posterior(self, matched: Tensor, precision: Tensor) -> SpectrumPosterior:
        """Return the posterior of the group's E beams, with the link at the latest time as `mean`.

        `matched` is yᴴ·Σ⁻¹ (..., E, R), and `precision` is Σ⁻¹ (..., R, R) in double precision. The
        result's `course` holds this group's four arguments of `Course.updated`.
        """
        grid, S, S_A_chunks, gamma, delta, waves, T, cross, gram = self
        by_time = matched.unflatten(-1, (-1, waves.shape[-2])).unsqueeze(-3)
        # `filters` (..., E, V, R) is yᴴ·Σ⁻¹ times each component's phase factor at each row's time.
        filters = (by_time * waves.mT[..., None, :, None, :]).flatten(-2)
        # `components` (..., E, V, L) is the posterior mean of each beam's Doppler components.
        components = (filters @ cross.unsqueeze(-3) * delta.mT.unsqueeze(-3)).conj()
        # q (..., V, N1, N2) is |filter·S·a|² for each shift and each direction's response a,
        # averaged over the E beams.
        q = kron.abs2(grid.analysis(filters @ S.unsqueeze(-3))).mean(-4)
        # s (..., N1, N2) = (S·a)ᴴ·(Σ⁻¹ ∘ conj(T))·(S·a) is the sum of the shifts' s, weighted by δ.
        # `weighted_chunks` is (Σ⁻¹ ∘ conj(T))·S·A. The real views compute only the real part.
        weighted_chunks = grid.analyses(self._times_each_block(precision.to(S), T.conj()) @ S)
        products = (
            (torch.view_as_real(S_A) * torch.view_as_real(weighted_S_A)).sum(-4)
            for S_A, weighted_S_A in zip(S_A_chunks, weighted_chunks, strict=True)
        )
        s = reduce(torch.add, products).sum(-1)

        # `errors` (..., V, V) is the components' error covariance at one element, averaged over the
        # few elements in `grid.probes`. It is their prior covariance diag(δ)·sum(γ), minus the part
        # diag(δ)·explained·diag(δ) that the measurements explain.
        probed = kron.widen(cross[..., constant(grid.probes, S, torch.long)])
        explained = self._by_shift(precision * (probed.conj() @ probed.mT)) / probed.shape[-1]
        prior = torch.diag_embed(delta.squeeze(-2) * gamma.sum((-1, -2)).unsqueeze(-1))
        errors = prior - delta.mT * explained * delta
        errors_of_beams = errors.unsqueeze(-3).expand(*components.shape[:-1], -1)
        # These are each shift's q and s (..., V), summed over the directions with the weights γ.
        q_of_shifts = (q * gamma.unsqueeze(-3)).sum((-1, -2))
        s_of_shifts = self._by_shift(precision * gram.conj()).diagonal(0, -2, -1).real.clamp_min(0)
        return SpectrumPosterior(
            mean=components.sum(-2),
            # The variance at a time is w·errors·wᴴ, for its row w of `waves`.
            variance=variance_at(waves, errors).mean(-1),
            q=(q * delta.mT.unsqueeze(-1)).sum(-3),
            s=s.clamp_min(0),
            course=(components, errors_of_beams, q_of_shifts, s_of_shifts),
        )

    def _blocks(self, matrix: Tensor) -> Tensor:
        """Split a matrix (..., R, R) into blocks (..., R/K, K, R/K, K)."""
        shape = -1, self.waves.shape[-2]
        return matrix.unflatten(-1, shape).unflatten(-3, shape)

    def _times_each_block(self, matrix: Tensor, T: Tensor) -> Tensor:
        """Multiply each block of a matrix (..., R, R) elementwise by T (..., K, K)."""
        return (self._blocks(matrix) * T[..., None, :, None, :]).flatten(-2).flatten(-3, -2)

    def _by_shift(self, matrix: Tensor) -> Tensor:
        """Sum the K×K blocks of a matrix (..., R, R), and return wavesᴴ·sum·waves: (..., V, V)."""
        waves = self.waves.to(matrix)
        return (waves.mH @ self._blocks(matrix).sum(-4).sum(-2) @ waves).to(self.S)
