"""Score `auto` on a measured surface, by predicting each of its settings from the others.

The data is the outdoor campaign of github.com/jimrains/OpenRIS (James Rains, 2022,
doi:10.5281/zenodo.7415741), which is not part of this repository. The surface has L = 16 columns,
and each end has one antenna. The .npz file that this program reads holds three arrays, for F
frequencies and K_I settings:

- `S` (transmitter angles, receiver angles, F, K_I): the measured complex transmission;
- `Theta` (transmitter angles, L, K_I): the sign of each column's reflection in each setting;
- `frequencies` (F,), in Hz.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from krosbl_torch import KroSBLWarning, estimate_channel
from krosbl_torch.result import DOUBTFUL

_COLUMN_SPACING = 0.358  # in wavelengths


def cross_validate(S: Tensor, Theta: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Return the errors and the forecasts (receivers, K_I) of the fits that leave out one setting.

    `S` (receivers, F, K_I) and `Theta` (L, K_I) belong to one angle of the transmitter. An error is
    the squared error of the predicted transmission, divided by the variance over the settings.
    """
    X = torch.ones(1, 1)
    variance = S.var(2, correction=0).mean(1)
    errors, forecasts = [], []
    for index, setting in enumerate(Theta.mT):
        # A setting can occur twice, and its repetition would give the answer away.
        is_other = (Theta.mT != setting).any(1)
        Y = S[..., is_other, None, None]  # (receivers, F, other settings, B = 1, K_P = 1)
        estimate = estimate_channel(
            Y, X, Theta[:, is_other], spacing=_COLUMN_SPACING, frequencies=frequencies
        )
        miss = estimate.channel(setting)[..., 0, 0] - S[..., index]  # (receivers, F)
        errors.append(miss.abs().square().mean(1) / variance)
        assert estimate.predicted_nmse is not None
        forecasts.append(estimate.predicted_nmse)
    return torch.stack(errors, 1), torch.stack(forecasts, 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.measured",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("file", type=Path)
    with np.load(parser.parse_args().file) as arrays:
        S = torch.from_numpy(arrays["S"]).to(torch.complex128)
        Theta = torch.from_numpy(arrays["Theta"]).double()
        frequencies = torch.from_numpy(arrays["frequencies"])
    warnings.simplefilter("ignore", KroSBLWarning)

    print("| frequencies | median error | fits with no warning | their error over their forecast |")
    print("|---|---|---|---|")
    middle_frequency = [len(frequencies) // 2]
    all_frequencies = list(range(len(frequencies)))
    for band in (middle_frequency, all_frequencies):
        by_transmitter = [
            cross_validate(transmission[:, band], settings, frequencies[band])
            for transmission, settings in zip(S, Theta, strict=True)
        ]
        errors = torch.cat([errors for errors, _ in by_transmitter])  # (pairs of angles, K_I)
        forecasts = torch.cat([forecasts for _, forecasts in by_transmitter])
        # This is the median, over the pairs of angles, of the mean error over the settings.
        median_db = 10 * errors.mean(1).quantile(0.5).log10()
        is_unwarned = forecasts <= DOUBTFUL  # A higher predicted NMSE causes a warning.
        excess_db = 10 * (errors[is_unwarned].mean() / forecasts[is_unwarned].mean()).log10()
        unwarned_share = is_unwarned.double().mean()
        print(f"| {len(band)} | {median_db:.1f} dB | {unwarned_share:.0%} | {excess_db:.1f} dB |")


if __name__ == "__main__":
    main()
