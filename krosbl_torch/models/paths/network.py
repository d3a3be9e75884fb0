"""A stack of path layers: a classical algorithm, or its trained form.

"..." is the four leading axes of this package. The user has M antennas, the station B, and the
surface L elements. N counts the users of all groups.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron, trees
from krosbl_torch.core.modes import is_differentiated, weights
from krosbl_torch.models.network import Driver, Network, TwoLinks, Unfolded, flat, seeded_parts
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.layer import PathController, PathLayer
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState, refined_jointly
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
# A layer projects the pilots on this many of the other link's eigenbeams.
_RANK = 4
# The final layers use this many eigenbeams instead.
_FINAL_RANK = 6
# `grow` adds up to this many paths to a link. Over a band it adds twice as many, since the delays
# resolve more paths.
_PATHS_PER_GROWTH = 4
# Cross-validation is repeated from an empty list of paths if three things hold. First, the number
# of measurements that carry signal is below this multiple of the noise peak.
_FEW_PILOTS = 1.1
# Second, the first cross-validation multiplied the expected error by more than this.
_ERROR_RISE = 5.0
# Third, it forecast an NMSE above this.
_SUSPECT_NMSE = 0.01
# This fraction of a path's error at the latest time is attributed to its Doppler shift.
_DOPPLER_ERROR_SHARE = 0.4


class PathNetwork(Network[PathView, PathState]):
    """Layers that fit the paths of the user's link and of the station's in turn.

    Args:
        layers: the number of iterations. The first add one path to each link, the later ones
            two, and the last two none.
        learnable: whether to learn corrections to each path's γ, damping and step size. Before
            training, the result equals the classical one.
    """

    # Finding or missing one path changes all later layers, so a gradient through the whole stack is
    # mostly noise. Training instead has a loss after every second layer, and stops the gradient
    # there. The losses before the last have this empirical weight.
    earlier_weight = 0.3
    truncates = True
    prefers_single_precision = False

    def __init__(self, layers: int = LAYERS, learnable: bool = False) -> None:
        super().__init__()
        generator = seeded_parts(layers, learnable)
        self.arguments = {"layers": layers, "learnable": learnable}
        controllers = None
        if learnable:
            controllers = nn.ModuleList(PathController(generator) for _ in BOTH)

        def layer(depth: int) -> PathLayer:
            is_final = depth > 0 and depth >= layers - _FINAL_LAYERS
            if is_final:
                user_adds = 0
            elif depth < _SINGLE_PATH_LAYERS:
                user_adds = 1
            else:
                user_adds = 2
            station_adds = user_adds if depth > 0 else 0  # The station starts with a path.
            rank = _FINAL_RANK if is_final else _RANK
            remaining = 1 - (depth + 1) / layers
            return PathLayer((user_adds, station_adds), rank, remaining, controllers)

        self.layers = nn.ModuleList(map(layer, range(layers)))

    @property
    def stack(self) -> list[PathLayer]:
        """The layers, as a typed list."""
        return cast(list[PathLayer], list(self.layers))

    def prepare(self, pilots: Measurement) -> PathView:
        return PathView.of(with_station_start(pilots), bool(pilots.options.near_field))

    def start(self, view: PathView) -> PathState:
        return two_links.start(view)

    def read_out(self, view: PathView, state: PathState) -> TwoLinks:
        return _in_callers_units(view, *two_links.matrices(view, state))

    def stage_depths(self) -> list[int]:
        """Return every second depth, counted back from the last: 3, 5, 7 and 9 for 11 layers."""
        return [*range(len(self.layers) - 2, 1, -2)][::-1]

    def finish(
        self, pilots: Measurement, view: PathView, run: Unfolded[PathState]
    ) -> ChannelEstimate:
        fit = fits.of_links(view, run.state)
        fit = fit._replace(error=self._cross_validated_error(view, run.state, fit))
        return replace(estimate_of(pilots, view, fit), _ambiguity=fits.ambiguous_nmse(fit))

    def choose_model(
        self, pilots: Measurement, driver: Driver[PathView, PathState]
    ) -> ChannelEstimate:
        """Choose between plane and curved wavefronts, and between a still and a moving user."""

        def begin(some: Measurement, curved: bool) -> FirstPass:
            view, run = driver.run(some.assuming(near_field=curved))
            return FirstPass(view, two_links.pruned(view, run.state), run.outputs)

        def finish(some: Measurement, first: FirstPass) -> ChannelEstimate:
            run = Unfolded(first.links, first.links, list(first.outputs))
            return driver.finish(some, first.view, run)

        if is_differentiated([*pilots.inputs, *weights(self)]):
            return best_wavefronts(pilots, begin, finish)
        return trees.without_gradients(best_wavefronts, pilots, begin, finish)

    def first_pass(
        self, view: PathView, start: PathState | None = None, sides: Sequence[int] = BOTH
    ) -> FirstPass:
        """Run all layers on the links that `sides` lists, and drop the paths with γ near zero."""
        links = self.unfold(view, start, sides=sides).state
        return FirstPass(view, two_links.pruned(view, links, sides))

    def grow(self, view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathState:
        """Add paths whose power exceeds the noise peak, and refine all paths.

        For one still user on one subcarrier, the refinement begins with joint steps on both links.
        """
        adding = [layer for layer in self.stack if layer.adds[USER]][-1]
        sides = view.unknown(sides)
        for side in sides:
            links = adding.fit_link(
                view, links, side, _PATHS_PER_GROWTH * (1 + len(view.band)), least=1
            )
        if STATION in sides and view.users == 1 and not (view.band or view.moving):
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

        The fit without those settings starts from each link's two strongest paths, so that it
        cannot fail through a wrong first path. A station's link that several users share is held
        fixed.
        """
        sides = view.unknown(BOTH if view.users == 1 else (USER,))
        # From here on, each user is a group of one.
        user_view, user_links, user_fit = stacks.ungrouped((view, links, fit), *view.y.shape[:2])

        def from_strongest(rows: Tensor, training: PathView) -> PathFit:
            new = two_links.pruned(training, stacks.take(user_links, rows), sides, most=2)
            new = self.refine(training, new, sides, len(self.layers) - 2)
            return fits.of_links(training, two_links.pruned(training, new, sides), sides)

        def from_nothing(_: Tensor, training: PathView) -> PathFit:
            return fits.of_links(training, self.first_pass(training).links)

        checked = fits.checked(user_view, user_fit, from_strongest)
        error = checked.error
        # The two strongest paths were chosen with all settings. With very few settings, the second
        # fit therefore tends to repeat a wrong first fit, and to understate its error.
        has_risen = error > _ERROR_RISE * user_fit.error
        is_poor = fits.predicted_nmse(checked) > _SUSPECT_NMSE
        has_few_pilots = fits.has_few_pilots(user_view, user_fit, _FEW_PILOTS)
        rows = (has_risen & is_poor & has_few_pilots).flatten().nonzero().flatten()
        if len(rows) and STATION in sides:
            afresh = fits.checked(*stacks.take((user_view, user_fit), rows), from_nothing).error
            error = stacks.put(error, rows, afresh.maximum(stacks.take(error, rows)))
        return error.view_as(fit.error)


