"""Finding the gains of a drifting radio when the channel is unknown too, by competing guesses.

A guess is an initial value for the gains of all settings. Each observation has several guesses,
and each guess starts one hypothesis. For each hypothesis, the search alternates between fitting
paths to the corrected Y, with the path layers, and updating the gains from that fit. After certain
layers, only the hypotheses with the largest evidence go on. The layers add paths gradually, because
many paths at once would absorb the gains.

Y is (n, F, K_I, E) here, for n observations, F subcarriers, K_I settings, and the E numbers that a
setting gives on one subcarrier. The `offsets` (F,) are the subcarriers' distances from their mean
frequency, in standard deviations. `Gains` holds a phase, a log modulus and a delay for each
setting. A delay is the phase lag, in radians, at an offset of 1. `Gains.freedom` is the gains'
effective number of complex unknowns, and `Gains.cost` is what their prior subtracts from the log
evidence.

A view (`PathView`) is the input of the path layers. Its `y` is Y divided by `norm`, with the axes
(n, 1, 1, F, K_I, K_P, R), for K_P pilot symbols and R outputs. Its `samples` (n, 1, 1, 1) counts
the entries of y that hold independent noise. Its `irs` describes the surface, and its two `ends`
the mobile station and the base station, each by a geometry (`aperture`) and a `sensing` matrix.
`links` holds the paths of the user's link and of the station's link, which are the two "sides".

A beam is the matched filter of one direction. A cell is the part of Y that belongs to one beam at
the mobile station and one at the base station. A cell often holds a single path, and so most
guesses are phases that make a cell look like a single path. There are C cells and G guesses. All
constants here are empirical.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation.drift.gains import Gains, delays, offsets_of, refitted
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.links import BOTH, USER
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.search import beams
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import projections
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement

# The first two guesses are "steady": a radio with no drift, and one with only a frequency offset.
_STEADY_GUESSES = 2
# The guesses are made from at most this many cells.
_CELLS = 6
# For each guess that is needed, up to this many are scored. Each cell supplies an equal number.
_SHORTLIST = 12
# The radio's frequency offset, a phase ramp over the settings, is sought by an FFT that is
# oversampled by this factor.
_OVERSAMPLING = 4
# Each observation starts with this many hypotheses.
_STARTS = 12
# This maps a number of layers to the number of hypotheses that are kept after them.
_KEPT_AFTER_LAYER = {1: 8, 2: 5, 4: 3}
# Each layer is applied this many times, or once more if E = F = 1. Only the first time adds paths.
_REPEATS = 2
# If each setting gives only one number, hypotheses are cheap, so this factor multiplies their
# numbers at all layers.
_SCALAR_HYPOTHESES_FACTOR = 3
# A direct path is fitted if its energy exceeds that of noise by this many standard deviations.
_DIRECT_DEVIATIONS = 4.0
# The score of a guess is −Σ log(this − explained fraction). Being above 1 keeps it finite.
_SCORE_CEILING = 1.02
# Two guesses whose squared overlap exceeds this value count as the same.
_DUPLICATE_OVERLAP = 0.7


class Hypotheses(NamedTuple):
    """The present gains and direct path of each hypothesis.

    Here n counts the hypotheses of all observations, and those of one observation are adjacent.
    """

    recorded: PathView  # holds Y as recorded, with the gains still in it
    # (n, 1, K_I, 1): the unit vector over the settings to which a direct path is proportional. It
    # is zero if the caller has ruled out a direct path.
    direct_basis: Tensor
    gains: Gains
    direct: Tensor  # (n, F, 1, E): the direct path's coefficient on that vector
    cost: Tensor  # (n,): what the direct path subtracts from the log evidence

    def corrected(self, offsets: Tensor) -> Tensor:
        """Return Y (n, F, K_I, E) divided by the gains."""
        return self.gains.undone(self.recorded.y[:, 0, 0].flatten(3), offsets)

    def reflected(self, corrected: Tensor) -> PathView:
        """Return the input of the path layers: the corrected Y, less the direct path.

        Its `samples` is reduced by the unknowns of the gains and of the direct path.
        """
        y = (corrected - self.direct_basis * self.direct).view_as(self.recorded.y)
        unknowns = self.gains.freedom + (self.direct != 0).sum((1, 2, 3))
        samples = (self.recorded.samples - unknowns.view(-1, 1, 1, 1)).clamp_min(1)
        return self.recorded._replace(y=y, samples=samples)

    def with_direct(self, residual: Tensor) -> "Hypotheses":
        """Fit the direct path to the paths' residual (n, F, K_I, E), and keep it if significant.

        `ratio` is the residual's energy along `direct_basis`, over its mean energy along each
        other dimension of the settings. It is about 1 for noise. The fit is shrunk by the Wiener
        factor 1 − 1/ratio. Each of its F·E unknowns costs 1 + log(ratio) in log evidence.
        """
        direct = (self.direct_basis * residual).sum(2, keepdim=True)
        other_dimensions = max(residual.shape[2] - 1, 1)
        noise_energy = kron.energy(residual - self.direct_basis * direct) / other_dimensions
        ratio = kron.divide(kron.energy(direct), noise_energy).clamp(1, 1e30)
        unknowns = direct[0].numel()
        is_significant = ratio > 1 + _DIRECT_DEVIATIONS / unknowns**0.5
        shrinkage = (is_significant * (1 - 1 / ratio)).view(-1, 1, 1, 1)
        cost = is_significant * unknowns * (1 + ratio.log())
        return self._replace(direct=shrinkage * direct, cost=cost)


def searched(measurement: Measurement, network: PathNetwork) -> tuple[Gains, Tensor]:
    """Return each observation's best gains, and the variance (n,) of the residual under them.

    Each observation is searched alone, even if several share a station.
    """
    offsets, _ = offsets_of(measurement.frequencies, measurement.Y)
    layers = network.stack
    drift = measurement.options.drift
    hypotheses_factor = _SCALAR_HYPOTHESES_FACTOR if measurement.is_scalar else 1
    repeats = _REPEATS + 1 if measurement.is_scalar else _REPEATS
    kept_after_layer = {
        depth: hypotheses_factor * count for depth, count in _KEPT_AFTER_LAYER.items()
    }
    kept_after_layer[len(layers)] = 1

    hypotheses = _hypotheses(measurement, offsets, hypotheses_factor * _STARTS)
    corrected = hypotheses.corrected(offsets)
    hypotheses = hypotheses.with_direct(corrected)
    view = hypotheses.reflected(corrected)
    # The user's link starts with no paths, and the station's link with a guess at its first ones.
    links = two_links.start(view)
    for depth, layer in enumerate(layers, 1):
        sides = BOTH if depth > 1 else (USER,)  # The first layer fits only the user's link.
        for repeat in range(repeats):
            new_path_count = 0 if repeat else None  # None stands for the layer's own number.
            for side in sides:
                links = layer.fit_link(view, links, side, adds=new_path_count)
            y_of_paths = (view.y - two_links.residual(view, links)).view_as(corrected)
            hypotheses = hypotheses.with_direct(corrected - y_of_paths)
            fitted = y_of_paths + hypotheses.direct_basis * hypotheses.direct
            gains = refitted(hypotheses.gains, corrected, fitted, offsets, drift)
            hypotheses = hypotheses._replace(gains=gains)
            corrected = hypotheses.corrected(offsets)
            view = hypotheses.reflected(corrected)
        if depth in kept_after_layer:
            # The costs already pay for the gains and the direct path, so count all samples here.
            with_all_samples = view._replace(samples=hypotheses.recorded.samples)
            evidence_of_paths = fits.evidence_of_links(with_all_samples, links).flatten()
            evidence = evidence_of_paths - gains.cost - hypotheses.cost
            evidence = evidence.view(len(measurement), -1)
            if depth < len(layers) and drift != PHASELESS:
                # The other guesses have more evidence at first, because their gains absorb the
                # paths that are not yet found. So the steady ones are kept until the last layer.
                # The sort is stable, so they also stay the first hypotheses of their observation.
                evidence[:, :_STEADY_GUESSES] = torch.inf
            rows = _best_rows(evidence, kept_after_layer[depth])
            hypotheses, links, view, corrected = stacks.take(
                (hypotheses, links, view, corrected), rows
            )
    residual_var = view.energy(two_links.residual(view, links)) / view.samples
    return hypotheses.gains, (residual_var * view.norm.square()).flatten()  # in the caller's units


def _hypotheses(measurement: Measurement, offsets: Tensor, count: int) -> Hypotheses:
    """Return `count` first hypotheses for each of n observations, as a batch of n·count."""
    # The weights are (n, K_I), or (1, K_I) if all observations share them.
    weights = measurement.each_weight()[:1] if measurement.weights is None else measurement.weights
    # Scale each setting so that all have the same noise variance, and do not count lost ones.
    scales = projections.setting_scales(weights).to(offsets)
    unrelated = replace(measurement, users=1)  # No two observations share the station's link.
    # `projected` applies the multiplication to both Y and Theta, each shaped as (n, ·, K_I, ·).
    scaled = unrelated.projected(scales[:, None, :, None].mul)
    has_curved_wavefronts = bool(measurement.options.near_field)
    view = PathView.of(scaled, curved=has_curved_wavefronts)
    used_fraction = (scales > 0).to(scales).mean(1).view(-1, 1, 1, 1)
    view = view._replace(samples=used_fraction * view.samples)
    coherent = measurement.options.drift != PHASELESS
    gains = _first_guesses(view, scales.expand(len(measurement), -1), offsets, count, coherent)

    # Repeat each observation's data for each of its hypotheses.
    rows = torch.arange(len(measurement), device=offsets.device).repeat_interleave(count)
    direct_basis = (kron.unit(scales) * (measurement.options.direct is not False))[:, None, :, None]
    # `stacks.take` does not repeat a tensor whose batch axis has size 1. These three need a row for
    # each hypothesis even if n = 1.
    repeated = {name: getattr(view, name)[rows] for name in ("y", "samples", "noise_var")}
    view, direct_basis = stacks.take((view, direct_basis), rows)
    zeros = gains.cost  # The direct path is fitted later, by `with_direct`.
    return Hypotheses(view._replace(**repeated), direct_basis, gains, direct=zeros, cost=zeros)


def _best_rows(evidence: Tensor, count: int) -> Tensor:
    """Return the batch indices of each observation's best `count` hypotheses.

    `evidence` is (n, H), for n observations with H hypotheses each.
    """
    order = evidence.argsort(dim=1, descending=True, stable=True)[:, :count]
    rows = torch.arange(evidence.numel(), device=order.device).view_as(evidence)
    return rows.gather(1, order).flatten()


def _first_guesses(
    view: PathView, scales: Tensor, offsets: Tensor, count: int, coherent: bool
) -> Gains:
    """Return `count` guesses at the gains for each of n observations, as a batch of n·count.

    Y and the settings have been multiplied by `scales` (n, K_I), so a direct path is proportional
    to `scales`. `coherent` is False if the radio recorded no phase.
    """
    all_settings = view.irs.sensing[:, 0, 0, 0].expand(len(scales), -1, -1)  # Thetaᵀ: (n, K_I, L)
    by_observation = zip(_cells(view), all_settings, scales, strict=True)
    guesses = [
        _guesses(view, cells, settings, setting_scales, offsets, count, coherent)
        for cells, settings, setting_scales in by_observation
    ]
    phases, found_delays = zip(*guesses, strict=True)
    return Gains.of(torch.cat(phases), torch.cat(found_delays))


def _cells(view: PathView) -> Tensor:
    """Return up to `_CELLS` cells of each observation, at unit norm: (n, C, F, K_I).

    The first is the leading left singular vector of Y as a matrix (F·K_I, K_P·R), which is Y in its
    strongest eigenbeam. The others are the strongest pairs of beams, chosen greedily.
    """
    y = view.y[:, 0, 0].to(torch.complex64).flatten(1, 2)  # (n, F·K_I, K_P, R)
    # Each column is the matched filter of one direction: (n or 1, K_P or R, directions).
    ms_beams, bs_beams = (beams(end)[:, 0, 0].to(y) for end in view.ends)
    cells = (ms_beams.mT @ y @ bs_beams).flatten(2).mT  # (n, pairs of beams, F·K_I)
    y = y.flatten(2)
    chosen = [kron.leading_left_vector(y)]
    powers = kron.abs2(cells).sum(2)
    for _ in range(min(_CELLS, y.shape[2]) - 1):
        # Subtract the power that each cell shares with the one last chosen, so that its
        # neighbours are not chosen too. The eigenbeam's power is not subtracted.
        overlap = kron.abs2(cells @ kron.unit(chosen[-1]).conj().unsqueeze(2)).squeeze(2)
        powers = powers - overlap * (len(chosen) > 1)
        chosen.append(cells[torch.arange(len(y), device=y.device), powers.argmax(1)])
    F, K_I = view.y.shape[3:5]
    return kron.unit(torch.stack(chosen, 1)).unflatten(2, (F, K_I))


def _guesses(
    view: PathView,
    cells: Tensor,
    settings: Tensor,
    scales: Tensor,
    offsets: Tensor,
    count: int,
    coherent: bool,
) -> tuple[Tensor, Tensor]:
    """Return `count` guesses at one observation's phases and delays, (count, K_I) each.

    `cells` is (C, F, K_I), `settings` is (K_I, L) and `scales` is (K_I,). The phases are, in order:

    1. If `coherent`, zero and the best frequency offset. These `_STEADY_GUESSES` guesses have no
       delay. If F > 1, the best frequency offset after removing the delays follows.
    2. The phases of the first cell, which are right if a direct path dominates it.
    3. Phases that turn one cell exactly into a single path, best first.
    """
    single_offsets = offsets.float()  # The cells are in single precision.
    setting_indices = torch.arange(len(scales), device=scales.device)
    delay = delays(cells[:1], single_offsets)  # (1, K_I): each setting's delay in the first cell
    delay = delay - delay.median()  # A delay that all settings share belongs to the paths.

    def summed_over_band(delay: Tensor) -> Tensor:
        """Remove each setting's delay, and return the cells as unit vectors (C, K_I)."""
        aligned = cells * phasor(single_offsets.unsqueeze(1) * delay)
        return kron.unit(_at_own_delay(aligned, single_offsets))

    as_recorded = summed_over_band(0 * delay)
    y = summed_over_band(delay)  # the cells with the settings' delays removed
    # Each row of `paths` (1 + directions, K_I) is what one path gives under the settings. Row 0 is
    # the direct path, and the others are Thetaᵀ·a for the steering vectors a of a grid at the
    # surface. `spectrum(x)` is aᴴx for all a, so its input and its result are both conjugated.
    paths = view.irs.aperture.spectrum(settings.conj().to(y)).mH
    paths = kron.unit(torch.cat([scales.to(y).unsqueeze(0), paths]))

    def score(explained: Tensor) -> Tensor:
        """Score G guesses, given the fraction (C, G) of each cell that one path then explains."""
        return -(_SCORE_CEILING - explained).log().sum(0)

    def best_ramp(y: Tensor) -> Tensor:
        """Return the phase ramp (K_I,) with the best score on the cells `y` (C, K_I).

        An FFT over the settings tries all slopes at once, for each pair of a cell and a path.
        """
        points = _OVERSAMPLING * len(setting_indices)
        explained = [kron.abs2(torch.fft.fft(cell * paths.conj(), points)).amax(0) for cell in y]
        return 2 * math.pi * score(torch.stack(explained)).argmax() / points * setting_indices

    guesses = []
    if coherent:
        guesses += [0 * y[0].real, best_ramp(as_recorded)]
        if len(offsets) > 1:
            guesses.append(best_ramp(y))
    guesses.append(y[0].angle())

    # With unknown phases only the moduli identify a path. So shortlist the paths whose moduli match
    # each cell's. The phase differences between the cell and such a path are a guess.
    paths_per_cell = min(_SHORTLIST * count // len(y), len(paths))
    shortlist = (y.abs() @ paths.abs().T).topk(paths_per_cell).indices
    phases = (y.unsqueeze(1) * paths[shortlist].conj()).angle().flatten(0, 1)  # (G, K_I)
    corrected = phasor(-phases) * y.unsqueeze(1)  # (C, G, K_I)
    scores = score(kron.abs2(corrected @ paths.mH).amax(2))
    guesses += _distinct(phases, scores, y[0].abs(), count - len(guesses))
    # All guesses but the steady ones get the delays of the first cell.
    delay = delay * (torch.arange(count, device=y.device) >= _STEADY_GUESSES).unsqueeze(1)
    return torch.stack(guesses).to(offsets), delay.to(offsets)


def _at_own_delay(cells: Tensor, offsets: Tensor) -> Tensor:
    """Sum each cell (C, F, K_I) over the subcarriers, coherently for its strongest path's delay."""
    frequency_response = kron.leading_left_vector(cells)  # (C, F)
    path_delay = delays(frequency_response.unsqueeze(2), offsets)  # (C, 1)
    return (cells * phasor(offsets * path_delay).unsqueeze(2)).sum(1)


def _distinct(phases: Tensor, scores: Tensor, moduli: Tensor, count: int) -> list[Tensor]:
    """Return the `count` best guesses among `phases` (G, K_I), skipping near duplicates.

    Two guesses are compared by the overlap of their phasors, weighted by `moduli` (K_I,).
    """
    units = kron.unit(moduli * phasor(phases))
    chosen = []
    for _ in range(count):
        best = scores.argmax()
        chosen.append(best)
        is_duplicate = kron.abs2(units @ units[best].conj()) > _DUPLICATE_OVERLAP
        scores = scores - 1e3 * is_duplicate  # This puts them behind all other guesses.
    return [phases[index] for index in chosen]
