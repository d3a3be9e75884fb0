"""
3GPP links, from Sionna or DeepMIMO
===================================

``evaluate.py data=tr38901`` draws these links for you. This example draws them by hand, to show how
the arrays of another simulator map to ours. The 3GPP model has no surface. So the surface takes the
role of the model's base station, and both our station and our user are terminals in the model.
"""

import math

import matplotlib.pyplot as plt
import torch
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, AntennaArray

from krosbl_torch import estimate_channel, nmse

ROWS, COLUMNS = 8, 12  # of the surface, which has L = ROWS · COLUMNS elements
M, B = 2, 8  # the antennas of the user and of the station
K_I = 32  # the number of settings of the surface
CARRIER = 28e9  # in Hz
DELAY_SPREAD = 30e-9  # in seconds
config.seed = 0


def link(profile, antennas):
    """Return the narrowband matrix (L, antennas) from a terminal to the surface.

    `profile` is the letter of a clustered delay line (CDL) model of 3GPP TR 38.901.
    """
    # Both arrays have a single, vertical polarisation. The last string names the element's pattern.
    surface = AntennaArray(ROWS, COLUMNS, "single", "V", "38.901", CARRIER)
    terminal = AntennaArray(1, antennas, "single", "V", "omni", CARRIER)
    arrays = {"ut_array": terminal, "bs_array": surface}
    model = CDL(profile, DELAY_SPREAD, CARRIER, **arrays, direction="uplink")
    gains, _ = model(batch_size=1, num_time_steps=1, sampling_frequency=1.0)
    # The axes are (batch, receiver, its antenna, sender, its antenna, cluster, time). A
    # narrowband channel is the sum over the clusters.
    matrix = gains[0, 0, :, 0, :, :, 0].sum(-1).cpu()
    # Sionna numbers a panel column after column, and we number it row after row.
    return matrix.view(COLUMNS, ROWS, antennas).transpose(0, 1).reshape(ROWS * COLUMNS, antennas)


H_ms = link("A", M)  # (L, M). CDL-A has no line of sight.
# (B, L). CDL-D has a line of sight. The reverse direction is the transpose, with no conjugate.
H_bs = link("D", B).T

# %%
# DeepMIMO 4 gives ``channels`` with the axes (user, receiving antenna, sending antenna,
# subcarrier). With the surface as its sender, ``H_ms`` is ``channels[user, :, :, 0].T``, and
# ``H_bs`` is ``channels[station, :, :, 0]``. It already numbers a panel row after row, but gives
# the shape as (columns, rows). So reverse that shape for ``irs_shape``.
#
# Now send pilots under random settings of two bits, at an SNR of 20 dB.

X = torch.fft.fft(torch.eye(M)) / math.sqrt(M)  # (M, K_P): K_P = M orthogonal pilots
Theta = 1j ** torch.randint(4, (ROWS * COLUMNS, K_I))  # (L, K_I): a column for each setting
Y = torch.stack([H_bs @ torch.diag(theta) @ H_ms @ X for theta in Theta.T])  # (K_I, B, K_P)
Y = Y + 0.1 * Y.std() * torch.randn_like(Y)

estimate = estimate_channel(Y, X, Theta, irs_shape=(ROWS, COLUMNS))
truth = torch.einsum("lm,bl->mbl", H_ms, H_bs).flatten(0, 1)  # the cascaded channel (M·B, L)
print(f"NMSE: {10 * nmse(estimate.cascaded, truth).log10():.1f} dB")
print(estimate.summary())
plt.figure(estimate.plot())
plt.show()
