"""The candidates of `auto`: the methods that it can run, and what each is charged for its time."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from krosbl_torch.baselines.als import als, is_identifiable
from krosbl_torch.baselines.least_squares import low_rank_ls, ls
from krosbl_torch.core import trees
from krosbl_torch.core.errors import KroSBLError
from krosbl_torch.estimation import subcarriers
from krosbl_torch.estimation.on_grid import fit_on_grid
from krosbl_torch.estimation.remainder import with_remainder
from krosbl_torch.models.grid import GridEstimator
from krosbl_torch.models.paths.stages import PathStages
from krosbl_torch.models.paths.wavefronts import is_long
from krosbl_torch.models.referee import Kind
from krosbl_torch.models.registry import shipped
from krosbl_torch.models.spectra.grids import grid_excess, has_few_pairs, shape_of
from krosbl_torch.models.spectra.network import KnownLink, SpectrumNetwork
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Estimator

PATHS, SPECTRA = "unfolded-paths", "unfolded-spectra"
UNSTRUCTURED = ("ls", "low-rank-ls", "als")  # These assume nothing of the paths' directions.
DEFAULT = ("unfolded", PATHS, *UNSTRUCTURED, SPECTRA)

# A candidate runs if the referee expects it to lower the NMSE by more than its price, in dB. The
# prices rise with the running times, and `auto` considers the candidates in this order. The first
# two are high because those run anyway on a link with no fit, so their price matters only once
# another fit exists. ALWAYS is for unknown methods, whose gain the referee cannot predict.
ALWAYS = -math.inf
PRICES = {
    Kind.GRID: 0.8,
    Kind.FIRST_PASS: 0.8,
    Kind.FIRST_REMAINDER: 0.05,
    Kind.LS: 0.05,
    Kind.LOW_RANK_LS: 0.05,
    Kind.ALS: 0.05,
    Kind.SPECTRA: 0.5,
    Kind.REFINED: 0.5,
    Kind.REFINED_REMAINDER: 0.05,
    Kind.OTHER: ALWAYS,
}
# The prices are in full from this size on: 256 elements, and 16 and 4 antennas at the ends.
_FULL_SIZE = 256 * 16 * 4
_FLAT_EXCESS = 8  # about the largest `grid_excess` of a flat surface
# These stages go on from an earlier stage's estimate, and so can run only where that has run.
STARTS_FROM = {
    Kind.REFINED: Kind.FIRST_PASS,
    Kind.REFINED_REMAINDER: Kind.REFINED,
    Kind.FIRST_REMAINDER: Kind.FIRST_PASS,
}
# From this value of F·L·min(K_I, L), work that is done for each subcarrier takes minutes.
MOST_WORK = 2**23
_MOST_PRODUCTS = (
    2**29
)  # likewise for that value times the directions of a grid with no fast products
_QUICK_ALS = 64  # elements, up to which block ALS takes less than a second whether it fails or not


class Declined(KroSBLError):
    """A candidate cannot serve this link. The message says why."""


class Candidate(NamedTuple):
    """A method, or one stage of a method, that `auto` can run.

    `fit` takes pilots that hold no direct path, and may raise `Declined`.
    """

    name: str  # the method's, which all its stages share
    kind: Kind
    fit: Estimator
    price: float
    network: nn.Module | None = None  # the path or spectrum layers that it runs, if any

    def price_on(self, pilots: Measurement) -> float:
        """Return the price in dB for this link. A small link takes less time, and so costs less."""
        # Curved wavefronts are tried in this stage, and none of the referee's inputs shows them.
        may_be_curved = pilots.options.near_field is None and is_long(pilots.arrays.irs)
        if self.kind is Kind.REFINED and may_be_curved:
            return 0.0
        F, antenna_pairs, L = pilots.channel_shape
        size = F * antenna_pairs * max(L, pilots.Theta.shape[2])
        price = self.price * min(size / _FULL_SIZE, 1) ** 0.75
        if self.kind is Kind.SPECTRA:  # A curved surface has many times a flat one's directions.
            price *= max(grid_excess(pilots.arrays.irs) / _FLAT_EXCESS, 1) ** 0.5
        return price

    def run(self, pilots: Measurement, direct: bool) -> ChannelEstimate:
        """Fit pilots under one reading: with a `direct` path, which is projected out, or none."""

        def fit(some: Measurement) -> ChannelEstimate:
            return with_band_axis(self.fit, some)

        pilots = pilots.without_direct() if direct else pilots.assuming(direct=False)
        return fit(pilots) if self.kind is Kind.OTHER else at_full_rank(fit, pilots)


def named(name: str) -> list[Candidate]:
    """Return the stages of one of the `DEFAULT` methods."""
    if name == PATHS:
        return of_paths(name, PathStages(shipped(name)))
    if name == SPECTRA:
        return of_spectra(name, shipped(name))
    if name == "unfolded":
        network = GridEstimator(shipped(name), shipped(name).grid)
        return [_candidate(name, Kind.GRID, partial(_or_declined, partial(fit_on_grid, network)))]
    if name == "als":
        return of_method(
            name, partial(_or_declined, _als_if_promising), takes_band=False, kind=Kind.ALS
        )
    if name == "ls":
        return of_method(name, partial(_if_cascaded, ls), takes_band=True, kind=Kind.LS)
    low_rank = partial(_if_cascaded, low_rank_ls)
    return of_method(name, low_rank, takes_band=True, kind=Kind.LOW_RANK_LS)


def of_paths(name: str, stages: PathStages) -> list[Candidate]:
    """Return the path method: a first pass, its refinement, and each of those plus a linear
    estimate of what it has missed, which `remainder.py` computes."""
    remainder = partial(_if_still, partial(_if_cascaded, with_remainder))
    return [
        _candidate(name, Kind.FIRST_PASS, stages.first_pass, stages.network),
        _candidate(name, Kind.REFINED, stages.refined),
        _candidate(name, Kind.REFINED_REMAINDER, remainder),
        _candidate(name, Kind.FIRST_REMAINDER, remainder),
    ]


def of_spectra(
    name: str, network: SpectrumNetwork, station: KnownLink | None = None
) -> list[Candidate]:
    """Return spectrum layers, which fit only the user's link if the `station`'s is known."""

    def fit(pilots: Measurement) -> ChannelEstimate:
        F, _, L = pilots.channel_shape
        work = F * L * min(pilots.Theta.shape[2], L)
        if pilots.frequencies is not None and work >= MOST_WORK:
            raise Declined("the spectrum layers would take minutes on so large a band")
        surface = pilots.arrays.irs
        is_slow = not all(panel.is_lattice or has_few_pairs(panel) for panel in surface.panels)
        if is_slow and work * math.prod(shape_of(surface)) >= _MOST_PRODUCTS:
            raise Declined("the spectrum layers would take minutes on so large a layout")
        if station is None:
            return network.estimate(pilots)
        return network.given_station(pilots, station)

    return [_candidate(name, Kind.SPECTRA, fit, network)]


def of_method(
    name: str, fit: Estimator, takes_band: bool, moves: bool = False, kind: Kind = Kind.OTHER
) -> list[Candidate]:
    """Return any other method. It may take a whole band at once, and follow a user who `moves`."""

    def over_band(pilots: Measurement) -> ChannelEstimate:
        if takes_band or pilots.frequencies is None:
            return fit(pilots)
        return subcarriers.one_by_one(partial(with_band_axis, fit), pilots)

    return [_candidate(name, kind, over_band if moves else partial(_if_still, over_band))]


def with_band_axis(fit: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Call a method, and give its channel the shape (n, F, M·B, L), and its links an axis F too."""
    found = fit(pilots)
    links = trees.each(lambda H: H.reshape(*pilots.Y.shape[:2], *H.shape[-2:]), found.links)
    cascaded = found.cascaded.reshape(len(pilots), *pilots.channel_shape)
    return replace(found, cascaded=cascaded, links=links)


