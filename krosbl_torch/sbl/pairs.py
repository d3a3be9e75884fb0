"""What two grid points could explain together that neither can alone.

With few measurements, several wrong points can share the work of two right ones, and no change
to a single γ then raises the likelihood. A look at pairs finds the way out.
"""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.sbl.posterior import Posterior

_PARTNERS = 32  # on a larger grid, only the points that explain most alone are tried as partners


def unexplained(posterior: Posterior, axis: int) -> tuple[Tensor, Tensor]:
    """Return the share of yᴴC⁻¹y left once a point is freed from its prior: (n, N) each.

    The first is for the point alone, the second for it and its best partner. The other axes'
    modes are pooled by their power. This is a search, and passes no gradient.
    """
    spectrum, z, W = posterior.spectrum, posterior.z, posterior.W
    with torch.no_grad():
        others = posterior.mode_shares(axis)
        root = kron.widen(kron.unfold(W * others.square(), axis).sum(2, True)).sqrt()
        data = kron.divide(kron.widen(kron.unfold(z * others.sqrt(), axis)), root)
        scatter = kron.divide(data @ data.mH, kron.energy(data).view(-1, 1, 1))
        points = kron.unit((kron.widen(spectrum.B[axis]) * root).mH)  # (n, N, M), conjugated
        heard = points @ scatter
        alone = (heard * points.conj()).real.sum(2, True)

        best, chosen = alone.topk(min(_PARTNERS, alone.shape[1]), 1)
        partners = points.take_along_dim(chosen, 1).mH
        overlap = points @ partners
        together = alone + best.mT - 2 * ((heard @ partners) * overlap.conj()).real
        together = (together / (1 + 1e-7 - kron.abs2(overlap))).amax(2)
        return (1 - alone[..., 0]).clamp(0, 1).to(W), (1 - together).clamp(0, 1).to(W)
