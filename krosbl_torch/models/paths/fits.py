"""A finished fit of paths: its channel, its evidence, and the forecast of its error.

The posterior gives the error due to noise (`channel_error`). A residual above the noise level shows
an error of the model (`with_model_error`). Both estimates are valid while the fit has few
parameters per sample that carries signal. That ratio is the fit's load. Near a load of 1, paths can
fit any y, and only cross-validation reveals the error (`checked`).

"..." is the four leading axes of this package. The surface has L elements and K_I settings, the
user M antennas, and the station B antennas. P counts paths, and D their coordinates. The matrix A
holds the paths' columns, and A′ their derivatives in the coordinates. The detection threshold T is
`DETECTION_FACTOR` times the noise peak.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import Aperture, superposed
from krosbl_torch.models.paths.layer import DETECTION_FACTOR
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.lobes import LobeAverage, is_partly_observed, lobe_average
from krosbl_torch.models.paths.posterior import PathList, PathPosterior, complexity, residual_var_of
from krosbl_torch.models.paths.problem import PathProblem, kronecker_product, safe_sqrt
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import projections

# The values of these constants are empirical.
# For a link's evidence and error, y is projected on this many of the other link's eigenbeams.
_RANK = 6
# A path counts as faint if its power lies between T and T·exp(this), for the detection threshold T.
_FAINT_LOG_RANGE = 3.0
# A fit with a higher `load` than this is cross-validated.
_CROSS_VALIDATION_LOAD = 0.9
# The paths were selected to fit y, so the posterior understates their error. That error is
# multiplied by 1 + _SELECTION_BIAS·load.
_SELECTION_BIAS = 0.2
# The paths also absorb a part of the signal that the model misses, so the residual understates that
# signal. Its energy is divided by (1 − load) to this power.
_ABSORPTION_EXPONENT = 1.5
# In that correction, the load is limited to this value, since the divisor vanishes at a load of 1.
_MOST_LOAD = 0.8


class PathFit(NamedTuple):
    """A fitted cascaded channel, with its cascaded paths and its statistics.

    If U users share the station's link, each is assigned 1/U of its parameters and complexity.
    """

    channel: Tensor  # (..., M, B, L), at the view's unit scale
    coordinates: Tensor  # (..., P, D): at the surface, the MS, the BS and in delay, in that order
    gains: Tensor  # (..., P)
    residual: Tensor  # y minus the fitted signal
    parameters: Tensor  # (...): the complex degrees of freedom used
    complexity: Tensor  # (...): minus the log Occam factor of the gains and coordinates
    error: Tensor  # (...): the expected squared error of a subcarrier's channel
    # The two links, kept only if the user moves. `channel` is then at the latest setting's time.
    moving_links: PathState | None = None
    matrices: tuple[Tensor, Tensor] | None = None  # H_msᵀ (..., M, L) and H_bs (..., B, L)
    # (..., 2): the parts of `error` that are due to ambiguous directions at the MS and at the BS
    ambiguity: Tensor | None = None

    @property
    def power(self) -> Tensor:
        """The mean energy (...) of a subcarrier's channel."""
        return kron.energy(self.channel, 3).mean(-1, keepdim=True)

    def residual_var(self, view: PathView) -> Tensor:
        """Return the residual's energy (...) per degree of freedom, but at least the noise's."""
        dof = view.samples - self.parameters
        return residual_var_of(view.energy(self.residual), dof, view.noise_var)

    def evidence(self, view: PathView) -> Tensor:
        """Return each user's log evidence (...)."""
        return _evidence(view, self.residual, self.parameters, self.complexity)


def _evidence(view: PathView, residual: Tensor, parameters: Tensor, penalty: Tensor) -> Tensor:
    """Return each user's log evidence (...), for a fit whose complexity is `penalty` (...)."""
    energy = view.energy(residual)
    variance = residual_var_of(energy, view.samples - parameters, view.noise_var)
    return bayes.log_evidence(energy, view.samples, variance, penalty)


def of_paths(view: PathView, posterior: PathPosterior) -> PathFit:
    """Return the fit that a posterior of independent cascaded paths gives."""
    problem = view.cascaded_problem()  # Its axes are the surface, the MS, the BS and any delay.
    coordinates, gains, _ = posterior.paths
    channel = superposed(problem.apertures, coordinates, gains)  # the paths' sum, (..., M·B, L)
    M = len(problem.apertures[1].places)
    return PathFit(
        channel=channel.unflatten(-2, (M, -1)),
        coordinates=coordinates,
        gains=gains,
        residual=posterior.residual.unflatten(-1, view.y.shape[-2:]),
        parameters=posterior.parameters,
        complexity=complexity(problem, posterior, posterior.residual_var),
        error=channel_error(problem, posterior),
    )


