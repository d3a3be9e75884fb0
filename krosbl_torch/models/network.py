"""The interface that all networks share, and its one driver."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from krosbl_torch.core import trees
from krosbl_torch.core.errors import require, require_count
from krosbl_torch.core.precision import full_precision
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Estimator

View = TypeVar("View")
State = TypeVar("State")


class ChannelEstimator(nn.Module):
    """A method that is a module. The pipeline calls `estimate`, and users call the module."""

    takes_band = True  # False if it must be given each subcarrier alone
    prefers_single_precision = (
        True  # False if single precision would save too little time to be chosen
    )
    weighs_candidates = (
        False  # True if `estimate` also finds the direct path and bounds its forecast
    )
    thread_safe = True  # False if it calls code of the user's, which must stay on one thread
    despreads = True  # False if it must be given all K_P pilots, as a user's own function must

    def forward(self, Y: Any, X: Any, Theta: Any, noise_var: Any = None, **link: Any) -> Tensor:
        """Return the cascaded channel (..., M·B, L), or (..., F, M·B, L) over a band.

        The arguments are those of `estimate_channel`, such as `irs_shape`. Precision and device
        follow Y, and nothing is spent on a diagnosis.
        """
        if torch.compiler.is_compiling():  # Checks of the data are no part of a graph.
            return torch.compiler.disable(self.forward)(Y, X, Theta, noise_var, **link)
        return self._through_pipeline((), Y, X, Theta, noise_var, **link).cascaded

    def accept(self, pilots: Measurement) -> Measurement:
        """Add to a caller's measurement what this module knows of the link."""
        return pilots

    def estimate(self, pilots: Measurement) -> ChannelEstimate:
        """Fit projected pilots, which have no weights, no drift and no direct path."""
        raise NotImplementedError

    def heaviest_network(self, estimate: ChannelEstimate) -> "ChannelEstimator | None":
        """Of a method with candidates, return the network that weighs most in an estimate."""
        return None

    def first_stage(self) -> "ChannelEstimator":
        """Return this method without the later stages that improve its fit, if it has any."""
        return self

    def _through_pipeline(self, depths: Sequence[int], *given: Any, **link: Any) -> ChannelEstimate:
        # The pipeline searches for drift with a network, so it cannot be imported before them.
        from krosbl_torch.estimation.call import estimate_channel
        from krosbl_torch.estimation.methods import find_method

        method = find_method(self).bind().at_depths(depths)
        options: Any = {"diagnose": False, **link, "method": method}
        return estimate_channel(*given, **options)


class TwoLinks(NamedTuple):
    """A state's links in the caller's units, with the layers' leading axes "..."."""

    station: Tensor  # (..., B, L): H_bs
    user: Tensor  # (..., M, L): H_msᵀ

    @property
    def cascaded(self) -> Tensor:
        """The cascaded channel (..., M, B, L)."""
        return self.user.unsqueeze(-2) * self.station.unsqueeze(-3)


class Unfolded(NamedTuple, Generic[State]):
    """What a pass through the layers leaves."""

    state: State
    before: State  # one layer earlier
    outputs: list[Tensor | TwoLinks]  # the channel after each depth that was asked for


class Driver(NamedTuple, Generic[View, State]):
    """The two halves of a network's fit, which `Network.choose_model` may call several times."""

    run: Callable[[Measurement], tuple[View, Unfolded[State]]]  # `prepare`, and then all layers
    finish: Callable[[Measurement, View, Unfolded[State]], ChannelEstimate]


