"""Users who move, on rich links and on links of three paths."""

import math

import numpy as np
import torch

from krosbl_torch import simulate

SMALL = {"angles": "rich", "irs_shape": 16, "ms_shape": 2, "bs_shape": 4, "K_P": 2, "pilots": "dft"}


class Radio:
    """Answers any settings of a simulated walk, at an SNR of 20 dB under random ones."""

    def __init__(self, seed=0):
        self.link = simulate(
            2, **SMALL | {"irs_shape": 32}, K_I=24, frames=24, speed=0.04, seed=seed
        )
        self.H_bs, self.H_ms = (each.cfloat() for each in self.link._walk)
        self.X, self.generator = torch.eye(2), torch.Generator().manual_seed(0)

    def random(self, count):
        return torch.exp(2j * math.pi * torch.rand(32, count, generator=self.generator))

    def send(self, Theta, frame):
        Y = torch.einsum(
            "nbl,nlk,nlm->nkbm", self.H_bs, Theta.expand(2, -1, -1), self.H_ms[:, frame]
        )
        power = self.channel(0).abs().square().sum(2).mean(1).view(2, 1, 1, 1)
        noise = torch.randn(Y.shape, dtype=Y.dtype, generator=self.generator)
        return Y + noise * (power / 100).sqrt(), self.X, Theta

    def channel(self, frame):
        return torch.einsum("nbl,nlm->nmbl", self.H_bs, self.H_ms[:, frame]).flatten(1, 2)


def frames(count):
    """Return the times of so many frames of eight settings."""
    return np.repeat(np.arange(count, dtype=float), 8)


class Walk:
    """Four users with three moving paths each, written out without the library, at 20 dB."""

    X = np.eye(2)

    def __init__(self, times, speed=0.05, seed=0):
        self.rng, self.times = np.random.default_rng(seed), times
        self.dopplers = speed * self.rng.uniform(-1, 1, (4, 3))
        gains = np.array([1, 0.8, 0.6]) * np.exp(2j * np.pi * self.rng.random((4, 3)))
        gains = gains * np.exp(2j * np.pi * self.dopplers * times[:, None, None])
        H_bs = self._waves(4, 2) * [1, 0.5] @ self._waves(16, 2).swapaxes(1, 2)
        H_ms = np.einsum("knp,nlp,nmp->knlm", gains, self._waves(16, 3), self._waves(2, 3))
        self.cascaded = np.einsum("nbl,knlm->knmbl", H_bs, H_ms).reshape(len(times), 4, 8, 16)
        self.Theta = 1j ** self.rng.integers(4, size=(16, len(times)))
        clean = np.einsum("nbl,lk,knlm->nkbm", H_bs, self.Theta, H_ms)
        self.Y = clean + 0.1 * clean.std((1, 2, 3), keepdims=True) * self.noise(*clean.shape)

    def noise(self, *shape):
        return self.rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]

    def frame(self, index):
        """Return the arguments of `Tracker.update`."""
        new = slice(8 * index, 8 * index + 8)
        return self.Y[:, new], self.X, self.Theta[:, new], self.times[new]

    def error_db(self, estimate, frame=-1):
        """Return the median NMSE at a frame, and the median of that NMSE over its forecast."""
        truth = self.cascaded[8 * frame if frame >= 0 else -1]
        error = (abs(estimate.cascaded - truth) ** 2).sum((1, 2)) / (abs(truth) ** 2).sum((1, 2))
        return 10 * np.log10(np.median([error, error / estimate.predicted_nmse], 1))

    def _waves(self, size, paths):
        cosines = self.rng.uniform(-1, 1, (4, 1, paths))
        return np.exp(1j * np.pi * np.arange(size)[:, None] * cosines)