def of_links(view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathFit:
    """Return the fit that two links give. `sides` lists the links that were fitted to this y.

    The two links' errors are nearly independent, so each is computed given the other link, and the
    two are added.
    """
    with torch.no_grad():
        parameters, penalty, error = _costs(view, links, sides, with_error=True)
        residual = two_links.residual(view, links)
    links, ambiguity = _averaged_over_lobes(view, links, sides)
    error = error + ambiguity.sum(-1)
    coordinates, gains = _pairs(view, links.user.paths, links.station.paths)
    user, station = two_links.matrices(view, links)
    return PathFit(
        channel=user.unsqueeze(-2) * station.unsqueeze(-3),
        coordinates=coordinates,
        gains=gains,
        residual=residual,
        parameters=parameters,
        complexity=penalty,
        error=error,
        moving_links=links if view.moving else None,
        matrices=(user, station),
        ambiguity=ambiguity,
    )


def _averaged_over_lobes(
    view: PathView, links: PathState, sides: Sequence[int]
) -> tuple[PathState, Tensor]:
    """Average the paths over their possible directions at ends with fewer outputs than antennas.

    Return the links' posterior means, and the expected squared error (..., 2) about those means
    that arises at the MS and at the BS. At such an end, directions that lie far apart can give
    nearly the same outputs. Each of them is called a lobe.
    """

    @torch.no_grad()
    def average_of_link(view: PathView, links: PathState, side: int) -> LobeAverage:
        """Return one link's average over its lobes, with the gains at the link's own scale."""
        # A gain in this link's `problem` is `gain_scale` times the gain in the link.
        conditional = two_links.conditioned(view, links, side, _RANK)
        problem, gain_scale = conditional.problem, conditional.gain_scale
        posterior = bayes.infer(problem, links.link(side).paths)
        average = lobe_average(problem, posterior, _element_weights(view, links, side, gain_scale))
        gains = average.other_lobes.gains / gain_scale.unsqueeze(-1)
        return average._replace(other_lobes=average.other_lobes._replace(gains=gains))

    means = [links.user, links.station]
    errors = links.residual_var.new_zeros(*links.residual_var.shape, 2)
    for side in view.unknown_sides(sides):  # This skips STATION if the caller has given H_bs.
        if is_partly_observed(view.ends[side]):
            # The station's link couples the users, so they are then not split into blocks.
            independent_users = view.users if side == USER else 1
            average = stacks.by_users(average_of_link, independent_users, view, links, side)
            errors[..., side] = average.error
            # Each gain is multiplied by the probability of its own lobe. Each other lobe is
            # appended as a further path, whose gain already includes its probability.
            paths = links.link(side).paths
            paths = paths._replace(gains=paths.gains * average.gain_factors)
            paths = trees.each(lambda *both: torch.cat(both, 4), paths, average.other_lobes)
            means[side] = two_links.link_of(view, side, paths)
    return PathState(means[USER], means[STATION], links.residual_var), errors


def evidence_of_links(view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> Tensor:
    """Return each user's log evidence (...) under two links, without computing the channel."""
    parameters, penalty, _ = _costs(view, links, sides, with_error=False)
    return _evidence(view, two_links.residual(view, links), parameters, penalty)


def _costs(view: PathView, links: PathState, sides: Sequence[int], with_error: bool) -> Tensor:
    """Return each user's degrees of freedom, complexity and expected error, stacked as (3, ...).

    Each is a sum over the fitted links. The error is zero unless `with_error` is set.
    """

    def of_link(view: PathView, links: PathState, side: int) -> Tensor:
        """Return one link's three terms, stacked as (..., 3)."""
        conditional = two_links.conditioned(view, links, side, _RANK)
        problem = conditional.problem
        posterior = bayes.infer(problem, links.link(side).paths.without_padding())
        penalty = complexity(problem, posterior, posterior.residual_var)
        error = 0 * links.residual_var
        if with_error:
            weights = _element_weights(view, links, side, conditional.gain_scale)
            error = channel_error(problem, posterior, weights)
        share = 1 / view.users if side == STATION else 1  # The users share the station's link.
        terms = share * posterior.parameters, share * penalty, error
        return torch.stack(torch.broadcast_tensors(*terms), -1)

    total = links.residual_var.new_zeros(3)
    for side in view.unknown_sides(sides):
        independent_users = view.users if side == USER else 1
        total = total + stacks.by_users(of_link, independent_users, view, links, side)
    return total.movedim(-1, 0)


def _element_weights(view: PathView, links: PathState, side: int, gain_scale: Tensor) -> Tensor:
    """Return the weights (..., L) that convert one link's squared error to the cascaded channel's.

    Each is the other link's energy at an element, divided by the square of `gain_scale` (...). That
    factor converts a gain in the link to the gain in the link's own problem.
    """
    other = two_links.matrix(view, 1 - side, links.link(1 - side).paths)
    return _energy_by_element(view, other) / gain_scale.square().unsqueeze(-1)


def _energy_by_element(view: PathView, link: Tensor) -> Tensor:
    """Return the energy (..., L) of a link (..., antennas, L) at each element.

    Block-diagonal settings pass an element's signal to all elements of its block, so the energy is
    then averaged over each block.
    """
    energy = kron.energy(link.mT, 1)
    if not view.is_non_diagonal:
        return energy
    block_size = view.irs.settings.group_size
    return energy.unflatten(-1, (-1, block_size)).mean(-1).repeat_interleave(block_size, -1)


def channel_error(
    problem: PathProblem, posterior: PathPosterior, weights: Tensor | None = None
) -> Tensor:
    """Return the channel's expected squared error (...) at the elements, per subcarrier.

    It is the posterior's error, plus the energy of the paths that are too faint to be detected.
    `weights` (..., L) multiplies the squared error at each element of the first axis.
    """
    by_axis = problem.split(posterior.paths.coordinates)
    # These are each aperture's responses and their derivatives, (..., 1 + its D, P, its elements).
    first, *others = map(Aperture.with_derivatives, problem.apertures, by_axis)
    if weights is not None:
        first = first * safe_sqrt(weights)[..., None, None, :]
    later = kronecker_product(others, like=first) * posterior.paths.present[..., None, :, None]
    # This is the Gram matrix of [A, A′] without sensing matrices, summed over the subcarriers.
    gram = bayes.gram_of(first, later, torch.Size((*first.shape[:3], 1)))
    count = posterior.paths.gains.shape[-1]
    # An undetected path is assigned the largest energy of A's columns. Empty entries have none.
    energy_at_unit_gain = gram.diagonal(dim1=-2, dim2=-1)[..., :count].real.amax(-1)
    undetected = energy_at_unit_gain * _undetected_power(problem, posterior)
    subcarriers = first.shape[3]
    return (bayes.expected_error(problem, posterior, gram) + undetected) / subcarriers


def _undetected_power(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Estimate the total power (...) of the paths below the detection threshold T.

    The paths' powers are assumed to be uniform in decibels. If there are ρ paths per unit of log
    power, those below T add up to ρ·T. The density ρ is estimated from the paths just above T.
    """
    threshold = DETECTION_FACTOR * problem.coordinates.noise_peak
    _, power = posterior.leave_one_out()  # what only this path explains, in residual variances
    log_excess = (power / threshold + 1e-9).log()
    # This is a smooth indicator of 0 < log_excess < _FAINT_LOG_RANGE, with edges of width 1/4.
    is_faint = (4 * log_excess).sigmoid() * (4 * (_FAINT_LOG_RANGE - log_excess)).sigmoid()
    density = is_faint.sum(-1) / _FAINT_LOG_RANGE
    return density * threshold * posterior.residual_var


def _pairs(view: PathView, user: PathList, station: PathList) -> tuple[Tensor, Tensor]:
    """Return the cascaded paths that the user's P paths form with the station's P' paths.

    The coordinates (..., P·P', D) are the sums of each pair's, and the gains (..., P·P') are their
    products. A pair whose paths lie on different panels has a gain of zero.
    """
    # A link's first two axes are the surface and its end. The user's coordinates at the surface may
    # end with a Doppler shift, which the station's lack.
    user_surface_dims, ms_dims = (axis.aperture.dims for axis in view.axes(USER)[:2])
    station_surface_dims, bs_dims = (axis.aperture.dims for axis in view.axes(STATION)[:2])
    doppler_dims = user_surface_dims - station_surface_dims
    # Insert zeros, so that both lists have the coordinates [surface, MS, BS, delay].
    user = user.with_zero_coordinates(at=user_surface_dims + ms_dims, count=bs_dims)
    station = station.with_zero_coordinates(at=station_surface_dims, count=doppler_dims + ms_dims)
    of_user, of_station = user.coordinates, station.coordinates
    panel_of = view.irs.aperture.panel_of
    share_panel = panel_of(of_user).unsqueeze(-1) == panel_of(of_station).unsqueeze(-2)
    if view.irs.aperture.panel_dims:  # The sum must hold the panel's number only once.
        panel_index = of_station.new_tensor([station_surface_dims - 1], dtype=torch.long)
        of_station = of_station.index_fill(-1, panel_index, 0)
    coordinates = (of_user.unsqueeze(-2) + of_station.unsqueeze(-3)).flatten(-3, -2)
    gains = user.gains.unsqueeze(-1) * station.gains.unsqueeze(-2) * share_panel
    # If the caller has given H_bs, its paths are unknown, so all gains are set to zero.
    return coordinates, gains.flatten(-2) * (view.known_station is None)


def with_model_error(view: PathView, fit: PathFit) -> PathFit:
    """Return the fit with the model's error added to its expected error.

    The residual's energy above the noise is signal that the model misses. It is converted to an
    error in the channel, and corrected for the part that the paths have absorbed.
    """
    dof = view.samples - fit.parameters
    loads = load(view, fit)
    unexplained = excess_energy(_with_noise_left_by(view, fit), fit.residual, dof)
    missing = _channel_per_signal_energy(view, fit) * unexplained
    error = fit.error * (1 + _SELECTION_BIAS * loads.clamp_max(1))
    return fit._replace(error=error + before_absorption(missing, loads))


def _with_noise_left_by(view: PathView, fit: PathFit) -> PathView:
    """Under a schedule, return the view with `noise_bound` lowered to the fit's residual variance.

    Under a schedule even a noiseless y has full rank, so its eigenvalues hardly bound the noise.
    The residual does bound the noise. The bound is tightest outside the fit's strongest beam (see
    `variances_by_beam`), where little signal is missed.
    """
    if view.schedule is None:
        return view
    bound = view.noise_bound.minimum(fit.residual_var(view))
    K_I = view.y.shape[-3]
    has_other_beams = view.samples >= 2 * K_I  # Each beam holds K_I samples.
    _, beyond_beam = variances_by_beam(view, fit)
    return view._replace(noise_bound=bound.minimum(beyond_beam).where(has_other_beams, bound))


def before_absorption(residual_power: Tensor, loads: Tensor) -> Tensor:
    """Return the power that a model misses, from the power that remains in its residual.

    A fit absorbs more of the missed signal at a higher load, so the result is
    residual_power/(1 − load)^1.5.
    """
    return residual_power / (1 - loads.clamp_max(_MOST_LOAD)) ** _ABSORPTION_EXPONENT


def checked(view: PathView, fit: PathFit, refit: Callable[[Tensor, PathView], PathFit]) -> PathFit:
    """Return the fit with the model's error added, and cross-validated where its load is high.

    refit(groups, view) must fit the groups with these indices again, to a view from which some
    measurements are held out. Cross-validation gives two estimates of the error, and the larger is
    used. One is from the prediction error on the held-out measurements. The other adds the distance
    between the two fits to the error found so far.
    """
    error = with_model_error(view, fit).error
    K_I = view.y.shape[-3]
    has_high_load = load(view, fit) > _CROSS_VALIDATION_LOAD
    groups = has_high_load.flatten(1).any(1).nonzero().flatten()  # those with any such user
    if not len(groups) or K_I < 2:
        return fit._replace(error=error)

    full_view, first_fit = stacks.take((view, fit), groups)
    full_view = _with_noise_left_by(full_view, first_fit)
    training_view = full_view.with_some_held_out()
    second_fit = refit(groups, training_view)

    # The held-out error is the second fit's error on all measurements minus its training error.
    held_out_samples = full_view.samples - training_view.samples
    total_error = full_view.energy(full_view.y - _predicted(full_view, second_fit))
    held_out_error = total_error - training_view.energy(second_fit.residual)
    unexplained = _beyond_noise(full_view, held_out_error, held_out_samples)
    # Extrapolate the held-out error to all samples, and convert it to an error in the channel.
    channel_per_signal = _channel_per_signal_energy(full_view, first_fit)
    from_prediction = channel_per_signal * unexplained * full_view.samples / held_out_samples

    # The second fit had fewer measurements, which accounts for a part of the distance.
    distance = kron.energy(first_fit.channel - second_fit.channel, 3).mean(-1, keepdim=True)
    expected_distance = (second_fit.error - first_fit.error).clamp_min(0)
    from_distance = stacks.take(error, groups) + (distance - expected_distance).clamp_min(0)
    return fit._replace(error=stacks.put(error, groups, from_distance.maximum(from_prediction)))


def _predicted(view: PathView, fit: PathFit) -> Tensor:
    """Return the noiseless y that a fit predicts under a view's settings."""
    if view.moving or fit.matrices is None:  # Sum the columns of the cascaded paths.
        return view.cascaded_problem().predicted(fit.coordinates, fit.gains).view_as(view.y)
    # Take each link to the outputs of its end. Each subcarrier of y is scaled by 1/√F.
    user, station = (end.sense(H.mT).mT for end, H in zip(view.ends, fit.matrices, strict=True))
    signal = view.irs.received(station, user * view.subcarrier_scale)  # H_bs·Θ_k·H_ms·X for all k
    return view.in_y_shape(signal)


def predicted_nmse(fit: PathFit) -> Tensor:
    """Return the forecast NMSE (...), which is error/(power + error), or 1 for a zero channel."""
    power = fit.power
    return torch.where(power > 0, kron.divide(fit.error, power + fit.error), 1)


def ambiguous_nmse(fit: PathFit) -> Tensor:
    """Return the parts (n·U, 2) of the forecast due to ambiguous directions at the MS and BS."""
    assert fit.ambiguity is not None
    total = (fit.power + fit.error).detach().unsqueeze(-1)
    return kron.divide(fit.ambiguity, total).flatten(0, -2)


def excess_energy(view: PathView, residual: Tensor, samples: Tensor) -> Tensor:
    """Return the energy (...) of a residual beyond what noise in this many `samples` explains."""
    return _beyond_noise(view, view.energy(residual), samples)


def _beyond_noise(view: PathView, energy: Tensor, samples: Tensor) -> Tensor:
    """Return `energy` (...) minus the noise's mean energy and two standard deviations, or 0."""
    samples = samples.clamp_min(0)
    return (energy - (samples + 2 * samples.sqrt()) * view.noise_bound).clamp_min(0)


def load(view: PathView, fit: PathFit) -> Tensor:
    """Return the fit's degrees of freedom (...) per sample that carries signal."""
    return kron.divide(fit.parameters, signal_samples(view, fit.residual))


def signal_samples(view: PathView, residual: Tensor) -> Tensor:
    """Return the number (...) of samples that carry signal, for the fit with this residual.

    It is K_I times the effective rank (Σλ)²/Σλ² of the fitted signal, as a matrix with a row for
    each setting and the squared singular values λ. Under a schedule that rank cannot be observed,
    and is taken as 1.
    """
    by_setting = _by_setting(view.y - residual)
    if view.schedule is not None:
        # This is K_I times the fraction of y's entries that hold independent noise.
        return view.samples.expand(by_setting.shape[:4]) / by_setting.shape[-1]
    gram = projections.smaller_gram(by_setting)  # of the rows or columns, with the eigenvalues λ
    rank = kron.divide(kron.trace(gram).square(), kron.energy(gram, 2))
    return rank * by_setting.shape[-2]


def variances_by_beam(view: PathView, fit: PathFit) -> tuple[Tensor, Tensor]:
    """Return the residual's variances (...) within the fit's strongest beam, and outside it.

    The beam is the leading singular vector of the fitted signal over pilot symbols, outputs and
    subcarriers. Under a schedule, each setting's beam is the direction of its own fitted signal.
    """
    residual = _by_setting(fit.residual)
    fitted = _by_setting(view.y - fit.residual)
    if view.schedule is None:
        beam = kron.leading_left_vector(fitted.mH.flatten(0, 3)).view(*residual.shape[:4], -1, 1)
        in_beam = (residual @ beam).squeeze(-1)
    else:
        in_beam = (residual * kron.unit(fitted).conj()).sum(-1)
    K_I = residual.shape[-2]
    within = kron.energy(in_beam, 1)
    outside = kron.energy(residual, 2) - within
    # The beam has one sample for each setting, and all of the fit's parameters are counted in it.
    return (
        residual_var_of(within, K_I - fit.parameters, view.noise_var),
        residual_var_of(outside, view.samples - K_I, view.noise_var),
    )


def has_few_samples(view: PathView, fit: PathFit, factor: float) -> Tensor:
    """Return a mask (...) of where `signal_samples` is below `factor` times the noise peak.

    With so few samples, the interference of the other paths can exceed the peak of the
    strongest path, so the search for the first path may fail.
    """
    # `view.coordinates` describes the range in which a cascaded path is searched for.
    return signal_samples(view, fit.residual) < factor * view.coordinates.noise_peak


def _by_setting(signal: Tensor) -> Tensor:
    """Rearrange a signal like y to (n, U, H, 1, K_I, F·K_P·R), with a row for each setting."""
    return signal.transpose(3, 4).flatten(4).unsqueeze(3)


def _channel_per_signal_energy(view: PathView, fit: PathFit) -> Tensor:
    """Return the ratio (...) of the fitted channel's energy to that of the fitted signal."""
    return kron.divide(fit.power, view.energy(view.y - fit.residual))