class Network(ChannelEstimator, Generic[View, State]):
    """A stack of layers, each of which takes a view of the measurement and a state to a new state.

    A network supplies `layers`, and the steps `prepare`, `start`, `read_out` and `finish`. It may
    also replace `advance`, `choose_model` and `stage_depths`. The driver, which consists of
    `unfold`, `estimate` and `stages`, is the same for all networks.
    """

    layers: nn.ModuleList
    earlier_weight = 0.0  # in the training loss, of each stage before the last
    truncates = False  # whether training stops the gradient between stages
    trains_forecast = False  # whether training scores the forecast as well as the channel
    _compiled_advance: Callable[..., Any] | None = None

    def iterates(
        self, Y: Any, X: Any, Theta: Any, noise_var: Any = None, **link: Any
    ) -> Iterator[Tensor]:
        """Return the cascaded channel after each layer, with gradients. The last is `forward`'s."""
        depths = range(1, len(self.layers))
        estimate = self._through_pipeline(depths, Y, X, Theta, noise_var, **link)
        return iter([*estimate._layers, estimate.cascaded])

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile the stack of layers in place. The arguments are those of `torch.compile`.

        The checks of the input and the other steps of the pipeline stay outside the graph.
        """
        self._compiled_advance = torch.compile(type(self).advance, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_compiled_advance": None}  # as torch does for its own

    def prepare(self, pilots: Measurement) -> View:
        """Return the measurement as the layers see it, at unit scale."""
        raise NotImplementedError

    def start(self, view: View) -> State:
        """Return the state that the first layer takes."""
        raise NotImplementedError

    def read_out(self, view: View, state: State) -> Tensor | TwoLinks:
        """Return a state's two links, or else its channel in the order (n, F, M, B, L). Both are
        in the caller's units."""
        raise NotImplementedError

    def finish(self, pilots: Measurement, view: View, run: Unfolded[State]) -> ChannelEstimate:
        """Return the last state's whole estimate, with its forecast."""
        raise NotImplementedError

    def advance(self, view: View, state: State, span: range, **step: Any) -> tuple[State, State]:
        """Run the layers with the indices in `span`. Return the states after and before the last.

        `step` is passed on to each layer.
        """
        before = state
        for index in span:
            before = state
            state = self.layers[index](view, before, **step)
        return state, before

    def choose_model(self, pilots: Measurement, driver: Driver[View, State]) -> ChannelEstimate:
        """Fit each model of the link that this network knows, such as a still and a moving user,
        and return the best fit. By default there is one model."""
        return driver.finish(pilots, *driver.run(pilots))

    def stage_depths(self) -> list[int]:
        """Return the depths before the last at which training scores the channel too."""
        return []

    @full_precision
    def unfold(
        self,
        view: View,
        state: State | None = None,
        depths: Collection[int] = (),
        truncate: bool = False,
        **step: Any,
    ) -> Unfolded[State]:
        """Run all layers from `state` or from the start, and read the channel out at `depths`.

        With `truncate`, no gradient passes those depths. `step` is passed on to each layer.
        """
        state = self.start(view) if state is None else state
        outputs, done = [], 0
        advance = self._compiled_advance or type(self).advance
        for depth in sorted({*depths, len(self.layers)}):
            state, before = advance(self, view, state, range(done, depth), **step)
            done = depth
            if depth in depths:
                outputs.append(self.read_out(view, state))
                state = trees.each(Tensor.detach, state) if truncate else state
        return Unfolded(state, before if len(self.layers) > 1 else state, outputs)

    @full_precision
    def estimate(self, pilots: Measurement, depths: Collection[int] = ()) -> ChannelEstimate:
        """Fit projected pilots, and keep the channel after each of `depths` layers too."""

        def run(some: Measurement) -> tuple[View, Unfolded[State]]:
            view = self.prepare(some)
            return view, self.unfold(view, depths=depths)

        def finish(some: Measurement, view: View, unfolded: Unfolded[State]) -> ChannelEstimate:
            found = self.finish(some, view, unfolded)
            outputs = unfolded.outputs
            return replace(found, _layers=flat(some, outputs), _layer_links=_links(some, outputs))

        return self.choose_model(pilots, Driver(run, finish))

    @full_precision
    def stages(self, pilots: Measurement) -> ChannelEstimate:
        """Return what training scores: the channel after each stage, and perhaps the forecast."""
        if self.trains_forecast:
            return self.estimate(pilots, self.stage_depths())
        depths = [*self.stage_depths(), len(self.layers)]
        run = self.unfold(self.prepare(pilots), depths=depths, truncate=self.truncates)
        *earlier, last = flat(pilots, run.outputs)
        *earlier_links, links = _links(pilots, run.outputs) or [None]
        return ChannelEstimate(last, None, links=links, _layers=earlier, _layer_links=earlier_links)


def _links(pilots: Measurement, outputs: Sequence[Any]) -> list[Any]:
    """Return what `read_out` gave as flat links, if the cascaded channel does not suffice."""
    return [pilots.flat_links(*links) for links in outputs if pilots.group > 1]


def flat(pilots: Measurement, outputs: Sequence[Tensor | TwoLinks]) -> list[Tensor]:
    """Return what `read_out` gave as cascaded channels (n, F, M·B, L)."""
    channels = (each.cascaded if isinstance(each, TwoLinks) else each for each in outputs)
    return [channel.reshape(len(pilots), *pilots.channel_shape) for channel in channels]


def lower_forecast(
    pilots: Measurement,
    found: ChannelEstimate,
    tried: Tensor,
    method: Estimator,
) -> ChannelEstimate:
    """Try a method on the groups marked in `tried` (n,), and keep it where it forecasts less."""

    def attempt(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        other = method(pilots[rows])
        gain = pilots.grouped(found.predicted_nmse[rows] - other.predicted_nmse).sum(1)
        return other, (gain > 0).repeat_interleave(pilots.users)

    return trees.keep_better(found, pilots.most_in_group(tried), attempt)


def seeded_parts(layers: int, learnable: bool) -> Any:
    """Check a network's arguments. Return the generator of its first weights, or else None."""
    require_count("layers", layers)
    require(isinstance(learnable, bool), f"learnable must be true or false, not {learnable!r}")
    return torch.Generator().manual_seed(0) if learnable else None