def at_full_rank(fit: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Call a method without the combinations of settings that hold neither signal nor noise, as
    their mean does once the caller has subtracted it."""

    def at_rank(rank: int, rows: Tensor | slice) -> ChannelEstimate:
        some = pilots[rows]
        if rank < some.Y.shape[2]:
            some = some.projected(projections.principal(some.Y, some.sketch, rank))
        return fit(some)

    if pilots.schedule is not None:  # its settings cannot be combined
        return fit(pilots)
    ranks = projections.settings_rank(pilots.Y, pilots.sketch)
    return trees.by_key(at_rank, pilots.most_in_group(ranks))


def _candidate(
    name: str, kind: Kind, fit: Estimator, network: nn.Module | None = None
) -> Candidate:
    return Candidate(name, kind, fit, PRICES[kind], network)


def _als_if_promising(pilots: Measurement) -> ChannelEstimate:
    _require_fixed_schedule(pilots)
    is_slow = pilots.group > 1 and pilots.arrays.irs.size > _QUICK_ALS
    if is_slow and not is_identifiable(pilots).any():
        raise Declined("the links' ranks are too low for these settings to tell them")
    return als(pilots)


def _if_still(fit: Estimator, pilots: Measurement) -> ChannelEstimate:
    if pilots.times is not None:
        raise Declined("it takes the user to stand still, and so takes no times")
    return fit(pilots)


def _require_fixed_schedule(pilots: Measurement) -> None:
    if pilots.schedule is not None:
        raise Declined("it needs the same pilots and the same combiner under every setting")


def _if_cascaded(fit: Estimator, pilots: Measurement) -> ChannelEstimate:
    _require_fixed_schedule(pilots)
    if pilots.group > 1 or pilots.station is not None:
        raise Declined("it fits the cascaded channel, and so takes no matrices, coupling or H_bs")
    return fit(pilots)


def _or_declined(fit: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Call a method whose only errors are refusals of a link, such as for too few settings."""
    try:
        return fit(pilots)
    except KroSBLError as reason:
        raise Declined(str(reason)) from None
