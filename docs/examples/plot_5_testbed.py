"""
From a testbed's log to the setting to load
===========================================

Many testbeds record only the received power under each setting. Here a simulated meter logs 96
readings in dBm, of which two are lost. The surface has L = 16×16 elements with two bits each. We
estimate the channel from that log, and choose the setting that gives the most power.
"""

import matplotlib.pyplot as plt
import numpy as np

from krosbl_torch import estimate_channel, simulate

rng = np.random.default_rng(0)
# Each end has one antenna. Two paths lead from the user to the surface, and one on to the station.
one_antenna = {"ms_shape": 1, "bs_shape": 1, "K_P": 1, "P_ms": 2, "P_bs": 1}
simulation = simulate(angles="continuous", irs_shape=(16, 16), **one_antenna)
channel = simulation.cascaded.numpy()[0, 0]  # (L,): the gain through each element
channel *= 1e-3 / np.linalg.norm(channel)  # A random setting then gives about −60 dBm.


def meter(settings):
    """Return the power in dBm under reflection coefficients (..., L)."""
    noise = 5e-5 * rng.standard_normal((*settings.shape[:-1], 2)) @ [1, 1j]  # complex Gaussian
    return 20 * np.log10(abs(settings @ channel + noise))


states = rng.integers(4, size=(96, 256))  # (settings, L). State s reflects with the factor jˢ.
log = meter(1j**states)
log[[7, 40]] = np.nan

# %%
# ``y_as`` says what was recorded, ``theta_as`` how the settings are coded, and ``weights`` which
# readings are used. The received signal has the axes (settings, antennas, pilots), and the pilots X
# are the single symbol 1.

estimate = estimate_channel(
    log.reshape(-1, 1, 1),  # Y
    np.ones((1, 1)),  # X
    states.T,  # Theta
    irs_shape=(16, 16),
    y_as="db",
    theta_as="states",
    weights=np.isfinite(log),
)
best = estimate.best_setting(bits=2)  # (L,): reflection coefficients
ideal = np.exp(-1j * np.angle(channel))  # This setting needs the true channel and unlimited bits.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(log, ".", label="the log")
left.axhline(meter(best), color="tab:red", label="under the setting to load")
left.axhline(meter(ideal), color="black", ls=":", label="the most possible")
left.set(xlabel="setting", ylabel="received power (dBm)")
left.legend(loc="lower right")
best_states = np.round(np.angle(best) / (np.pi / 2)).reshape(16, 16) % 4
image = right.imshow(best_states, plt.get_cmap("viridis", 4), vmin=-0.5, vmax=3.5)
plt.colorbar(image, ticks=range(4))
right.set(title="each element's state in that setting", xlabel="column", ylabel="row")
plt.show()
