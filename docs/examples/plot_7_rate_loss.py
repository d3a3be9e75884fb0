"""
A loss on the rate
==================

Train two layers of KroSBL to maximise a rate, in place of minimising the NMSE. It is the rate of
the true channel, under the surface's setting that is best for the estimated channel. Without
``bits``, ``best_setting()`` does not round the phases, and so passes gradients.
"""

import matplotlib.pyplot as plt
import torch

from krosbl_torch import KroSBL, estimate_channel, simulate

# L = 18 elements, M = 2 and B = 4 antennas, 8 settings, and 2 pilots under each setting.
sizes = {"irs_shape": 18, "ms_shape": 2, "bs_shape": 4, "K_I": 8, "K_P": 2}
# The layers learn their step sizes ("damping") and a multiplier of the noise variance. "matched"
# starts the prior variances at the power of the data.
network = KroSBL(layers=2, rule="svd", init="matched", learnable=["damping", "noise"])
optimiser = torch.optim.Adam(network.parameters(), lr=0.1)


def mean_rate(count, seed):
    """Return the mean of log2(1 + ‖H‖²/(M·σ²)) over `count` new channels.

    H is the true B × M channel from the user to the station under the chosen setting.
    """
    Y, X, Theta, noise_var, truth = simulate(count, snr_db=0, seed=seed, pilots="dft", **sizes)
    # `diagnose=False` skips the search for the cause of a poor estimate.
    estimate = estimate_channel(Y, X, Theta, noise_var, method=network, diagnose=False)
    # (count, L), scaled to the modulus 1/√L of the simulated settings, for which the SNR holds.
    setting = estimate.best_setting() / sizes["irs_shape"] ** 0.5
    # `truth` (count, M·B, L) is the cascaded channel, so this is ‖H‖².
    power = (truth @ setting.unsqueeze(2)).abs().square().sum((1, 2))
    return torch.log2(1 + power / (sizes["ms_shape"] * noise_var)).mean()


held_out_rates = {}  # by training step, on the channels of seed 0, which training does not use
for step in range(41):
    if step % 10 == 0:
        with torch.no_grad():
            held_out_rates[step] = mean_rate(256, seed=0).item()
    optimiser.zero_grad()
    loss = -mean_rate(32, seed=1 + step)
    loss.backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    optimiser.step()

plt.plot(list(held_out_rates), list(held_out_rates.values()), "o-")
plt.xlabel("training step")
plt.ylabel("rate on held-out channels (bit/s/Hz)")
plt.show()
