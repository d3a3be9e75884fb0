"""The authors' settings, and the scale of data that they assume."""

import torch
from torch import Tensor

from krosbl_torch.core.errors import warn
from krosbl_torch.physics.measurement import Measurement

LAYERS = 150
TOL = 1e-4
PRUNE_ABSOLUTE = 1e-4
PRUNE_RELATIVE = 1e-2  # for `am` and `sweep`


def svd_threshold(snr_db: Tensor) -> Tensor:
    """Return the `svd` rule's relative threshold at each SNR."""
    return (snr_db >= 20).to(snr_db.dtype) * 1e-3


def sbl_threshold(snr_db: Tensor) -> Tensor:
    """Return dense SBL's relative threshold at each SNR."""
    return torch.full_like(snr_db, 1e-4).masked_fill(snr_db >= 25, 1e-3)


def at_unit_power(pilots: Measurement) -> Measurement:
    """Warn where mean |Y|² is far from 1, and go on in double precision so as to stay finite."""
    power = torch.linalg.vector_norm(pilots.Y, dim=tuple(range(1, pilots.Y.ndim))).square()
    power = power / pilots.Y.shape[1:].numel()
    if ((power >= 1e-3) & (power <= 1e3)).all():
        return pilots
    warn(
        "the published settings assume mean |Y|² near 1, and this Y is outside 1e-3 to 1e3: "
        'rescale Y and noise_var, or use init="matched" (svd, am, sweep) or method="auto"'
    )
    return pilots.to(torch.complex128)
