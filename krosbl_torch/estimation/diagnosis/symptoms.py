"""The tests of the diagnosis that need no refit: statistics of Y, an estimate and its residual.

Y is (n, F, K_I, R, K_P), for n observations, F subcarriers, K_I settings of the surface, R outputs
at the base station and K_P pilot symbols. The surface has L elements, the mobile station M antennas
and the base station B. The residual is Y minus the Y that a fit predicts. All thresholds here are
empirical.

`measurement.predicted_Y(estimate)` and `measurement.forward(cascaded)` return such a predicted Y,
and `by_setting` reshapes it to (n, K_I, F·R·K_P). `null_space(x, axis)` replaces the K_I values on
an axis by K_I − 1 orthonormal combinations that cancel a constant, and so a direct path.
`kron.widen` converts to double precision, `kron.unit` scales the last axis to unit norm, and
`kron.energy` is the squared norm over all axes but the first, or over a given number of last axes.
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
# A setting is an outlier if its residual energy is over this many times the settings' median.
_OUTLIER_RATIO = 4.0
# A gain that drifts from setting to setting is suspected if it explains this fraction of the
# residual's energy. `has_wrong_states` and `has_coupling` require a third of this fraction, beyond
# what their terms would explain by chance.
_EXPLAINED_FRACTION = 0.3
# An estimate is suspect, or wrong, if the number of grid points that it uses, divided by K_I,
# exceeds these values. At a ratio of 1, the grid points could fit any Y.
_SUSPECT_CROWDING = 0.4
_WRONG_CROWDING = 0.9
# These are the axes of the K_I settings in Y and in Theta (n, L, K_I).
_SETTINGS_IN_Y = -3
_SETTINGS_IN_THETA = -1


class RoughFit(NamedTuple):
    """A fit by a few paths, in the units of the caller's Y.

    Y determines only the product of the links. So H_bs may be off by a phase ramp over the L
    elements, and H_ms then by the opposite ramp.
    """

    H_ms: Tensor  # (n, F, M, L): the user's link, transposed
    H_bs: Tensor  # (n, F, B, L): the station's link
    cascaded: Tensor  # (n, F, M·B, L)
    fitted: Tensor  # the Y that the fit predicts, including any direct path


def rough_fit(measurement: Measurement) -> RoughFit:
    """Fit Y with a few untrained path layers, assuming that the user does not move."""
    equalised = measurement.equalised()  # All settings now have the same noise variance.
    has_direct = measurement.options.direct is not False and equalised.can_remove_direct
    network = PathNetwork(_ROUGH_LAYERS)
    # The view is the network's input, which is the measurement at unit scale. The network's tensors
    # have the leading axes (n, 1, 1, F), where the two axes of size 1 are not needed here.
    view = network.prepare(equalised.without_direct() if has_direct else equalised)
    links = network.first_pass(view).links  # the paths of both links, after all layers have run
    H_ms, H_bs = two_links.matrices(view, links)  # (n, 1, 1, F, M, L) and (n, 1, 1, F, B, L)
    # `restored` scales one link, and so the product, to the caller's units. It expects three axes
    # after F, so one is inserted. That axis and the two unneeded axes are then dropped.
    H_ms = view.restored(H_ms.unsqueeze(4))[:, 0, 0, :, 0]
    H_bs = H_bs[:, 0, 0]
    estimate = ChannelEstimate(cascade(H_bs, H_ms.mT), noise_var=None, links=Links(H_bs, H_ms.mT))
    if has_direct:
        # The direct path is fitted to the residual of the paths through the surface.
        estimate = direct.with_fitted_direct(equalised, estimate)
    return RoughFit(H_ms, H_bs, estimate.cascaded, measurement.predicted_Y(estimate))


def spread(rows: Tensor, most: int) -> Tensor:
    """Return evenly spaced entries of `rows`, no more than `most` of them."""
    count = min(most, len(rows))
    return rows[[(2 * i + 1) * len(rows) // (2 * count) for i in range(count)]]


def grade(measurement: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Grade each estimate (n,) of a method whose forecast is missing or omits the off-grid error.

    The grade is 0 if nothing is unusual, 1 if the estimate should be compared with one by `auto`,
    and 2 if it is wrong. Thresholds on `unexplained_fraction`, the forecast and `crowding` decide.
    An estimate with neither a forecast nor a grid gets at least 1.
    """
    error = unexplained_fraction(measurement, estimate)
    if estimate.predicted_nmse is not None:
        error = error.maximum(estimate.predicted_nmse)
    K_I = measurement.Theta.shape[2]
    # A grid method has one γ for each Kronecker factor, and the first is that of the surface.
    crowded = crowding(estimate.gammas[0], K_I) if estimate.gammas else 0.0
    cannot_be_checked = estimate.gammas is None and estimate.predicted_nmse is None
    is_suspect = (error > DOUBTFUL / 2) | (crowded > _SUSPECT_CROWDING) | cannot_be_checked
    is_wrong = (error > DOUBTFUL) | (crowded > _WRONG_CROWDING)
    return is_suspect.long() + is_wrong


