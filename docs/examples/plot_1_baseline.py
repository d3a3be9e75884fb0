"""
The paper's baseline
====================

Run the two published rules of KroSBL at the paper's sizes, beside a trained network and an oracle
that is told the true angles. All methods meet the same channels and the same noise.
"""

import matplotlib.pyplot as plt

from krosbl_torch.evaluation import compare

snrs = [5, 15, 25]
colours = {"svd": "#ff9f40", "am": "#4fd0dd", "unfolded": "#7b3fb0", "oracle": "black"}
results = compare(list(colours), snr_db=snrs, channels=32, by_layer=False)

for method, colour in colours.items():
    medians = [r.summary("nmse", "median").value for r in results if r.label == method]
    plt.plot(snrs, medians, "o-", color=colour, label=method)
plt.xlabel("SNR (dB)")
plt.ylabel("median NMSE (dB)")
plt.legend()
plt.show()
