"""All that `auto` decides, from top to bottom.

It tries the cheap answers first: the paper's grid, the path layers, and the spectrum layers unless
the paths have left only noise. A learned gate says when more work pays, blends the two networks
and makes the forecast. Last come what that structure leaves, and the estimates that assume none.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krosbl_torch.baselines.als import als, is_identifiable
from krosbl_torch.core import kron, trees
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import full_precision
from krosbl_torch.estimation.on_grid import fit_on_grid, may_lie_on_grid
from krosbl_torch.estimation.remainder import with_remainder
from krosbl_torch.models.gate import Gate, pair_features, path_features
from krosbl_torch.models.grid import GridEstimator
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
from krosbl_torch.result import POOR, ChannelEstimate

PAYS = 0.5  # the gain in dB that the gate must predict of costly work
STARVED = 0.35  # times noise's peak: with so few pilots, a fit with more unknowns proves nothing
MOST_WORK = 2**23  # settings of all subcarriers, times L, from which the spectra take minutes

_SHIPPED = ("unfolded-paths", "unfolded-spectra", "judge")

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
        self.is_shipped = [self.paths, self.spectra, self.gate] == [*map(shipped, _SHIPPED)]
        self.grid = GridEstimator(shipped("unfolded"), shipped("unfolded").grid)

    @full_precision
    def estimate(self, pilots: Measurement, station: Station | None = None) -> ChannelEstimate:
        return trees.without_gradients(self._estimate, pilots, station)

    def _estimate(self, pilots: Measurement, station: Station | None) -> ChannelEstimate:
        def off_grid(some: Measurement) -> ChannelEstimate:
            fit, robust = self.blended(some, station)
            return fit if some.times is not None else or_unstructured(some, fit, robust)

        if station is not None or not may_lie_on_grid(pilots):
            return off_grid(pilots)
        found, is_right = fit_on_grid(self.grid, pilots)
        found = replace(_as_paths(pilots, found), _load=0 * found.predicted_nmse)
        return trees.by_key(
            lambda off, rows: off_grid(pilots[rows]) if off else trees.take(found, rows),
            pilots.most_in_group(~is_right),
        )

    def blended(
        self, pilots: Measurement, station: Station | None
    ) -> tuple[ChannelEstimate, Tensor]:
        """Fit paths, and blend in the spectra where the gate predicts a gain from them. Return too
        where (n,) the paths are the robust fit."""
        paths, _, features, robust = self.fit_paths(pilots, station)
        # Over a band, the spectra and the gate would take the settings' errors for rays.
        own, robust = paths.predicted_nmse, robust & (pilots.frequencies is not None)
        prediction = self.gate.predict(own, features)
        paths, forecast = _as_paths(pilots, paths), prediction.forecast
        alone = replace(paths, predicted_nmse=forecast.maximum(own * (robust | (own == 1))))
        # Over a band the spectrum layers solve each subcarrier, where the paths are fitted once.
        (L, K_I), F = pilots.Theta.shape[1:], pilots.Y.shape[1]
        affordable = pilots.frequencies is None or F * L * min(K_I, L) < MOST_WORK
        wanted = pilots.most_in_group((prediction.of_spectra > PAYS) & ~robust & affordable)
        if not len(rows := wanted.nonzero().flatten()):
            return alone, robust
        both = self.with_spectra(pilots[rows], *trees.take((paths, features), rows), station)
        return trees.put(alone, rows, both), robust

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
        if pilots.times is not None:  # each network has a motion of its own, so one must serve
            rows = (leading := weights.argmax(1)).nonzero().flatten()
            motion = trees.put(paths._motion, rows, trees.take(spectra._motion, rows))
            alone, paths = torch.eye(2).to(weights)[leading], replace(paths, _motion=motion)
            weights = alone.where(motion.shifts.any(1, keepdim=True), weights)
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
            _load=weights[:, 0] * paths._load + weights[:, 1] * spectra._load,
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
        of_spectra, of_depth = (gain.view(len(own), -1) for gain in gains)
        pays = of_depth.amax(1) > PAYS  # one loud user can need paths that the others cannot see
        return torch.where(of_spectra.mean(1) > PAYS, pays * (ROUNDS // 2), ROUNDS)


def or_unstructured(pilots: Measurement, fit: ChannelEstimate, robust: Tensor) -> ChannelEstimate:
    """Add a fit's remainder. Where the paths alone were not enough, also try the estimates that
    assume nothing of the directions, and keep the best forecast.

    Those can absorb errors in the settings unseen, so they are charged what an earlier fit showed.
    """

    def without_structure(rows: Tensor) -> ChannelEstimate:
        old: Any = trees.take(fit, rows)
        none = trees.each(torch.zeros_like, old)
        ones = {name: getattr(none, name) + 1 for name in ("predicted_nmse", "element_gains")}
        return replace(none, noise_var=old.noise_var, **ones)

    def linear(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        new, own = with_remainder(pilots[rows], without_structure(rows), robust[rows])
        raised[rows] = raised[rows].maximum(own)
        return new, new.predicted_nmse * raised[rows] / own < best.predicted_nmse[rows]

    def alternating(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        new, old = als(pilots[rows]), trees.take(best, rows)
        cascaded = new.cascaded.unsqueeze(1)
        # On links of low rank it errs far more than it expects, which the other estimate shows.
        apart = kron.divide(kron.energy(cascaded - old.cascaded), kron.energy(cascaded))
        forecast = (new.predicted_nmse * raised[rows]).maximum(apart - 2 * old.predicted_nmse)
        found = {"cascaded": cascaded, "noise_var": new.noise_var, "predicted_nmse": forecast}
        better = forecast < old.predicted_nmse.clamp_max(0.5)  # unshrunk, it must hold some signal
        return replace(without_structure(rows), **found), better

    best, raised = with_remainder(pilots, fit, robust)
    tried = (fit.blend[:, 1] > 0) | (best.predicted_nmse > POOR)
    best = trees.keep_better(best, tried, linear)
    if pilots.frequencies is None and tried.any():
        best = trees.keep_better(best, tried & is_identifiable(pilots), alternating)
    return best


def _as_paths(pilots: Measurement, found: ChannelEstimate) -> ChannelEstimate:
    """Give an estimate of paths alone the other fields that `auto` returns."""
    own, shape = found.predicted_nmse, Grid.of(pilots.arrays.irs.shape).shape
    none, gains = own.new_zeros(len(own), *shape).squeeze(1), found.cascaded[:, 0, 0]
    blend = own.new_tensor([1, 0]).repeat(len(own), 1)
    return replace(found, spectra=(none, none), blend=blend, element_gains=torch.ones_like(gains))


def _part(name: str, given: Part, kind: type[nn.Module]) -> Any:
    if given in _SHIPPED:
        given = shipped(given)
    elif not isinstance(given, nn.Module):
        given = kind() if given == name else load_model(given)  # "paths" is the classical form
    wanted = "judge" if kind is Gate else kind.__name__
    require(isinstance(given, kind), f"{name} must be a {wanted}, not a {type(given).__name__}")
    return given
