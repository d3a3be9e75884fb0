"""
A user who moves
================

The channel changes from frame to frame. A ``Tracker`` takes the signal received under a few
settings of the surface in each frame, and combines it with the earlier frames. Its estimate can
also choose the next settings, which are those under which the channel is least known.
"""

import matplotlib.pyplot as plt
import torch

from krosbl_torch import Tracker, nmse, simulate

FRAMES = 16
SETTINGS = 8  # in each frame
SHAPE = (8, 12)  # of the surface, which has L = 96 elements
M, B = 2, 8  # the antennas of the user and of the station
sizes = {"irs_shape": SHAPE, "ms_shape": M, "bs_shape": B, "K_P": M, "K_I": FRAMES * SETTINGS}
motion = {"frames": FRAMES, "speed": 0.05}  # The speed is in wavelengths per frame.
# Simulate two users under rich scattering, with K_P = M orthogonal pilots and random settings.
walk = simulate(2, snr_db=15, angles="rich", settings="two-bit", pilots="dft", **motion, **sizes)
torch.manual_seed(0)


def receive(Theta, frame):
    """Return Y (users, settings, B, K_P) under Theta (users, L, settings).

    Your radio takes the place of this function.
    """
    cascaded = walk.cascaded_at(frame)  # (users, M·B, L): the true channel
    end_to_end = (cascaded @ Theta).unflatten(1, (M, B))  # (users, M, B, settings)
    Y = torch.einsum("nmbk,nmp->nkbp", end_to_end, walk.X)
    return Y + walk.noise_var.sqrt().view(-1, 1, 1, 1) * torch.randn_like(Y)


# %%
# The first two frames have random settings in both runs, since a choice needs a first estimate.

for choose in (False, True):
    tracker = Tracker(irs_shape=SHAPE)
    estimate = None
    errors_db = []
    for frame in range(FRAMES):
        Theta = walk.Theta[..., walk.times == frame]  # `times` holds each setting's frame.
        if choose and frame >= 2:
            Theta = estimate.next_settings(SETTINGS, bits=2, time=frame)
        estimate = tracker.update(receive(Theta, frame), walk.X, Theta, frame)
        errors_db.append(10 * nmse(estimate.cascaded, walk.cascaded_at(frame)).mean().log10())
    plt.plot(errors_db, marker="o", label="chosen settings" if choose else "random settings")
plt.xlabel("frame")
plt.ylabel("NMSE (dB)")
plt.legend()
plt.show()
