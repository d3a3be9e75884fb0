"""The interface that all networks share, and the code that runs their layers.

A network is an unfolded algorithm. It converts a measurement to a *view*, which holds the data at
unit scale and never changes. Each layer maps the view and a *state* to the next state, and the last
state is converted to an estimate. The *pipeline* (`estimation/pipeline.py`) surrounds all this with
checks of the input and with the projections that remove weights and a direct path.

There are n users in the batch, with M antennas each, and F subcarriers. The station has B antennas
and the surface L elements. An estimate's *forecast* is its `predicted_nmse`.
"""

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
    """An estimation method in the form of a module.

    Users call the module, which runs the whole pipeline. The pipeline in turn calls `estimate`. The
    class attributes tell the pipeline how to treat the method.
    """

    # If False, the method is given each subcarrier separately.
    takes_band = True
    # If True, the pipeline may run the method in single precision on data in double precision. It
    # is False where that would save little time.
    prefers_single_precision = True
    # If True, `estimate` itself finds the direct path and applies the lower bounds of the forecast.
    weighs_candidates = False
    # This is False if the method calls the user's own code, which must stay on one thread.
    thread_safe = True
    # If True, Y is first projected on the span of the pilots X. The user's own functions need
    # False, so that they receive all K_P pilots.
    despreads = True

    def forward(self, Y: Any, X: Any, Theta: Any, noise_var: Any = None, **link: Any) -> Tensor:
        """Return the cascaded channel (..., M·B, L), or (..., F, M·B, L) over a band.

        The arguments are those of `estimate_channel`, such as `irs_shape`. Precision and device
        follow Y. The diagnosis is skipped.
        """
        # The checks of the data cannot be compiled. They refuse an export themselves.
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(self.forward)(Y, X, Theta, noise_var, **link)
        return self._through_pipeline((), Y, X, Theta, noise_var, **link).cascaded

    def accept(self, pilots: Measurement) -> Measurement:
        """Return the caller's measurement, with any knowledge of the link that this module stores.

        For example, a site's method adds the shapes of its arrays.
        """
        return pilots

    def estimate(self, pilots: Measurement) -> ChannelEstimate:
        """Fit pilots from which the pipeline has removed any weights, drift and direct path."""
        raise NotImplementedError

    def heaviest_network(self, estimate: ChannelEstimate) -> "ChannelEstimator | None":
        """If this method blends several candidates, return a method that runs only the network with
        the largest weight in `estimate`. Otherwise return None. The diagnosis refits with it.
        """
        return None

    def first_stage(self) -> "ChannelEstimator":
        """Return a faster form of this method that stops after its first fit, if there is one."""
        return self

    def _through_pipeline(self, depths: Sequence[int], *given: Any, **link: Any) -> ChannelEstimate:
        # The pipeline imports the networks, so importing it at the top would be circular.
        """Call `estimate_channel` with this module, keeping the channel after each of `depths`."""
        from krosbl_torch.estimation.call import estimate_channel
        from krosbl_torch.estimation.methods import find_method

        method = find_method(self).bind().at_depths(depths)
        options: Any = {"diagnose": False, **link, "method": method}
        return estimate_channel(*given, **options)


class TwoLinks(NamedTuple):
    """The two links in the caller's units. The leading axes "..." are those of the layers'
    state."""

    station: Tensor  # (..., B, L): H_bs
    user: Tensor  # (..., M, L): H_msᵀ

    @property
    def cascaded(self) -> Tensor:
        """The cascaded channel (..., M, B, L)."""
        return self.user.unsqueeze(-2) * self.station.unsqueeze(-3)


class Unfolded(NamedTuple, Generic[State]):
    """The result of running all layers."""

    state: State  # after the last layer
    before: State  # before the last layer
    outputs: list[Tensor | TwoLinks]  # the channel after each depth that was asked for


class Driver(NamedTuple, Generic[View, State]):
    """The two steps of a network's fit, which `Network.choose_model` may call several times.

    `run` calls `prepare` and then all layers. `finish` converts the result to an estimate.
    """

    run: Callable[[Measurement], tuple[View, Unfolded[State]]]
    finish: Callable[[Measurement, View, Unfolded[State]], ChannelEstimate]


