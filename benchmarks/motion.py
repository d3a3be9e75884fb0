"""The table of docs/motion.md: eight users who walk, on 3GPP links, with unknown noise variance.

    python -m benchmarks.motion [KIND SNR_DB [WALKS.npz]]

The file holds H_bs (users, B, L) and then H_ms (users, frames, L, M). Without a file, Sionna draws
them. A score is a pair of an NMSE and its forecast.
"""

import sys
import warnings
from typing import Any

import numpy as np
import torch

from krosbl_torch import ChannelEstimate, KroSBLWarning, Tracker, estimate_channel, nmse
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.simulation.tr38901 import StandardLinks

# The kind of 3GPP scenario and the SNR in dB of each column. "nlos" means no line of sight.
COLUMNS = [("street_nlos", 20), ("street_los", 20), ("office", 20), ("street_nlos", 0)]
SURFACE = (16, 16)
SIZES = (256, 4, 16)  # L, M and B
USERS = 8
FRAMES = 24  # The channel is constant within a frame.
SPEED = 0.05  # in wavelengths per frame
SETTINGS_PER_FRAME = 8
LAST_FRAMES = 8  # A tracker is scored on this many last frames, and `one_call` is given them.
RANDOM_FRAMES = 3  # This many first frames have random settings, since a choice needs an estimate.
X = np.fft.fft(np.eye(4)) / 2  # the pilots (M, K_P), a unitary DFT matrix


class Radio:
    """One user's simulated uplink, with noise of unit variance."""

    def __init__(self, H_bs: np.ndarray, H_ms: np.ndarray, snr_db: float, seed: int) -> None:
        """Take H_bs (B, L) and H_ms (frames, L, M), and scale them to `snr_db`."""
        H = np.einsum("bl,tlm->tmbl", H_bs, H_ms)  # the cascaded channel (frames, M, B, L)
        # Under random settings, the mean power of an entry of Y is ‖H‖² / (frames·M·B).
        self.H = H * (10 ** (snr_db / 10) * H[..., 0].size / np.vdot(H, H).real) ** 0.5
        self.random = np.random.default_rng(seed)

    def random_settings(self) -> np.ndarray:
        """Draw one frame's settings (L, `SETTINGS_PER_FRAME`) from ±1 and ±j."""
        return 1j ** self.random.integers(4, size=(self.H.shape[-1], SETTINGS_PER_FRAME))

    def receive(self, Theta: np.ndarray, frame: int) -> np.ndarray:
        """Return the noisy Y (settings, B, K_P) under the settings Theta (L, settings)."""
        Y = np.einsum("mbl,lk->kbm", self.H[frame], Theta) @ X
        noise = self.random.normal(0, 0.5**0.5, (*Y.shape, 2)) @ [1, 1j]
        return Y + noise

    def score(self, estimate: ChannelEstimate, frame: int) -> tuple[float, float]:
        """Return the estimate's NMSE against the channel of `frame`, and its forecast."""
        truth = self.H[frame].reshape(estimate.cascaded.shape)
        return float(nmse(estimate.cascaded, truth)), float(estimate.predicted_nmse)


def one_call(radio: Radio) -> tuple[float, float]:
    """Return the last frame's score for one `estimate_channel` on the last frames together."""
    frames = range(FRAMES - LAST_FRAMES, FRAMES)
    settings = [radio.random_settings() for _ in frames]
    Y = np.concatenate([*map(radio.receive, settings, frames)]).astype(np.complex64)
    times = np.repeat(frames, SETTINGS_PER_FRAME)  # each setting's frame
    estimate = estimate_channel(Y, X, np.hstack(settings), irs_shape=SURFACE, times=times)
    return radio.score(estimate, frames[-1])


def track(radio: Radio, choose_settings: bool, spectra: str = "unfolded-spectra") -> np.ndarray:
    """Run a `Tracker` over all frames. Return two scores (2, 2), averaged over the last frames.

    The first is for each frame's own estimate. The second is for the prediction of that frame from
    the previous frame's estimate. With `choose_settings`, the latest estimate chooses the next
    settings. `spectra` names the spectrum layers that the tracker uses.
    """
    tracker = Tracker(irs_shape=SURFACE, spectra=spectra)
    scores = []
    estimate: Any = None
    for frame in range(FRAMES):
        if choose_settings and frame >= RANDOM_FRAMES:
            Theta = estimate.next_settings(SETTINGS_PER_FRAME, bits=2, time=frame)
        else:
            Theta = radio.random_settings()
        previous = estimate
        estimate = tracker.update(radio.receive(Theta, frame), X, Theta, frame)
        if frame >= FRAMES - LAST_FRAMES:
            prediction = previous.at(time=frame)
            scores.append([radio.score(estimate, frame), radio.score(prediction, frame)])
    return np.mean(scores, 0)


def draw_walks(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Draw H_bs (users, B, L) and H_ms (users, frames, L, M) from the 3GPP model of this kind."""
    # The user and the station have linear arrays. All spacings are half a wavelength.
    arrays = Arrays.matching(SIZES, shapes=(SURFACE, None, None), spacing=0.5)
    # (users, frames): the position along the walk in wavelengths, which is 0 in the last frame.
    trajectory = SPEED * torch.arange(1 - FRAMES, 1).double().expand(USERS, -1)
    generator = torch.Generator().manual_seed(1)
    channels: Any = StandardLinks(arrays, kind).draw(USERS, generator, trajectory=trajectory)
    return channels.H_bs.numpy(), channels.walk.numpy()


def print_column(kind: str, snr_db: float | str, path: str | None = None) -> None:
    """Print a line for each way of estimating, on drawn walks or on those in the file `path`."""
    links = np.load(path).values() if path else draw_walks(kind)
    radios = [
        Radio(H_bs, H_ms, float(snr_db), seed=user)
        for user, (H_bs, H_ms) in enumerate(zip(*links, strict=True))
    ]
    rows = "one call", "random settings", "chosen settings", "a frame ahead", "untrained, chosen"
    scores = []  # (users, rows, 2)
    for radio in radios:
        in_one_call = one_call(radio)
        with_random, _ = track(radio, choose_settings=False)
        with_chosen, a_frame_ahead = track(radio, choose_settings=True)
        scores.append([in_one_call, with_random, with_chosen, a_frame_ahead])
    for user_scores, radio in zip(scores, radios, strict=True):
        untrained, _ = track(radio, choose_settings=True, spectra="spectra")
        user_scores.append(untrained)
    # `error` and `forecast` are (users,).
    for row, (error, forecast) in zip(rows, np.transpose(scores, (1, 2, 0)), strict=True):
        figures = 10 * np.log10([error.mean(), np.median(error), np.median(forecast / error)])
        text = "{:.1f} / {:.1f} dB in the mean / the median, and a forecast off by {:+.1f} dB"
        print(f"{kind}, {snr_db} dB, {row}: {text.format(*figures)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", KroSBLWarning)
    for arguments in [sys.argv[1:]] if sys.argv[1:] else COLUMNS:
        print_column(*arguments)