def unexplained_fraction(measurement: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the fraction (n,) of the reflected signal's energy that is left in the residual.

    No noise variance is needed. Arrange the residual as a matrix with one row for each setting. If
    it is white noise, its squared singular values stay below the Marchenko-Pastur edge. A wrong
    channel adds a few large ones, so the excess of the largest over that edge is taken as signal.
    """
    residual = kron.widen(by_setting(measurement.Y - measurement.predicted_Y(estimate)))
    energies = torch.linalg.svdvals(residual).square()
    shorter, longer = sorted(residual.shape[1:])
    edge = energies.mean(1) * (1 + math.sqrt(shorter / longer)) ** 2
    excess = (energies[:, 0] - edge).clamp_min(0)
    # The reflected signal has about the channel's energy times ‖X‖² / M.
    M = measurement.X.shape[1]
    channel_energy = reflected_energy(measurement, estimate)
    signal_energy = channel_energy * kron.energy(kron.widen(measurement.X)) / M
    return kron.divide(excess, signal_energy)


def reflected_energy(measurement: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return Σ_k ‖H_bs Θ_k H_ms‖², (n,): the energy of the channel through the surface."""
    return kron.energy(kron.widen(measurement.reflected(estimate)))


def crowding(gamma: Tensor, K_I: int) -> Tensor:
    """Return the number of grid points in use, divided by K_I: (n,).

    `gamma` (n, …, N) is the prior variance on the surface's grid of N points. A point is in use if
    its γ exceeds `SUPPORT_THRESHOLD` (0.001) times the largest, and the count is averaged over the
    axes "…". K_I points can fit any data, so a ratio near 1 suggests paths off the grid.
    """
    used = gamma > SUPPORT_THRESHOLD * gamma.amax(-1, keepdim=True)
    return used.sum(-1).view(len(gamma), -1).double().mean(1) / K_I


def constant_fraction(values: Tensor, dim: int) -> Tensor:
    """Return the fraction (n,) of the energy that lies in the mean along the axis `dim`."""
    values = kron.widen(values)
    return kron.divide(kron.energy(values.sum(dim)) / values.shape[dim], kron.energy(values))


def constant_excess(measurement: Measurement) -> Tensor:
    """Return the power of Y's mean over the settings, relative to its expected power: (n,).

    The expectation is for a link with no direct path. So a value well above 1 suggests a direct
    path, which is the same under all settings.
    """
    if measurement.schedule is not None:
        # X or the combiner changes with the setting, so a direct path is not constant. Compare the
        # energy per dimension inside the subspace of direct paths with that outside it.
        equalised = measurement.equalised()
        projected = equalised.without_direct()
        total = kron.energy(kron.widen(equalised.Y))
        outside = kron.energy(kron.widen(projected.Y))
        # The projection keeps Y's shape, and `samples` counts the dimensions that remain.
        dimensions_outside = projected.samples
        dimensions_inside = projected.Y[0].numel() - dimensions_outside
        return kron.divide((total - outside) * dimensions_outside, outside * dimensions_inside)

    def power_ratio_of_mean(fraction: Tensor) -> Tensor:
        """Convert a `constant_fraction` to the mean's energy over that of one other dimension."""
        return kron.divide((measurement.Y.shape[2] - 1) * fraction, 1 - fraction)

    received = power_ratio_of_mean(constant_fraction(measurement.Y, _SETTINGS_IN_Y))
    # Settings with a nonzero mean, such as on/off settings, give the reflection a mean too.
    expected = power_ratio_of_mean(constant_fraction(measurement.Theta, _SETTINGS_IN_THETA))
    return received / expected.clamp_min(1)


def distance(estimate: ChannelEstimate, reference: ChannelEstimate) -> Tensor:
    """Return the NMSE (n,) of one estimate of the cascaded channel, relative to another.

    If the reference's phase is unknown, a complex factor on each subcarrier and a conjugation are
    not counted as error.
    """
    channel, target = (kron.widen(fit.cascaded).flatten(-2) for fit in (estimate, reference))
    if reference.phase_known:
        return kron.divide(kron.energy(channel - target), kron.energy(target))
    return nmse_up_to_a_factor(channel, target)


def best_match(measurement: Measurement) -> Tensor:
    """Return the largest fraction (n,) of Y's energy that one plane wave at the surface explains.

    The fraction drops if Y and Theta do not belong together, as when they are shifted against each
    other. So it compares interpretations of the input without a fit.
    """
    array = measurement.arrays.irs
    reflected = measurement.without_direct() if measurement.Theta.shape[2] > 1 else measurement
    y, _ = kron.normalised(kron.widen(by_setting(reflected.Y)), axes=2)  # to unit norm
    y = torch.linalg.qr(y.mH, mode="r").R.mH  # This keeps y yᴴ, with no more columns than rows.
    # A surface may consist of several panels, each with its own grid of plane waves.
    panel_sizes = [panel.size for panel in array.panels]
    # `sensing` lists the Kronecker factors of the measurement, and Thetaᵀ is the first.
    Theta_transposed = reflected.sensing[0]  # (n or 1, settings, L)
    sensing_by_panel = kron.widen(Theta_transposed).split(panel_sizes, 2)
    # Each response is Thetaᵀ times a panel's steering vectors: (n or 1, settings, plane waves).
    responses = [
        plane_waves(panel, like=sensing).seen_through(sensing)
        for panel, sensing in zip(array.panels, sensing_by_panel, strict=True)
    ]
    directions = kron.unit(torch.cat(responses, 2).mT)  # one row for each plane wave
    return kron.energy(directions.conj() @ y, 1).amax(1)


def outliers(measurement: Measurement, fitted: Tensor) -> Tensor:
    """Mark the settings (n, K_I) whose residual is far above the median. `fitted` is like Y.

    A marked setting must also have over a tenth of the largest residual energy. None is marked
    unless the marked ones together hold over half of the residual's energy.
    """
    residual = kron.widen(by_setting(measurement.Y - fitted))
    signal = kron.unit(kron.widen(by_setting(fitted)))
    entries = residual.shape[2]  # of one setting
    if entries > 1:  # A residual parallel to the signal is a change of gain, not interference.
        residual = residual - signal * (signal.conj() * residual).sum(2, keepdim=True)
    # The weights (n, K_I) are the settings' relative inverse noise variances, or 0 if left out.
    energy = kron.abs2(residual).sum(2) * measurement.each_weight()
    median = energy.where(energy > 0, torch.nan).nanmedian(1, keepdim=True).values
    # The energy of fewer entries fluctuates more, so the threshold rises.
    is_far_above_median = energy > _OUTLIER_RATIO * (1 + 2 / entries) * median
    is_near_largest = energy > energy.amax(1, keepdim=True) / 10
    marked = is_far_above_median & is_near_largest
    hold_most_energy = (energy * marked).sum(1) > energy.sum(1) / 2
    return marked & hold_most_energy.unsqueeze(1)


def may_drift(measurement: Measurement, fitted: Tensor, sum_both_errors: bool = False) -> bool:
    """Whether one complex gain for each setting would explain much of the residual Y − `fitted`.

    Project each setting's residual on its fitted signal. The real part is an error of modulus, and
    the imaginary part is an error of phase. Missing paths cause both equally, so only the
    difference of their energies counts as drift. If `sum_both_errors`, their sum counts.
    """
    received = kron.widen(by_setting(measurement.Y))
    fitted = kron.widen(by_setting(fitted))
    residual = (received - fitted) * measurement.is_used().unsqueeze(2)
    projection = (kron.unit(fitted).conj() * residual).sum(2)
    energies = torch.view_as_real(projection).square().sum(1)  # (n, 2): of modulus and of phase
    explained = energies.sum(1) if sum_both_errors else energies.diff().abs()[:, 0]
    return bool(kron.divide(explained, kron.energy(residual)).mean() > _EXPLAINED_FRACTION)


def has_wrong_states(measurement: Measurement, cascaded: Tensor) -> bool:
    """Whether the residual suggests that the elements do not reflect the values in Theta.

    A state is one of the few distinct values in Theta. Given the channel `cascaded` (n, F, M·B, L),
    Y is linear in the states. One correction for each state, shared by all observations, is fitted
    to the residual by least squares. The test is whether that explains enough of the residual.
    """
    values = distinct_values(measurement.Theta)  # None if there is only one, or more than 16
    if values is None or len(values) < 3 or measurement.Theta.shape[2] < 2:
        return False  # With two states, any error equals a common factor plus a direct path.
    state = nearest(measurement.Theta, values)  # each entry's index in `values`
    Y_by_state = [  # The Y that the elements in each state would give if they reflected 1.
        replace(measurement, Theta=(state == index).to(measurement.Theta)).forward(cascaded)
        for index in range(len(values))
    ]
    residual = measurement.Y - measurement.forward(cascaded)
    # Along axis 1, index 0 is the residual r, and the others are the columns of the regressor A.
    vectors = kron.widen(torch.stack([residual, *Y_by_state], 1))
    vectors = null_space(vectors, _SETTINGS_IN_Y).flatten(2)
    residual_norms = kron.norm(vectors[:, :1])  # (n, 1, 1)
    vectors = kron.divide(vectors, residual_norms)
    vectors = vectors.transpose(0, 1).flatten(1)  # The observations are joined, so ‖r‖² = n.
    gram = vectors.conj() @ vectors.T
    # Least squares explains the energy rᴴA·(AᴴA)⁺·Aᴴr.
    explained = gram[:1, 1:] @ torch.linalg.pinv(gram[1:, 1:], 1e-6, hermitian=True) @ gram[1:, :1]
    # By chance, each state explains about 1 / (n·K_I) of the residual. The factor 2 is a margin.
    by_chance = 2 * len(values) / (len(measurement) * measurement.Theta.shape[2])
    return float(explained.real) > (_EXPLAINED_FRACTION / 3 + by_chance) * len(measurement)


def has_coupling(measurement: Measurement, fit: RoughFit) -> bool:
    """Whether mutual coupling between neighbouring elements explains much of the fit's residual.

    To first order, coupling adds S[l, l′] · θ[l] · θ[l′] · H_bs[:, l] · H_ms[l′, :] to the channel,
    for a wave that enters at element l′ and leaves at its neighbour l. S is the scattering matrix,
    and θ the setting. Here S has one value for each of the two directions along each axis of the
    surface. These values are fitted to the residual by least squares.
    """
    elements = torch.arange(measurement.Theta.shape[1], device=measurement.Y.device)
    elements = elements.view(measurement.arrays.irs.shape)
    terms = []
    for axis, size in enumerate(elements.shape):
        # Element lower[i] is the neighbour of element upper[i] along this axis.
        lower, upper = (elements.narrow(axis, first, size - 1).flatten() for first in (0, 1))
        for leaving, entering in ((lower, upper), (upper, lower)):
            # Each pair acts as one element, with a cascaded channel (n, F, M, B, pairs).
            cascaded = fit.H_ms[..., entering].unsqueeze(3) * fit.H_bs[..., leaving].unsqueeze(2)
            Theta = measurement.Theta[:, leaving] * measurement.Theta[:, entering]
            terms.append(replace(measurement, Theta=Theta).forward(cascaded.flatten(2, 3)))
    is_used = measurement.is_used()[:, None, None, :, None, None]
    vectors = kron.widen(torch.stack([measurement.Y - fit.fitted, *terms], 1)) * is_used
    vectors = null_space(vectors, _SETTINGS_IN_Y).flatten(2)
    unit_vectors, _ = kron.normalised(vectors, axes=1)
    residual, *terms = unit_vectors.unbind(1)
    columns = torch.stack(terms, 2)  # (n, entries of Y, terms)
    scattering = torch.linalg.pinv(columns, rtol=1e-3) @ residual.unsqueeze(2)
    explained = kron.energy(columns @ scattering)
    # By chance, each term explains up to 1 / (K_I − 1) of the residual. The second factor is a
    # margin for the fluctuation of a mean over n observations.
    by_chance = len(terms) / (measurement.Y.shape[2] - 1) * (1 + 3 / math.sqrt(len(measurement)))
    return bool(explained.mean() > _EXPLAINED_FRACTION / 3 + by_chance)
