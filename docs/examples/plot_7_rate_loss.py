"""
A loss on the rate
==================

Train two layers for what the estimate is used for: the rate of the true link under the
setting that the estimate calls best. Without ``bits``, ``best_setting()`` passes gradients.
"""

import matplotlib.pyplot as plt
import torch

from krosbl_torch import KroSBL, estimate_channel, simulate

sizes = {"irs_shape": 18, "ms_shape": 2, "bs_shape": 4, "K_I": 8, "K_P": 2}
network = KroSBL(2, "svd", "matched", learnable=["damping", "noise"])
optimiser = torch.optim.Adam(network.parameters(), lr=0.1)


def mean_rate(count, seed):
    Y, X, Theta, noise_var, truth = simulate(count, 0, seed=seed, pilots="dft", **sizes)
    estimate = estimate_channel(Y, X, Theta, noise_var, method=network, diagnose=False)
    setting = estimate.best_setting() / sizes["irs_shape"] ** 0.5  # as strong as the pilots' own
    power = (truth @ setting.unsqueeze(2)).abs().square().sum((1, 2))
    return torch.log2(1 + power / (sizes["ms_shape"] * noise_var)).mean()


held_out = {}
for step in range(41):
    if step % 10 == 0:
        with torch.no_grad():
            held_out[step] = mean_rate(256, seed=0).item()
    optimiser.zero_grad()
    (-mean_rate(32, seed=1 + step)).backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    optimiser.step()

plt.plot(list(held_out), list(held_out.values()), "o-")
plt.xlabel("training step")
plt.ylabel("rate on held-out channels (bit/s/Hz)")
plt.show()
