"""
Your own rule
=============

A layer is one EM iteration, and a rule is its M-step. The rule takes the posterior, and proposes
the next prior variances γ of each Kronecker factor. This one multiplies each γ by a power of the
ratio ``|q|²/s``. For a dictionary column φ and the covariance C of the data y, q = φᴴC⁻¹y is the
column's correlation with the data, and s = φᴴC⁻¹φ is what the prior expects of ``|q|²``. As an
``nn.Module``, the same rule could learn its exponent.
"""

import matplotlib.pyplot as plt
import numpy as np

from krosbl_torch import KroSBL
from krosbl_torch.evaluation import compare


def ratio_rule(exponent):
    """Return the rule that raises the ratio to this exponent."""

    def rule(posterior):
        """Return the new γ (channels, grid points) of each factor: surface, user and station."""
        new_gammas = []
        for j, gamma in enumerate(posterior.gammas):
            # These are |q|² and s, each summed over the other factors with their γ as weights.
            ratio = posterior.observed_power(j) / posterior.expected_power(j)
            new_gammas.append(gamma * (ratio + 1e-9) ** exponent)  # The offset keeps γ positive.
        return new_gammas

    return rule


methods = []
for exponent in (0.25, 0.5, 1.0):
    # "matched" starts γ at the power of the data.
    network = KroSBL(layers=15, rule=ratio_rule(exponent), init="matched")
    methods.append({"method": network, "label": f"exponent {exponent}"})

for result in compare(methods, snr_db=15, channels=32):
    nmse_by_layer = result.metrics["nmse_by_layer"]  # (channels, layers)
    medians = np.median(nmse_by_layer, axis=0)
    plt.plot(result.metrics["layers"], 10 * np.log10(medians), "o-", label=result.label)
plt.xlabel("layer")
plt.ylabel("median NMSE (dB)")
plt.legend()
plt.show()