def estimate_of(pilots: Measurement, view: PathView, fit: PathFit) -> ChannelEstimate:
    """Convert a fit to a `ChannelEstimate` at the caller's scale, with one row for each user."""
    with torch.no_grad():
        forecast = fits.predicted_nmse(fit).where(view.gain > 0, 1)
        measured = view.noise_bound.minimum(fit.residual_var(view)) * view.norm.square()
        log_evidence = fit.evidence(view)
    return ChannelEstimate(
        cascaded=flat(pilots, [view.restored(fit.channel)])[0],
        noise_var=measured.flatten() if pilots.noise_var is None else pilots.noise_var,
        predicted_nmse=forecast.flatten(),
        paths=_paths(view, fit, with_dopplers=pilots.times is not None),
        links=fit.matrices and pilots.flat_links(*_in_callers_units(view, *fit.matrices)),
        _load=(fit.parameters / view.samples).flatten(),
        _log_evidence=log_evidence.flatten(),
        _band=Band.of(pilots, view.carrier),
        _motion=None if pilots.times is None else _motion(view, fit),
    )


def _in_callers_units(view: PathView, user: Tensor, station: Tensor) -> TwoLinks:
    """Return the links H_msᵀ (..., M, L) and H_bs (..., B, L) at the scale of the caller's."""
    return TwoLinks(station, view.restored(user.unsqueeze(4)).squeeze(4))


