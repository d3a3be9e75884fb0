"""A reference for any link: each link's MMSE estimate, given the other link and its own spectra.

No estimator knows so much, yet it is no bound. It takes each user and subcarrier alone, and both
links carry the error in an element's common gain, which tells once the settings are many.
"""

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.models.spectra.grids import AnyGrid, grid_of
from krosbl_torch.models.spectra.links import groups
from krosbl_torch.models.spectra.posterior import infer
from krosbl_torch.physics.link import cascade
from krosbl_torch.physics.measurement import Measurement

_ROUNDS, _FLOOR = 14, 1e-5  # of SBL on a true link, and the share of its power taken as noise


def genie(pilots: Measurement, H_bs: Tensor, H_ms: Tensor) -> Tensor:
    """Return the cascaded channel (..., M·B, L) for the true H_bs (..., B, L) and H_ms (..., L, M).

    The leading axes are (n,) or (n, F). The pilots must have their noise variance.
    """
    pilots = (pilots.without_direct() if pilots.options.direct else pilots).each_subcarrier()
    grid, found = grid_of(pilots.arrays.irs, pilots.Y), []
    for row, (bs, ms) in enumerate(zip(H_bs.flatten(0, -3), H_ms.flatten(0, -3), strict=True)):
        one = pilots[row : row + 1]
        assert one.noise_var is not None
        Theta, X, W = (matrix[0] for matrix in one.sensing)
        Y, settings = (tensor / one.noise_var.sqrt() for tensor in (one.y[0], Theta))
        user = _link(grid, ms.T, X, W @ bs, settings, Y.permute(1, 2, 0))
        station = _link(grid, bs, W, X @ ms.T, settings, Y.permute(2, 1, 0))
        found.append(cascade(station, user.T))
    return torch.stack(found).unflatten(0, H_ms.shape[:-2])


def _link(
    grid: AnyGrid, true: Tensor, sensing: Tensor, other: Tensor, settings: Tensor, y: Tensor
) -> Tensor:
    """Estimate the link `true` (Q, L) from y (E, E', K), whose noise has unit variance.

    y[e, f, k] = Σ_l (sensing · true)[e, l] · other[f, l] · settings[k, l] + noise. The eigenbeams
    of sensing · true are estimated one by one, and the true correlations lead back to the antennas.
    """
    turn, sizes, beams = torch.linalg.svd(sensing @ true, full_matrices=False)
    rank = max(1, int((sizes > 1e-7 * sizes[0]).sum()))
    turn, sizes, beams = turn[:, :rank], sizes[:rank], beams[:rank]
    basis, S = torch.linalg.qr(kron.khatri_rao([other, settings]))
    y = basis.mH @ y.flatten(1).T @ turn.conj()
    spectra = [
        gamma for part in beams.split(groups(rank)) for gamma in [_spectrum(grid, part)] * len(part)
    ]
    each = zip(sizes, y.split(1, 1), spectra, strict=True)
    means = [infer(grid, size * S, seen, gamma).mean for size, seen, gamma in each]
    return true @ beams.mH @ torch.cat(means)


def _spectrum(grid: AnyGrid, beams: Tensor) -> Tensor:
    """Return the spectrum (N1, N2) that SBL finds for beams (E, L) of unit norm."""
    gamma, L = kron.abs2(grid.analysis(beams.conj())).mean(0), beams.shape[1]
    gamma, S = gamma / (L * gamma.sum()), devices.eye(L, beams) * (L / _FLOOR) ** 0.5
    for _ in range(_ROUNDS):
        posterior = infer(grid, S, S @ beams.T, gamma)
        gamma = gamma * posterior.q / posterior.s
    return gamma
