"""The tests of the diagnosis that need no refit: statistics of Y, an estimate and its residual.

Y is (n, F, K_I, R, K_P), for n channels, F subcarriers, K_I settings of the surface, R outputs at
the base station and K_P pilot symbols. The surface has L elements, the mobile station M antennas
and the base station B. The residual is Y minus the Y that a fit predicts. All thresholds here are
empirical.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation import direct
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.physics.aliasing import plane_waves
from krosbl_torch.physics.codes import distinct_values, nearest
from krosbl_torch.physics.link import Links, cascade
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.metrics import SUPPORT_THRESHOLD, nmse_up_to_a_factor
from krosbl_torch.physics.projections import by_setting, null_space
from krosbl_torch.result import DOUBTFUL, ChannelEstimate

# The rough fit has this many path layers, which find too few paths to absorb a fault.
_ROUGH_LAYERS = 5
# A setting is an outlier if its residual energy exceeds the median over the settings this many
# times.
_OUTLIER_RATIO = 4.0
# Drift is suspected if it explains this fraction of the residual's energy. Wrong states and
# coupling need a third of this fraction, beyond what they would explain by chance.
_EXPLAINED_FRACTION = 0.3
# An estimate is suspect, or wrong, if it uses more than this many grid points for each setting.
_SUSPECT_CROWDING = 0.4
_WRONG_CROWDING = 0.9


class RoughFit(NamedTuple):
    """A fit by a few paths, in the units of the caller's Y."""

    H_ms: Tensor  # (n, F, M, L): transposed. A phase ramp along L can move between it and H_bs.
    H_bs: Tensor  # (n, F, B, L)
    cascaded: Tensor  # (n, F, M·B, L)
    fitted: Tensor  # the Y that the fit predicts, including any direct path


def rough_fit(pilots: Measurement) -> RoughFit:
    """Fit Y with a few untrained path layers, assuming that the user does not move."""
    equalised = pilots.equalised()  # All settings now have the same noise variance.
    has_direct = pilots.options.direct is not False and equalised.can_remove_direct
    network = PathNetwork(_ROUGH_LAYERS)
    view = network.prepare(equalised.without_direct() if has_direct else equalised)
    links = network.first_pass(view).links
    H_ms, H_bs = two_links.matrices(view, links)
    # Return to the caller's units, and drop the view's extra axes, which have size 1.
    H_ms = view.restored(H_ms.unsqueeze(4))[:, 0, 0, :, 0]
    H_bs = H_bs[:, 0, 0]
    estimate = ChannelEstimate(cascade(H_bs, H_ms.mT), None, links=Links(H_bs, H_ms.mT))
    if has_direct:
        estimate = direct.added(equalised, estimate)
    return RoughFit(H_ms, H_bs, estimate.cascaded, pilots.fitted(estimate))


