"""The path method as two stages that `auto` can run separately: a first pass, and a refinement.

Each stage returns an estimate with statistics of its fit, from which `auto` chooses among its
candidates. "..." is the four leading axes of this package. The surface has L elements and K_I
settings, the user K_P pilot symbols, and the station R outputs.

`first_pass` and `continued` leave the links' paths in the estimate's `_state`, for `refined` or a
tracker's next frame. `carried_from` converts links to such `CarriedPaths`, and `links_from` back.
A `FirstPass` holds a `view`, the `links` fitted to it, and earlier layers' outputs, unused here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import fits, refinement
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.carry import CarriedPaths, carried_from, links_from
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.links import BOTH, USER, PathLink, PathState
from krosbl_torch.models.paths.network import PathNetwork, estimate_of
from krosbl_torch.models.paths.rank_one import looks_rank_one
from krosbl_torch.models.paths.start import with_station_start
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.paths.wavefronts import FirstPass, best_wavefronts
from krosbl_torch.models.perceptron import log_features
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

FEATURES = 20  # the number of statistics that `_features` returns


@dataclass(frozen=True)
class PathStages:
    """The stages of a path network.

    If `station` is given, station(view) returns the station's link as an earlier calibration
    estimated it. That link is then held fixed, and only the users' links are fitted.
    """

    network: PathNetwork
    station: Callable[[PathView], PathLink] | None = None
    carrier: float | None = None  # in Hz: the f_c of `station`'s paths, by default the band's mean

    @property
    def sides(self) -> Sequence[int]:
        """The links that are fitted."""
        return BOTH if self.station is None else (USER,)

    def first_pass(self, measurement: Measurement) -> ChannelEstimate:
        """Run the layers once. The wavefronts are plane, unless `options.near_field` is True."""
        view, links, _ = self._begin(measurement, bool(measurement.options.near_field))
        fit = fits.of_links(view, links, self.sides)
        robust = torch.zeros_like(fit.error, dtype=torch.bool)
        estimate = _described(measurement, view, links, fit, robust, is_refined=False)
        return replace(estimate, _state=carried_from(view, links))

    def continued(
        self, measurement: Measurement, carried: CarriedPaths, sides: Sequence[int]
    ) -> ChannelEstimate:
        """Refit an earlier measurement's paths to this one, and add new paths on the `sides`."""
        view = PathView.of(measurement, curved=False)
        # The user's gains belong to the earlier measurement, so one layer first refits that link.
        links = self.network.refine(view, links_from(view, carried), (USER,))
        links = self.network.grow(view, links, sides)
        fit = fits.of_links(view, links, sides)
        robust = torch.zeros_like(fit.error, dtype=torch.bool)
        estimate = _described(measurement, view, links, fit, robust, is_refined=True)
        return replace(estimate, _state=carried_from(view, links))

    def refined(self, measurement: Measurement) -> ChannelEstimate:
        """Improve the estimate of `first_pass`, given as `measurement.options.start`, by `_finish`.

        If `options.near_field` is None, `best_wavefronts` also tests for curved wavefronts. If
        `measurement.times` says when each setting was sent, it tests whether the user stands still.
        """
        carried = measurement.options.start._state
        measurement = measurement.assuming(start=None)
        curved = bool(measurement.options.near_field)
        view = PathView.of(with_station_start(measurement), curved, carrier=self.carrier)
        first = FirstPass(view, links_from(view, carried))
        return best_wavefronts(measurement, self._begin, self._finish, self.sides, first)

    def _begin(self, measurement: Measurement, curved: bool) -> FirstPass:
        """Run all layers once, with plane or `curved` wavefronts."""
        # With non-diagonal settings, several panels or a schedule, `with_station_start` searches
        # for the first paths of an unknown H_bs.
        view = PathView.of(with_station_start(measurement), curved, carrier=self.carrier)
        start = None if self.station is None else two_links.with_new_users(view, self.station(view))
        return self.network.first_pass(view, start, self.sides)

    def _finish(self, measurement: Measurement, first: FirstPass) -> ChannelEstimate:
        """Refine a first pass, and return its estimate.

        Each step is kept only if it raises the evidence. `multi_start` tries other first paths, and
        `refinement.refined` adds more paths. If y looks like an outer product of three vectors,
        `or_rank_one` tries that model in place of `multi_start`. Last, `or_robust` tries a fit that
        allows for errors in the settings. Those two fits need a single user and no `station`.
        """
        view, links, _ = first
        is_alone = self.station is None and view.users == 1
        is_rank_one = looks_rank_one(view) & is_alone
        links = refinement.multi_start(self.network, view, links, self.sides, ~is_rank_one)
        links = refinement.refined(self.network, view, links, self.sides)
        fit = refinement.or_rank_one(view, fits.of_links(view, links, self.sides), is_rank_one)
        fit, robust = refinement.or_robust(self.network, view, fit, is_alone)
        return _described(measurement, view, links, fit, robust, is_refined=True)


