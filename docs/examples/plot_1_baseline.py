"""
The paper's baseline
====================

Run SVD-KroSBL and AM-KroSBL (``svd`` and ``am``) at the sizes of He and Joseph, ICASSP 2023.
Compare them with a trained network (``unfolded``), and with an oracle that is given the true
angles. All methods get the same channels and the same noise.
"""

import matplotlib.pyplot as plt

from krosbl_torch.evaluation import compare

snrs = [5, 15, 25]
colours = {"svd": "#ff9f40", "am": "#4fd0dd", "unfolded": "#7b3fb0", "oracle": "black"}
# There is one result for each method and SNR. `by_layer=False` skips the NMSE after each layer.
results = compare(list(colours), snr_db=snrs, channels=32, by_layer=False)

for method, colour in colours.items():
    results_by_snr = [result for result in results if result.label == method]
    medians_db = [result.summary("nmse", "median").value for result in results_by_snr]
    plt.plot(snrs, medians_db, "o-", color=colour, label=method)
plt.xlabel("SNR (dB)")
plt.ylabel("median NMSE (dB)")
plt.legend()
plt.show()
