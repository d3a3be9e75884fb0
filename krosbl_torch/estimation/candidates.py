"""The candidates of `auto`: the estimators that it can run, and the price of running each.

A price is a threshold in dB. `auto` runs a candidate if its referee expects the candidate to lower
the NMSE by more than that price. Each stage of the path method is a candidate of its own. A `Kind`
tells the referee which method or stage has made a fit.

Sizes: n observations, F subcarriers, L surface elements, K_I settings of the surface, M antennas at
the user and B at the base station. A surface consists of one or more panels. A panel is a lattice
if its elements lie on a regular grid, and otherwise a layout.
"""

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

# These are names of methods. "unfolded" is the paper's Kronecker SBL with learned layers. "ls" is
# least squares, which "low-rank-ls" truncates to a low rank by an SVD. "als" is alternating least
# squares on H_bs and H_ms.
PATHS = "unfolded-paths"
SPECTRA = "unfolded-spectra"
UNSTRUCTURED = ("ls", "low-rank-ls", "als")  # These methods use no model of the paths' directions.
DEFAULT = ("unfolded", PATHS, *UNSTRUCTURED, SPECTRA)

# This is the price of a method that the caller has added, whose gain the referee cannot predict.
ALWAYS = -math.inf
# `auto` considers the candidates in the order of `Kind`, which this table follows. A higher price,
# in dB, saves time and gives up accuracy, so slower candidates have higher ones. GRID and
# FIRST_PASS are exceptions. They come first, and an observation with no fit is fitted at any price,
# so their high price only keeps them from running as a further fit.
PRICES = {
    Kind.GRID: 0.8,  # "unfolded", on the paper's angular grid
    Kind.FIRST_PASS: 0.8,  # one run of the path layers
    Kind.FIRST_REMAINDER: 0.05,  # FIRST_PASS, plus faulty elements and diffuse scattering
    Kind.LS: 0.05,
    Kind.LOW_RANK_LS: 0.05,
    Kind.ALS: 0.05,
    Kind.SPECTRA: 0.5,
    Kind.REFINED: 0.5,  # FIRST_PASS, continued with more paths, restarts and curved wavefronts
    Kind.REFINED_REMAINDER: 0.05,  # REFINED, plus faulty elements and diffuse scattering
    Kind.OTHER: ALWAYS,
}
# The full prices apply from this value of F·M·B·max(L, K_I), which is that of 256 elements, B = 16
# and M = 4. A smaller problem takes less time, so more candidates are worth running on it.
_FULL_PRICE_SIZE = 256 * 16 * 4
# Below the full size, the prices are multiplied by (size / `_FULL_PRICE_SIZE`) to this power.
_PRICE_EXPONENT = 0.75
# `grid_excess` is the size of a surface's angular grid relative to that of a planar lattice. This
# is about its largest value for a flat surface, which need not be a lattice.
_FLAT_GRID_EXCESS = 8
# Each key is a stage that continues from the estimate of the stage that is its value. It can run
# only on the observations on which that earlier stage has run.
STARTS_FROM = {
    Kind.REFINED: Kind.FIRST_PASS,
    Kind.REFINED_REMAINDER: Kind.REFINED,
    Kind.FIRST_REMAINDER: Kind.FIRST_PASS,
}
# From this value of F·L·min(K_I, L), the spectrum layers take minutes. `fit_site` and the tests
# in `diagnosis/faults.py` limit their work by it too.
MOST_WORK = 2**23
# On a layout whose angular grid has no fast transform, the spectrum layers take minutes from this
# value of F·L·min(K_I, L) times the number of grid points.
_MOST_DENSE_WORK = 2**29
# Up to this number of elements, ALS under non-diagonal settings takes less than a second, so it is
# tried even if the links are not identifiable.
_QUICK_ALS_ELEMENTS = 64


class Declined(KroSBLError):
    """Raised by a candidate that does not apply to a measurement. The message says why."""


