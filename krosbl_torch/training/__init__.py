"""Training unfolded networks with Lightning, and training the referee and sites without it.

An unfolded network runs one iteration of an estimator in each layer, with learned parameters. The
config's `model.kind` selects the network:

- "grid": the paper's KroSBL layers, on an angular grid.
- "paths": *path layers*, which fit a few plane waves off the grid.
- "spectra": *spectrum layers*, which fit the angular power spectra of the *user's link* H_ms (from
  the user to the surface) and of the *station's link* H_bs (from the surface to the base station).
- "cnn": a convolutional denoiser.

`run.py` trains these, with the batches of `data.py` and the loss of `module.py`. `judge.py` trains
the *referee*, the network with which `auto`, the package's default estimator, weighs the estimates
of several methods (its *candidates*). Configs call the referee "judge". `site.py` calibrates one
installation from its measurements.

A *setting* is one configuration of the surface. The user sends the K_P pilot symbols X under each
of the K_I settings Theta. A `Scenario` describes the arrays, the channel model, and how X and Theta
are drawn. A `Draw` is one random batch of channels, X, Theta and noise of unit variance, and
`draw.at(snr_db)` simulates the received signal Y. A `Measurement` is what an estimator is given: Y,
X, Theta, and what is known about them. A *design* is one fixed X and Theta for all channels.

A batch has n channels. The surface has L elements, the user M antennas and the station B. Each
group of `scenario.users` consecutive channels shares one H_bs. A *controller* is a small network
inside a layer that adjusts the M-step. A user's *own* method, rule or network is code that a user
of this package wrote.
"""

from krosbl_torch.training.data import ChannelDataModule
from krosbl_torch.training.module import UnfoldingModule

__all__ = ["ChannelDataModule", "UnfoldingModule"]
