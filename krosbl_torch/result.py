"""`ChannelEstimate`, which every method returns, and its list of `Paths`.

Axes: "..." are the caller's batch axes, and n is their product in a "flat" estimate, which has one
batch axis. There are F subcarriers, K_I settings, L surface elements in wired groups of G, M
antennas at the user (MS) and B at the base station (BS). A forecast is a predicted NMSE. A site is
what `fit_site` has learned of one installation.

H_ms (L, M) is the user's link to the surface, and H_bs (B, L) the station's link from it. A setting
is one configuration Θ_k of the surface, which is diagonal if G = 1 and there is no mutual coupling.
A band is a set of subcarriers. `auto` is the default method, which blends the fits of several
candidate methods. Two of those are networks: the path layers fit a few plane waves, and the
spectrum layers fit the two links' angular power spectra. The path method runs the path layers in
stages.

`Values` is a tensor, or a NumPy array if the caller's Y was one. `trees.each` applies a function to
every tensor of a nested container, and leaves None unchanged.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.batch import as_tensor, common_batch, flatten_batch, require_finite
from krosbl_torch.core.errors import KroSBLError, require, require_count, warn
from krosbl_torch.core.trees import Extras
from krosbl_torch.physics import beamforming, codes, link
from krosbl_torch.physics.arguments import LIMITS, check_frequencies
from krosbl_torch.physics.codes import States
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.wired_beamforming import best_wired_setting
from krosbl_torch.physics.wiring import Wiring
from krosbl_torch.summary import CandidateReport, Checks, Values, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOUBTFUL = 0.1  # A forecast above this NMSE (−10 dB) causes a warning.
# Above this forecast (−20 dB), the path method tries slower fits, and the input is searched for a
# fault.
POOR = DOUBTFUL / 10


class _Paths(NamedTuple):
    """The fields to which `Paths` unpacks. P is the length of the batch's longest list of paths."""

    number: Values  # (...): the number of paths of each channel, which is at most P
    gains: Values  # (..., P)
    # The direction cosines at each array, with D = 1, 2 or 3 for a linear, planar or curved one.
    irs: Values  # (..., P, D): the cosines of arrival minus those of departure
    ms: Values  # (..., P, D)
    bs: Values  # (..., P, D)


class Paths(Extras, _Paths):  # type: ignore[misc]
    """Paths through the surface, strongest first, padded with zeros to the batch's longest list.

    It unpacks to number, gains, irs, ms and bs. With element indices l, m, b and a spacing of d
    wavelengths, a path adds gain · exp(2πj·d·(l·irs − m·ms + b·bs)) to the cascaded channel's entry
    [m·B + b, l]. On a planar array, d·l·irs is summed over the two dimensions, and so are the other
    two terms. On an array that was given by positions, d·l is an element's position less the first
    one's.
    """

    # The mixin `Extras` makes these optional attributes, which unpacking the tuple leaves out.
    extras = ("delays", "curvatures", "panels", "dopplers")
    _batched = (*_Paths._fields, *extras)  # the fields to which `trees.each` applies its function
    delays: Values  # (..., P) in seconds, over a band; else None
    # (..., P, D + 1): a wavefront's phase coefficients in radians, of x² and x³ on a linear surface
    # and of x², y² and xy on a planar one, or 0 for a plane wave. The position (x, y) is measured
    # from the surface's centre, in units of half its longer side.
    curvatures: Values
    panels: Values  # (..., P): with irs_panels, the one panel that each path meets; else None
    # (..., P), with times, and else None: in cycles for each unit of time. At the time t, a path
    # has its gain times exp(2πj·doppler·(t − the latest time)).
    dopplers: Values