class Candidate(NamedTuple):
    """A method, or one stage of a method, that `auto` can run.

    `fit` takes a measurement that holds no direct path, and may raise `Declined`.
    """

    name: str  # the name of the method, which is the same for all its stages
    kind: Kind
    fit: Estimator
    price: float  # in dB, on a problem of the full size
    network: nn.Module | None = None  # the path or spectrum layers, on a method's first stage only

    def price_on(self, measurement: Measurement) -> float:
        """Return the price in dB, scaled to the candidate's running time on this measurement."""
        # Only the refinement tries near-field (curved) wavefronts. The referee's inputs do not show
        # curvature, so it would underrate that stage, which is therefore free on a surface so
        # long that users may be in its near field. `near_field` is None unless the caller set it.
        may_be_curved = measurement.options.near_field is None and is_long(measurement.arrays.irs)
        if self.kind is Kind.REFINED and may_be_curved:
            return 0.0
        F, antenna_pairs, L = measurement.channel_shape
        size = F * antenna_pairs * max(L, measurement.Theta.shape[2])
        price = self.price * min(size / _FULL_PRICE_SIZE, 1) ** _PRICE_EXPONENT
        if self.kind is Kind.SPECTRA:
            # A curved surface has a much larger angular grid than a flat one, and takes longer. The
            # price grows with the square root of the ratio of the two grids' sizes.
            price *= max(grid_excess(measurement.arrays.irs) / _FLAT_GRID_EXCESS, 1) ** 0.5
        return price

    def run(self, measurement: Measurement, direct: bool) -> ChannelEstimate:
        """Fit the measurement, after projecting the direct path out of it if `direct` is true.

        A method that the caller has added (`Kind.OTHER`) is not called through `at_full_rank`.
        """

        def fit(subset: Measurement) -> ChannelEstimate:
            return with_band_axis(self.fit, subset)

        measurement = measurement.without_direct() if direct else measurement.assuming(direct=False)
        return fit(measurement) if self.kind is Kind.OTHER else at_full_rank(fit, measurement)


def named(name: str) -> list[Candidate]:
    """Return the stages of one of the `DEFAULT` methods."""
    if name == PATHS:
        return of_paths(name, PathStages(shipped(name)))
    if name == SPECTRA:
        return of_spectra(name, shipped(name))
    if name == "unfolded":
        # `GridEstimator` builds the dictionaries of the angular grid for the trained layers.
        network = GridEstimator(shipped(name), shipped(name).grid)
        grid_fit = partial(_declining_on_error, partial(fit_on_grid, network))
        return [_candidate(name, Kind.GRID, grid_fit)]
    if name == "als":
        als_fit = partial(_declining_on_error, _als_if_promising)
        return of_method(name, als_fit, takes_band=False, kind=Kind.ALS)
    if name == "ls":
        return of_method(name, partial(_if_linear_in_cascaded, ls), takes_band=True, kind=Kind.LS)
    low_rank = partial(_if_linear_in_cascaded, low_rank_ls)
    return of_method(name, low_rank, takes_band=True, kind=Kind.LOW_RANK_LS)


def of_paths(name: str, stages: PathStages) -> list[Candidate]:
    """Return the four stages of the path method.

    They are a first pass, its refinement, and each of those two plus the estimate of faulty
    elements and diffuse scattering that `remainder.py` computes from its residual.
    """
    remainder = partial(_unless_moving, partial(_if_linear_in_cascaded, with_remainder))
    return [
        _candidate(name, Kind.FIRST_PASS, stages.first_pass, stages.network),
        _candidate(name, Kind.REFINED, stages.refined),
        _candidate(name, Kind.REFINED_REMAINDER, remainder),
        _candidate(name, Kind.FIRST_REMAINDER, remainder),
    ]


def of_spectra(
    name: str, network: SpectrumNetwork, station: KnownLink | None = None
) -> list[Candidate]:
    """Return the spectrum layers as a list of one candidate, which declines very large problems.

    If a site has learned H_bs and gives it as `station`, the layers fit only H_ms.
    """

    def fit(measurement: Measurement) -> ChannelEstimate:
        F, _, L = measurement.channel_shape
        work = F * L * min(measurement.Theta.shape[2], L)
        if measurement.frequencies is not None and work >= MOST_WORK:
            raise Declined("the spectrum layers would take minutes on so large a band")
        surface = measurement.arrays.irs
        # A lattice has FFTs. A layout's fast transform stores weights for each pair of its
        # elements, so it is used only if `has_few_pairs`.
        is_slow = not all(panel.is_lattice or has_few_pairs(panel) for panel in surface.panels)
        # `shape_of` is the shape of the surface's angular grid.
        if is_slow and work * math.prod(shape_of(surface)) >= _MOST_DENSE_WORK:
            raise Declined("the spectrum layers would take minutes on so large a layout")
        if station is None:
            return network.estimate(measurement)
        return network.given_station(measurement, station)

    return [_candidate(name, Kind.SPECTRA, fit, network)]


