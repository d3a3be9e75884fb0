"""A genie-aided reference: the MMSE estimate of each link, given the true other link.

The estimate of a link is also given that link's true angular power spectra at the surface, and its
true correlations between antennas. No real estimator has this knowledge, but the result is not a
lower bound, for two reasons. Each user and subcarrier is estimated alone. And the error in the gain
of each element is counted in both links, which matters when there are many settings.

The axes are n for the batch, F for the subcarriers, K for the settings, L for the elements, M for
the user's antennas and B for the station's. A link's eigenbeams are its right singular vectors,
which have L entries.
"""

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.models.spectra.grids import AnyGrid, grid_of
from krosbl_torch.models.spectra.links import groups
from krosbl_torch.models.spectra.posterior import infer
from krosbl_torch.physics.link import cascade
from krosbl_torch.physics.measurement import Measurement

# The spectrum of a true link is fitted by this many iterations of SBL, with a noise variance of
# this fraction of the link's power. Both values are empirical.
_SBL_ITERATIONS = 14
_NOISE_FRACTION = 1e-5
_RANK_TOLERANCE = 1e-7  # Singular values below this fraction of the largest count as zero.


def genie(pilots: Measurement, H_bs: Tensor, H_ms: Tensor) -> Tensor:
    """Return the cascaded channel (..., M·B, L) for the true H_bs (..., B, L) and H_ms (..., L, M).

    The leading axes are (n,) or (n, F). The pilots must have their noise variance.
    """
    if pilots.options.direct:
        pilots = pilots.without_direct()
    pilots = pilots.each_subcarrier()
    grid = grid_of(pilots.arrays.irs, pilots.Y)
    estimates = []
    true_links = zip(H_bs.flatten(0, -3), H_ms.flatten(0, -3), strict=True)
    for row, (bs, ms) in enumerate(true_links):
        one = pilots[row : row + 1]
        assert one.noise_var is not None
        # These are Thetaᵀ (K, L), Xᵀ (K_P, M) for K_P pilots, and the combiner (R, B).
        Theta, X, W = (matrix[0] for matrix in one.sensing)
        noise_std = one.noise_var.sqrt()
        Y = one.y[0] / noise_std  # (K, K_P, R)
        settings = Theta / noise_std
        user = _estimate_link(grid, ms.T, X, W @ bs, settings, Y.permute(1, 2, 0))
        station = _estimate_link(grid, bs, W, X @ ms.T, settings, Y.permute(2, 1, 0))
        estimates.append(cascade(station, user.T))
    return torch.stack(estimates).unflatten(0, H_ms.shape[:-2])


def _estimate_link(
    grid: AnyGrid, true: Tensor, sensing: Tensor, other: Tensor, settings: Tensor, y: Tensor
) -> Tensor:
    """Estimate the link `true` (Q, L), of Q antennas, from y (E, E', K) with unit noise variance.

    y[e, f, k] = Σ_l (sensing · true)[e, l] · other[f, l] · settings[k, l] + noise. `sensing` (E, Q)
    is this link's pilots or combiner, and `other` (E', L) is the other link after its own.

    Each eigenbeam of sensing · true is estimated alone. The estimates are then combined with the
    true coefficient of each eigenbeam at each antenna.
    """
    U, singular_values, beams = torch.linalg.svd(sensing @ true, full_matrices=False)
    rank = max(1, int((singular_values > _RANK_TOLERANCE * singular_values[0]).sum()))
    U, singular_values, beams = U[:, :rank], singular_values[:rank], beams[:rank]
    # After these two rotations, column i of y is singular_values[i] · S · beams[i] + noise.
    basis, S = torch.linalg.qr(kron.khatri_rao([other, settings]))
    y = basis.mH @ y.flatten(1).T @ U.conj()

    # As in the spectrum layers, the eigenbeams form up to three groups with one spectrum each.
    spectra = []
    for group in beams.split(groups(rank)):
        spectra += [_spectrum(grid, group)] * len(group)
    means = [
        infer(grid, value * S, column, gamma).mean
        for value, column, gamma in zip(singular_values, y.split(1, 1), spectra, strict=True)
    ]
    return true @ beams.mH @ torch.cat(means)


def _spectrum(grid: AnyGrid, beams: Tensor) -> Tensor:
    """Return the angular power spectrum γ that SBL fits to eigenbeams (count, L) of unit norm.

    γ is (N1, N2), with one variance for each direction on the surface's grid. The start is the
    periodogram, scaled to the power 1/L of one entry of an eigenbeam.
    """
    L = beams.shape[1]
    periodogram = kron.abs2(grid.analysis(beams.conj())).mean(0)
    gamma = periodogram / (L * periodogram.sum())
    # `infer` assumes unit noise, so the eigenbeams are scaled up to the SNR 1/_NOISE_FRACTION.
    S = devices.eye(L, beams) * (L / _NOISE_FRACTION) ** 0.5
    for _ in range(_SBL_ITERATIONS):
        posterior = infer(grid, S, S @ beams.T, gamma)
        gamma = gamma * posterior.q / posterior.s  # MacKay's fixed-point update
    return gamma
