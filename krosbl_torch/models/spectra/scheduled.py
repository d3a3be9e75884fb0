"""The E-step under pilots or combiners that change with the setting.

Each scalar measurement mixes all of a link's eigenbeams, so the beams cannot be fitted separately.
The E_j beams of group j share the prior covariance C_j (L, L). Let V_j (N, E_j) hold the weight of
each of these beams in each measurement, and S (N, L) the sensing matrix at the surface. The N
measurements have the covariance

    Σ = I + the sum over j of (S·C_j·Sᴴ) ∘ (V_j·V_jᴴ),

where ∘ is the elementwise product. For a user who moves, each term is also multiplied elementwise
by T_j, the correlation between the measurements' times that the group's Doppler spectrum gives.
`infer_jointly` inverts Σ. `infer_in_turn` fits one group at a time to the residual, at a cost in
proportion to N.

Under each of K = K_I settings the user sends K_P pilots, and the station has R outputs. The user
has E_ms eigenbeams and the station E_bs. An end's *outputs* are the K_P pilots for the user, and
the R combiner outputs for the station.

In this file, B is the number of outputs at the fitted link's end, A is that number at the other
link's end, and V is one of the V_j.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.spectra.doppler import TimedPrior
from krosbl_torch.models.spectra.grids import AnyGrid
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, cholesky, compressed, infer
from krosbl_torch.physics.schedule import Schedule

# `infer_jointly` is used for up to this many measurements N, since inverting Σ then costs little
# compared with the grid's FFTs.
MOST_EXACT = 640


class Scheduled(NamedTuple):
    """The received Y, and the schedule in the basis of the user's and station's eigenbeams."""

    y: Tensor  # (..., K, R, K_P), of unit mean power
    schedule: Schedule  # the pilots X (..., K, E_ms, K_P) and the combiners W (..., K, R, E_bs)

    def residual(self, channels: Tensor) -> Tensor:
        """Return the residual (..., K, R, K_P) of the K settings' channels (..., E_ms, E_bs, K)."""
        # `received` is W_k·channel_k·X_k. If a direct path was projected out of y, `received`
        # applies that projection too.
        return self.y - self.schedule.received(channels.transpose(-1, -3))


class Rows(NamedTuple):
    """One link's linear model, with noise of unit variance:

        y[k, a, b] = Σ_e beam_weights[k, b, e] · S[k, a, :]·h_e + noise.

    h_e (L,) is the link in eigenbeam e of E. The numbers of outputs (A, B) are (R, K_P) for the
    user's link, and (K_P, R) for the station's.
    """

    y: Tensor  # (..., K, A, B): the measurements, or for `infer_in_turn` their residual
    S: Tensor  # (..., K, A, L): each setting times the other link, at the other end's outputs
    beam_weights: Tensor  # (..., K, B, E): each setting's map from the beams to the B outputs
    # (..., K·A·B, D): an orthonormal basis of the subspace that was projected out of the flattened
    # y to cancel a direct path, or None. Columns of zeros pad it to D.
    removed: Tensor | None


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
    spectra on the N1×N2 grid of directions. A moving user's link is a sum of components with
    different Doppler shifts. `waves` (..., K, shifts) then holds each component's phase factor at
    each setting's time, and `delta` (..., J, shifts) the groups' Doppler spectra. A static link is
    one component with a shift of zero.
    """
    K, A, B = rows.y.shape[-3:]
    if waves is None or delta is None:
        waves, delta = rows.y.new_ones(K, 1), torch.ones_like(gamma[..., 0, :1])
    # From here on the measurements are in the order [other end's output, setting, own output].
    S, y = (tensor.transpose(-3, -2).flatten(-3, -2) for tensor in (rows.S, rows.y))
    removed = rows.removed
    if removed is not None:
        removed = removed.unflatten(-2, (K, A, B)).transpose(-4, -3).flatten(-4, -2)
    S_on_grid = [*grid.analyses(S)]  # S times the grid's responses, in blocks of rows
    # A `TimedPrior` holds one group's prior. Its `covariance` (..., A·K, A·K) is (S·C_j·Sᴴ) ∘ T_j.
    priors = [
        TimedPrior.of(grid, S, S_on_grid, group_gamma, group_delta, waves)
        for group_gamma, group_delta in zip(
            gamma.unbind(-3), delta.unsqueeze(-2).unbind(-3), strict=True
        )
    ]
    # These are the V_j, as (..., A·K, B, E_j) each. They are the same for all A outputs.
    weights = torch.cat([rows.beam_weights] * A, -3).split([*sizes], -1)

    def term(prior: TimedPrior, V: Tensor) -> Tensor:
        """Return one group's term (..., N, N) of Σ."""
        V = V.flatten(-3, -2)
        products = (V @ V.mH).unflatten(-1, (-1, B)).unflatten(-3, (-1, B))
        return (products * prior.covariance[..., :, None, :, None]).flatten(-2).flatten(-3, -2)

    precision = _precision(reduce(torch.add, map(term, priors, weights)), removed)
    # alpha = Σ⁻¹·y, which is reshaped to (..., A·K, B, 1).
    alpha = (precision @ kron.widen(y).flatten(-2).unsqueeze(-1)).to(S).unflatten(-2, (-1, B))
    for prior, V in zip(priors, weights, strict=True):
        # `in_beam` (..., A·K, A·K) is Σ⁻¹ with its two axes of B outputs contracted with one beam's
        # weights, averaged over the group's beams.
        flat_V = kron.widen(V).flatten(-3, -2)
        in_beam = precision * (flat_V.conj() @ (flat_V.mT / V.shape[-1]))
        if B > 1:
            in_beam = in_beam.unflatten(-1, (-1, B)).sum(-1).unflatten(-2, (-1, B)).sum(-2)
        # `matched` (..., E_j, A·K) is yᴴ·Σ⁻¹, contracted in the same way with each beam's weights.
        matched = (alpha.conj() * V).sum(-2).mT
        # These two act as yᴴ·Σ⁻¹ and Σ⁻¹ of a model y = S·h + noise for each of the group's beams.
        yield prior.posterior(matched, precision=in_beam)


