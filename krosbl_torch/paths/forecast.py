"""How wrong a fit is likely to be."""

from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.measurement import energy
from krosbl_torch.paths.sounding import Sounding


def predicted_nmse(sounding: Sounding, fit: Fit, noise_var: Tensor) -> Tensor:
    power = energy(fit.channel, 3).mean(-1, keepdim=True)
    return 1 - kron.divide(power, power + fit.error)
