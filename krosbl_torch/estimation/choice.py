"""Choosing the next settings of the surface, so that they measure most of the remaining error.

The spectrum layers give the covariance G (L, L) of the channel's estimation error along the L
elements, summed over the antennas and the F subcarriers. `most_informative` then searches for the
settings under which that error has the most power. There are n observations.
"""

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

# The working memory is taken to be this many bytes for each entry of each subcarrier's covariance
# (L, L), which is about six complex128 copies.
_BYTES_PER_ENTRY = 100
# Each chosen setting forms a beam. The beams begin to be widened once the spectrum layers'
# predicted NMSE is this many times that of the caller's estimate, and are widest once that ratio is
# larger by 1. On sparse channels the spectra overrate the error of strong paths that the path
# layers have resolved, and narrow beams at those paths leave the weak paths unmeasured.
_WIDENING_RATIO = 1.5


@torch.no_grad()
@full_precision
def next_settings(
    network: SpectrumNetwork,
    measurement: Measurement,
    forecast: Tensor | None,
    lag: Tensor,
    count: int,
    bits: int | None,
) -> Tensor:
    """Return `count` settings (n, L, count), whose entries all have the same modulus.

    That modulus is the mean modulus of the nonzero entries of the Theta that was sent.

    Args:
        network: the spectrum layers that give the error covariance. They are not run for a user
            whom a `Tracker` follows by spectra, since the tracker's state holds their fit.
        forecast: (n,), the predicted NMSE of the caller's estimate, if it has one.
        lag: (n,), the time from the latest setting until the new settings are sent, in the unit of
            `measurement.times`.
        bits: the resolution of the phases, or None for continuous phases.
    """
    F, _, L = measurement.channel_shape
    group_bytes = _BYTES_PER_ENTRY * measurement.users * F * L * L
    require_memory(group_bytes, "choosing settings", "use fewer subcarriers")
    if measurement.times is None:
        # The covariance is computed from the model of a moving user, which needs times. Equal times
        # describe a user who stands still.
        measurement = replace(measurement, times=lag.new_zeros(1, measurement.Y.shape[2]))
    # The search starts from random phases. Its seed is a hash of the last setting that was sent,
    # so a repeated call gives the same result, while the next round starts from other phases.
    seed = zlib.crc32(measurement.Theta[:1, :, -1].numpy(force=True).tobytes())
    generator = torch.Generator().manual_seed(seed)
    start_phases = 2 * torch.pi * torch.rand(count, L, generator=generator).to(lag.device)
    chunk_rows = measurement.users * chunk_size(group_bytes, lag.device)  # whole groups of users
    # The empty first entry lets `torch.cat` work for n = 0.
    chosen = [measurement.Theta.new_zeros(0, L, count, dtype=torch.complex128)]
    for first in range(0, len(measurement), chunk_rows):
        rows = slice(first, first + chunk_rows)
        chunk = measurement[rows]
        # A tracker follows each user by paths or by spectra, and keeps only that model up to date.
        learned: Learned | None = chunk.options.carried  # the tracker's state, if there is one
        every_user = torch.ones_like(lag[rows], dtype=torch.bool)
        needs_fit = every_user if learned is None else learned.follows_paths  # a mask of the chunk
        chunk_forecast = trees.take(forecast, rows)
        covariance = partial(_error_covariance, network, chunk, lag[rows], chunk_forecast)
        G, spread = trees.by_key(covariance, needs_fit)
        chosen.append(most_informative(G, start_phases, bits, spread))
    sent = kron.widen(measurement.Theta)
    amplitude = kron.divide(sent.abs().sum((1, 2)), (sent != 0).sum((1, 2)).double())
    return torch.cat(chosen) * amplitude.view(-1, 1, 1)


def _error_covariance(
    network: SpectrumNetwork,
    measurement: Measurement,
    lag: Tensor,
    forecast: Tensor | None,
    needs_fit: bool,
    rows: Tensor | slice,
) -> tuple[Tensor, Tensor]:
    """Return the error covariance (m, L, L) of the m observations `rows`, and their spread (m,).

    The covariance is that of the error at the time `lag` (n,) after the latest setting. The spread,
    from 0 to 1, is how much `most_informative` widens each beam with random phases.

    If `needs_fit`, the spectrum layers are run. Otherwise a tracker's spectra are used.
    """
    measurement = measurement[rows]
    lag = lag[rows]
    spread = 0 * lag
    if needs_fit:
        # `carry.afresh` runs the layers from their initial state, and leaves their posterior in
        # `_state`. `despread` drops the part of Y outside the row space of X, which is only noise.
        # The full model includes a band, the near field, and users who share H_bs.
        method = Method(partial(carry.afresh, network), handles_full_model=True)
        dtype = working_dtype(measurement.Y, is_complex=True)
        fit = pipeline.run(method, despread(measurement), dtype)
        spectra = fit._state
        if forecast is not None:
            ratio = kron.divide(fit.predicted_nmse, forecast[rows])
            spread = (ratio - _WIDENING_RATIO).clamp(0, 1).double()
    else:
        spectra = measurement.options.carried.spectra
    # `spectra.user.mean`, the posterior mean of the user's link, only gives the surface's angular
    # grid its precision and device.
    grid = grid_of(measurement.arrays.irs, spectra.user.mean)
    return carry.error_covariance(grid, spectra, lag), spread