def of_method(
    name: str, fit: Estimator, takes_band: bool, moves: bool = False, kind: Kind = Kind.OTHER
) -> list[Candidate]:
    """Return any other method as a list of one candidate.

    Args:
        takes_band: whether `fit` takes all subcarriers at once. If not, it gets one at a time.
        moves: whether `fit` models a moving user. If not, it declines a measurement with times.
    """

    def over_band(measurement: Measurement) -> ChannelEstimate:
        if takes_band or measurement.frequencies is None:
            return fit(measurement)
        return subcarriers.one_by_one(partial(with_band_axis, fit), measurement)

    return [_candidate(name, kind, over_band if moves else partial(_unless_moving, over_band))]


def with_band_axis(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Call a method, and give its channel the shape (n, F, M·B, L), and its links an axis F too."""
    found = fit(measurement)
    links = trees.each(lambda H: H.reshape(*measurement.Y.shape[:2], *H.shape[-2:]), found.links)
    cascaded = found.cascaded.reshape(len(measurement), *measurement.channel_shape)
    return replace(found, cascaded=cascaded, links=links)


def at_full_rank(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Call a method on the linearly independent combinations of the settings.

    If the caller has subtracted the mean over the settings, for example, the sum of all settings
    holds neither signal nor noise. A method that counted that combination would underestimate the
    noise variance.
    """

    def at_rank(rank: int, rows: Tensor | slice) -> ChannelEstimate:
        """Fit the observations `rows` on their `rank` strongest combinations of settings."""
        subset = measurement[rows]
        if rank < subset.Y.shape[2]:
            # These are the leading singular vectors, along the settings, of Y and Theta stacked.
            onto_strongest = projections.principal(subset.Y, subset.sketch, rank)
            subset = subset.projected(onto_strongest)
        return fit(subset)

    if measurement.schedule is not None:  # Settings with their own X or W cannot be combined.
        return fit(measurement)
    # `ranks` (n,) is the joint rank of Y and Theta along the settings. `sketch` is Theta, or a
    # smaller matrix of the same rank if the settings have large blocks.
    ranks = projections.settings_rank(measurement.Y, measurement.sketch)
    return trees.by_key(at_rank, measurement.max_in_group(ranks))


def _candidate(
    name: str, kind: Kind, fit: Estimator, network: nn.Module | None = None
) -> Candidate:
    """Return a candidate with the price of its kind."""
    return Candidate(name, kind, fit, PRICES[kind], network)


def _als_if_promising(measurement: Measurement) -> ChannelEstimate:
    """Run ALS, unless it would be slow and no observation's two links are identifiable.

    ALS is slow on a large surface with non-diagonal settings. The links are identifiable if there
    are enough settings to determine them.
    """
    _require_no_schedule(measurement)
    is_slow = measurement.group_size > 1 and measurement.arrays.irs.size > _QUICK_ALS_ELEMENTS
    if is_slow and not is_identifiable(measurement).any():
        raise Declined("the links' ranks are too low for these settings to tell them")
    return als(measurement)


def _unless_moving(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Call a method that assumes a constant channel, and decline a measurement with times."""
    if measurement.times is not None:
        raise Declined("it takes the user to stand still, and so takes no times")
    return fit(measurement)


def _require_no_schedule(measurement: Measurement) -> None:
    """Decline a measurement whose X or combiner changes from one setting to the next."""
    if measurement.schedule is not None:
        raise Declined("it needs the same pilots and the same combiner under every setting")


def _if_linear_in_cascaded(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Call a method that fits the cascaded channel itself, or decline if that is not possible.

    Such a method needs diagonal settings (so no mutual coupling), one X and one combiner. It does
    not fit the two links, so it cannot use a known H_bs.
    """
    _require_no_schedule(measurement)
    if measurement.group_size > 1 or measurement.station is not None:
        raise Declined("it fits the cascaded channel, and so takes no matrices, coupling or H_bs")
    return fit(measurement)


def _declining_on_error(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Call a method, and turn a `KroSBLError`, such as for too few settings, into `Declined`."""
    try:
        return fit(measurement)
    except KroSBLError as reason:
        raise Declined(str(reason)) from None
