"""All that `auto` decides, from top to bottom.

It runs the path layers, runs the spectrum layers too unless the paths have left only noise, and
blends the two. A learned gate says when more work pays, gives the weights, and makes the forecast.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krosbl_torch.baselines.lmmse import white_lmmse
from krosbl_torch.core import trees
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import full_precision
from krosbl_torch.models.gate import Gate, pair_features, path_features
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths import fits, refinement, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.links import BOTH, USER, PathLink, PathState
from krosbl_torch.models.paths.network import PathNetwork, estimate_of
from krosbl_torch.models.paths.rank_one import looks_rank_one
from krosbl_torch.models.paths.refinement import ROUNDS
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.paths.wavefronts import FirstPass, best_wavefronts
from krosbl_torch.models.registry import load_model, shipped
from krosbl_torch.models.spectra.network import KnownLink, SpectrumNetwork
from krosbl_torch.models.spectra.posterior import Grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

PAYS = 0.4  # the gain in dB that the gate must predict of costly work
STARVED = 0.35  # times noise's peak: with so few pilots, a fit with more unknowns proves nothing
HOPELESS = 0.4  # the forecast from which neither network may have found any structure
MOST_WORK = 2**23  # settings of all subcarriers, times L, from which the spectra take minutes

Part = nn.Module | str | Path


class Station(NamedTuple):
    """A station's link that is known, and stays as it is."""

    paths: Callable[[PathView], PathLink]
    matrix: KnownLink | None
    carrier: float | None


