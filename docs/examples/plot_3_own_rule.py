"""
Your own rule
=============

A rule is the M-step of a layer: it takes the posterior, and proposes the next prior variances γ.
This one multiplies each γ by a power of the ratio between what the data shows and what the prior
expects. As an ``nn.Module``, the same rule could learn its exponent.
"""

import matplotlib.pyplot as plt
import numpy as np

from krosbl_torch import KroSBL
from krosbl_torch.evaluation import compare


def ratio_rule(exponent):
    def rule(posterior):
        ratios = [posterior.observed_power(j) / posterior.expected_power(j) for j in range(3)]
        return [g * (r + 1e-9) ** exponent for g, r in zip(posterior.gammas, ratios, strict=True)]

    return rule


methods = [
    {"method": KroSBL(15, ratio_rule(exponent), "matched"), "label": f"exponent {exponent}"}
    for exponent in (0.25, 0.5, 1.0)
]
for result in compare(methods, snr_db=15, channels=32):
    medians = np.median(result.metrics["nmse_by_layer"], axis=0)
    plt.plot(result.metrics["layers"], 10 * np.log10(medians), "o-", label=result.label)
plt.xlabel("layer")
plt.ylabel("median NMSE (dB)")
plt.legend()
plt.show()
