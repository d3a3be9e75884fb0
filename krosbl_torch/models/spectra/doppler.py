"""The E-step for a user who moves: the link's prior is C ⊗ T, a spectrum γ over directions times a
spectrum δ over Doppler shifts ν, with T(t, t′) = Σ_ν δ_ν·exp(jν(t − t′)).

Each row of S has its own time, so y has the covariance Σ = I + (S·C·Sᴴ) ∘ T.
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
from krosbl_torch.physics.motion import turns, variance_at

# The shifts, in turns during the pilots, lie closest around zero and reach ±4.
_STEPS, _STRETCH, _REACH = 20, 0.17, 4.0
_FIRST = 0.05  # turns from one time to the next: the width of the first δ
_BLUR, _FLOOR = 0.01, 1e-7  # of δ, so that a shift which was switched off can return


class Timing(NamedTuple):
    """The settings as they were sent, before any projection mixed them."""

    lags: Tensor  # (..., K_I) in double precision: each one's time less the latest
    sent: Tensor  # (..., K_I, L), at the scale of the view's settings
    mixing: Tensor | None  # (..., K, K_I)


class Course(NamedTuple):
    """The user's link in time, as V components that each turn at their own shift."""

    shifts: Tensor  # (..., V), in radians for each unit of time
    delta: Tensor  # (..., J, V): each group's Doppler spectrum, which sums to 1
    parts: Any = None  # (..., E, V, L): the components' means
    errors: Any = None  # (..., E, V, V): their error covariance, in an entry of each beam

    @staticmethod
    def first(lags: Tensor, like: Tensor) -> "Course":
        """Return a slow user's spectra for γ (..., J, N1, N2), on shifts that suit the lags."""
        steps = (_STRETCH * constant(range(-_STEPS, _STEPS + 1), lags)).sinh()
        cycles, duration = _REACH * steps / steps[-1], -lags.amin(-1, keepdim=True)
        gaps = (lags.sort().values.diff() > 0).sum(-1, keepdim=True)
        width = _FIRST * gaps.clamp(1, 7)
        delta = ((-(cycles / width).square()).exp() + 1e-3) * steps.square().add(1).sqrt()
        delta = delta * (2 * cycles.abs() <= gaps)  # faster shifts look like slower ones
        shifts = 2 * math.pi * cycles / duration.where(duration > 0, math.inf)
        delta = (delta / delta.sum(-1, keepdim=True)).unsqueeze(-2).to(like)
        return Course(shifts, delta.expand(*like.shape[:-2], -1))

    def updated(self, parts: Any, errors: Any, q: Any, s: Any) -> "Course":
        """Take the M-step from each group's results. It is γ's, with the shifts for directions."""
        q, s = (torch.stack(each, 3).mean(2, keepdim=True).unsqueeze(-2) + 1e-12 for each in (q, s))
        old = self.delta.unsqueeze(-2) + _FLOOR**2
        new = blur(old * old * q, _BLUR) / blur(old * s, _BLUR)
        delta = blur(new / new.sum(-1, keepdim=True), _BLUR).squeeze(-2) + _FLOOR
        return Course(self.shifts, delta, torch.cat(parts, 3), torch.cat(errors, 3))

    def rows(self, timing: Timing) -> Tensor:
        """Return each beam times each setting, at that setting's time: (..., E, K, L)."""
        waves = turns(timing.lags, self.shifts, self.parts).unsqueeze(3)
        rows = (waves @ self.parts) * timing.sent.unsqueeze(3)
        return rows if timing.mixing is None else timing.mixing.unsqueeze(3) @ rows


class Explained(NamedTuple):
    """What the pilots have told of one beam, from which its error at any time follows."""

    cross: Tensor  # (..., E', K_I, L): S·C
    white: Tensor  # (..., E'·K, E'·K_I): a root of Σ⁻¹, times the mixing
    reach: Tensor  # (..., K_I, V): the components' covariance with the link at each setting's time

    def at(self, waves: Tensor) -> Tensor:
        """Return the prior covariance less the posterior's, (..., L, L), at `turns` (..., 1, V)."""
        seen = (self.cross * (self.reach @ waves.mH).unsqueeze(-3)).flatten(-3, -2)
        return (seen := self.white @ seen).mH @ seen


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
    """Take the E-step for y (..., E, E', K) with unit noise, the other link (..., E', L) and the
    `turns` (..., K_I, V). The mean is that at the latest time, and the variance that over all.
    """
    beams, K_I = other_link.shape[-2], sent.shape[-2]
    S = (other_link.unsqueeze(-2) * sent.unsqueeze(-3)).flatten(-3, -2)
    prior = TimedPrior.of(grid, S, [*grid.analyses(S)], gamma, delta, waves)
    system, mix = prior.covariance, devices.eye(S.shape[-2], S)
    if mixing is not None:  # each of the other link's beams is mixed alike
        mix = (mixing.unsqueeze(-3) @ mix.unflatten(0, (beams, K_I))).flatten(-3, -2)
        system = mix @ system @ mix.mH
    lower, given = cholesky(system, 1.0), (mix, y.flatten(-2).mT)
    white, white_y = (torch.linalg.solve_triangular(lower, each, upper=False) for each in given)
    # Σ⁻¹ squares the condition number, and the errors are small differences of its products.
    wide = kron.widen(white)
    posterior = prior.posterior(white_y.mH @ white, wide.mH @ wide)
    if not keep:
        return posterior
    cross = prior.cross.unflatten(-2, (beams, K_I))
    return posterior._replace(explained=Explained(cross, white, waves * delta))


