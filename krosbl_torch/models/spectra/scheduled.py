"""The E-step under pilots or combiners that change with the setting.

Each received number then mixes all of a far end's eigenbeams, so the beams cannot be fitted apart.
With V_j the weights (N, E_j) of the beams of group j, the N numbers have the covariance

    Σ = I + Σ_j (S·C_j·Sᴴ) ∘ (V_j·V_jᴴ),

and for a user who moves each term has the factor T_j of `doppler.py` too. Σ is inverted where N is
small. Otherwise the groups are fitted in turn to the residual, at a cost in proportion to N.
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

MOST_EXACT = 640  # received numbers N, up to which inverting Σ costs little beside the FFTs


class Scheduled(NamedTuple):
    """The pilots as they were received, and the schedule in the two far ends' eigenbeams."""

    y: Tensor  # (..., K, R, K_P), of unit mean power
    schedule: Schedule  # its X is (..., K, E_ms, K_P) and its W is (..., K, R, E_bs)

    def residual(self, channels: Tensor) -> Tensor:
        """Return what the channels (..., E_ms, E_bs, K) under each setting leave of y."""
        return self.y - self.schedule.received(channels.transpose(-1, -3))


class Rows(NamedTuple):
    """One link's problem with unit noise: y[k, a, b] = Σ_e ends[k, b, e] · S[k, a, :]·h_e.

    The leading axes "..." are groups, users and subcarriers.
    """

    y: Tensor  # (..., K, A, B): the pilots, or else their residual
    S: Tensor  # (..., K, A, L): the settings, through the other link and its end's schedule
    ends: Tensor  # (..., K, B, E): what each setting observes of this link's eigenbeams
    removed: Tensor | None  # (..., K·A·B, D), as in `Schedule`


def infer_jointly(
    grid: AnyGrid,
    rows: Rows,
    sizes: Sequence[int],
    gamma: Tensor,
    waves: Tensor | None = None,
    delta: Tensor | None = None,
) -> Iterator[SpectrumPosterior]:
    """Yield the exact posterior of each group of `sizes` beams, for γ (..., J, N1, N2).

    A moving user's link also has the `turns` (..., K, V) of its V components, and their Doppler
    spectra δ (..., J, V). A link that stands still is one component that does not turn.
    """
    (K, A, B), moves = rows.y.shape[-3:], waves is not None
    if waves is None or delta is None:
        waves, delta = rows.y.new_ones(K, 1), torch.ones_like(gamma[..., 0, :1])
    S, waves = rows.S.flatten(-3, -2), waves.repeat_interleave(A, -2)
    seen = [*grid.analyses(S)]

    def over_outputs(matrix: Tensor, V: Tensor) -> Tensor:
        """Return (matrix ⊗ ones) ∘ (V·Vᴴ), (..., N, N), for a matrix (..., K·A, K·A)."""
        V = V.flatten(-3, -2)
        products = (V @ V.mH).unflatten(-1, (-1, B)).unflatten(-3, (-1, B))
        return (products * matrix[..., :, None, :, None]).flatten(-2).flatten(-3, -2)

    weights = rows.ends.repeat_interleave(A, -3).split([*sizes], -1)  # (..., K·A, B, E_j) each
    groups = [*zip(weights, gamma.unbind(-3), delta.unsqueeze(-2).unbind(-3), strict=True)]
    crosses = [
        torch.cat([grid.synthesis(part * own.unsqueeze(-3)) for part in seen], -2)
        for _, own, _ in groups
    ]
    grams = [cross @ S.mH for cross in crosses]
    times = [(waves * shares) @ waves.mH for *_, shares in groups]
    terms = (over_outputs(gram * T, V) for gram, T, V in zip(grams, times, weights, strict=True))
    precision = _precision(reduce(torch.add, terms), rows.removed)
    alpha = precision @ kron.widen(rows.y).flatten(-3).unsqueeze(-1)
    alpha, precision = alpha.to(S).unflatten(-2, (-1, B)), precision.unflatten(-1, (-1, B))

    for (V, own, shares), cross, gram, T in zip(groups, crosses, grams, times, strict=True):
        # Σ⁻¹ as one of the group's beams meets it on average: (..., K·A, K·A)
        flat = kron.widen(V).flatten(-3, -2)
        products = (flat.conj() @ flat.mT / V.shape[-1]).unflatten(-1, (-1, B))
        in_beam = (precision * products).sum(-1).unflatten(-2, (-1, B)).sum(-2)

        def by_shift(matrix: Tensor, in_beam: Tensor = in_beam) -> Tensor:
            wide = kron.widen(waves)
            return (wide.mH @ (in_beam * matrix) @ wide).to(S)

        filters = (alpha.conj() * V).sum(-2).mT.unsqueeze(-2) * waves.mT.unsqueeze(-3)
        parts = (filters @ cross.unsqueeze(-3) * shares.mT.unsqueeze(-3)).conj()
        q = kron.abs2(grid.analysis(filters @ S.unsqueeze(-3))).mean(-4)
        weighted = grid.analysis((in_beam.to(S) * T.conj()) @ S)
        s = (torch.cat(seen, -3).conj() * weighted).real.sum(-3)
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
    """Return Σ⁻¹ (..., N, N) in double precision, for Σ = I + system. Along the `removed` columns
    (..., N, D), Σ counts as infinite."""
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
    """Yield each group's posterior, given the other beams' latest means.

    `rows.y` is the residual of the link's last `mean` (..., E, L). Over many settings the beams'
    weights are nearly uncorrelated, so the layers converge to the exact mean. A `mean` with one
    user is fitted to the pilots of all the users.
    """

    def pooled(tensor: Tensor) -> Tensor:
        return tensor.sum(1, keepdim=True) if mean.shape[1] == 1 else tensor

    residual, S = rows.y, rows.S.flatten(-3, -2)
    groups = zip(
        rows.ends.split([*sizes], -1), gamma.unbind(-3), mean.split([*sizes], -2), strict=True
    )
    for V, own, before in groups:
        strength = kron.energy(V, 2) / V.shape[-1]
        gram = pooled(S.mH @ (rows.S * strength[..., None, None]).flatten(-3, -2))
        back = (residual @ V.conj()).flatten(-3, -2)
        found = infer(grid, *compressed(gram, pooled(S.mH @ back) + gram @ before.mT), own)
        change = (S @ (found.mean - before).mT).unflatten(-2, residual.shape[-3:-1]) @ V.mT
        if (removed := rows.removed) is not None:
            flat = change.flatten(-3).unsqueeze(-1)
            change = (flat - removed @ (removed.mH @ flat)).view(change.shape)
        # Where the beams' weights are correlated after all, a whole step would overshoot.
        expected = kron.trace((found.mean - before).conj() @ gram @ (found.mean - before).mT)
        actual = pooled(kron.energy(change, 3))
        step = kron.divide(expected, actual).clamp_max(1).where(actual > 0, 1)[..., None, None]
        residual = residual - step.unsqueeze(-1) * change
        yield found._replace(mean=before + step * (found.mean - before))
