"""The channels and rates of a surface whose settings are not diagonal.

The elements of such a surface are wired in groups, or have mutual coupling. Its cascaded channel
does not determine the end-to-end channel. An estimate is instead a list of `summands`, each a pair
H_bs (n, F, B, L) and H_ms (n, F, L, M). Its end-to-end channel is the sum of their H_bs·Θ·H_ms.

There are n channels with F subcarriers, B antennas at the station and M at the user. The surface
has L elements in groups of G, so a setting Θ is block diagonal with L·G entries. The *loads* are
what the controller of the surface sets: a reflection coefficient for each element, or a matrix for
each group. Without coupling they are the blocks of Θ. With coupling, Θ is one full block (G = L),
which `Wiring.entries` computes from the loads. *Lossless* loads have unit modulus, or are unitary.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch.physics import metrics
from krosbl_torch.physics.link import Links, Simulation, mean_power
from krosbl_torch.physics.wired_beamforming import best_wired_setting
from krosbl_torch.simulation.surfaces import Surface


def channels(summands: Sequence[Links], entries: Tensor) -> Tensor:
    """Return the end-to-end channels (n, F, M·B, K) under K settings.

    `entries` (n or 1, L·G, K) holds the entries of the settings' blocks, from `Wiring.entries`.
    """
    # `under` computes H_bs·Θ·H_ms (n, F, K, B, M), with the same settings on all subcarriers.
    terms = [links.under(entries.unsqueeze(1)) for links in summands]
    total = torch.stack(terms).sum(0)
    return total.transpose(2, 4).flatten(2, 3)  # (n, F, M, B, K), and then M·B is one axis


def rates(
    summands: Sequence[Links], direct: Tensor | None, truth: Simulation, surface: Surface
) -> dict[str, Tensor]:
    """Return three achievable rates (n,) of the true channel H, each log2(1 + ‖H‖²/(M·σ²)).

    `rate` is under the best setting for the estimate, which consists of `summands` and `direct`
    (n, F, B, M). `perfect_rate` is under the best setting for the true channel, and `random_rate`
    is the mean over random settings. All settings follow the surface's wiring. Over a band, each
    rate is the mean over the subcarriers.
    """
    true = metrics.true_links(truth)  # the true H_bs and H_ms, with an axis F even if F = 1
    wiring = surface.wiring
    count, F, B, L = true.H_bs.shape
    M = true.H_ms.shape[-1]
    true_direct = None if truth.direct is None else truth.direct.view(count, F, B, M)
    # Lossless loads are multiplied by this, to have the modulus of the loads that were sent. Those
    # are drawn with modulus 1/√L and multiplied by `load_scale`, which is √L with coupling, else 1.
    amplitude = surface.load_scale / math.sqrt(L)
    # The data is sent with the total power of the M antennas' pilots, so σ² is the noise variance
    # divided by that power.
    noise_var = truth.noise_var / (M * mean_power(truth.X).flatten())

    def rate(loads: Tensor) -> Tensor:
        """Return the true channel's rate (n,) under one lossless setting for each channel."""
        H = channels([true], wiring.entries(amplitude * loads.unsqueeze(-1)))
        # `achievable_rate` multiplies a cascaded channel by a setting. H (n, F, M·B, 1) includes
        # the setting already, so it is passed as the channel of one element with the setting 1.
        return metrics.achievable_rate(H, true_direct, H.new_ones(count, 1), noise_var, B)

    def best(summands: Sequence[Links], direct: Tensor | None) -> Tensor:
        """Return the lossless loads that maximise this channel's power.

        They are (n, L) for single elements. Wired groups add an axis of the size of a group.
        """
        scaled = [Links(amplitude * H_bs, H_ms) for H_bs, H_ms in summands]
        return best_wired_setting(scaled, direct, wiring, bits=None)  # with continuous phases

    # The last axis counts the random settings, which are the same for all channels and methods.
    random = surface.random_loads(metrics.RANDOM_SETTINGS, torch.Generator().manual_seed(0))
    random = random.to(noise_var.device)
    return {
        "rate": rate(best(summands, direct)),
        "perfect_rate": rate(best([true], true_direct)),
        "random_rate": torch.stack([rate(loads[None]) for loads in random.unbind(-1)]).mean(0),
    }
