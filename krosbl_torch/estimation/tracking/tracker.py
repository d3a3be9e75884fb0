"""The `Tracker`, which estimates the channels of moving users frame by frame.

Each frame is appended to the window, which is then fitted again. `window.py` decides which settings
are used, this file plans the work for each frame, and `follower.py` does that work. `state.py`
lists what is kept between frames: the `Window`, the last estimate as a `Prediction`, both models as
`learned`, and the counters in `Progress`.

Y is (n, F, K_I, R, K_P), for n users, F subcarriers, K_I settings, R outputs at the base station
(BS) and K_P pilot symbols. The surface (IRS) has L elements, the user (MS) M antennas and the BS B.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.batch import as_tensor, common_batch, working_dtype
from krosbl_torch.core.errors import require, require_choice, require_count
from krosbl_torch.estimation.call import estimate_channel
from krosbl_torch.estimation.candidates import PATHS, SPECTRA
from krosbl_torch.estimation.tracking import state as stored
from krosbl_torch.estimation.tracking import window as windows
from krosbl_torch.estimation.tracking.follower import Follower, Step, Task
from krosbl_torch.estimation.tracking.state import Prediction, Progress, TrackerState, Window
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.registry import Part, load_part, shipped
from krosbl_torch.models.spectra.carry import without_covariance
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.wiring import MATRICES
from krosbl_torch.result import ChannelEstimate

# These arguments of `estimate_channel` can be given to a `Tracker`, and hold for all its frames.
_LINK_ARGUMENTS = (
    "irs_shape",
    "ms_shape",
    "bs_shape",
    "spacing",
    "direct",
    "combiner",
    "frequencies",
    "shared_link",
    "theta_as",
)
# The spectra's grid of Doppler shifts is made for one duration of the window. The fit restarts once
# that duration has grown or shrunk by this empirical factor.
_MOST_DURATION_RATIO = 2.5
# A review, which takes as long as a few frames, is due after this many times `window` new settings.
_WINDOWS_PER_REVIEW = 2
# The spectra count as failed only if their residual variance is this many times the noise variance,
# and the paths if their forecast is this many times that at the last review. The factor (6 dB) is
# empirical.
_FAILURE_RATIO = 4


class Tracker:
    """Follows users who move, from the pilots of each new frame.

    It keeps only the latest settings and its models of H_bs and H_ms, so the cost of a frame does
    not grow with time. A channel of a few paths is modelled by those paths, and one with rich
    scattering by its angular power spectra. The tracker works in single precision and passes no
    gradients. It does not warn of a doubtful estimate, so check `predicted_nmse`.

    Args:
        window: how many of the latest settings to fit. They should span several frames.
        spectra: the spectrum layers, as a network, a name or a checkpoint's path.
        paths: the path layers, as a network, a name or a checkpoint's path.
        link: `estimate_channel`'s `irs_shape`, `ms_shape`, `bs_shape`, `spacing`, `direct`,
            `combiner`, `frequencies`, `shared_link` and `theta_as`.
    """

    def __init__(
        self, *, window: int = 96, spectra: Part = SPECTRA, paths: Part = PATHS, **link: Any
    ) -> None:
        require_count("window", window, 2)
        known_names = ("window", "spectra", "paths", *_LINK_ARGUMENTS)
        for name in link:
            require_choice("option of a Tracker", name, known_names)
        require(link.get("theta_as") != MATRICES, 'a Tracker cannot take theta_as="matrices"')
        self._paths = load_part("paths", paths, PathNetwork)
        self._spectra = load_part("spectra", spectra, SpectrumNetwork)
        self._window_size = int(window)
        self._link_arguments = link
        self._state: TrackerState | None = None

    @torch.no_grad()
    def update(
        self, Y: Any, X: Any, Theta: Any, times: Any, noise_var: Any = None, weights: Any = None
    ) -> ChannelEstimate:
        """Take the new settings only, and return the estimate at the latest time.

        The arguments are those of `estimate_channel`, and `times` may also be one number. X and
        all sizes but K_I must be those of the last frame. A frame whose Y or weights are all zero
        is lost, and its channel is predicted. If this call raises an error, the tracker is
        unchanged.
        """
        require(times is not None, "a Tracker needs the times of the settings")
        times = as_tensor("times", times)
        shape = as_tensor("Y", Y).shape
        # A single time is repeated for each of the K_I settings.
        times = times if times.ndim or len(shape) < 3 else times.expand(shape[-3])
        if weights is not None:
            has_band = self._link_arguments.get("frequencies") is not None
            Y, weights = _with_lost_frames(Y, weights, has_band)
        estimator = _FrameEstimator(self._paths, self._spectra, self._window_size, self._state)
        options = {"times": times, "weights": weights, "diagnose": False, **self._link_arguments}
        estimate = estimate_channel(Y, X, Theta, noise_var, estimator, **options)
        batch = tuple(estimate._batch)  # the sizes of the caller's batch axes
        before = batch if self._state is None else tuple(self._state.batch.tolist())
        require(
            batch == before, f"this frame has the batch axes {batch}, and the last had {before}"
        )

        fitted_window = estimate._measurement  # the whole window that was fitted, not the frame
        assert fitted_window is not None
        flat = estimate._flat()  # in tensors, with one batch axis n
        # `estimate_channel` has replaced the `Task` in `carried` by the two updated models.
        learned = fitted_window.options.carried
        # `_motion` is the channel through the surface as a function of time.
        prediction = Prediction(flat._motion, flat.direct, flat.noise_var, flat.predicted_nmse)
        state = TrackerState(
            batch=torch.tensor(batch, dtype=torch.long),
            shapes=_shapes_of(fitted_window),
            window=estimator.window,
            prediction=prediction,
            # The large factors of the posterior covariance are not needed for the next frame.
            learned=learned._replace(spectra=without_covariance(learned.spectra)),
            progress=estimator.progress,
        )
        self._state = trees.each(stored.copied, state)
        forecast = flat.predicted_nmse.maximum(estimator.doubt.to(flat.predicted_nmse))
        # `_restored` gives the forecast the caller's batch axes and kind of array.
        return replace(estimate, predicted_nmse=estimate._restored(forecast))

    def restart(self) -> None:
        """Discard all earlier settings and their times, as after a pause.

        The next frame may then have any time, so call this after a frame whose time was wrong.
        What is known of the station's link and of the user's directions is kept.
        """
        if self._state is not None:
            self._state = self._state._replace(window=windows.latest(self._state.window, 0))

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of all that the tracker has learned, as a flat dictionary of tensors.

        `numpy.savez` or `torch.save` can store it, and it loads with no pickle.
        """
        return stored.as_dict(self._state)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from the `state_dict` of a tracker that was made with the same arguments."""
        self._state = stored.from_dict(state_dict)


class _FrameEstimator(Follower):
    """The estimator that `Tracker.update` passes to `estimate_channel` for one frame.

    `estimate_channel` calls `accept` with the checked frame, and then fits the whole window that
    `accept` returns. `accept` also sets the three attributes below. The tracker copies them only
    after the fit has succeeded, so an error leaves the tracker unchanged.
    """

    window: Window
    progress: Progress
    # A frame whose Y is far from its prediction is "suspect", and is left out of the fit unless the
    # next frame confirms the change. `doubt` (n,) is the NMSE of a suspect frame's predicted Y, and
    # else zero. The reported forecast is at least this value.
    doubt: Tensor

    def __init__(
        self,
        paths: PathNetwork,
        spectra: SpectrumNetwork,
        window_size: int,
        state: TrackerState | None,
    ) -> None:
        super().__init__(paths, spectra, shipped("judge"))  # "judge" is the pretrained referee.
        self.size = window_size
        self.state = state

    def accept(self, frame: Measurement) -> Measurement:
        """Append the frame to the window, and return the window as a `Measurement`.

        After the first frame, its `options.carried` holds the `Task` that `Follower` is to do.
        """
        require(len(frame), "a Tracker needs at least one user")
        frame = frame.to(working_dtype(frame.Y, is_complex=True))
        frame = frame.without(~frame.Y.any((1, 3, 4)))  # A setting whose Y is all zero was lost.
        if self.state is None:
            self.window = windows.window_of(frame)
            measurement = windows.measurement_of(self.window, frame)
            self.doubt = zeros = 0 * measurement.duration
            self.progress = Progress(
                settings_at_start=_settings_in_use(self.window),
                duration_at_start=measurement.duration,
                new_to_station=zeros,
                since_review=zeros,
            )
            return measurement
        state = trees.each(lambda tensor: tensor.to(frame.Y.device), self.state)
        _require_same_link(state, frame)
        self.window, is_interrupted, self.doubt = windows.advanced(
            state.window, state.prediction, frame, self.size
        )
        measurement = windows.measurement_of(self.window, frame)
        task, self.progress = self._planned(state, measurement, frame.Y.shape[2], is_interrupted)
        had_direct = state.prediction.direct.flatten(1).any(1).unique()
        users_agree = len(had_direct) == 1
        if measurement.options.direct is None and users_agree and not task.is_review.any():
            # If all users had a direct path, or none had, that is assumed until the next review.
            measurement = measurement.assuming(direct=bool(had_direct))
        return measurement.assuming(carried=task)

    def _planned(
        self, state: TrackerState, measurement: Measurement, added: int, is_interrupted: Tensor
    ) -> tuple[Task, Progress]:
        """Return the task for this frame and the updated counters.

        The task says for each user whether to review, and which `Step` the spectrum layers take:
        a fit from scratch, an update of both links, or an update of the user's link alone.

        Args:
            measurement: the window, which already includes the frame.
            added: the number of settings in the frame.
            is_interrupted: (n,), where the earlier settings have been discarded.
        """
        learned = state.learned
        progress = state.progress
        forecast = state.prediction.predicted_nmse
        count = _settings_in_use(self.window)
        duration = measurement.duration  # (n,): the time that the window's settings span

        # A fit from few settings can end in a wrong local optimum, which single updates would never
        # leave. So the fit restarts whenever the settings have doubled, or have filled the window.
        old_count = progress.settings_at_start  # at the last fit from scratch
        has_grown = (count > old_count) & (count >= (2 * old_count).clamp_max(self.size))
        old_duration = progress.duration_at_start
        is_longer = duration > _MOST_DURATION_RATIO * old_duration
        is_shorter = old_duration > _MOST_DURATION_RATIO * duration
        # `variances` (n, 1, 2) holds those of the last fit's residual and of the noise. Its axis of
        # size 1 stands for the subcarriers.
        residual_var, noise_var = learned.spectra.variances[:, 0].unbind(1)
        forecast_is_poor = forecast > windows.FAILED_NMSE
        spectra_fail = forecast_is_poor & (residual_var > _FAILURE_RATIO * noise_var)
        paths_fail = forecast > _FAILURE_RATIO * learned.reviewed_nmse
        has_failed = paths_fail.where(learned.follows_paths, spectra_fail)
        needs_restart = is_interrupted | has_grown | is_longer | is_shorter | has_failed
        afresh = measurement.max_in_group(needs_restart)
        is_review = afresh | (progress.since_review + added >= _WINDOWS_PER_REVIEW * self.size)

        # The normal equations for H_bs are running sums over w windows' worth of settings. H_bs is
        # updated once `new_to_station`, the fraction of the window not yet in those sums, reaches
        # min(w / 2, 1). So the better H_bs is known, the less often it is updated.
        windows_in_sums = learned.spectra.past.windows[:, 0]  # w, at the first subcarrier
        new_to_station = (progress.new_to_station + added / measurement.Y.shape[2]).clamp_max(1)
        updates_station = 2 * new_to_station >= windows_in_sums.clamp_max(2)
        update_step = torch.where(updates_station, Step.BOTH_LINKS, Step.USER)
        step = torch.where(afresh, Step.AFRESH, update_step)
        progress = Progress(
            settings_at_start=count.where(afresh, old_count),
            duration_at_start=duration.where(afresh, old_duration),
            new_to_station=new_to_station * (step == Step.USER),
            since_review=(progress.since_review + added) * ~is_review,
        )
        return Task(learned, is_review, step, new_to_station), progress


def _settings_in_use(window: Window) -> Tensor:
    """Return the number (n,) of settings that have a nonzero weight and are in no suspect frame."""
    return ((window.weights > 0) & ~window.is_suspect).sum(1)


def _shapes_of(measurement: Measurement) -> Tensor:
    """Return the rows and columns (3, 2) of the IRS, the MS and the BS. A line is one row."""
    return torch.tensor([(1, *array.shape)[-2:] for array in measurement.arrays])


def _with_lost_frames(Y: Any, weights: Any, has_band: bool) -> tuple[Any, Tensor]:
    """Where a user's weights (..., K_I) are all zero, return a Y of zeros and weights of one.

    `estimate_channel` refuses weights that are all zero, while a Y of zeros marks a lost frame.
    `has_band` says whether the caller's Y has an axis of subcarriers.
    """
    received = as_tensor("Y", Y)
    weights = as_tensor("weights", weights).to(received.device)
    axes = 4 if has_band else 3  # the axes of Y after its batch axes
    if not weights.ndim or received.ndim < axes or weights.any(-1).all():
        return Y, weights
    is_lost = ~weights.any(-1)
    # This raises an error if the batch axes do not broadcast.
    common_batch({"Y": received.shape[:-axes], "weights": is_lost.shape})
    received = torch.where(is_lost.view(*is_lost.shape, *[1] * axes), 0, received)
    return received if isinstance(Y, Tensor) else received.numpy(), weights + is_lost.unsqueeze(-1)


def _require_same_link(state: TrackerState, frame: Measurement) -> None:
    """Raise an error unless a frame has the sizes and the X of the frames before it."""
    old = state.window
    X = old.X
    now = (len(frame), *(array.size for array in frame.arrays), frame.X.shape[2])
    before = (len(old.Y), *state.shapes.prod(1).tolist(), X.shape[2])
    require(
        now == before,
        f"this frame has (users, L, M, B, K_P) = {now}, and the last had {before}: "
        "use a new Tracker",
    )
    has_same_outputs = frame.Y.shape[1::2] == old.Y.shape[1::2]  # the axes F and R
    require(
        has_same_outputs and _shapes_of(frame).tolist() == state.shapes.tolist(),
        "the state that was loaded is that of a Tracker with other shapes, frequencies or combiner",
    )
    require(
        (frame.X - X).abs().max() <= 1e-5 * X.abs().max(),
        "X differs from the last frame's: a Tracker needs the same pilots in every frame",
    )