def spread(rows: Tensor, most: int) -> Tensor:
    """Return evenly spaced entries of `rows`, no more than `most` of them."""
    count = min(most, len(rows))
    return rows[[(2 * i + 1) * len(rows) // (2 * count) for i in range(count)]]


def grade(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Grade each estimate (n,) of a method whose forecast is missing or omits the off-grid error.

    The grade is 0 if nothing is unusual, 1 if the estimate should be compared with a reference, and
    2 if it is wrong. It rests on the residual, the forecast, and the number of grid points in use.
    """
    error = residual_share(pilots, estimate)
    if estimate.predicted_nmse is not None:
        error = error.maximum(estimate.predicted_nmse)
    crowded = crowding(estimate.gammas[0], pilots.Theta.shape[2]) if estimate.gammas else 0.0
    cannot_be_checked = estimate.gammas is None and estimate.predicted_nmse is None
    is_suspect = (error > DOUBTFUL / 2) | (crowded > _SUSPECT_CROWDING) | cannot_be_checked
    is_wrong = (error > DOUBTFUL) | (crowded > _WRONG_CROWDING)
    return is_suspect.long() + is_wrong


def residual_share(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the signal energy left in the residual, over the energy reflected by the surface:
    (n,).

    No noise variance is needed. Arrange the residual as a matrix with one row for each setting. If
    it is white noise, its squared singular values stay below the Marchenko-Pastur edge. A wrong
    channel adds a few large ones, so the excess of the largest over that edge is taken as signal.
    """
    residual = kron.widen(by_setting(pilots.Y - pilots.fitted(estimate)))
    energies = torch.linalg.svdvals(residual).square()
    shorter, longer = sorted(residual.shape[1:])
    edge = energies.mean(1) * (1 + math.sqrt(shorter / longer)) ** 2
    excess = (energies[:, 0] - edge).clamp_min(0)
    reflected = reflected_energy(pilots, estimate) * kron.energy(kron.widen(pilots.X))
    return kron.divide(excess, reflected / pilots.X.shape[1])


def reflected_energy(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the energy (n,) of the channel through the surface, summed over the settings."""
    return kron.energy(kron.widen(pilots.reflected(estimate)))


def crowding(gamma: Tensor, K_I: int) -> Tensor:
    """Return the number of grid points in use, divided by K_I: (n,).

    `gamma` (n, …, N) is the prior variance on the surface's grid of N points. K_I points can fit
    any data, so a ratio near 1 suggests that the paths lie off the grid.
    """
    used = gamma > SUPPORT_THRESHOLD * gamma.amax(-1, keepdim=True)
    return used.sum(-1).view(len(gamma), -1).double().mean(1) / K_I


def constant_share(values: Tensor, dim: int) -> Tensor:
    """Return the fraction (n,) of the energy that lies in the mean over the settings'
    axis `dim`.
    """
    values = kron.widen(values)
    return kron.divide(kron.energy(values.sum(dim)) / values.shape[dim], kron.energy(values))


def constant_excess(pilots: Measurement) -> Tensor:
    """Return the power of Y's mean over the settings, relative to its expected power: (n,).

    The expectation is for a link with no direct path. So a value well above 1 suggests a direct
    path, which is the same under all settings.
    """
    if pilots.schedule is not None:
        # X or the combiner changes with the setting, so a direct path is not constant. Compare the
        # energy per dimension inside the subspace of direct paths with that outside it.
        equalised = pilots.equalised()
        projected = equalised.without_direct()
        total = kron.energy(kron.widen(equalised.Y))
        outside = kron.energy(kron.widen(projected.Y))
        dimensions_inside = projected.Y[0].numel() - projected.samples
        return kron.divide((total - outside) * projected.samples, outside * dimensions_inside)

    def mean_over_others(share: Tensor) -> Tensor:
        """Return the energy in the mean, over that in each of the other K_I − 1 dimensions."""
        return kron.divide((pilots.Y.shape[2] - 1) * share, 1 - share)

    received = mean_over_others(constant_share(pilots.Y, -3))
    expected = mean_over_others(constant_share(pilots.Theta, -1))
    return received / expected.clamp_min(1)


def distance(estimate: ChannelEstimate, reference: ChannelEstimate) -> Tensor:
    """Return the NMSE (n,) of one estimate of the cascaded channel, relative to another.

    If the reference's phase is unknown, a complex factor on each subcarrier and a conjugation are
    not counted as error.
    """
    found, wanted = (kron.widen(each.cascaded).flatten(-2) for each in (estimate, reference))
    if reference.phase_known:
        return kron.divide(kron.energy(found - wanted), kron.energy(wanted))
    return nmse_up_to_a_factor(found, wanted)


def best_match(pilots: Measurement) -> Tensor:
    """Return the largest fraction (n,) of Y's energy that one plane wave at the surface explains.

    The fraction drops if Y and Theta do not belong together, as when they are shifted against each
    other. So it compares interpretations of the input without a fit.
    """
    array = pilots.arrays.irs
    reflected = pilots.without_direct() if pilots.Theta.shape[2] > 1 else pilots
    y = kron.normalised(kron.widen(by_setting(reflected.Y)), 2)[0]
    y = torch.linalg.qr(y.mH, mode="r").R.mH  # This keeps y yᴴ, with no more columns than rows.
    panel_sizes = [panel.size for panel in array.panels]
    sensing_by_panel = kron.widen(reflected.sensing[0]).split(panel_sizes, 2)
    responses = [
        plane_waves(panel, sensing).seen_through(sensing)
        for panel, sensing in zip(array.panels, sensing_by_panel, strict=True)
    ]
    directions = kron.unit(torch.cat(responses, 2).mT)  # one row for each plane wave
    return kron.energy(directions.conj() @ y, 1).amax(1)


def outliers(pilots: Measurement, fitted: Tensor) -> Tensor:
    """Mark the settings (n, K_I) whose residual is far above the median. `fitted` is like Y.

    None is marked unless the marked ones together hold over half of the residual's energy.
    """
    residual = kron.widen(by_setting(pilots.Y - fitted))
    signal = kron.unit(kron.widen(by_setting(fitted)))
    entries = residual.shape[2]  # of one setting
    if entries > 1:  # A residual parallel to the signal is a change of gain, not interference.
        residual = residual - signal * (signal.conj() * residual).sum(2, keepdim=True)
    energy = kron.abs2(residual).sum(2) * pilots.each_weight()
    median = energy.where(energy > 0, torch.nan).nanmedian(1, keepdim=True).values
    # The energy of fewer entries fluctuates more, so the threshold rises.
    is_far_above_median = energy > _OUTLIER_RATIO * (1 + 2 / entries) * median
    is_near_largest = energy > energy.amax(1, True) / 10
    marked = is_far_above_median & is_near_largest
    hold_most_energy = (energy * marked).sum(1) > energy.sum(1) / 2
    return marked & hold_most_energy.unsqueeze(1)


def may_drift(pilots: Measurement, fitted: Tensor, both_count: bool = False) -> bool:
    """Whether one complex gain for each setting would explain much of the residual Y − `fitted`.

    Project each setting's residual on its fitted signal. The real part is an error of modulus, and
    the imaginary part is an error of phase. Missing paths cause both equally, so only the
    difference of their energies counts as drift. If `both_count`, their sum counts.
    """
    received = kron.widen(by_setting(pilots.Y))
    fitted = kron.widen(by_setting(fitted))
    residual = (received - fitted) * (pilots.each_weight() > 0).unsqueeze(2)
    projection = (kron.unit(fitted).conj() * residual).sum(2)
    energies = torch.view_as_real(projection).square().sum(1)  # (n, 2): of modulus and of phase
    explained = energies.sum(1) if both_count else energies.diff().abs()[:, 0]
    return bool(kron.divide(explained, kron.energy(residual)).mean() > _EXPLAINED_FRACTION)


def has_wrong_states(pilots: Measurement, cascaded: Tensor) -> bool:
    """Whether the residual suggests that the elements do not reflect the values in Theta.

    A state is one of the few distinct values in Theta. Given the channel `cascaded` (n, F, M·B, L),
    Y is linear in the states. One correction for each state, shared by all channels, is fitted to
    the residual by least squares. The test is whether that explains enough of the residual.
    """
    values = distinct_values(pilots.Theta)
    if values is None or len(values) < 3 or pilots.Theta.shape[2] < 2:
        return False  # With two states, any error equals a common factor plus a direct path.
    state = nearest(pilots.Theta, values)
    parts = [  # The Y that the elements in each state would give if they reflected 1.
        replace(pilots, Theta=(state == index).to(pilots.Theta)).forward(cascaded)
        for index in range(len(values))
    ]
    residual = pilots.Y - pilots.forward(cascaded)
    # Remove any direct path, scale each channel to a residual of unit norm, and join the channels.
    rows = null_space(kron.widen(torch.stack([residual, *parts], 1)), -3).flatten(2)
    rows = kron.divide(rows, kron.norm(rows[:, :1])).transpose(0, 1).flatten(1)
    gram = rows.conj() @ rows.T  # Index 0 is the residual, and the others are the states.
    explained = gram[:1, 1:] @ torch.linalg.pinv(gram[1:, 1:], 1e-6, hermitian=True) @ gram[1:, :1]
    by_chance = 2 * len(values) / (len(pilots) * pilots.Theta.shape[2])
    return float(explained.real) > (_EXPLAINED_FRACTION / 3 + by_chance) * len(pilots)


def has_coupling(pilots: Measurement, fit: RoughFit) -> bool:
    """Whether mutual coupling between neighbouring elements explains much of the fit's residual.

    To first order, coupling adds S[l, l′] · θ[l] · θ[l′] · H_bs[:, l] · H_ms[l′, :] to the channel,
    for each pair of neighbours l and l′. S is the scattering matrix, and θ the setting. Here S has
    one value for each of the two directions along each axis of the surface. These values are fitted
    to the residual by least squares.
    """
    elements = torch.arange(pilots.Theta.shape[1], device=pilots.Y.device)
    elements = elements.view(pilots.arrays.irs.shape)
    terms = []
    for axis, size in enumerate(elements.shape):
        pairs = [elements.narrow(axis, first, size - 1).flatten() for first in (0, 1)]
        for leaving, entering in (pairs, pairs[::-1]):
            through = fit.H_ms[..., entering].unsqueeze(3) * fit.H_bs[..., leaving].unsqueeze(2)
            Theta = pilots.Theta[:, leaving] * pilots.Theta[:, entering]
            terms.append(replace(pilots, Theta=Theta).forward(through.flatten(2, 3)))
    kept = (pilots.each_weight() > 0)[:, None, None, :, None, None]
    rows = kron.widen(torch.stack([pilots.Y - fit.fitted, *terms], 1)) * kept
    rows = null_space(rows, -3).flatten(2)  # This removes any direct path.
    residual, *terms = kron.normalised(rows, 1)[0].unbind(1)
    columns = torch.stack(terms, 2)
    scattering = torch.linalg.pinv(columns, rtol=1e-3) @ residual.unsqueeze(2)
    explained = kron.energy(columns @ scattering)
    # By chance, each term explains up to 1 / (K_I − 1) of the residual. The second factor is a
    # margin for the fluctuation of a mean over n channels.
    by_chance = len(terms) / (pilots.Y.shape[2] - 1) * (1 + 3 / math.sqrt(len(pilots)))
    return bool(explained.mean() > _EXPLAINED_FRACTION / 3 + by_chance)
