"""A genie-aided reference: the MMSE estimate of each link, given the true other link.

The estimate of a link is also given that link's true angular power spectra at the surface, and its
true correlations between antennas. No real estimator has this knowledge, but the result is not a
lower bound, for two reasons. First, each user and subcarrier is estimated alone. Second, Y shows
only the product of the two links' gains at an element. Each of the two estimates takes up the whole
error in that product, so the cascaded channel has the error twice. That matters when there are many
settings.

A link is written as a matrix (antennas, L), and its eigenbeams are the rows of Vᴴ in its SVD. The
prior of an eigenbeam h is CN(0, A·diag(γ)·Aᴴ). The columns of A are the surface's responses to a
`grid` of N1 × N2 directions, and γ (N1, N2) is the angular power spectrum.

`infer(grid, S, y, γ)` is the E-step of SBL for the model y = S·h + noise of unit variance, with one
column of y for each eigenbeam. Its `mean` has one row for each eigenbeam.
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
# this fraction of the link's power. The true link has no noise, so the fraction only regularises
# the fit. Both values are empirical.
_SBL_ITERATIONS = 14
_NOISE_FRACTION = 1e-5
# Singular values below this fraction of the largest count as zero. It is about the rounding error
# of single precision.
_RANK_TOLERANCE = 1e-7


def genie(measurement: Measurement, H_bs: Tensor, H_ms: Tensor) -> Tensor:
    """Estimate the cascaded channel (..., M·B, L), given the true links.

    These are H_bs (..., B, L) and H_ms (..., L, M), whose leading axes are (n,) or (n, F). The
    measurement must hold its noise variance. Unlike in other methods, it may hold a direct path.
    """
    if measurement.options.direct:
        measurement = measurement.without_direct()  # This projects the direct path out of Y.
    # Each subcarrier becomes an observation of its own.
    measurement = measurement.each_subcarrier()
    grid = grid_of(measurement.arrays.irs, like=measurement.Y)  # Y sets the dtype and the device.
    estimates = []
    true_links = zip(H_bs.flatten(0, -3), H_ms.flatten(0, -3), strict=True)
    for index, (true_bs, true_ms) in enumerate(true_links):
        observation = measurement[index : index + 1]
        assert observation.noise_var is not None
        # These are Thetaᵀ (K, L), Xᵀ (K_P, M) and the combiner (R, B).
        Theta_T, X_T, W = (matrix[0] for matrix in observation.sensing)
        # Y and the settings are both divided by σ, which gives the noise unit variance.
        noise_std = observation.noise_var.sqrt()
        Y = observation.y[0] / noise_std  # (K, K_P, R)
        settings = Theta_T / noise_std
        user = _estimate_link(grid, true_ms.T, X_T, W @ true_bs, settings, Y.permute(1, 2, 0))
        station = _estimate_link(grid, true_bs, W, X_T @ true_ms.T, settings, Y.permute(2, 1, 0))
        estimates.append(cascade(station, user.T))
    return torch.stack(estimates).unflatten(0, H_ms.shape[:-2])


def _estimate_link(
    grid: AnyGrid, true: Tensor, sensing: Tensor, other: Tensor, settings: Tensor, y: Tensor
) -> Tensor:
    """Estimate the link `true` (Q, L), of Q antennas, from y (E, E', K) with unit noise variance.

    y[e, f, k] = Σ_l (sensing · true)[e, l] · other[f, l] · settings[k, l] + noise. `sensing` (E, Q)
    is Xᵀ for the user's link, and W for the station's. `other` (E', L) is the other true link,
    multiplied by its own sensing matrix. So E and E' are K_P and R, in either order.

    Each eigenbeam of sensing · true is estimated alone. The estimates are then combined with the
    true coefficient of each eigenbeam at each antenna.
    """
    U, singular_values, beams = torch.linalg.svd(sensing @ true, full_matrices=False)
    rank = max(1, int((singular_values > _RANK_TOLERANCE * singular_values[0]).sum()))
    U, singular_values, beams = U[:, :rank], singular_values[:rank], beams[:rank]
    # S is the triangular factor of the matrix (E'·K, L) that takes a row of the link to its
    # received values. After the rotations by `basis` and U, column i of y is
    # singular_values[i]·S·beams[i] + noise.
    basis, S = torch.linalg.qr(kron.khatri_rao([other, settings]))
    y = basis.mH @ y.flatten(1).T @ U.conj()

    # `groups` gives the sizes of up to three groups of eigenbeams: the strongest alone, up to three
    # more, and all others. Each group shares one spectrum, as in this package's spectrum layers.
    spectra = []
    for group in beams.split(groups(rank)):
        spectra += [_spectrum(grid, group)] * len(group)
    means = [
        infer(grid, value * S, column, gamma).mean
        for value, column, gamma in zip(singular_values, y.split(1, 1), spectra, strict=True)
    ]
    coefficients = true @ beams.mH  # (Q, rank)
    return coefficients @ torch.cat(means)


def _spectrum(grid: AnyGrid, beams: Tensor) -> Tensor:
    """Return the angular power spectrum γ that SBL fits to eigenbeams (count, L) of unit norm.

    γ is (N1, N2), with one variance for each direction on the surface's grid. The start is the
    periodogram, scaled to the power 1/L of one entry of an eigenbeam.
    """
    L = beams.shape[1]
    # `analysis(rows)` is rows·A, so this is the mean of |hᴴ·A|² over the eigenbeams h.
    periodogram = kron.abs2(grid.analysis(beams.conj())).mean(0)
    gamma = periodogram / (L * periodogram.sum())
    # `infer` assumes unit noise, so the eigenbeams are scaled up to the SNR 1/_NOISE_FRACTION.
    S = devices.eye(L, beams) * (L / _NOISE_FRACTION) ** 0.5
    for _ in range(_SBL_ITERATIONS):
        posterior = infer(grid, S, S @ beams.T, gamma)
        # This is MacKay's fixed-point update. For a column φ of S·A and the covariance C of y,
        # q is the mean of |φᴴC⁻¹y|² over the eigenbeams, and s = φᴴC⁻¹φ is its expectation.
        gamma = gamma * posterior.q / posterior.s
    return gamma