@dataclass(frozen=True)
class ChannelEstimate:
    """An estimate of the cascaded channel. A field that a method does not provide is None.

    Over a band, `cascaded` and `direct` have an axis of F subcarriers before their last two.
    """

    cascaded: Values  # (..., M·B, L): entry [m·B + b, l] is H_bs[b, l] · H_ms[l, m]
    noise_var: Values  # (...), as given or as estimated
    predicted_nmse: Values = None  # (...): the method's own forecast, from 0 to 1
    paths: Paths | None = None
    iterations: Values = None  # (...): the number of iterations that an iterative method ran
    # The prior variances γ of Kronecker SBL: (..., N1), (..., N2) and (..., N3), for the points of
    # the angular grids at the surface, the MS and the BS.
    gammas: Sequence[Values] | None = None
    support: Values = None  # (..., N1, N2, N3): the grid points that `sbl` or `omp` chose
    bs_antennas: int = 1  # B
    direct: Values = None  # (..., B, M): the direct path, and zero where there is none
    frequencies: Values = None  # (F,) in Hz, as given
    # A `models.paths.band.Band`: the geometry with which `at` predicts other subcarriers.
    _band: Any = field(default=None, repr=False, compare=False)
    theta_as: str | None = None  # what the caller's Theta held, such as "bits" or "matrices"
    # The angular power spectra of H_ms and of H_bs at the surface, in the order of an FFT. Each has
    # twice as many points on each axis as `irs_shape`, and sums to 1. Only the cascaded channel is
    # observed, so the two are determined only up to a shift that passes from one to the other.
    spectra: Sequence[Values] | None = None
    blend: Values = None  # (..., 2): `auto`'s total weights on the path and the spectrum layers
    # (..., K_I): the estimated drift, which is the factor by which the radio multiplied each
    # setting's Y. It is 1 without `drift`, and 0 for a setting that was left out.
    setting_gains: Values = None
    # (..., K_I) in seconds, with drift over a band: the radio's timing offset under each setting.
    setting_delays: Values = None
    # False with `drift`, or if Y held no phases (`y_as`). The channel is then known only up to a
    # common factor and a common delay.
    phase_known: bool = True
    element_gains: Values = None  # (..., L): from `auto`; 1 except for elements found to be faulty
    links: Links | None = None  # H_bs and H_ms, from a method that fits the two links
    # If the settings are not diagonal, the links of each of the T fits that `auto` has blended:
    # H_bs (..., [F,] T, B, L), and H_ms (..., [F,] T, L, M) times the fit's weight.
    _blended: Links | None = field(default=None, repr=False, compare=False)
    # How the caller's settings give the matrices Θ_k. Its `group_size` is G if `theta_as` is
    # "matrices", and else None. Its `coupling` is the elements' scattering matrix, or None.
    _wiring: Wiring = field(default=Wiring(), repr=False, compare=False)
    # A state is one of the few nominal reflection coefficients to which an element can be set.
    # These are the coefficients that the states really have, if a site has learned them.
    _states: States | None = field(default=None, repr=False, compare=False)
    # The flat measurement that was fitted, for `plot`, `at` and `next_settings`.
    _measurement: Measurement | None = field(default=None, repr=False, compare=False)
    # A network's `cascaded` after earlier layers, if those were asked for.
    _layers: Sequence[Values] = field(default=(), repr=False, compare=False)
    # The links of those layers, which are kept only if the settings are not diagonal.
    _layer_links: Sequence[Links] = field(default=(), repr=False, compare=False)
    # (...): the number of fitted parameters, divided by the number of measured values.
    _parameters_per_sample: Values = field(default=None, repr=False, compare=False)
    # (..., any): the method's own statistics, for the referee that weighs the fits of `auto`.
    _features: Values = field(default=None, repr=False, compare=False)
    # (...): the log evidence of a fit of paths, by which two such fits are compared.
    _log_evidence: Values = field(default=None, repr=False, compare=False)
    # (...): whether the fit is "robust", which means that it allows for an error in each setting.
    _robust: Values = field(default=None, repr=False, compare=False)
    # The parts (..., 2) of the path layers' forecast from directions at the MS and at the BS that
    # too few pilot symbols or combiner outputs cannot tell apart.
    _ambiguity: Values = field(default=None, repr=False, compare=False)
    # What `auto` reports through `candidates` and `summary`.
    _reports: Sequence[CandidateReport] | None = field(default=None, repr=False, compare=False)
    _checks: Checks | None = field(default=None, repr=False, compare=False)
    # With times, the channel as a function of time: a `physics.motion.Motion`.
    _motion: Any = field(default=None, repr=False, compare=False)
    # A network's state, as batched tensors, from which a later stage or frame can continue.
    _state: Any = field(default=None, repr=False, compare=False)
    # The function behind `next_settings`: `estimation.choice.next_settings` with its network.
    _choose: Any = field(default=None, repr=False, compare=False)

    @property
    def _batched(self) -> set[str]:
        """The fields that `trees.each` visits. `frequencies` and `_states` have no batch axes."""
        return {k for k, v in vars(self).items() if v is not None} - {"frequencies", "_states"}

    @property
    def _summands(self) -> list[Links]:
        """The pairs (H_bs, H_ms), as tensors, whose channels H_bs·Θ·H_ms add up to the estimate.

        There is one pair for each blended fit. Only settings that are not diagonal need them.
        """
        if self._blended is not None:
            H_bs_by_fit, H_ms_by_fit = (as_tensor("a link", H).unbind(-3) for H in self._blended)
            return [*map(Links, H_bs_by_fit, H_ms_by_fit)]
        assert self.links is not None
        return [Links(*(as_tensor("a link", H) for H in self.links))]

    @property
    def candidates(self) -> dict[str, CandidateReport] | None:
        """From `auto`: each candidate's `weight`, its own `predicted_nmse` and more, by name."""
        return None if self._reports is None else {each.name: each for each in self._reports}

    def summary(self) -> str:
        """Return a table of the candidates that `auto` ran, with their weights and forecasts, and
        the results of its checks. For a batch, it gives means and medians."""
        fields = self.predicted_nmse, self._reports or (), self._checks
        as_numpy = trees.each(lambda values: as_tensor("a field", values).numpy(force=True), fields)
        return summary(*as_numpy)

    def channel(self, theta: Any) -> Values:
        """Return the end-to-end channel (..., B, M) or (..., F, B, M), direct path included,
        under the reflection coefficients theta (..., L).

        theta has the shape of Theta without K_I: with theta_as="matrices" it is (..., L, G). With
        `mutual_coupling` it holds the reflection coefficients of the circuits behind the elements.
        If a site has learned the elements' states, it holds their nominal values, as Theta did.
        """
        cascaded, direct = self._by_subcarrier()
        theta = as_tensor("theta", theta, cascaded.device).to(cascaded)
        L = cascaded.shape[-1]
        G = self._wiring.group_size
        shape, sizes = ((L,), f"L is {L}") if G is None else ((L, G), f"(L, G) is {(L, G)}")
        require(
            theta.shape[-len(shape) :] == shape,
            f"theta has shape {tuple(theta.shape)}, but {sizes}",
        )
        require_finite("theta", theta, len(shape))
        # A caller whose Theta held a code (bits, states or angles) may pass it here by mistake.
        if self.theta_as in codes.CODES and codes.looks_coded(theta.reshape(-1, L, 1)):
            warn(
                f"theta looks like {self.theta_as}, but channel takes reflection coefficients, "
                "such as +1 and −1 for the bits 0 and 1"
            )
        # This raises an error if the two batch shapes do not broadcast.
        common_batch({"the estimate": cascaded.shape[:-3], "theta": theta.shape[: -len(shape)]})
        if self._states is not None:
            # Nominal values are replaced by the coefficients that their states really have.
            theta, matches_states = self._states.reflected(theta)
            if not matches_states.all():
                warn(
                    "theta has values that are none of the site's states, so it is taken to "
                    "reflect exactly what it holds"
                )
        # `entries` (..., 1, L·G, 1) holds the blocks of Θ, with axes for subcarriers and settings.
        # `reflected` is H_bs·Θ·H_ms, as (..., F, 1, B, M).
        entries = self._wiring.entries(theta.unsqueeze(-1)).unsqueeze(-3).to(cascaded)
        if self._wiring.is_diagonal:
            reflected = link.end_to_end(cascaded, entries, self.bs_antennas)
        else:
            self._warn_if_unobserved(entries)
            by_fit = [links.under(entries) for links in self._summands_by_subcarrier()]
            reflected = torch.stack(by_fit).sum(0)
        channel = reflected.squeeze(-3) if direct is None else reflected.squeeze(-3) + direct
        return self._as_given(channel.squeeze(-3) if self.frequencies is None else channel)

    def best_setting(self, bits: int | None = None) -> Values:
        """Return the setting (..., L), of unit modulus, with the most received power.

        That is the squared Frobenius norm of `channel(theta)`, summed over a band. With `bits`,
        the phases are multiples of 2π/2^bits. If a site has learned the elements' states, the
        setting is made of their nominal values, and chosen by what they really reflect.

        With theta_as="matrices" the setting is (..., L, G), and its blocks are unitary and
        symmetric, as those of a lossless, reciprocal network are. With `mutual_coupling` it holds
        the reflection coefficients of the circuits behind the elements.

        Continuous phases on a diagonal surface pass gradients to the estimate, so that a loss can
        be taken on the achievable rate. Any other choice has no gradient.
        """
        cascaded, direct = self._by_subcarrier()
        batch = cascaded.shape[:-3]
        # `flatten_batch` merges the batch axes into one, and keeps the last three axes.
        direct = None if direct is None else flatten_batch(direct, batch, 3)
        if self._wiring.is_diagonal:
            theta = beamforming.best_setting(
                flatten_batch(cascaded, batch, 3), direct, bits, self._states
            )
        else:
            summands = self._summands_by_subcarrier()
            summands = trees.each(lambda H: flatten_batch(H, batch, 3), summands)
            theta = best_wired_setting(summands, direct, self._wiring, bits)
        group = () if self._wiring.group_size is None else (self._wiring.group_size,)
        return self._as_given(theta.reshape(*batch, cascaded.shape[-1], *group))

    def at(self, frequencies: Any = None, time: Any = None) -> "ChannelEstimate":
        """Return the estimate at other subcarriers (F',) in Hz, at another time, or both.

        `predicted_nmse` grows with the distance from the measured subcarriers and times, and there
        is a warning where it rises above 0.1. The result has no `links`, and no `paths` either if
        `time` is given.

        Over a band, each path is evaluated at its delay, and the part of the channel that no path
        describes is interpolated. Pilots on equally spaced subcarriers cannot distinguish delays
        that differ by the inverse of that spacing.

        The time, past or coming, is a number or (...), in the unit of `times`.
        """
        require(frequencies is not None or time is not None, "at needs frequencies or a time")
        require(
            self._wiring.is_diagonal,
            "at needs diagonal settings: with matrices or coupling, send pilots on each subcarrier",
        )
        found = flat = self._flat()
        if time is not None:
            lag = self._lag(time)
            motion = flat._motion
            measurement = cast(Measurement, self._measurement)
            require(motion is not None, "call at(time=) on the first estimate, not on one from at")
            # The forecast grows with the lag, relative to the time from first to last setting.
            forecast = motion.forecast(flat.predicted_nmse, lag, measurement.duration)
            # Only the change is taken from the model of motion, so a lag of 0 returns `cascaded`.
            at_lag, at_zero = motion.at(torch.stack([lag, 0 * lag], 1)).unbind(1)
            cascaded = flat.cascaded + (at_lag - at_zero)
            found = replace(flat, cascaded=cascaded, predicted_nmse=forecast)
        found = found if frequencies is None else found._at_frequencies(frequencies)
        old_nmse = flat.predicted_nmse
        new_nmse = found.predicted_nmse
        if newly_doubtful := int(((new_nmse > DOUBTFUL) & (old_nmse <= DOUBTFUL)).sum()):
            warn(
                f"the pilots do not reach {'these subcarriers' if time is None else 'this far'} in "
                f"{newly_doubtful} of {len(old_nmse)} channels (see predicted_nmse): "
                "send pilots closer"
            )
        band_axis = () if found.frequencies is None else found.cascaded.shape[1:2]
        new_frequencies = self.frequencies
        if frequencies is not None:
            new_frequencies = self._as_given(found.frequencies)
        return replace(
            self,
            cascaded=self._restored(found.cascaded, *band_axis, *found.cascaded.shape[2:]),
            direct=self._restored(found.direct, *band_axis, *found.direct.shape[2:]),
            predicted_nmse=self._restored(new_nmse),
            paths=self.paths if time is None else None,
            links=None,
            frequencies=new_frequencies,
            _band=found._band,
            _motion=None,
        )

    def next_settings(self, count: int, bits: int | None = None, time: Any = None) -> Values:
        """Return the settings (..., L, count) to send next, to lower the estimation error most.

        They have the amplitude of those that were sent, and with `bits` their phases are multiples
        of 2π/2^bits. `time` is when they will be sent, by default the latest of `times`. The
        estimate should come from 16 or more random settings. Unless it is a `Tracker`'s, this takes
        one more run of the spectrum layers.
        """
        require_count("count", count, 1, LIMITS["K_I"])
        require(self._choose, "only a result of estimate_channel or a Tracker chooses settings")
        require(
            self._wiring.group_size is None and self._wiring.coupling is None,
            'next_settings cannot be combined with theta_as="matrices" or mutual_coupling',
        )
        require(
            self._measurement is None or self._measurement.schedule is None,
            'next_settings cannot be combined with x_as or combiner_as="per_setting"',
        )
        forecast = self.predicted_nmse  # It may be None.
        forecast = trees.each(lambda values: as_tensor("forecast", values).flatten(), forecast)
        chosen = self._choose(self._measurement, forecast, self._lag(time), int(count), bits)
        cascaded, _ = self._by_subcarrier()  # The settings take its precision and device.
        return self._restored(chosen.to(cascaded), *chosen.shape[1:])

    def _at_frequencies(self, frequencies: Any) -> "ChannelEstimate":
        """Return this estimate, which must be flat, at other subcarriers.

        The result has no `_band`, so it cannot be moved to yet other subcarriers.
        """
        if (band := self._band) is None:
            raise KroSBLError(
                "only links fitted over a band reach other subcarriers: call this on the result "
                'of estimate_channel with frequencies, and a method such as "auto"'
            )
        measured = band.piloted  # (F,) in Hz: the subcarriers on which pilots were sent
        wanted = check_frequencies(frequencies, measured.device)
        low, high = measured.aminmax()
        # The estimate is extrapolated by at most one bandwidth, high − low, on each side.
        require(
            ((wanted >= 2 * low - high) & (wanted <= 2 * high - low)).all(),
            f"frequencies must lie in or next to the pilots' band, {low:g} to {high:g} Hz",
        )
        cascaded, direct, forecast = self.cascaded, self.direct, self.predicted_nmse
        if len(cascaded):  # Both calls return their arguments' values at the `wanted` subcarriers.
            cascaded, forecast = band.at_frequencies(
                cascaded, forecast.detach(), self.paths, wanted
            )
            direct = band.direct(direct, wanted)
        else:  # An empty batch only needs the new size of its axis of subcarriers.
            first_subcarrier = torch.zeros(len(wanted), dtype=torch.long)
            cascaded, direct = cascaded[:, first_subcarrier], direct[:, first_subcarrier]
        found = replace(self, cascaded=cascaded, direct=direct, predicted_nmse=forecast)
        return replace(found, frequencies=wanted, _band=None)

    def _lag(self, time: Any) -> Tensor:
        """Return `time` minus the time of the latest setting, as (n,). For None, that is zero."""
        measurement = self._measurement
        if time is None and measurement is not None:
            return measurement.Y.new_zeros(len(measurement), dtype=torch.float64)
        if measurement is None or measurement.times is None:
            raise KroSBLError("a time needs an estimate that was made with times")
        time = as_tensor("time", time).to(measurement.times.device)
        require(not time.is_complex(), "time must be real")
        require_finite("time", time, 0)
        require(
            common_batch({"the estimate": self._batch, "time": time.shape}) == self._batch,
            f"time must be a number or {tuple(self._batch)}, but has shape {tuple(time.shape)}",
        )
        return flatten_batch(time.double(), self._batch, 0) - measurement.times.amax(1)

    @property
    def _batch(self) -> torch.Size:
        """The sizes of the caller's batch axes."""
        return torch.Size(self.cascaded.shape[: -2 - (self.frequencies is not None)])

    def _flat(self) -> "ChannelEstimate":
        """Return the estimate in tensors, with one batch axis, and F in `cascaded` and `direct`."""

        def flat(values: Values) -> Tensor:
            return flatten_batch(as_tensor("a field", values), batch, values.ndim - len(batch))

        batch = self._batch
        cascaded, direct = self._by_subcarrier()
        return trees.each(flat, replace(self, cascaded=cascaded, direct=direct))

    def _restored(self, tensor: Tensor, *shape: int) -> Values:
        """Give a flat tensor the batch axes, then this shape, and the caller's kind of array."""
        return self._as_given(tensor.reshape((*self._batch, *shape)))

    def plot(self, index: int = 0) -> "Figure":
        """Return a Matplotlib figure of one channel, where `index` counts through the whole batch.

        It shows the power by direction at each array, the paths and the spectra where the method
        used them, and the residual under each setting.
        """
        from krosbl_torch import plots as picture  # Matplotlib is slow to import

        if (measurement := self._measurement) is None:
            raise KroSBLError("only a result of estimate_channel can be drawn")
        require(len(measurement), "there is no channel to draw")
        require_count("index", index, 0, len(measurement) - 1)
        batch_index = np.unravel_index(index, self._batch) if self._batch else ()
        single = trees.each(
            lambda values: as_tensor("a field", values)[batch_index].numpy(force=True), self
        )
        # `frequencies` has no batch axes, so it was not converted above. It becomes a list, or
        # False without a band, in which case the plot does not use it.
        frequencies = single.frequencies is not None and single.frequencies.tolist()
        single = replace(single, frequencies=frequencies)
        title = f"Channel {index + 1} of {len(measurement)}"
        return picture.of_estimate(single, measurement[index : index + 1].detached("cpu"), title)

    def _by_subcarrier(self) -> tuple[Tensor, Tensor | None]:
        """Return `cascaded` and `direct` as tensors, with F = 1 where there is no band."""

        def tensor(name: str) -> Tensor:
            values = as_tensor(name, getattr(self, name))
            return values.unsqueeze(-3) if self.frequencies is None else values

        return tensor("cascaded"), None if self.direct is None else tensor("direct")

    def _summands_by_subcarrier(self) -> Sequence[Links]:
        """Return `_summands`, with F = 1 where there is no band."""
        if self.frequencies is not None:
            return self._summands
        return trees.each(lambda H: H.unsqueeze(-3), self._summands)

    def _warn_if_unobserved(self, entries: Tensor) -> None:
        """Warn if the blocks `entries` (..., L·G, 1) of Θ are nonzero where no sent Θ_k was.

        The measurement then holds nothing on the part of the channel that passes through them.
        """
        measurement = self._measurement
        if measurement is None or not len(measurement) or self._wiring.coupling is not None:
            return
        was_sent = measurement.Theta.any(2).any(0).to(entries.device)  # (L·G,)
        if entries[..., ~was_sent, :].any():
            warn(
                "theta connects elements that none of the pilots' settings connected, so "
                "predicted_nmse does not hold for it: send settings like those that you will use"
            )

    def _as_given(self, tensor: Tensor) -> Values:
        """Convert a tensor to NumPy if this estimate holds NumPy arrays."""
        return tensor if isinstance(self.cascaded, Tensor) else tensor.numpy(force=True)


# This is the form in which the package calls every method.
Estimator = Callable[[Measurement], ChannelEstimate]
