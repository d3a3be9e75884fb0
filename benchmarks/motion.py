"""The table of docs/motion.md: eight users who walk, on 3GPP links, with the noise withheld.

    python -m benchmarks.motion [KIND SNR_DB [WALKS.npz]]

The file holds H_bs (users, B, L) and H_ms (users, frames, L, M). Without one, Sionna draws them.
"""

import sys
import warnings
from typing import Any

import numpy as np
import torch

from krosbl_torch import ChannelEstimate, KroSBLWarning, Tracker, estimate_channel, nmse
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.simulation.tr38901 import StandardLinks

COLUMNS = [("street_nlos", 20), ("street_los", 20), ("office", 20), ("street_nlos", 0)]
SURFACE, USERS, FRAMES, SPEED, EACH = (16, 16), 8, 24, 0.05, 8
X = np.fft.fft(np.eye(4)) / 2


class Radio:
    """Answers any settings with noise of unit variance. The SNR is that of random settings."""

    def __init__(self, H_bs: np.ndarray, H_ms: np.ndarray, snr_db: float, seed: int) -> None:
        H = np.einsum("bl,tlm->tmbl", H_bs, H_ms)
        self.H = H * (10 ** (snr_db / 10) * H[..., 0].size / np.vdot(H, H).real) ** 0.5
        self.random = np.random.default_rng(seed)

    def settings(self) -> np.ndarray:
        return 1j ** self.random.integers(4, size=(self.H.shape[-1], EACH))

    def send(self, Theta: np.ndarray, frame: int) -> np.ndarray:
        Y = np.einsum("mbl,lk->kbm", self.H[frame], Theta) @ X
        return Y + self.random.normal(0, 0.5**0.5, (*Y.shape, 2)) @ [1, 1j]

    def score(self, estimate: ChannelEstimate, frame: int) -> tuple[float, float]:
        """Return the NMSE and its forecast."""
        truth = self.H[frame].reshape(estimate.cascaded.shape)
        return float(nmse(estimate.cascaded, truth)), float(estimate.predicted_nmse)


def one_call(radio: Radio) -> tuple[float, float]:
    frames = range(FRAMES - 8, FRAMES)
    sent = [radio.settings() for _ in frames]
    Y = np.concatenate([*map(radio.send, sent, frames)]).astype(np.complex64)
    told: dict[str, Any] = {"irs_shape": SURFACE, "times": np.repeat(frames, EACH)}
    return radio.score(estimate_channel(Y, X, np.hstack(sent), **told), frames[-1])


def track(radio: Radio, chosen: bool, spectra: str = "unfolded-spectra") -> np.ndarray:
    """Return the last 8 frames' mean scores, now and as predicted a frame before."""
    tracker, scores = Tracker(irs_shape=SURFACE, spectra=spectra), []
    found: Any = None
    for frame in range(FRAMES):
        Theta = found.next_settings(EACH, 2, frame) if chosen and frame > 2 else radio.settings()
        before, found = found, tracker.update(radio.send(Theta, frame), X, Theta, frame)
        if frame >= FRAMES - 8:
            scores.append([radio.score(each, frame) for each in (found, before.at(time=frame))])
    return np.mean(scores, 0)


def column(kind: str, snr_db: float | str, path: str | None = None) -> None:
    drawn: Any = None
    if path is None:
        arrays = Arrays.matching((256, 4, 16), (SURFACE, None, None), 0.5)
        trajectory = SPEED * torch.arange(1 - FRAMES, 1).double().expand(USERS, -1)
        drawn = StandardLinks(arrays, kind).draw(
            USERS, torch.Generator().manual_seed(1), trajectory=trajectory
        )
    links = np.load(path).values() if path else (drawn.H_bs.numpy(), drawn.walk.numpy())
    pairs = enumerate(zip(*links, strict=True))
    radios = [Radio(H_bs, H_ms, float(snr_db), n) for n, (H_bs, H_ms) in pairs]
    scores = [[one_call(each), track(each, False)[0], *track(each, True)] for each in radios]
    for each, radio in zip(scores, radios, strict=True):
        each.append(track(radio, True, "spectra")[0])
    rows = "one call", "random settings", "chosen settings", "a frame ahead", "untrained, chosen"
    for row, (error, forecast) in zip(rows, np.transpose(scores, (1, 2, 0)), strict=True):
        figures = 10 * np.log10([error.mean(), np.median(error), np.median(forecast / error)])
        text = "{:.1f} / {:.1f} dB in the mean / the median, and a forecast off by {:+.1f} dB"
        print(f"{kind}, {snr_db} dB, {row}: {text.format(*figures)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", KroSBLWarning)
    for arguments in [sys.argv[1:]] if sys.argv[1:] else COLUMNS:
        column(*arguments)
