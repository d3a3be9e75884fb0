"""The settings to send next: those under which the channel is least known."""

import zlib
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import chunk_size, working_dtype
from krosbl_torch.core.errors import require_memory
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.methods import Method
from krosbl_torch.estimation.tracking.state import Learned
from krosbl_torch.models.spectra import carry
from krosbl_torch.models.spectra.grids import grid_of
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.beamforming import most_informative
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement


@torch.no_grad()
@full_precision
def next_settings(
    network: SpectrumNetwork,
    pilots: Measurement,
    forecast: Tensor | None,
    lag: Tensor,
    count: int,
    bits: int | None,
) -> Tensor:
    """Return settings (n, L, count) to send at a lag (n,) after the pilots.

    The links' error covariances come from the spectra that a tracker follows, if it does, and else
    from the `network`. `forecast` (n,) is that of the estimate which the caller holds.
    """
    (F, _, L), users = pilots.channel_shape, pilots.users
    require_memory(size := 100 * users * F * L * L, "choosing settings", "use fewer subcarriers")
    if pilots.times is None:
        pilots = replace(pilots, times=lag.new_zeros(1, pilots.Y.shape[2]))
    # Each round must start its search elsewhere, and the same round at the same place.
    seed = zlib.crc32(pilots.Theta[:1, :, -1].numpy(force=True).tobytes())
    generator, step = torch.Generator().manual_seed(seed), users * chunk_size(size, lag.device)
    starts = 2 * torch.pi * torch.rand(count, L, generator=generator).to(lag.device)
    chosen = [pilots.Theta.new_zeros(0, L, count, dtype=torch.complex128)]
    for rows in (slice(first, first + step) for first in range(0, len(pilots), step)):
        learned: Learned | None = pilots[rows].options.carried
        needs_fit = torch.ones_like(lag[rows], dtype=torch.bool)
        needs_fit = needs_fit if learned is None else learned.follows_paths
        own = pilots[rows], lag[rows], trees.take(forecast, rows)
        G, spread = trees.by_key(partial(_error_covariance, network, *own), needs_fit)
        chosen.append(most_informative(G, starts, bits, spread))
    sent = kron.widen(pilots.Theta)
    amplitude = kron.divide(sent.abs().sum((1, 2)), (sent != 0).sum((1, 2)).double())
    return torch.cat(chosen) * amplitude.view(-1, 1, 1)


def _error_covariance(
    network: SpectrumNetwork,
    pilots: Measurement,
    lag: Tensor,
    forecast: Tensor | None,
    needs_fit: bool,
    rows: Tensor | slice,
) -> tuple[Tensor, Tensor]:
    """Return the error covariance (m, L, L) of these rows, and `most_informative`'s spread (m,)."""
    pilots, lag, spread = pilots[rows], lag[rows], 0 * lag[rows]
    if needs_fit:
        method = Method(partial(carry.afresh, network), whole_link=True)
        fit = pipeline.run(method, despread(pilots), working_dtype(pilots.Y, is_complex=True))
        spectra = fit._state
        # Paths that beat the spectra know the strong rays, and need wide beams for weak ones.
        if forecast is not None:
            spread = (kron.divide(fit.predicted_nmse, forecast[rows]) - 1.5).clamp(0, 1).double()
    else:
        spectra = pilots.options.carried.spectra
    grid = grid_of(pilots.arrays.irs, spectra.user.mean)
    return carry.error_covariance(grid, spectra, lag), spread
