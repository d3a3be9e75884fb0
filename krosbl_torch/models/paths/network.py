"""A stack of path layers: a classical algorithm, or its trained form."""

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

LAYERS = 11
_CAREFUL = 4  # layers that add one path each, while the residual is still mostly signal
_SETTLING = 2  # last layers, which add none
_GROWTH = 4  # paths that `grow` adds to a link, and twice as many where delays part them
# With this few pilots, a check that raises the error so many times, and the forecast past so much,
# may itself have been misled by the paths that it started from.
_SCANT, _REFUTED, _SUSPECT = 1.1, 5.0, 0.01
_OF_SHIFT = 0.4  # the share of a path's error at the latest time that is due to its Doppler shift


class PathNetwork(Network[PathView, PathState]):
    """Layers that fit the paths of the user's link and of the station's in turn.

    Args:
        layers: the number of iterations. The first add one path to each link, the later ones
            two, and the last two none.
        learnable: learn how far to trust each path and how to move it. Before training the
            result is the classical one.
    """

    # A path that is taken or missed changes all that follows, so a gradient through the whole
    # stack is mostly noise. Training scores every second layer instead.
    earlier_weight, truncates = 0.3, True
    prefers_single_precision = False

    def __init__(self, layers: int = LAYERS, learnable: bool = False) -> None:
        super().__init__()
        generator = seeded_parts(layers, learnable)
        self.arguments = {"layers": layers, "learnable": learnable}
        controllers = generator and nn.ModuleList(PathController(generator) for _ in BOTH)

        def layer(depth: int) -> PathLayer:
            settles = depth > 0 and depth >= layers - _SETTLING
            adds = 0 if settles else 1 if depth < _CAREFUL else 2
            rank, remaining = 6 if settles else 4, 1 - (depth + 1) / layers
            return PathLayer((adds, adds * (depth > 0)), rank, remaining, controllers)

        self.layers = nn.ModuleList(map(layer, range(layers)))

    @property
    def stack(self) -> list[PathLayer]:
        return cast(list[PathLayer], list(self.layers))

    def prepare(self, pilots: Measurement) -> PathView:
        return PathView.of(with_station_start(pilots), bool(pilots.options.near_field))

    def start(self, view: PathView) -> PathState:
        return two_links.start(view)

    def read_out(self, view: PathView, state: PathState) -> TwoLinks:
        return _in_callers_units(view, *two_links.matrices(view, state))

    def stage_depths(self) -> list[int]:
        return [*range(len(self.layers) - 2, 1, -2)][::-1]

    def finish(
        self, pilots: Measurement, view: PathView, run: Unfolded[PathState]
    ) -> ChannelEstimate:
        fit = fits.of_links(view, run.state)
        fit = fit._replace(error=self._checked(view, run.state, fit))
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
        """Run the layers on the links that `sides` lists, and drop the paths that they turn off."""
        links = self.unfold(view, start, sides=sides).state
        return FirstPass(view, two_links.pruned(view, links, sides))

    def grow(self, view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathState:
        """Add the paths that stand out from the noise, move both links at once, and refine."""
        adding = [layer for layer in self.stack if layer.adds[USER]][-1]
        sides = view.unknown(sides)
        for side in sides:
            links = adding.fit_link(view, links, side, _GROWTH * (1 + len(view.band)), least=1)
        if STATION in sides and view.users == 1 and not (view.band or view.moving):
            links = refined_jointly(view, two_links.pruned(view, links))
        return two_links.pruned(view, self.refine(view, links, sides), sides)

    def refine(
        self, view: PathView, links: PathState, sides: Sequence[int] = BOTH, layers: int = 1
    ) -> PathState:
        """Run the last few `layers` again."""
        for layer in self.stack[-max(layers, 1) :]:
            links = layer(view, links, sides)
        return links

    @torch.no_grad()
    def _checked(self, view: PathView, links: PathState, fit: PathFit) -> Tensor:
        """Return each user's expected squared error (...), checked on held-out settings.

        The second fit starts from the links' two strongest paths, so that no new start can go
        wrong. A station that serves several users is taken as known.
        """
        sides = view.unknown(BOTH if view.users == 1 else (USER,))
        alone, each, own = stacks.ungrouped((view, links, fit), *view.y.shape[:2])

        def from_strongest(rows: Tensor, seen: PathView) -> PathFit:
            new = two_links.pruned(seen, stacks.take(each, rows), sides, most=2)
            new = self.refine(seen, new, sides, len(self.layers) - 2)
            return fits.of_links(seen, two_links.pruned(seen, new, sides), sides)

        def from_nothing(_: Tensor, seen: PathView) -> PathFit:
            return fits.of_links(seen, self.first_pass(seen).links)

        checked = fits.checked(alone, own, from_strongest)
        # Those paths were chosen with the held-out settings in view, and with very few settings
        # the check tends to repeat a wrong fit.
        error, refuted = checked.error, checked.error > _REFUTED * own.error
        suspect = refuted & (fits.predicted_nmse(checked) > _SUSPECT)
        rows = (suspect & fits.has_few_pilots(alone, own, _SCANT)).flatten().nonzero().flatten()
        if len(rows) and STATION in sides:
            afresh = fits.checked(*stacks.take((alone, own), rows), from_nothing).error
            error = stacks.put(error, rows, afresh.maximum(stacks.take(error, rows)))
        return error.view_as(fit.error)


def estimate_of(pilots: Measurement, view: PathView, fit: PathFit) -> ChannelEstimate:
    """Return a fit in the caller's units."""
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
    """Return each of the user's paths as a component, or a still user's whole link as one."""
    if fit.links is None:  # at each element the channel is an outer product
        each = view.restored(fit.channel).movedim(-1, -3)
        factors = kron.rank_one_factors(each.flatten(0, -3).mT)
        station, user = (part.view(*each.shape[:5], -1).mT for part in factors)
        shifts = torch.zeros_like(fit.error)
    else:
        paths = trees.each(lambda tensor: tensor.transpose(2, 4), fit.links.user.paths)
        user = view.restored(two_links.matrix(view, USER, paths).unsqueeze(4)).squeeze(4)
        station = two_links.matrix(view, STATION, fit.links.station.paths)
        shifts = paths.coordinates[..., view.irs.aperture.dims]
    station = station.expand(-1, view.users, -1, -1, -1, -1).flatten(0, 2)
    user, shifts = user.flatten(0, 1), shifts.flatten(0, 1).flatten(1)
    # Each path has an equal part of the error, so the weak ones have the least certain shifts.
    power = kron.energy(kron.unit(kron.widen(user.detach()).flatten(1)).view(*shifts.shape, -1), 1)
    part = _OF_SHIFT * fits.predicted_nmse(fit).detach().view(-1, 1) / (power > 0).sum(1, True)
    spreads = kron.divide(part, power).clamp_max(math.pi**2).sqrt().where(power > 0, 0)
    rate = _rates(view)
    return Motion(rate * shifts, rate * spreads, user, station)


def _rates(view: PathView) -> Tensor:
    """Return the factors (n, 1) that take a Doppler coordinate to radians for each unit of time."""
    rate = 0 * view.gain.unsqueeze(-1) if view.moving is None else view.moving.rate
    return rate.expand(*view.y.shape[:2], 1, 1, 1).reshape(-1, 1)


def _paths(view: PathView, fit: PathFit, with_dopplers: bool) -> Paths:
    """List the paths as `Paths` describes them."""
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
    gains = gains * phasor(shifts)  # on to the latest time
    dopplers = (shifts * _rates(view) / (2 * math.pi)).to(shifts) if with_dopplers else None
    flat = (0, surface.angles + 1 - surface.curvature_dims)
    curvatures = parts[0].narrow(-1, surface.angles, surface.curvature_dims)
    curvatures = torch.nn.functional.pad(curvatures, flat)
    panels = surface.panel_of(parts[0]).long() if surface.panel_dims else None
    extras = {"delays": delays, "curvatures": curvatures, "panels": panels, "dopplers": dopplers}
    return Paths(number, gains, *cosines, **extras)
