"""Comparisons of methods on the same channels and noise, and their reports.

A *point* is one SNR together with one value of the *varied key*, which is the one key of the data
or of the methods' options that a comparison may sweep. A *job* is one method at one point, and its
`Result` holds each metric for each channel. A *panel* is a plotted quantity, such as the median
NMSE. A `Chart` shows one panel, with a `Curve` for each method.

A *setting* is one configuration of the surface. The user sends the K_P pilot symbols X under each
of the K_I settings Theta. The *user's link* H_ms leads to the surface, and the *station's link*
H_bs from there to the base station. A `Scenario` describes the arrays, the `source` of channels,
and how X and Theta are drawn. A `Draw` is one random batch of channels, X, Theta and noise of unit
variance. `draw.at(snr_db)` returns a `Simulation`: the received signal Y with the true channel. A
`Measurement` is what a method is given: Y, X, Theta, and what is known about them. The *end-to-end
channel* under one setting Θ is H_bs·Θ·H_ms.

Two *references* are listed like methods, but use the true channel. They are the Cramér–Rao bound,
and the *genie*, which estimates H_ms given the true H_bs, and H_bs given the true H_ms. A
*reference curve* is something else: a metric that depends on no method, such as the rate with
perfect knowledge of the channel.
"""

from krosbl_torch.evaluation.comparison import compare
from krosbl_torch.evaluation.results import Result

__all__ = ["Result", "compare"]
