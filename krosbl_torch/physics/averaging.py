"""Compression of a measurement with far more settings than elements, to save time and memory.

Take one entry of Y under all K settings, as a vector of length K. On a surface of L elements, its
signal is a linear combination of the L rows of Theta (L, K) and of the all-ones vector, which a
direct path gives. The signal therefore lies in a subspace of at most L + 1 dimensions, and the
other dimensions hold only noise. Keeping that subspace loses nothing of the channel. A few hundred
of the other dimensions are kept too, to estimate the noise variance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.physics.measurement import Measurement

# At least this many settings are kept. An estimate of the noise variance from N samples has the
# relative error 1/√N, so it is good to about 5%, even with one antenna at each end.
_MIN_SETTINGS = 512
# At least this many settings are kept for each row of Theta. About three quarters or more of the
# kept dimensions then hold only noise.
_MIN_SETTINGS_PER_ROW = 4


def averaged(measurement: Measurement) -> tuple[Measurement, float]:
    """Return an equivalent measurement with K' < K settings, and the ratio K'/K.

    The new settings and the new Y are the same linear combinations of the old ones. They are scaled
    so that a direct path keeps its value, which multiplies the noise variance by K'/K.

    `measurement.weights` must be None. The measurement is returned unchanged, with the ratio 1, if
    K is already small. It is unchanged if the user moves (`times`) or there is a schedule, since
    the settings then differ in more than Theta. It is also unchanged if a gradient is needed
    through any of its tensors (`inputs`).
    """
    theta_rows, K = measurement.Theta.shape[1:]
    new_K = max(_MIN_SETTINGS, _MIN_SETTINGS_PER_ROW * theta_rows)
    only_theta_varies = measurement.times is None and measurement.schedule is None
    if new_K >= K or not only_theta_varies or is_differentiated(measurement.inputs):
        return measurement, 1.0

    # In the factorisation [1, Thetaᵀ] = Q·R, the first columns of Q (K, K) span the signal. Q is
    # never formed: `geqrf` returns it as Householder reflectors, with R in their upper triangle,
    # and their scalar factors τ.
    settings = kron.widen(measurement.Theta).mT
    ones = torch.ones_like(settings[..., :1])
    reflectors, tau = torch.geqrf(torch.cat([ones, settings], 2))
    # Qᴴ takes the all-ones vector to R[0, 0] = ±√K in the first entry, and zero elsewhere. The
    # unitary DFT below spreads that entry evenly, as R[0, 0]/√K'. This scale makes the result all
    # ones again.
    scale = new_K**0.5 / reflectors[:, None, :1, :1]

    def project(values: Tensor) -> Tensor:
        """Combine the K settings of values (n, any, K, any) into K'."""
        leading_axes = (len(values), values.shape[1])
        batched_reflectors, batched_tau = (
            tensor.unsqueeze(1).expand(*leading_axes, *tensor.shape[1:])
            for tensor in (reflectors, tau)
        )
        # This is Qᴴ·values.
        rotated = torch.ormqr(batched_reflectors, batched_tau, kron.widen(values), transpose=True)
        spread = torch.fft.fft(rotated[:, :, :new_K], dim=2, norm="ortho")
        return (scale * spread).to(values.dtype)

    noise_ratio = new_K / K
    # Scale the noise variance (n,) and the upper bound (n,) on it. Each may be None.
    variances = measurement.noise_var, measurement.options.noise_upper_bound
    noise_var, noise_upper_bound = trees.each(lambda variance: noise_ratio * variance, variances)
    # `projected` applies `project` to the settings of both Y and Theta.
    compressed = replace(measurement.projected(project), noise_var=noise_var)
    return compressed.assuming(noise_upper_bound=noise_upper_bound), noise_ratio