class Network(ChannelEstimator, Generic[View, State]):
    """A stack of layers, each of which takes a view of the measurement and a state to a new state.

    A subclass supplies `layers`, and the steps `prepare`, `start`, `read_out` and `finish`. It may
    also override `advance`, `choose_model` and `stage_depths`. The methods that call these steps,
    `unfold`, `estimate` and `stages`, are the same for all networks.
    """

    layers: nn.ModuleList
    # A stage is the layers up to one of the `stage_depths`, or up to the end.
    earlier_weight = 0.0  # the weight in the training loss of each stage before the last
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
        # A compiled function cannot be pickled. `nn.Module` drops its own in the same way.
        return super().__getstate__() | {"_compiled_advance": None}

    def prepare(self, pilots: Measurement) -> View:
        """Return the view: the measurement at unit scale, in the form that the layers take."""
        raise NotImplementedError

    def start(self, view: View) -> State:
        """Return the state that the first layer takes."""
        raise NotImplementedError

    def read_out(self, view: View, state: State) -> Tensor | TwoLinks:
        """Return a state's two links, or else its cascaded channel, in the caller's units.

        The channel may have any shape whose entries are in the order (n, F, M, B, L).
        """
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
        """Fit the pilots under each channel model that this network has, and return the best fit.

        The models may be a static and a moving user, for example. By default there is one model.
        """
        return driver.finish(pilots, *driver.run(pilots))

    def stage_depths(self) -> list[int]:
        """Return the numbers of layers, short of all, after which the training loss is also
        taken."""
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
        outputs = []
        done = 0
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
        """Return the estimate for the training loss, with the earlier stages' channels in
        `_layers`.

        Unless the network `trains_forecast`, only the layers are run, and there is no forecast.
        """
        if self.trains_forecast:
            return self.estimate(pilots, self.stage_depths())
        depths = [*self.stage_depths(), len(self.layers)]
        run = self.unfold(self.prepare(pilots), depths=depths, truncate=self.truncates)
        *earlier, last = flat(pilots, run.outputs)
        *earlier_links, links = _links(pilots, run.outputs) or [None]
        return ChannelEstimate(last, None, links=links, _layers=earlier, _layer_links=earlier_links)


def _links(pilots: Measurement, outputs: Sequence[Any]) -> list[Any]:
    """Return the links of each `read_out` result, with one leading axis of n users.

    Under diagonal settings the cascaded channel determines the measurements, and the list is empty.
    """
    return [pilots.flat_links(*links) for links in outputs if pilots.group > 1]


def flat(pilots: Measurement, outputs: Sequence[Tensor | TwoLinks]) -> list[Tensor]:
    """Return each `read_out` result as a cascaded channel (n, F, M·B, L)."""
    channels = (each.cascaded if isinstance(each, TwoLinks) else each for each in outputs)
    return [channel.reshape(len(pilots), *pilots.channel_shape) for channel in channels]


def lower_forecast(
    pilots: Measurement,
    found: ChannelEstimate,
    tried: Tensor,
    method: Estimator,
) -> ChannelEstimate:
    """Run `method` on the users marked in `tried` (n,), and replace their estimates in `found`
    where its forecast is lower.

    Users who share a station's link are refitted together, and the sum of their forecasts decides.
    """

    def attempt(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        other = method(pilots[rows])
        decrease = pilots.grouped(found.predicted_nmse[rows] - other.predicted_nmse).sum(1)
        return other, (decrease > 0).repeat_interleave(pilots.users)

    return trees.keep_better(found, pilots.most_in_group(tried), attempt)


def seeded_parts(layers: int, learnable: bool) -> Any:
    """Check the arguments `layers` and `learnable` of a network.

    Returns a random generator with a fixed seed for the initial weights, or None if not
    `learnable`.
    """
    require_count("layers", layers)
    require(isinstance(learnable, bool), f"learnable must be true or false, not {learnable!r}")
    return torch.Generator().manual_seed(0) if learnable else None
