"""The E-step under pilots or combiners that change with the setting.

Each scalar measurement then mixes all eigenbeams of a far end (the user's or the station's array),
so the beams cannot be fitted separately. The beams form J groups, and the E_j beams of group j
share the spectrum γ_j and so the prior covariance C_j (L, L). Let V_j (N, E_j) hold the weight of
each of these beams in each measurement, and S (N, L) the sensing matrix at the surface. The N
measurements have the covariance

    Σ = I + Σ_j (S·C_j·Sᴴ) ∘ (V_j·V_jᴴ),

where ∘ is the elementwise product. For a user who moves, each term is also multiplied elementwise
by the temporal covariance T_j of `doppler.py`. `infer_jointly` inverts Σ. `infer_in_turn` fits one
group at a time to the residual, at a cost in proportion to N.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.spectra.grids import AnyGrid
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, cholesky, compressed, infer
from krosbl_torch.physics.motion import variance_at
from krosbl_torch.physics.schedule import Schedule

MOST_EXACT = 640  # Up to this many measurements N, inverting Σ costs little compared with the FFTs.


class Scheduled(NamedTuple):
    """The received Y, and the schedule in the basis of the user's and station's eigenbeams."""

    y: Tensor  # (..., K, R, K_P), of unit mean power
    schedule: Schedule  # its X is (..., K, E_ms, K_P) and its W is (..., K, R, E_bs)

    def residual(self, channels: Tensor) -> Tensor:
        """Return the residual (..., K, R, K_P) of the K settings' channels (..., E_ms, E_bs, K)."""
        return self.y - self.schedule.received(channels.transpose(-1, -3))


class Rows(NamedTuple):
    """One link's linear model, with unit noise: y[k, a, b] = Σ_e ends[k, b, e] · S[k, a, :]·h_e.

    h_e (L,) is the link in eigenbeam e of E. In each of the K settings, this link's end has B
    outputs and the other link's end has A. So (A, B) is (R, K_P) for the user's link and (K_P, R)
    for the station's, and B is not the number of antennas. The leading axes "..." are groups of
    users who share a station, users and subcarriers.
    """

    y: Tensor  # (..., K, A, B): the measurements, or for `infer_in_turn` their residual
    S: Tensor  # (..., K, A, L): each setting times the other link, at the other end's outputs
    ends: Tensor  # (..., K, B, E): each setting's weights from this link's beams to its outputs
    removed: Tensor | None  # (..., K·A·B, D), as in `Schedule`


def infer_jointly(
    grid: AnyGrid,
    rows: Rows,
    sizes: Sequence[int],
    gamma: Tensor,
    waves: Tensor | None = None,
    delta: Tensor | None = None,
) -> Iterator[SpectrumPosterior]:
    """Yield the exact posterior of each of the J groups of beams.

    `sizes` holds the number of beams in each group, and `gamma` (..., J, N1, N2) the groups'
    spectra on the N1×N2 grid of directions. A moving user's link is a sum of V components with
    different Doppler shifts. `waves` (..., K, V) then holds each component's phase factor at each
    setting's time, and `delta` (..., J, V) the groups' Doppler spectra. A static link is one
    component with a shift of zero.
    """
    (K, A, B), moves = rows.y.shape[-3:], waves is not None
    if waves is None or delta is None:
        waves, delta = rows.y.new_ones(K, 1), torch.ones_like(gamma[..., 0, :1])
    S, waves = rows.S.flatten(-3, -2), waves.repeat_interleave(A, -2)
    seen = [*grid.analyses(S)]

    def over_outputs(matrix: Tensor, V: Tensor) -> Tensor:
        """Return (matrix ⊗ ones(B, B)) ∘ (V·Vᴴ), which is (..., N, N), for a matrix (..., K·A, K·A)
        and one group's weights V (..., K·A, B, E_j).
        """
        V = V.flatten(-3, -2)
        products = (V @ V.mH).unflatten(-1, (-1, B)).unflatten(-3, (-1, B))
        return (products * matrix[..., :, None, :, None]).flatten(-2).flatten(-3, -2)

    weights = rows.ends.repeat_interleave(A, -3).split([*sizes], -1)  # (..., K·A, B, E_j) each
    groups = [*zip(weights, gamma.unbind(-3), delta.unsqueeze(-2).unbind(-3), strict=True)]
    # For each group, `crosses` holds S·C_j (..., K·A, L), `grams` holds S·C_j·Sᴴ, and `in_time`
    # holds T_j. The last two are (..., K·A, K·A).
    crosses = [
        torch.cat([grid.synthesis(part * own.unsqueeze(-3)) for part in seen], -2)
        for _, own, _ in groups
    ]
    grams = [cross @ S.mH for cross in crosses]
    in_time = [(waves * shares) @ waves.mH for *_, shares in groups]
    terms = (over_outputs(gram * T, V) for gram, T, V in zip(grams, in_time, weights, strict=True))
    precision = _precision(reduce(torch.add, terms), rows.removed)
    # alpha = Σ⁻¹·y, which is reshaped to (..., K·A, B, 1).
    alpha = precision @ kron.widen(rows.y).flatten(-3).unsqueeze(-1)
    alpha, precision = alpha.to(S).unflatten(-2, (-1, B)), precision.unflatten(-1, (-1, B))

    for (V, own, shares), cross, gram, T in zip(groups, crosses, grams, in_time, strict=True):
        # `in_beam` (..., K·A, K·A) is Σ⁻¹ with its two axes of B outputs contracted with one beam's
        # weights, averaged over the group's beams.
        flat = kron.widen(V).flatten(-3, -2)
        products = (flat.conj() @ flat.mT / V.shape[-1]).unflatten(-1, (-1, B))
        in_beam = (precision * products).sum(-1).unflatten(-2, (-1, B)).sum(-2)

        def by_shift(matrix: Tensor, in_beam: Tensor = in_beam) -> Tensor:
            wide = kron.widen(waves)
            return (wide.mH @ (in_beam * matrix) @ wide).to(S)

        # `parts` (..., E_j, V, L) is the posterior mean of each beam's V Doppler components.
        filters = (alpha.conj() * V).sum(-2).mT.unsqueeze(-2) * waves.mT.unsqueeze(-3)
        parts = (filters @ cross.unsqueeze(-3) * shares.mT.unsqueeze(-3)).conj()
        q = kron.abs2(grid.analysis(filters @ S.unsqueeze(-3))).mean(-4)
        weighted = grid.analysis((in_beam.to(S) * T.conj()) @ S)
        s = (torch.cat(seen, -3).conj() * weighted).real.sum(-3)
        # `errors` (..., V, V) is the components' error covariance at one element, averaged over the
        # elements in `grid.probes`.
        probed = kron.widen(cross[..., grid.probes])
        known = by_shift(probed.conj() @ probed.mT) / probed.shape[-1]
        prior = torch.diag_embed(shares.squeeze(-2) * own.sum((-1, -2)).unsqueeze(-1))
        errors = prior - shares.mT * known * shares
        course = None
        if moves:
            q_of_shifts = (q * own.unsqueeze(-3)).sum((-1, -2))
            s_of_shifts = by_shift(gram.conj()).diagonal(0, -2, -1).real.clamp_min(0)
            each_beam = errors.unsqueeze(-3).expand(*parts.shape[:-1], -1)
            course = parts, each_beam, q_of_shifts, s_of_shifts
        yield SpectrumPosterior(
            mean=parts.sum(-2),
            variance=variance_at(waves, errors).mean(-1),
            q=(q * shares.mT.unsqueeze(-1)).sum(-3),
            s=s.clamp_min(0),
            course=course,
        )


