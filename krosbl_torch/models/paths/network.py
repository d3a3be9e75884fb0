"""A stack of path layers: a classical algorithm, or its trained form.

"..." is the four leading axes of this package. The user has M antennas, the station B, and the
surface L elements. N counts the users of all groups.

The base class `Network` calls `prepare`, `start`, the layers (`unfold`) and `finish` in turn. A
`PathFit` holds a finished fit: its `channel`, its cascaded paths, and its expected squared `error`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron, trees
from krosbl_torch.core.modes import is_differentiated, weights
from krosbl_torch.models.network import Driver, Network, TwoLinks, Unfolded, flat, seeded_generator
from krosbl_torch.models.paths import HYPOTHESES, fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.joint import refined_jointly
from krosbl_torch.models.paths.layer import PathController, PathLayer
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.start import with_station_start
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.paths.wavefronts import FirstPass, best_wavefronts
from krosbl_torch.physics.arrays import SIGNS, phasor
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import Motion
from krosbl_torch.result import ChannelEstimate, Paths

# The values of these constants are empirical.
# This is the default number of layers.
LAYERS = 11
# This many first layers add only one path to a link, since the residual is still mostly signal.
_SINGLE_PATH_LAYERS = 4
# This many last layers add no paths, and only refine those that are there.
_FINAL_LAYERS = 2
# A layer projects y on this many of the other link's eigenbeams. Fewer are faster, but lose signal.
_RANK = 4
# The final layers use this many eigenbeams instead.
_FINAL_RANK = 6
# `grow` adds up to this many paths to a link. Over a band it adds twice as many, since the delays
# resolve more paths.
_PATHS_PER_GROWTH = 4
# Cross-validation is repeated from an empty list of paths if it refits the station's link and three
# things hold. First, the number of samples that carry signal (K_I times the effective rank of the
# fitted y) is below this multiple of the noise peak.
_FEW_SAMPLES = 1.1
# Second, the first cross-validation multiplied the expected error by more than this.
_ERROR_RISE = 5.0
# Third, it forecast an NMSE above this.
_SUSPECT_NMSE = 0.01
# This fraction of a path's error at the latest time is attributed to its Doppler shift.
_DOPPLER_ERROR_SHARE = 0.4


class PathNetwork(Network[PathView, PathState]):
    """Layers that fit the paths of the user's link and of the station's in turn.

    Args:
        layers: the number of iterations. The first four add one path to each link, the later ones
            two, and the last two none. The very first adds no path to the station's link.
        learnable: whether to learn corrections to each path's γ, damping and step size. Before
            training, the result equals the classical one.
    """

    # Finding or missing one path changes all later layers, so a gradient through the whole stack is
    # mostly noise. Training instead has a loss after every second layer, and stops the gradient
    # there. The losses before the last have this empirical weight.
    earlier_weight = 0.3
    truncates = True  # Training stops the gradient at each of those losses.
    prefers_single_precision = False  # The layers run in the precision of the caller's data.

    def __init__(self, layers: int = LAYERS, learnable: bool = False) -> None:
        super().__init__()
        generator = seeded_generator(layers, learnable)  # This also checks the two arguments.
        self.arguments = {"layers": layers, "learnable": learnable}  # stored in a checkpoint
        controllers = None
        if learnable:
            # Each link has one small network that gives the corrections, shared by all layers.
            controllers = nn.ModuleList(PathController(generator) for _ in BOTH)

        def layer(depth: int) -> PathLayer:
            """Return the layer with this index."""
            is_final = depth > 0 and depth >= layers - _FINAL_LAYERS
            if is_final:
                user_adds = 0
            elif depth < _SINGLE_PATH_LAYERS:
                user_adds = 1
            else:
                user_adds = 2
            station_adds = user_adds if depth > 0 else 0  # The station starts with a path.
            rank = _FINAL_RANK if is_final else _RANK
            remaining = 1 - (depth + 1) / layers  # an input of the controllers
            return PathLayer((user_adds, station_adds), rank, remaining, controllers)

        self.layers = nn.ModuleList(map(layer, range(layers)))

    @property
    def stack(self) -> list[PathLayer]:
        """The layers, as a typed list."""
        return cast(list[PathLayer], list(self.layers))

    def prepare(self, measurement: Measurement) -> PathView:
        """Return the view of a measurement, with plane wavefronts unless `near_field` is set.

        With non-diagonal settings, several panels or a schedule, this also searches for the first
        paths of an unknown H_bs.
        """
        return PathView.of(with_station_start(measurement), bool(measurement.options.near_field))

    def start(self, view: PathView) -> PathState:
        """Return the first state, in which only the station's link has paths."""
        return two_links.start(view)

    def read_out(self, view: PathView, state: PathState) -> TwoLinks:
        """Return a state's H_bs (..., B, L) and H_msᵀ (..., M, L), in the caller's units."""
        return _in_callers_units(view, *two_links.matrices(view, state))

    def stage_depths(self) -> list[int]:
        """Return the depths before the last at which training takes a loss.

        They are every second depth, counted back from the last: 3, 5, 7 and 9 for 11 layers.
        """
        return [*range(len(self.layers) - 2, 1, -2)][::-1]

    def finish(
        self, measurement: Measurement, view: PathView, run: Unfolded[PathState]
    ) -> ChannelEstimate:
        """Return the estimate of the last state, with a cross-validated forecast."""
        fit = fits.of_links(view, run.state)
        fit = fit._replace(error=self._cross_validated_error(view, run.state, fit))
        estimate = estimate_of(measurement, view, fit)
        # These are the parts (N, 2) of the forecast due to ambiguous directions at the MS and BS,
        # which the pilots or the combiner cannot distinguish from other directions.
        return replace(estimate, _ambiguity=fits.ambiguous_nmse(fit))

    def choose_model(
        self, measurement: Measurement, driver: Driver[PathView, PathState]
    ) -> ChannelEstimate:
        """Choose between plane and curved wavefronts, and between a still and a moving user.

        `driver.run` calls `prepare` and all layers, and `driver.finish` calls `finish`.
        `best_wavefronts` makes both choices, and calls the driver on subsets of the users. A run's
        `outputs` are the links after any earlier layers that were asked for, and are passed on.
        """

        def begin(subset: Measurement, curved: bool) -> FirstPass:
            view, run = driver.run(subset.assuming(near_field=curved))
            return FirstPass(view, two_links.pruned(view, run.state), run.outputs)

        def finish(subset: Measurement, first: FirstPass) -> ChannelEstimate:
            # `self.finish` does not use `before`, the state before the last layer.
            run = Unfolded(state=first.links, before=first.links, outputs=list(first.outputs))
            return driver.finish(subset, first.view, run)

        # Unless a gradient is needed, the fit runs in inference mode, which is faster.
        if is_differentiated([*measurement.inputs, *weights(self)]):
            return best_wavefronts(measurement, begin, finish)
        return trees.without_gradients(best_wavefronts, measurement, begin, finish)

    def first_pass(
        self, view: PathView, start: PathState | None = None, sides: Sequence[int] = BOTH
    ) -> FirstPass:
        """Run all layers on the links that `sides` lists, and drop the paths with γ near zero.

        The layers begin at `start`, or else at `self.start(view)`.
        """
        links = self.unfold(view, start, sides=sides).state
        return FirstPass(view, two_links.pruned(view, links, sides))

    def grow(self, view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathState:
        """Add paths whose power exceeds the noise peak, and refine all paths.

        For one still user on one subcarrier with H_bs to fit, joint steps on both links come first
        in the refinement.
        """
        adding = [layer for layer in self.stack if layer.adds[USER]][-1]  # the last that adds paths
        sides = view.unknown_sides(sides)  # This leaves out an H_bs that the caller gave.
        new_paths = _PATHS_PER_GROWTH * (1 + len(view.delay_axes))
        for side in sides:  # `min_power` is in units of the noise peak.
            links = adding.fit_link(view, links, side, adds=new_paths, min_power=1)
        if STATION in sides and view.users == 1 and not (view.delay_axes or view.moving):
            links = refined_jointly(view, two_links.pruned(view, links))
        return two_links.pruned(view, self.refine(view, links, sides), sides)

    def refine(
        self, view: PathView, links: PathState, sides: Sequence[int] = BOTH, layers: int = 1
    ) -> PathState:
        """Run the last `layers` layers again, and at least one, on the links in `sides`."""
        for layer in self.stack[-max(layers, 1) :]:
            links = layer(view, links, sides)
        return links

    @torch.no_grad()
    def _cross_validated_error(self, view: PathView, links: PathState, fit: PathFit) -> Tensor:
        """Return each user's expected squared error (...), cross-validated on held-out settings.

        The training view is the view without those settings. Its fit starts from each link's two
        strongest paths, so that it cannot fail through a wrong first path. A station's link that
        several users share is held fixed.
        """
        sides = view.unknown_sides(BOTH if view.users == 1 else (USER,))
        # From here on, each user is a group of one.
        user_view, user_links, user_fit = stacks.ungrouped((view, links, fit), *view.y.shape[:2])

        def from_strongest(users: Tensor, training: PathView) -> PathFit:
            """Fit these users' training view, starting from each link's two strongest paths."""
            new = two_links.pruned(training, stacks.take(user_links, users), sides, max_paths=2)
            # The first two layers would give each link two paths, so they are skipped.
            new = self.refine(training, new, sides, len(self.layers) - 2)
            return fits.of_links(training, two_links.pruned(training, new, sides), sides)

        def from_nothing(_: Tensor, training: PathView) -> PathFit:
            """Fit the training view without any paths of the first fit."""
            return fits.of_links(training, self.first_pass(training).links)

        # `fits.checked` adds the error that a residual above the noise implies. It also
        # cross-validates the users whose fit has many parameters for its samples, by calling
        # `from_strongest` with their indices and their training view.
        checked = fits.checked(user_view, user_fit, from_strongest)
        error = checked.error
        # The two strongest paths were chosen with all settings. With very few settings, the fit of
        # the training view therefore tends to repeat a wrong `fit`, and to understate its error.
        has_risen = error > _ERROR_RISE * user_fit.error
        is_poor = fits.predicted_nmse(checked) > _SUSPECT_NMSE
        has_few_samples = fits.has_few_samples(user_view, user_fit, _FEW_SAMPLES)
        users = (has_risen & is_poor & has_few_samples).flatten().nonzero().flatten()
        if len(users) and STATION in sides:
            afresh = fits.checked(*stacks.take((user_view, user_fit), users), from_nothing).error
            error = stacks.put(error, users, afresh.maximum(stacks.take(error, users)))
        return error.view_as(fit.error)


def estimate_of(measurement: Measurement, view: PathView, fit: PathFit) -> ChannelEstimate:
    """Convert a fit to a `ChannelEstimate` at the caller's scale, with one row for each user."""
    with torch.no_grad():
        # `channel_scale` is zero if nothing was sent or received, and the forecast is then 1.
        forecast = fits.predicted_nmse(fit).where(view.channel_scale > 0, 1)
        # The caller's Y is `view.norm` times y, so this variance is in the caller's units.
        measured_noise_var = view.noise_bound.minimum(fit.residual_var(view)) * view.norm.square()
        log_evidence = fit.evidence(view)
    # `restored` scales to the caller's units, and `flat` reshapes to (N, F, M·B, L).
    (cascaded,) = flat(measurement, [view.restored(fit.channel)])
    given_noise_var = measurement.noise_var
    return ChannelEstimate(
        cascaded=cascaded,
        noise_var=measured_noise_var.flatten() if given_noise_var is None else given_noise_var,
        predicted_nmse=forecast.flatten(),
        paths=_paths(view, fit, with_dopplers=measurement.times is not None),
        # H_bs (N, F, B, L) and H_ms (N, F, L, M), or None if the fit has no separate links
        links=fit.matrices and measurement.flat_links(*_in_callers_units(view, *fit.matrices)),
        _parameters_per_sample=(fit.parameters / view.samples).flatten(),
        _log_evidence=log_evidence.flatten(),
        _band=Band.of(measurement, view.carrier),  # for predicting the channel at other subcarriers
        _motion=None if measurement.times is None else _motion(view, fit),
    )


def _in_callers_units(view: PathView, user: Tensor, station: Tensor) -> TwoLinks:
    """Return H_bs (..., B, L) and H_msᵀ (..., M, L), in that order, in the caller's units."""
    # The user's link takes the whole scale. `restored` expects three axes after "...".
    return TwoLinks(station, view.restored(user.unsqueeze(4)).squeeze(4))


def _motion(view: PathView, fit: PathFit) -> Motion:
    """Return the `Motion` from which the channel is predicted at other times.

    Each path of a moving user is one component, with its own Doppler shift. A still user's whole
    link is one component, with a shift of zero. For V components, the result holds their shifts and
    the shifts' standard deviations (N, V), the components of H_msᵀ (N, V, F, M, L), and H_bs
    (N, F, B, L).
    """
    if fit.moving_links is None:
        # The user is still. At each element, the M×B channel is an outer product of the two links.
        by_element = view.restored(fit.channel).movedim(-1, -3)  # (..., L, M, B)
        factors = kron.rank_one_factors(by_element.flatten(0, -3).mT)  # vectors of B and M entries
        station, user = (part.view(*by_element.shape[:5], -1).mT for part in factors)
        shifts = torch.zeros_like(fit.error)
    else:
        # Exchanging the axes of hypotheses and paths makes each path a link of its own.
        paths = trees.each(lambda t: t.transpose(HYPOTHESES, 4), fit.moving_links.user.paths)
        user = view.restored(two_links.matrix(view, USER, paths).unsqueeze(4)).squeeze(4)
        station = two_links.matrix(view, STATION, fit.moving_links.station.paths)
        # The Doppler coordinate follows the other coordinates at the surface.
        shifts = paths.coordinates[..., view.irs.aperture.dims]
    # Merge the groups and their users into one axis of size N.
    station = station.expand(-1, view.users, -1, -1, -1, -1).flatten(0, 2)
    user = user.flatten(0, 1)
    shifts = shifts.flatten(0, 1).flatten(1)

    # Each path is given an equal part of the error. A shift that is wrong by δ radians causes an
    # error of δ² times the path's power, so weak paths have the least certain shifts. `power` holds
    # each path's fraction of the link's energy, and δ is limited to π.
    unit_user = kron.unit(kron.widen(user.detach()).flatten(1))
    power = kron.energy(unit_user.view(*shifts.shape, -1), 1)
    doppler_error = _DOPPLER_ERROR_SHARE * fits.predicted_nmse(fit).detach().view(-1, 1)
    error_per_path = doppler_error / (power > 0).sum(1, keepdim=True)
    shift_std = kron.divide(error_per_path, power).clamp_max(math.pi**2).sqrt().where(power > 0, 0)
    rate = _rates(view)
    return Motion(rate * shifts, rate * shift_std, user, station)


def _rates(view: PathView) -> Tensor:
    """Return the factors (N, 1) that convert a Doppler coordinate to radians per unit of time.

    That coordinate is the phase gained from the middle of the measurement to its end. The factor is
    zero for a still user.
    """
    rate = 0 * view.channel_scale.unsqueeze(-1) if view.moving is None else view.moving.rate
    return rate.expand(*view.y.shape[:2], 1, 1, 1).reshape(-1, 1)


def _paths(view: PathView, fit: PathFit, with_dopplers: bool) -> Paths:
    """Return the fit's cascaded paths, strongest first, in the physical units of `Paths`."""
    gains = (fit.gains * view.channel_scale.to(fit.gains.real.dtype).unsqueeze(-1)).flatten(0, 3)
    number = (gains != 0).sum(1)  # (N,): each user's number of paths
    order = gains.abs().argsort(dim=1, descending=True, stable=True)[:, : int(number.max())]
    gains = gains.gather(1, order)
    coordinates = fit.coordinates.flatten(0, 3).take_along_dim(order.unsqueeze(2), 1)
    problem = view.cascaded_problem()  # Its axes are the surface, the MS, the BS and any delay.
    by_axis = problem.split(coordinates * (gains != 0).unsqueeze(2))
    at_surface, _, _, *in_delay = by_axis
    # Convert each array's phase steps to direction cosines. `SIGNS` negates those of the MS. The
    # `factors` move a gain's phase reference from the array's centre to its first element.
    cosines = []
    for aperture, part, sign in zip(problem.apertures, by_axis, SIGNS, strict=False):
        array_cosines, factors = aperture.as_cosines(part, sign)
        cosines.append(array_cosines)
        gains = gains * factors
    delays = None
    if view.carrier is not None:
        # The delay's coordinate is 2π·carrier·delay, with the carrier frequency in Hz.
        phases = in_delay[0][..., 0] if view.delay_axes else torch.zeros_like(gains.real)
        delays = phases / (2 * math.pi * view.carrier)
    surface = view.irs.aperture
    # A Doppler coordinate is the last at the surface. A still user has none, and the sum is zero.
    shifts = at_surface[..., surface.dims :].sum(-1)
    gains = gains * phasor(shifts)  # This advances the gains from the middle time to the latest.
    dopplers = (shifts * _rates(view) / (2 * math.pi)).to(shifts) if with_dopplers else None
    # `Paths` always has the curvatures of x² and x³ on a linear surface, and of x², y² and xy on a
    # planar one. For plane waves, they are zeros.
    missing = surface.step_dims + 1 - surface.curvature_dims
    curvatures = at_surface.narrow(-1, surface.step_dims, surface.curvature_dims)
    curvatures = torch.nn.functional.pad(curvatures, (0, missing))
    panels = surface.panel_of(at_surface).long() if surface.panel_dims else None
    extras = {"delays": delays, "curvatures": curvatures, "panels": panels, "dopplers": dopplers}
    return Paths(number, gains, *cosines, **extras)