class TimedPrior(NamedTuple):
    """The prior C ⊗ T of a group of beams, and the covariance that it gives R measurements.

    The sensing matrix S has a block of K rows for each output of the other link. Row k of each
    block belongs to the time of setting k.
    """

    grid: AnyGrid
    S: Tensor  # (..., R, L)
    seen: list[Tensor]  # S times the directions' responses, in blocks of rows
    gamma: Tensor  # (..., N1, N2)
    delta: Tensor  # (..., 1, V)
    waves: Tensor  # (..., K, V): each Doppler component's phase factor at each setting's time
    T: Tensor  # (..., K, K)
    cross: Tensor  # (..., R, L): S·C
    gram: Tensor  # (..., R, R): S·C·Sᴴ

    @staticmethod
    def of(
        grid: AnyGrid, S: Tensor, seen: list[Tensor], gamma: Tensor, delta: Tensor, waves: Tensor
    ) -> "TimedPrior":
        cross = torch.cat([grid.synthesis(rows * gamma.unsqueeze(-3)) for rows in seen], -2)
        T = (waves * delta) @ waves.mH
        return TimedPrior(grid, S, seen, gamma, delta, waves, T, cross, cross @ S.mH)

    @property
    def covariance(self) -> Tensor:
        """The covariance (..., R, R) of the noiseless rows: (S·C·Sᴴ) ∘ T."""
        return self._times(self.gram, self.T)

    def posterior(self, matched: Tensor, precision: Tensor) -> SpectrumPosterior:
        """Return the posterior, from yᴴ·Σ⁻¹ (..., E, R) for each of the group's E beams, and from
        Σ⁻¹ (..., R, R) in double precision.

        Its `course` holds the Doppler components' means and error covariances, and each shift's q
        and s.
        """
        grid, S, seen, gamma, delta, waves, T, cross, gram = self
        by_time = matched.unflatten(-1, (-1, waves.shape[-2])).unsqueeze(-3)
        filters = (by_time * waves.mT[..., None, :, None, :]).flatten(-2)
        # `parts` (..., E, V, L) is the posterior mean of each beam's V Doppler components.
        parts = (filters @ cross.unsqueeze(-3) * delta.mT.unsqueeze(-3)).conj()
        q = kron.abs2(grid.analysis(filters @ S.unsqueeze(-3))).mean(-4)
        weighted = grid.analyses(self._times(precision.to(S), T.conj()) @ S)
        products = (
            (torch.view_as_real(plain) * torch.view_as_real(other)).sum(-4)
            for plain, other in zip(seen, weighted, strict=True)
        )
        s = reduce(torch.add, products).sum(-1)

        # `errors` (..., V, V) is the components' error covariance at one element, averaged over the
        # elements in `grid.probes`.
        probed = kron.widen(cross[..., constant(grid.probes, S, torch.long)])
        known = self._by_shift(precision * (probed.conj() @ probed.mT)) / probed.shape[-1]
        prior = torch.diag_embed(delta.squeeze(-2) * gamma.sum((-1, -2)).unsqueeze(-1))
        errors = prior - delta.mT * known * delta
        errors_of_beams = errors.unsqueeze(-3).expand(*parts.shape[:-1], -1)
        q_of_shifts = (q * gamma.unsqueeze(-3)).sum((-1, -2))
        s_of_shifts = self._by_shift(precision * gram.conj()).diagonal(0, -2, -1).real.clamp_min(0)
        return SpectrumPosterior(
            mean=parts.sum(-2),
            variance=variance_at(waves, errors).mean(-1),
            q=(q * delta.mT.unsqueeze(-1)).sum(-3),
            s=s.clamp_min(0),
            course=(parts, errors_of_beams, q_of_shifts, s_of_shifts),
        )

    def _blocks(self, matrix: Tensor) -> Tensor:
        """Split a matrix (..., R, R) into blocks (..., R/K, K, R/K, K)."""
        shape = -1, self.waves.shape[-2]
        return matrix.unflatten(-1, shape).unflatten(-3, shape)

    def _times(self, matrix: Tensor, T: Tensor) -> Tensor:
        """Multiply each block of a matrix (..., R, R) elementwise by T (..., K, K)."""
        return (self._blocks(matrix) * T[..., None, :, None, :]).flatten(-2).flatten(-3, -2)

    def _by_shift(self, matrix: Tensor) -> Tensor:
        """Take a matrix (..., R, R) from the rows to the Doppler components: (..., V, V)."""
        waves = self.waves.to(matrix)
        return (waves.mH @ self._blocks(matrix).sum(-4).sum(-2) @ waves).to(self.S)
