"""The path layers as a method: from `Measurement` to a `ChannelEstimate`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.modes import full_precision, is_differentiated, weights
from krosbl_torch.models.checkpoints import shipped
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.conversion import Units, cascaded_of, estimate_of, view_of
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.paths.wavefronts import Finished, FirstPass, on_best_fronts
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Stage, map_values

_STAGE = 2  # layers
_EARLIER = 0.3  # the weight in the loss of each earlier stage, beside the last one's
# Where pilots are this scant, a check that raises the error so many times, and the forecast past
# so much, may itself have been misled by the paths that it started from.
_SCANT, _REFUTED, _SUSPECT = 1.1, 5.0, 0.01


@dataclass(frozen=True)
class PathLayers:
    """An estimator made of a `PathNetwork`."""

    network: PathNetwork

    @full_precision
    def __call__(self, pilots: Measurement) -> ChannelEstimate:
        def estimate() -> ChannelEstimate:
            return on_best_fronts(pilots, self._begin, self._finish)[0]

        inputs = [t for t in (pilots.Y, pilots.X, pilots.Theta, pilots.noise_var) if t is not None]
        followed = is_differentiated([*inputs, *weights(self.network)])
        return estimate() if followed else without_gradients(estimate)

    def at_depths(self, pilots: Measurement, depths: Sequence[int]) -> Iterator[Tensor]:
        """Yield the cascaded channel (n, [F,] M·B, L) after each of these ascending layer counts.

        What the pilots leave open is taken to be absent.
        """
        view, units = _as_told(pilots)
        for depth, links in enumerate(self.network.iterates(view), 1):
            if depth in depths:
                yield cascaded_of(pilots, two_links.channel(view, links), units)

    def cascaded(self, pilots: Measurement) -> Tensor:
        """Return only the last layer's cascaded channel, with no forecast and no paths."""
        return next(self.at_depths(pilots, [len(self.network.layers)]))

    def stages(self, pilots: Measurement) -> Iterator[Stage]:
        """Yield the cascaded channel after every few layers, each with the gradient of those alone.

        A path that is taken or missed changes all that follows, so a gradient through the whole
        stack is mostly noise. Training scores each stage instead.
        """
        view, units = _as_told(pilots)
        links, last = two_links.start(view), len(self.network.layers) - 1
        for depth, layer in enumerate(self.network.layers):
            links = layer(view, links)
            if depth == last or (depth and (last - depth) % _STAGE == 0):
                cascaded = cascaded_of(pilots, two_links.channel(view, links), units)
                yield Stage(cascaded, 1.0 if depth == last else _EARLIER)
                links = trees.each(Tensor.detach, links)

    def _begin(self, pilots: Measurement, curved: bool) -> FirstPass:
        view, units = view_of(pilots, curved)
        return FirstPass(view, units, two_links.pruned(view, self.network(view)))

    def _finish(self, pilots: Measurement, first: FirstPass) -> Finished:
        view, units, links = first
        fit = fits.of_links(view, links)
        fit = fit._replace(error=self._checked(view, links, fit))
        return estimate_of(pilots, view, units, fit), fit.evidence(view).flatten()

    @torch.no_grad()
    def _checked(self, view: PathView, links: PathState, fit: PathFit) -> Tensor:
        """Return each user's error (...), by fitting again from the links' two strongest paths, so
        that no new start can go wrong. A station that serves several users is taken as known."""
        sides = BOTH if view.users == 1 else (USER,)
        alone, each, own = stacks.ungrouped((view, links, fit), *view.y.shape[:2])

        def from_strongest(rows: Tensor, seen: PathView) -> PathFit:
            old = stacks.take(each, rows)
            station = (
                two_links.strongest(seen, old, STATION, 2) if STATION in sides else old.station
            )
            new = PathState(two_links.strongest(seen, old, USER, 2), station, old.residual_var)
            for layer in self.network.stack[2:] or self.network.stack:
                new = layer(seen, new, sides)
            return fits.of_links(seen, two_links.pruned(seen, new, sides), sides)

        def from_nothing(_: Tensor, seen: PathView) -> PathFit:
            return fits.of_links(seen, two_links.pruned(seen, self.network(seen)))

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


def trained_layers() -> PathNetwork:
    return shipped("unfolded-paths", PathNetwork)


def without_gradients(estimate: Callable[[], ChannelEstimate]) -> ChannelEstimate:
    with torch.inference_mode():  # the work is many small operations, whose bookkeeping this spares
        found = estimate()
    return map_values(Tensor.clone, found)


def _as_told(pilots: Measurement) -> tuple[PathView, Units]:
    plain = pilots.without_direct() if pilots.direct else pilots
    return view_of(plain, bool(pilots.near_field))