class Auto(ChannelEstimator):
    """The default method. Each of its parts is a network, a name or a checkpoint's path."""

    def __init__(
        self,
        *,
        paths: Part = "unfolded-paths",
        spectra: Part = "unfolded-spectra",
        judge: Part = "judge",
    ) -> None:
        super().__init__()
        self.paths: PathNetwork = _part("paths", paths, PathNetwork)
        self.spectra: SpectrumNetwork = _part("spectra", spectra, SpectrumNetwork)
        self.gate: Gate = _part("judge", judge, Gate)

    @full_precision
    def estimate(self, pilots: Measurement, station: Station | None = None) -> ChannelEstimate:
        return trees.without_gradients(lambda: or_linear(pilots, self.blended(pilots, station)))

    def blended(self, pilots: Measurement, station: Station | None) -> ChannelEstimate:
        """Fit paths, and blend in the spectra where the gate predicts a gain from them."""
        paths, _, features, robust = self.fit_paths(pilots, station)
        # Over a band, the spectra and the gate would take the settings' errors for rays.
        own, robust = paths.predicted_nmse, robust & (pilots.frequencies is not None)
        prediction = self.gate.predict(own, features)
        none = own.new_zeros(len(pilots), *Grid.of(pilots.arrays.irs.shape).shape).squeeze(1)
        paths = replace(
            paths, spectra=(none, none), blend=own.new_tensor([1, 0]).repeat(len(own), 1)
        )
        alone = replace(
            paths, predicted_nmse=prediction.forecast.maximum(own * (robust | (own == 1)))
        )
        # Over a band the spectrum layers solve each subcarrier, where the paths are fitted once.
        (L, K_I), F = pilots.Theta.shape[1:], pilots.Y.shape[1]
        affordable = pilots.frequencies is None or F * L * min(K_I, L) < MOST_WORK
        wanted = pilots.most_in_group((prediction.of_spectra > PAYS) & ~robust & affordable)
        if not len(rows := wanted.nonzero().flatten()):
            return alone
        both = self.with_spectra(pilots[rows], *trees.take((paths, features), rows), station)
        return trees.put(alone, rows, both)

    def with_spectra(
        self, pilots: Measurement, paths: ChannelEstimate, features: Tensor, station: Station | None
    ) -> ChannelEstimate:
        """Run the spectrum layers, and blend them with paths that have these features."""
        if station is None or station.matrix is None:
            spectra = self.spectra.estimate(pilots)
        else:
            spectra = self.spectra.given_station(pilots, station.matrix)
        forecasts = torch.stack([paths.predicted_nmse, spectra.predicted_nmse], 1)
        of_pair, distance = pair_features(paths, spectra)
        weights, predicted = self.gate.blend(forecasts, torch.cat([features, of_pair], 1))
        of_paths, of_spectra = weights.T.view(2, -1, 1, 1, 1)
        # Users share the station's link, so spectra that are overruled for some are poor for all.
        overruled = pilots.grouped(2 * weights[:, 0].square() * distance).mean(1)
        overruled = weights[:, 1].square() * overruled.repeat_interleave(pilots.users).to(predicted)
        return replace(
            paths,
            cascaded=of_paths * paths.cascaded + of_spectra * spectra.cascaded,
            noise_var=paths.noise_var.where(weights[:, 0] > weights[:, 1], spectra.noise_var),
            predicted_nmse=predicted.maximum(overruled)
            .clamp_max(1)
            .where(forecasts.amin(1) < 1, 1),
            paths=paths.paths and paths.paths._replace(gains=paths.paths.gains * weights[:, :1]),
            spectra=spectra.spectra,
            blend=weights,
        )

    def fit_paths(
        self, pilots: Measurement, station: Station | None = None, deep: bool | None = None
    ) -> tuple[Any, ...]:
        """Return the paths' estimate, its log evidence, its features, and where it is robust.

        The gate chooses how far to refine the first pass. `deep` asks for all of that, or none.
        """
        sides, carrier = (BOTH, None) if station is None else ((USER,), station.carrier)

        def begin(pilots: Measurement, curved: bool) -> FirstPass:
            view = PathView.of(pilots, curved, None, carrier)
            start = station and two_links.with_new_users(view, station.paths(view))
            return self.paths.first_pass(view, start, sides)

        def finish(pilots: Measurement, first: FirstPass) -> tuple[Any, ...]:
            view, links, _ = first
            fit = fits.of_links(view, links, sides)
            rank_one = looks_rank_one(view) & (station is None)
            rounds = torch.full((len(rank_one),), ROUNDS * bool(deep), device=rank_one.device)
            rounds = self.rounds(view, links, fit) if deep is None else rounds
            if len(rows := rounds.nonzero().flatten()):
                some, new, allowed = stacks.take((view, links, ~rank_one), rows)
                new = refinement.multi_start(self.paths, some, new, sides, allowed)
                new = refinement.refined(self.paths, some, new, sides, rounds[rows])
                links, fit = stacks.put((links, fit), rows, (new, fits.of_links(some, new, sides)))
            fit = refinement.or_rank_one(view, fit, rank_one)
            alone = station is None and view.users == 1
            fit, robust = refinement.or_robust(self.paths, view, fit, alone)
            estimate = estimate_of(pilots, view, fits.with_model_error(view, fit))
            starved = fits.has_few_pilots(view, fit, STARVED) & (fits.load(view, fit) > 1)
            forecast = estimate.predicted_nmse.masked_fill(starved.flatten(), 1)
            features = path_features(view, links, fit, rounds.view(-1, 1, 1, 1) > 0)
            evidence = fit.evidence(view).flatten()
            return replace(estimate, predicted_nmse=forecast), evidence, features, robust.flatten()

        return best_wavefronts(pilots, begin, finish, sides)

    def rounds(self, view: PathView, links: PathState, fit: PathFit) -> Tensor:
        """Return each group's most rounds of refinement: fewer if the spectra will run too."""
        own = fits.predicted_nmse(fits.with_model_error(view, fit))
        features = path_features(view, links, fit, torch.zeros_like(own))
        _, *gains = self.gate.predict(own.flatten(), features)
        of_spectra, of_depth = (gain.view(len(own), -1).mean(1) for gain in gains)
        return torch.where(of_spectra > PAYS, (of_depth > PAYS) * (ROUNDS // 2), ROUNDS)


def or_linear(pilots: Measurement, found: ChannelEstimate) -> ChannelEstimate:
    """Turn to the linear estimate, which assumes nothing, as the forecast passes its own."""
    cascaded, predicted = found.cascaded, found.predicted_nmse
    if pilots.frequencies is not None or not len(rows := (predicted > HOPELESS).nonzero()[:, 0]):
        return found
    linear = white_lmmse(pilots[rows])
    share = (predicted[rows] / linear.predicted_nmse.clamp_min(HOPELESS)).log().mul(8).sigmoid()
    share = share.view(-1, 1, 1, 1).to(cascaded)
    mixed = cascaded[rows].lerp(linear.cascaded.unsqueeze(1).to(cascaded), share)
    return replace(found, cascaded=cascaded.index_copy(0, rows, mixed))


def _part(name: str, given: Part, kind: type[nn.Module]) -> Any:
    if given in ("unfolded-paths", "unfolded-spectra", "judge"):
        given = shipped(given)
    elif not isinstance(given, nn.Module):
        given = kind() if given == name else load_model(given)  # "paths" is the classical form
    wanted = "judge" if kind is Gate else kind.__name__
    require(isinstance(given, kind), f"{name} must be a {wanted}, not a {type(given).__name__}")
    return given
