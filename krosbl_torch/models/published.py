"""The parameters of He and Joseph's algorithms, and a check of the data's scale that they assume.

A *rule* is an M-step, which updates the prior variances γ of the grid's directions. KroSBL has one
vector γ for each axis: the surface, the user's array and the station's array. `svd` and `am`
(alternating minimisation) are the paper's two rules, and `sweep` is the earlier Kronecker SBL with
which the paper compares them. *Dense SBL* has one γ for the whole grid.

The parameters' values are those of the authors' program. `docs/paper.md` compares the results.
"""

import torch
from torch import Tensor

from krosbl_torch.core.errors import warn
from krosbl_torch.physics.measurement import Measurement

LAYERS = 150  # This is the largest number of iterations.
TOL = 1e-4  # The iterations stop when the posterior mean's relative change falls below this.
# A direction is pruned if its γ is below the absolute threshold, or below the relative threshold
# times the largest γ of its axis. This relative threshold is that of the rules `am` and `sweep`.
PRUNE_ABSOLUTE = 1e-4
PRUNE_RELATIVE = 1e-2


def svd_threshold(snr_db: Tensor) -> Tensor:
    """Return the `svd` rule's relative pruning threshold: 0 below 20 dB SNR, and else 1e-3."""
    return (snr_db >= 20).to(snr_db.dtype) * 1e-3


def sbl_threshold(snr_db: Tensor) -> Tensor:
    """Return dense SBL's relative pruning threshold: 1e-4 below 25 dB SNR, and else 1e-3."""
    return torch.full_like(snr_db, 1e-4).masked_fill(snr_db >= 25, 1e-3)


def warn_unless_unit_power(measurement: Measurement) -> Measurement:
    """Check that each observation's Y has a mean power between 1e-3 and 1e3. Nothing is rescaled.

    If so, return the measurement unchanged. Otherwise warn, since the initial γ = 1 and the
    absolute threshold assume a power near 1, and return the measurement in double precision, so
    that the iterations stay finite.
    """
    Y = measurement.Y
    energy = torch.linalg.vector_norm(Y, dim=tuple(range(1, Y.ndim))).square()
    power = energy / Y.shape[1:].numel()
    if ((power >= 1e-3) & (power <= 1e3)).all():
        return measurement
    warn(
        "the published settings assume mean |Y|² near 1, and this Y is outside 1e-3 to 1e3: "
        'rescale Y and noise_var, or use init="matched" (svd, am, sweep) or method="auto"'
    )
    return measurement.to(torch.complex128)
