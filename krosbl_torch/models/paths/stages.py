"""The path method as two stages that `auto` can run separately: a first pass, and a refinement.

Each stage returns an estimate with statistics of its fit, from which `auto` chooses among its
candidates. "..." is the four leading axes of this package.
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

    If `station` is given, it returns the station's link as a calibrated site knows it. That link is
    then held fixed, and only the users' links are fitted.
    """

    network: PathNetwork
    station: Callable[[PathView], PathLink] | None = None
    carrier: float | None = None  # in Hz: the frequency at which the station's paths are given

    @property
    def sides(self) -> Sequence[int]:
        """The links that are fitted."""
        return BOTH if self.station is None else (USER,)

    def first_pass(self, pilots: Measurement) -> ChannelEstimate:
        """Run the layers once. The wavefronts are plane, unless the caller has said otherwise."""
        view, links, _ = self._begin(pilots, bool(pilots.options.near_field))
        fit = fits.of_links(view, links, self.sides)
        robust = torch.zeros_like(fit.error, dtype=torch.bool)
        estimate = _described(pilots, view, links, fit, robust, is_refined=False)
        return replace(estimate, _state=carried_from(view, links))

    def continued(
        self, pilots: Measurement, carried: CarriedPaths, sides: Sequence[int]
    ) -> ChannelEstimate:
        """Start from the paths of earlier pilots, fit them to these pilots, and add new paths."""
        view = PathView.of(pilots, curved=False)
        links = self.network.refine(view, links_from(view, carried), (USER,))
        links = self.network.grow(view, links, sides)
        fit = fits.of_links(view, links, sides)
        robust = torch.zeros_like(fit.error, dtype=torch.bool)
        estimate = _described(pilots, view, links, fit, robust, is_refined=True)
        return replace(estimate, _state=carried_from(view, links))

    def refined(self, pilots: Measurement) -> ChannelEstimate:
        """Improve the first pass in `pilots.options.start`, by all methods of `refinement.py`.

        This stage also tests for curved wavefronts, and whether a user with `times` stands still.
        """
        carried = pilots.options.start._state
        pilots = pilots.assuming(start=None)
        curved = bool(pilots.options.near_field)
        view = PathView.of(with_station_start(pilots), curved, None, self.carrier)
        first = FirstPass(view, links_from(view, carried))
        return best_wavefronts(pilots, self._begin, self._finish, self.sides, first)

    def _begin(self, pilots: Measurement, curved: bool) -> FirstPass:
        """Run all layers once, with plane or `curved` wavefronts."""
        view = PathView.of(with_station_start(pilots), curved, None, self.carrier)
        start = None if self.station is None else two_links.with_new_users(view, self.station(view))
        return self.network.first_pass(view, start, self.sides)

    def _finish(self, pilots: Measurement, first: FirstPass) -> ChannelEstimate:
        """Refine a first pass. Pilots of rank one get the rank-one fit in place of multi-start."""
        view, links, _ = first
        is_alone = self.station is None and view.users == 1
        rank_one = looks_rank_one(view) & is_alone
        links = refinement.multi_start(self.network, view, links, self.sides, ~rank_one)
        links = refinement.refined(self.network, view, links, self.sides)
        fit = refinement.or_rank_one(view, fits.of_links(view, links, self.sides), rank_one)
        fit, robust = refinement.or_robust(self.network, view, fit, is_alone)
        return _described(pilots, view, links, fit, robust, is_refined=True)


def _described(
    pilots: Measurement,
    view: PathView,
    links: PathState,
    fit: PathFit,
    robust: Tensor,
    is_refined: bool,
) -> ChannelEstimate:
    """Return a fit as an estimate, with the model's error in its forecast, and with `_features`.

    `robust` (...) marks the users whose fit is that of `refinement.or_robust`.
    """
    widened = fits.with_model_error(view, fit)
    features = _features(view, links, fit, fits.predicted_nmse(widened), is_refined)
    return replace(estimate_of(pilots, view, widened), _features=features, _robust=robust.flatten())


def _features(
    view: PathView, links: PathState, fit: PathFit, forecast: Tensor, is_refined: bool
) -> Tensor:
    """Return statistics (users, FEATURES) of a fit, from which `auto` predicts the fit's error.

    Each is the logarithm of a ratio. The factors and powers are empirical, and bring the logarithms
    to about unit size. `forecast` (...) includes the error of the model. Trained weights depend on
    the order.
    """
    users, _, subcarriers, K_I, K_P, R = view.y.shape[1:]
    L = len(view.irs.aperture.places)
    residual_var = fit.residual_var(view)
    posterior_forecast = fits.predicted_nmse(fit)
    signal_pilots = fits.signal_pilots(view, fit.residual)
    along_beam, beyond_beam = fits.variances_by_beam(view, fit)
    ratios: list[Tensor | float] = [
        (100 * posterior_forecast).sqrt(),
        (100 * forecast).sqrt(),
        kron.divide(forecast, posterior_forecast),
        (2 * kron.divide(fit.parameters, signal_pilots)).square(),
        20 * fit.parameters / view.samples,
        kron.divide(residual_var, view.noise_bound).square(),
        (30 * residual_var * view.samples).sqrt(),
        kron.divide(along_beam, beyond_beam),
        kron.divide(along_beam, residual_var),
        signal_pilots / K_I,
        signal_pilots / view.coordinates.noise_peak / 4,
        *(link.paths.present.sum(-1).to(residual_var).square() / 16 for link in links[:2]),
        math.exp(2 * is_refined),
        *(K_I / 16, 4 * K_I / L, K_P / 2, R / 4, users, subcarriers),
    ]
    return log_features(ratios).flatten(0, -2)