def _motion(view: PathView, fit: PathFit) -> Motion:
    """Return the `Motion` from which the channel is predicted at other times.

    Each path of a moving user is one component, with its own Doppler shift. A still user's whole
    link is one component, with a shift of zero.
    """
    if fit.links is None:
        # The user is still. At each element, the M×B channel is an outer product of the two links.
        by_element = view.restored(fit.channel).movedim(-1, -3)
        factors = kron.rank_one_factors(by_element.flatten(0, -3).mT)
        station, user = (part.view(*by_element.shape[:5], -1).mT for part in factors)
        shifts = torch.zeros_like(fit.error)
    else:
        # Exchanging the axes of hypotheses and paths makes each path a link of its own.
        paths = trees.each(lambda tensor: tensor.transpose(2, 4), fit.links.user.paths)
        user = view.restored(two_links.matrix(view, USER, paths).unsqueeze(4)).squeeze(4)
        station = two_links.matrix(view, STATION, fit.links.station.paths)
        shifts = paths.coordinates[..., view.irs.aperture.dims]
    station = station.expand(-1, view.users, -1, -1, -1, -1).flatten(0, 2)
    user = user.flatten(0, 1)
    shifts = shifts.flatten(0, 1).flatten(1)

    # Each path is given an equal part of the error. A shift that is wrong by δ radians causes an
    # error of δ² times the path's power, so weak paths have the least certain shifts.
    unit_user = kron.unit(kron.widen(user.detach()).flatten(1))
    power = kron.energy(unit_user.view(*shifts.shape, -1), 1)
    doppler_error = _DOPPLER_ERROR_SHARE * fits.predicted_nmse(fit).detach().view(-1, 1)
    error_per_path = doppler_error / (power > 0).sum(1, keepdim=True)
    shift_std = kron.divide(error_per_path, power).clamp_max(math.pi**2).sqrt().where(power > 0, 0)
    rate = _rates(view)
    return Motion(rate * shifts, rate * shift_std, user, station)


def _rates(view: PathView) -> Tensor:
    """Return the factors (N, 1) that convert a Doppler coordinate to radians per unit of time."""
    rate = 0 * view.gain.unsqueeze(-1) if view.moving is None else view.moving.rate
    return rate.expand(*view.y.shape[:2], 1, 1, 1).reshape(-1, 1)


def _paths(view: PathView, fit: PathFit, with_dopplers: bool) -> Paths:
    """Return the fit's cascaded paths, strongest first, in the physical units of `Paths`."""
    gains = (fit.gains * view.gain.to(fit.gains.real.dtype).unsqueeze(-1)).flatten(0, 3)
    number = (gains != 0).sum(1)
    order = gains.abs().argsort(dim=1, descending=True, stable=True)[:, : int(number.max())]
    gains = gains.gather(1, order)
    coordinates = fit.coordinates.flatten(0, 3).take_along_dim(order.unsqueeze(2), 1)
    problem = view.whole()
    parts = problem.split(coordinates * (gains != 0).unsqueeze(2))
    cosines = []
    for aperture, part, sign in zip(problem.apertures, parts, SIGNS, strict=False):
        own_cosines, factors = aperture.as_cosines(part, sign)
        cosines.append(own_cosines)
        gains = gains * factors
    delays = None
    if view.carrier is not None:
        phases = parts[3][..., 0] if view.band else torch.zeros_like(gains.real)
        delays = phases / (2 * math.pi * view.carrier)
    surface = view.irs.aperture
    shifts = parts[0][..., surface.dims :].sum(-1)  # zero for a user who stands still
    gains = gains * phasor(shifts)  # This advances the gains from the middle time to the latest.
    dopplers = (shifts * _rates(view) / (2 * math.pi)).to(shifts) if with_dopplers else None
    missing = surface.angles + 1 - surface.curvature_dims  # Plane waves report zero curvatures.
    curvatures = parts[0].narrow(-1, surface.angles, surface.curvature_dims)
    curvatures = torch.nn.functional.pad(curvatures, (0, missing))
    panels = surface.panel_of(parts[0]).long() if surface.panel_dims else None
    extras = {"delays": delays, "curvatures": curvatures, "panels": panels, "dopplers": dopplers}
    return Paths(number, gains, *cosines, **extras)
