"""
A user who moves
================

A ``Tracker`` takes a few settings in each frame, and remembers the earlier ones. Its estimate can
also choose the next settings, which are those under which the channel is least known.
"""

import matplotlib.pyplot as plt
import torch

from krosbl_torch import Tracker, nmse, simulate

FRAMES, SETTINGS, SHAPE, M, B = 16, 8, (8, 12), 2, 8
sizes = {"irs_shape": SHAPE, "ms_shape": M, "bs_shape": B, "K_P": M, "K_I": FRAMES * SETTINGS}
walk = simulate(
    2, 15, angles="rich", settings="two-bit", pilots="dft", frames=FRAMES, speed=0.05, **sizes
)
torch.manual_seed(0)


def receive(Theta, frame):
    """Return Y (users, settings, B, K_P). Your radio takes the place of this function."""
    ends = (walk.cascaded_at(frame) @ Theta).unflatten(1, (M, B))
    Y = torch.einsum("nmbk,nmp->nkbp", ends, walk.X)
    return Y + walk.noise_var.sqrt().view(-1, 1, 1, 1) * torch.randn_like(Y)


# %%
# The first two frames have random settings in both runs, since a choice needs a first estimate.

for choose in (False, True):
    tracker, estimate, errors = Tracker(irs_shape=SHAPE), None, []
    for frame in range(FRAMES):
        Theta = walk.Theta[..., walk.times == frame]
        if choose and frame >= 2:
            Theta = estimate.next_settings(SETTINGS, bits=2, time=frame)
        estimate = tracker.update(receive(Theta, frame), walk.X, Theta, frame)
        errors.append(10 * nmse(estimate.cascaded, walk.cascaded_at(frame)).mean().log10())
    plt.plot(errors, marker="o", label="chosen settings" if choose else "random settings")
plt.xlabel("frame")
plt.ylabel("NMSE (dB)")
plt.legend()
plt.show()
