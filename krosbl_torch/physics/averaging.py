"""Far more settings than elements, averaged into fewer settings with less noise.

The pilots of any channel and any direct path lie in L + 1 of the K combinations of the settings.
All other combinations hold only noise, and a few hundred of them measure it well enough.
"""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.physics.measurement import Measurement

# At least so many settings are kept, and so many for each element. The noise variance is then known
# to about 5%, even with one antenna at each end.
_KEPT, _KEPT_PER_ELEMENT = 512, 4


def averaged(pilots: Measurement) -> tuple[Measurement, float]:
    """Return the same link under fewer settings, and its noise variance over the caller's.

    The pilots have no weights. Those of a moving user or a schedule cannot be averaged, and neither
    can those whose gradient is needed, since the combinations depend on Theta.
    """
    entries, K = pilots.Theta.shape[1:]
    kept = max(_KEPT, _KEPT_PER_ELEMENT * entries)
    is_plain = pilots.times is None and pilots.schedule is None
    if kept >= K or not is_plain or is_differentiated(pilots.inputs):
        return pilots, 1.0

    settings = kron.widen(pilots.Theta).mT
    reflectors, factors = torch.geqrf(torch.cat([torch.ones_like(settings[..., :1]), settings], 2))
    # The first combination is the sum of all settings, over ±√K.
    scale = kept**0.5 / reflectors[:, None, :1, :1]

    def project(values: Tensor) -> Tensor:
        lead = (len(values), values.shape[1])
        householder = (
            each.unsqueeze(1).expand(*lead, *each.shape[1:]) for each in (reflectors, factors)
        )
        combinations = torch.ormqr(*householder, kron.widen(values), transpose=True)[:, :, :kept]
        # The DFT spreads the first combination evenly, so that a direct path is constant again.
        return (scale * torch.fft.fft(combinations, dim=2, norm="ortho")).to(values.dtype)

    share = kept / K
    given = pilots.noise_var, pilots.options.most_noise
    noise_var, most_noise = trees.each(lambda variance: share * variance, given)
    fewer = replace(pilots.projected(project), noise_var=noise_var)
    return fewer.assuming(most_noise=most_noise), share
