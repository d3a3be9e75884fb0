"""The interface that all networks share, and the code that runs their layers.

A network is an unfolded algorithm. It converts a measurement to a *view*, which holds the data at
unit scale and never changes. Each layer maps the view and a *state* to the next state, and the last
state is converted to an estimate. The *pipeline* (`estimation/pipeline.py`) surrounds all this with
checks of the input and with steps that simplify the measurement. Those scale the settings to one
noise variance, undo the radio's drift of phase or gain, and project a direct path out of Y. The
*diagnosis* runs last. It looks for the cause of a poor fit, and warns of it.

There are n observations and F subcarriers. The user has M antennas, the station B, and the surface
L elements. A *depth* is a number of layers that have been run. `@full_precision` switches off
autocast and TF32.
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
    # This is True for methods that blend candidates, as `auto` does. Their `estimate` takes over
    # two steps of the pipeline: fitting the direct path, and raising the forecast to its lower
    # bounds (`estimation/floors.py`), which count errors that no residual shows.
    weighs_candidates = False
    # This is False if the method calls the caller's own code, which must stay on one thread.
    thread_safe = True
    # If True, Y is first projected on the row space of the pilots X, since all else is noise. The
    # caller's own functions need False, so that they receive Y for all pilot symbols.
    despreads = True

    def forward(self, Y: Any, X: Any, Theta: Any, noise_var: Any = None, **link: Any) -> Tensor:
        """Return the cascaded channel (..., M·B, L), or (..., F, M·B, L) over a band.

        `link` holds keyword arguments of `estimate_channel`, such as `irs_shape`. Precision and
        device follow Y. The diagnosis is skipped.
        """
        # The checks of the input cannot be compiled, so `torch.compile` is turned off for this
        # call. Under `torch.export` the call goes on, and those checks raise an error.
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(self.forward)(Y, X, Theta, noise_var, **link)
        return self._through_pipeline((), Y, X, Theta, noise_var, **link).cascaded

    def accept(self, measurement: Measurement) -> Measurement:
        """Return the caller's measurement, with anything added that this module knows about it.

        For example, a method that was calibrated for one installation (a `Site`) adds the shapes of
        its arrays.
        """
        return measurement

    def estimate(self, measurement: Measurement) -> ChannelEstimate:
        """Return the estimate for a measurement that the pipeline has checked and simplified."""
        raise NotImplementedError

    def restricted_to_heaviest_network(
        self, estimate: ChannelEstimate
    ) -> "ChannelEstimator | None":
        """Return a method that runs only the network with the largest weight in `estimate`.

        The diagnosis refits with that method. The result is None unless this method is a blend.
        """
        return None

    def first_stage(self) -> "ChannelEstimator":
        """Return a method that runs only this method's first candidate, or else this method.

        The diagnosis uses that method for quick refits.
        """
        return self

    def _through_pipeline(self, depths: Sequence[int], *given: Any, **link: Any) -> ChannelEstimate:
        """Call `estimate_channel` with this module as its method, by default with no diagnosis.

        `given` and `link` are its positional and keyword arguments. The result's `_layers` holds
        the cascaded channel after each of `depths`.
        """
        # The pipeline imports the networks, so importing it at the top would be circular.
        from krosbl_torch.estimation.call import estimate_channel
        from krosbl_torch.estimation.methods import find_method

        # `method` is the pipeline's wrapper of `self.estimate`, with the argument `depths` bound.
        method = find_method(self).bind().at_depths(depths)
        options: Any = {"diagnose": False, **link, "method": method}
        return estimate_channel(*given, **options)


class TwoLinks(NamedTuple):
    """The two links in the caller's units.

    The leading axes "..." are those of the layers' state, such as (stations, users of a station,
    subcarriers). A station's users share H_bs, so the users' axis of `station` has size 1.
    """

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
    # In training, a *stage* is the layers up to one of the `stage_depths`, or up to the end. The
    # channel after each stage has its own term in the loss.
    earlier_weight = 0.0  # the weight in the training loss of each stage before the last
    truncates = False  # whether the gradient stops between stages, unless `trains_forecast`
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

    def prepare(self, measurement: Measurement) -> View:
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

    def finish(self, measurement: Measurement, view: View, run: Unfolded[State]) -> ChannelEstimate:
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

    def choose_model(
        self, measurement: Measurement, driver: Driver[View, State]
    ) -> ChannelEstimate:
        """Fit the measurement under each of this network's channel models, and return the best fit.

        The models may be a static and a moving user, for example. By default there is one model.
        """
        return driver.finish(measurement, *driver.run(measurement))

    def stage_depths(self) -> list[int]:
        """Return the depths at which the stages before the last end. By default there are none."""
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
        layers_run = 0
        # `advance` is an unbound function in both cases, since `compile` compiles it as one.
        advance = self._compiled_advance or type(self).advance
        for depth in sorted({*depths, len(self.layers)}):
            state, before = advance(self, view, state, range(layers_run, depth), **step)
            layers_run = depth
            if depth in depths:
                outputs.append(self.read_out(view, state))
                state = trees.each(Tensor.detach, state) if truncate else state
        # With one layer, `before` would be the initial guess, so the last state takes its place.
        return Unfolded(state, before if len(self.layers) > 1 else state, outputs)

    @full_precision
    def estimate(self, measurement: Measurement, depths: Collection[int] = ()) -> ChannelEstimate:
        """Return the estimate for a measurement that the pipeline has checked and simplified.

        Its `_layers` holds the cascaded channel after each of `depths`. Under non-diagonal
        settings, its `_layer_links` holds the two links at those depths.
        """

        # `choose_model` may call these on any subset of the observations.
        def run(subset: Measurement) -> tuple[View, Unfolded[State]]:
            view = self.prepare(subset)
            return view, self.unfold(view, depths=depths)

        def finish(subset: Measurement, view: View, unfolded: Unfolded[State]) -> ChannelEstimate:
            estimate = self.finish(subset, view, unfolded)
            outputs = unfolded.outputs
            return replace(
                estimate, _layers=flat(subset, outputs), _layer_links=_links(subset, outputs)
            )

        return self.choose_model(measurement, Driver(run, finish))

    @full_precision
    def stages(self, measurement: Measurement) -> ChannelEstimate:
        """Return the estimate for the training loss. `_layers` holds the earlier stages' channels.

        Unless the network `trains_forecast`, `choose_model` and `finish` are skipped, and the
        estimate has no forecast and no noise variance.
        """
        if self.trains_forecast:
            return self.estimate(measurement, self.stage_depths())
        depths = [*self.stage_depths(), len(self.layers)]
        run = self.unfold(self.prepare(measurement), depths=depths, truncate=self.truncates)
        *earlier, last = flat(measurement, run.outputs)
        *earlier_links, links = _links(measurement, run.outputs) or [None]
        return ChannelEstimate(last, None, links=links, _layers=earlier, _layer_links=earlier_links)


def _links(measurement: Measurement, outputs: Sequence[Any]) -> list[Any]:
    """Return H_bs (n, F, B, L) and H_ms (n, F, L, M) for each `read_out` result.

    Under diagonal settings the cascaded channel alone determines Y, so the list is empty.
    """
    return [measurement.flat_links(*links) for links in outputs if measurement.group_size > 1]


def flat(measurement: Measurement, outputs: Sequence[Tensor | TwoLinks]) -> list[Tensor]:
    """Return each `read_out` result as a cascaded channel (n, F, M·B, L)."""
    channels = (output.cascaded if isinstance(output, TwoLinks) else output for output in outputs)
    return [channel.reshape(len(measurement), *measurement.channel_shape) for channel in channels]


def lower_forecast(
    measurement: Measurement,
    found: ChannelEstimate,
    tried: Tensor,
    method: Estimator,
) -> ChannelEstimate:
    """Refit some observations with another `method`, and keep the fits with the lower forecast.

    `found` is the present estimate, and the mask `tried` (n,) marks the observations to refit.
    Users who share a station's link are refitted together, and the sum of their forecasts decides.
    """

    def attempt(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        """Refit the observations with these indices. Return the fit, and where it is better."""
        refit = method(measurement[rows])
        # `grouped` splits the batch axis into (stations, users of a station).
        decrease = measurement.grouped(found.predicted_nmse[rows] - refit.predicted_nmse).sum(1)
        return refit, (decrease > 0).repeat_interleave(measurement.users)

    # If any user of a station is marked, all its users are.
    tried_with_whole_station = measurement.max_in_group(tried)
    # This calls `attempt` on the marked observations, and puts the better refits into `found`.
    return trees.keep_better(found, tried_with_whole_station, attempt)


def seeded_generator(layers: int, learnable: bool) -> Any:
    """Return a random generator with a fixed seed, from which a network draws its initial weights.

    The result is None if the network is not `learnable`. That flag and the number of `layers` are
    checked first.
    """
    require_count("layers", layers)
    require(isinstance(learnable, bool), f"learnable must be true or false, not {learnable!r}")
    return torch.Generator().manual_seed(0) if learnable else None