def _described(
    measurement: Measurement,
    view: PathView,
    links: PathState,
    fit: PathFit,
    robust: Tensor,
    is_refined: bool,
) -> ChannelEstimate:
    """Return a fit as an estimate, with the model's error in its forecast, and with `_features`.

    The model's error is the residual's energy above the noise, converted to an error in the
    channel. `robust` (...) marks the users whose fit allows for errors in the settings.
    `is_refined` is false for a first pass.
    """
    with_model_error = fits.with_model_error(view, fit)
    features = _features(view, links, fit, fits.predicted_nmse(with_model_error), is_refined)
    return replace(
        estimate_of(measurement, view, with_model_error),
        _features=features,
        _robust=robust.flatten(),
    )


def _features(
    view: PathView, links: PathState, fit: PathFit, forecast: Tensor, is_refined: bool
) -> Tensor:
    """Return statistics (n·U, FEATURES) of a fit, from which `auto` predicts the fit's error.

    `log_features` takes half the logarithm of each ratio, and limits it to ±4. The factors and
    powers are empirical, and bring the logarithms to about unit size. `forecast` (...) includes the
    error of the model. Trained weights depend on the order.
    """
    users, _, subcarriers, K_I, K_P, R = view.y.shape[1:]
    L = len(view.irs.aperture.places)
    residual_var = fit.residual_var(view)
    posterior_forecast = fits.predicted_nmse(fit)  # without the error of the model
    # This is K_I times the effective rank of the fitted y, as a matrix with a row per setting.
    signal_samples = fits.signal_samples(view, fit.residual)
    # These are the residual's variances along that matrix's leading singular vector and across it.
    along_beam, beyond_beam = fits.variances_by_beam(view, fit)
    both_links = links.user, links.station
    path_counts = [link.paths.present.sum(-1).to(residual_var) for link in both_links]
    ratios: list[Tensor | float] = [
        (100 * posterior_forecast).sqrt(),
        (100 * forecast).sqrt(),
        kron.divide(forecast, posterior_forecast),
        (2 * kron.divide(fit.parameters, signal_samples)).square(),
        20 * fit.parameters / view.samples,
        kron.divide(residual_var, view.noise_bound).square(),
        (30 * residual_var * view.samples).sqrt(),  # the residual's fraction of the energy of y
        kron.divide(along_beam, beyond_beam),
        kron.divide(along_beam, residual_var),
        signal_samples / K_I,
        signal_samples / view.coordinates.noise_peak / 4,  # the noise peak of a cascaded path
        *(count.square() / 16 for count in path_counts),
        math.exp(2 * is_refined),  # This feature becomes 0 or 1.
        *(K_I / 16, 4 * K_I / L, K_P / 2, R / 4, users, subcarriers),
    ]
    return log_features(ratios).flatten(0, -2)