def _precision(signal_covariance: Tensor, removed: Tensor | None) -> Tensor:
    """Return Σ⁻¹ (..., N, N) in double precision, for Σ = I + signal_covariance.

    The variance is taken as infinite along the columns of U = `removed` (..., N, D). The result is
    then Σ⁻¹ − Σ⁻¹·U·(Uᴴ·Σ⁻¹·U)⁻¹·Uᴴ·Σ⁻¹, which maps those columns to zero.
    """
    lower = kron.widen(cholesky(signal_covariance, 1.0))
    precision = torch.cholesky_inverse(lower)
    if removed is None:
        return precision
    precision_U = precision @ kron.widen(removed)
    # A column of zeros only pads `removed`, and gets a 1 on the diagonal to keep `gram` invertible.
    gram = kron.widen(removed).mH @ precision_U + torch.diag_embed(~removed.any(-2))
    return precision - precision_U @ torch.linalg.solve(gram, precision_U.mH)


def infer_in_turn(
    grid: AnyGrid, rows: Rows, sizes: Sequence[int], gamma: Tensor, mean: Tensor
) -> Iterator[SpectrumPosterior]:
    """Yield the posterior of each group of beams, given the latest means of all other beams.

    `sizes` holds the number of beams in each group, and `gamma` (..., J, N1, N2) their spectra.
    `mean` (..., E, L) is the link's mean from the previous layer, and `rows.y` is its residual.

    Over many settings the beams' weights are nearly uncorrelated, so repeating this step in each
    layer approaches the exact mean. The variances stay approximate. If the users' axis of `mean`
    has size 1, the link is shared and is fitted to the measurements of all users.
    """

    def pooled(tensor: Tensor) -> Tensor:
        """Sum over a station's users if they share the link."""
        return tensor.sum(1, keepdim=True) if mean.shape[1] == 1 else tensor

    residual = rows.y
    S = rows.S.flatten(-3, -2)
    groups = zip(
        rows.beam_weights.split([*sizes], -1),
        gamma.unbind(-3),
        mean.split([*sizes], -2),
        strict=True,
    )
    for V, spectrum, old_mean in groups:
        # If the beams' weights V are uncorrelated, all beams of the group have the same Gram
        # matrix: that of S, with each setting weighted by the mean energy of V.
        setting_weights = kron.energy(V, 2) / V.shape[-1]
        gram = pooled(S.mH @ (rows.S * setting_weights[..., None, None]).flatten(-3, -2))
        # The group's old mean was subtracted from the residual, so its term is added back.
        in_beams = (residual @ V.conj()).flatten(-3, -2)
        matched = pooled(S.mH @ in_beams) + gram @ old_mean.mT
        # `infer` takes the E-step for the S and y with Sᴴ·S = `gram` and Sᴴ·y = `matched`.
        posterior = infer(grid, *compressed(gram, matched), spectrum)
        update = posterior.mean - old_mean
        # `change` (..., K, A, B) is the update's effect on y, outside the subspace `removed`.
        change = (S @ update.mT).unflatten(-2, residual.shape[-3:-1]) @ V.mT
        if (removed := rows.removed) is not None:
            flat_change = change.flatten(-3).unsqueeze(-1)
            change = (flat_change - removed @ (removed.mH @ flat_change)).view(change.shape)
        # `gram` assumes uncorrelated weights. If the update changes y by more energy than `gram`
        # predicts, a full step would overshoot, so it is scaled by the ratio of the two energies.
        expected = kron.trace(update.conj() @ gram @ update.mT)
        actual = pooled(kron.energy(change, 3))
        step = kron.divide(expected, actual).clamp_max(1).where(actual > 0, 1)[..., None, None]
        residual = residual - step.unsqueeze(-1) * change
        yield posterior._replace(mean=old_mean + step * update)