def _precision(system: Tensor, removed: Tensor | None) -> Tensor:
    """Return Σ⁻¹ (..., N, N) in double precision, for Σ = I + system.

    The variance is taken as infinite along the columns of `removed` (..., N, D), so the result maps
    those columns to zero.
    """
    lower = kron.widen(cholesky(system, 1.0))
    white = torch.linalg.solve_triangular(lower, torch.eye(lower.shape[-1]).to(lower), upper=False)
    if removed is not None:
        white_removed = white @ kron.widen(removed)
        spare = torch.diag_embed(~removed.any(-2))
        gram = white_removed.mH @ white_removed + spare
        white = white - white_removed @ torch.linalg.solve(gram, white_removed.mH @ white)
    return white.mH @ white


def infer_in_turn(
    grid: AnyGrid, rows: Rows, sizes: Sequence[int], gamma: Tensor, mean: Tensor
) -> Iterator[SpectrumPosterior]:
    """Yield the posterior of each group of beams, given the latest means of all other beams.

    `sizes` and `gamma` are as in `infer_jointly`. `mean` (..., E, L) is the link's mean from the
    previous layer, and `rows.y` is its residual. Over many settings the beams' weights are nearly
    uncorrelated, so repeating this step in each layer converges to the exact mean. If the users'
    axis of `mean` has size 1, the link is shared and is fitted to the measurements of all users.
    """

    def pooled(tensor: Tensor) -> Tensor:
        return tensor.sum(1, keepdim=True) if mean.shape[1] == 1 else tensor

    residual, S = rows.y, rows.S.flatten(-3, -2)
    groups = zip(
        rows.ends.split([*sizes], -1), gamma.unbind(-3), mean.split([*sizes], -2), strict=True
    )
    for V, spectrum, old in groups:
        strength = kron.energy(V, 2) / V.shape[-1]
        gram = pooled(S.mH @ (rows.S * strength[..., None, None]).flatten(-3, -2))
        back = (residual @ V.conj()).flatten(-3, -2)
        found = infer(grid, *compressed(gram, pooled(S.mH @ back) + gram @ old.mT), spectrum)
        change = (S @ (found.mean - old).mT).unflatten(-2, residual.shape[-3:-1]) @ V.mT
        if (removed := rows.removed) is not None:
            flat = change.flatten(-3).unsqueeze(-1)
            change = (flat - removed @ (removed.mH @ flat)).view(change.shape)
        # `gram` assumes uncorrelated weights. If the update changes y by more energy than `gram`
        # predicts, a full step would overshoot, so it is scaled by the ratio of the two energies.
        expected = kron.trace((found.mean - old).conj() @ gram @ (found.mean - old).mT)
        actual = pooled(kron.energy(change, 3))
        step = kron.divide(expected, actual).clamp_max(1).where(actual > 0, 1)[..., None, None]
        residual = residual - step.unsqueeze(-1) * change
        yield found._replace(mean=old + step * (found.mean - old))
