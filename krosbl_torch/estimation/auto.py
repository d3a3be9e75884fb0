"""`auto`, the default method. This file shows how a link gets its answer and its forecast.

1. The candidates of `candidates.py` are taken in turn, in the order of its table `PRICES`. Each is
   an ordinary method under one reading of the pilots: with a direct path, or without one.
2. A candidate runs on the links for which the referee (`models/referee.py`) expects it to lower the
   error by more than the candidate's price. The first candidate that serves a link always runs.
3. The referee gives each fit a weight, and forecasts the NMSE of their weighted sum. That sum is
   the answer. The forecast cannot fall below the floor for errors that no fit of the pilots shows.

A "link" is one member of the batch here. Users who share H_bs form a group, and a candidate runs
for the whole group if it is wanted for any of them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from krosbl_torch.core import trees
from krosbl_torch.core.batch import require_finite
from krosbl_torch.core.errors import require
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation import direct as direct_path
from krosbl_torch.estimation import floors
from krosbl_torch.estimation.candidates import ALWAYS, STARTS_FROM, Candidate, Declined
from krosbl_torch.estimation.features import Fit, Fits, for_all_links
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.paths.start import with_station_start
from krosbl_torch.models.referee import PATH_KINDS, REMAINDERS, Kind, Referee, Verdict, state_of
from krosbl_torch.models.spectra.grids import shape_of
from krosbl_torch.physics import link, projections
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Paths
from krosbl_torch.summary import CandidateReport, Checks


class Auto(ChannelEstimator):
    """A list of candidates and their referee.

    users: if H_bs was learned beforehand by `fit_site`, the size of a group that would know it
    as well. The referee is then told that number.
    """

    weighs_candidates = True

    def __init__(
        self, candidates: Sequence[Candidate], referee: Referee, users: int | None = None
    ) -> None:
        super().__init__()
        self.candidates = sorted(candidates, key=lambda candidate: candidate.kind)
        self.referee, self.users = referee, users
        self.networks = nn.ModuleList(c.network for c in candidates if c.network is not None)
        # An unknown method is called as it would be alone: on one thread, in the given precision.
        all_are_ours = all(candidate.price > ALWAYS for candidate in candidates)
        self.thread_safe = self.prefers_single_precision = all_are_ours

    @full_precision
    def estimate(self, pilots: Measurement) -> ChannelEstimate:
        """Fit pilots whose settings have equal noise and no drift. They may hold a direct path."""

        def fit(is_centred: bool, rows: Tensor | slice) -> ChannelEstimate:
            some = pilots[rows].assuming(direct=True) if is_centred else pilots[rows]
            found = direct_path.as_told(self._estimate, some)
            return found if found.direct is not None else direct_path.none(some, found)

        # A caller who has subtracted the mean over the settings has removed the direct path.
        centred = pilots.most_in_group(projections.is_centred(pilots.Y, pilots.sketch))
        centred = centred & (pilots.schedule is None)
        if not self.thread_safe:
            with torch.no_grad():
                return trees.by_key(fit, centred)
        return trees.without_gradients(trees.by_key, fit, centred)

    def heaviest_network(self, estimate: ChannelEstimate) -> ChannelEstimator | None:
        reports = estimate.candidates or {}
        networks = [candidate for candidate in self.candidates if candidate.network is not None]
        if not networks:
            return None
        heaviest = max(networks, key=lambda each: float(reports[each.name].weight.mean()))
        return Auto([each for each in self.candidates if each.name == heaviest.name], self.referee)

    def first_stage(self) -> ChannelEstimator:
        return Auto(self.candidates[:1], self.referee)

    def _estimate(self, pilots: Measurement) -> ChannelEstimate:
        if not pilots.can_remove_direct:  # as under a single setting
            pilots = pilots.assuming(direct=False)
        if len(self.networks):  # they all start from the same search
            pilots = with_station_start(pilots)
        fits = Fits(pilots, self.users)
        reasons: dict[str, str] = {}
        declined = {candidate.name: fits.has_fit for candidate in self.candidates}  # none so far
        verdict, gains = self._assessed(fits)
        for candidate in self.candidates:
            for direct, links in _readings(candidate, pilots, verdict):
                for start, wanted in _worth_running(candidate, direct, links, fits, gains):
                    try:
                        found = candidate.run(pilots[wanted].assuming(start=start), direct)
                    except Declined as reason:
                        reasons[candidate.name] = f"{candidate.name}: {reason}"
                        declined[candidate.name] = declined[candidate.name] | wanted
                        continue
                    require_finite(f"the estimate of {candidate.name}", found.cascaded, 3)
                    fits.add(candidate.name, candidate.kind, direct, wanted, found)
                    verdict, gains = self._assessed(fits)
        why = "; ".join(reasons.values())
        require(fits.has_fit.all(), f"no candidate can serve this link ({why})")
        return _blend(fits, verdict, declined)

    def _assessed(self, fits: Fits) -> tuple[Verdict, Tensor]:
        """Return the verdict on the fits so far, and the gains (n, kinds, 2) of further fits."""
        inputs = fits.inputs()
        verdict = self.referee(inputs)
        return verdict, self.referee.gains(state_of(self.referee.limited(inputs), verdict))


def _readings(
    candidate: Candidate, pilots: Measurement, verdict: Verdict
) -> Iterator[tuple[bool, Tensor]]:
    """Yield whether to allow for a direct path, and the links (n,) for which to consider that.

    Each link's likelier reading comes first, since the other is then seldom worth its time.
    """
    every = torch.ones_like(verdict.direct, dtype=torch.bool)
    if pilots.options.direct is not None:
        yield False, every
        return
    likely = pilots.most_in_group(verdict.direct > 0.5)
    if candidate.price == ALWAYS:  # it runs under both readings, so two calls serve all links
        likely = ~every
    yield False, ~likely
    yield True, every
    yield False, likely


def _worth_running(
    candidate: Candidate, direct: bool, links: Tensor, fits: Fits, gains: Tensor
) -> list[tuple[ChannelEstimate | None, Tensor]]:
    """Return the groups (n,) of those `links` (n,) on which the candidate is worth its price.

    Each group comes with the earlier estimate that the candidate starts from, if it needs one.
    """
    gain = gains[:, candidate.kind, int(direct)]
    wanted = links & fits.pilots.most_in_group(
        (gain > candidate.price_on(fits.pilots)) | ~fits.has_fit
    )
    if candidate.kind not in STARTS_FROM:
        return [(None, wanted)] if wanted.any() else []
    needed = candidate.name, STARTS_FROM[candidate.kind], direct
    starts = [fit for fit in fits.made if (fit.name, fit.kind, fit.direct) == needed]
    return [
        (start.estimate_of(both), both) for start in starts if (both := wanted & start.ran).any()
    ]


def _blend(fits: Fits, verdict: Verdict, declined: dict[str, Tensor]) -> ChannelEstimate:
    """Return the weighted sum of the fits, with its forecast and a report on each method.

    declined: for each method's name, the links (n,) that it was asked for and could not serve.
    """
    pilots, made = fits.pilots, fits.made
    n, (_, _, L) = len(pilots), pilots.channel_shape
    shares, weights = (each.to(pilots.Y.real) for each in (verdict.shares, verdict.weights))
    weights = weights / shares.sum(1, keepdim=True)  # the referee's sum is 1 only to seven digits

    def heaviest(field: str, kinds: Sequence[Kind], blank: Any) -> Any:
        return _of_heaviest(made, verdict.shares, field, kinds, blank)

    def total(values: Tensor, is_counted: Callable[[Fit], bool]) -> Tensor:
        counted = (column for fit, column in zip(made, values.T, strict=True) if is_counted(fit))
        return sum(counted, torch.zeros_like(values[:, 0]))

    motion, forecast = None, verdict.forecast
    if pilots.times is not None:
        # Two fits' motions cannot be added, so a user who moves gets the heaviest fit alone.
        blank = trees.each(
            lambda each: each.new_zeros(n, *each.shape[1:]), made[0].estimate._motion
        )
        motion = heaviest("_motion", list(Kind), blank)
        moves, alone = motion.shifts.any(1), nn.functional.one_hot(shares.argmax(1), len(made))
        weights = (alone * weights.sum(1, keepdim=True)).where(moves.unsqueeze(1), weights)
        of_heaviest = (alone * verdict.log_nmse).sum(1).sigmoid()
        forecast = forecast.maximum(of_heaviest * moves)

    cascaded = pilots.Y.new_zeros(n, *pilots.channel_shape)
    for fit, weight in zip(made, weights.T, strict=True):
        part = weight[fit.rows].view(-1, 1, 1, 1) * fit.estimate.cascaded.to(cascaded)
        cascaded.index_add_(0, fit.rows, part)
    is_zero = ~cascaded.flatten(1).any(1)  # an estimate of zero has an NMSE of exactly 1
    floor = _floor(fits, verdict).masked_fill(is_zero, 1)

    of_paths = total(weights, lambda fit: fit.kind in PATH_KINDS)
    of_spectra = total(weights, lambda fit: fit.kind is Kind.SPECTRA)
    paths = heaviest("paths", PATH_KINDS, no_paths(pilots))
    noise_var = pilots.noise_var
    if noise_var is None:
        # With one antenna at an end, `als` is least squares, which may leave no residual at all.
        kinds = [*PATH_KINDS, Kind.SPECTRA, *[Kind.ALS] * (min(pilots.Y.shape[3:]) > 1)]
        noise_var = heaviest("noise_var", kinds, fits.noise_bound)
    is_open = pilots.options.direct is None
    estimate = ChannelEstimate(
        cascaded=cascaded,
        noise_var=noise_var,
        predicted_nmse=floor.maximum(forecast).to(shares),
        paths=paths._replace(gains=paths.gains * of_paths.unsqueeze(1)),
        spectra=heaviest("spectra", [Kind.SPECTRA], no_spectra(pilots)),
        blend=torch.stack([of_paths, of_spectra], 1),
        element_gains=heaviest("element_gains", REMAINDERS, cascaded.new_ones(n, L)),
        links=_links(made, verdict.shares, cascaded, pilots.arrays.bs.size),
        _blended=_weighted_links(made, weights) if pilots.group > 1 else None,
        _band=next((fit.estimate._band for fit in made if fit.estimate._band), Band.of(pilots)),
        _motion=motion,
        _reports=[_report(name, made, verdict, weights, declined[name]) for name in declined],
        _checks=Checks(
            direct_was_open=torch.full_like(is_zero, is_open),
            direct=verdict.direct * is_open,
            low_snr=verdict.low_snr.where(pilots.Y.flatten(1).any(1), 1),
            floor_applies=floor > forecast,
        ),
    )
    return direct_path.added(pilots, estimate, verdict.direct > 0.5) if is_open else estimate


def _links(made: Sequence[Fit], shares: Tensor, cascaded: Tensor, bs_antennas: int) -> Links:
    """Return the two links of the heaviest fit that has any. Where the blend holds no such fit,
    split its cascaded channel (n, F, M·B, L) element by element."""
    n, F, antenna_pairs, L = cascaded.shape
    M = antenna_pairs // bs_antennas
    blank = Links(cascaded.new_zeros(n, F, bs_antennas, L), cascaded.new_zeros(n, F, L, M))
    links = _of_heaviest(made, shares, "links", list(Kind), blank)
    if len(rows := (~links.H_bs.flatten(1).any(1)).nonzero().flatten()):
        links = trees.put(links, rows, link.split(cascaded[rows], bs_antennas))
    return links


def _weighted_links(made: Sequence[Fit], weights: Tensor) -> Links:
    """Return the fits with weights (n, C) above zero, as `ChannelEstimate._blended` holds them."""
    H_bs, H_ms = (
        torch.stack(
            [
                for_all_links(fit.rows, len(weights), fit.estimate._summands[0][side])
                for fit in made
            ],
            2,
        )
        for side in range(2)
    )
    kept, order = weights.topk(max(int(weights.count_nonzero(1).max()), 1))
    kept, order = (each[:, None, :, None, None] for each in (kept, order))
    return Links(H_bs.take_along_dim(order, 2), kept * H_ms.take_along_dim(order, 2))


def _floor(fits: Fits, verdict: Verdict) -> Tensor:
    """Return the least forecast (n,): that for aliasing, or the fits' floors by their shares."""
    # Here and in `_blend`, the sigmoid of a log NMSE is NMSE / (1 + NMSE): that of the shrunk fit.
    of_fits = torch.zeros_like(fits.aliasing)
    for fit, share, log_nmse in zip(fits.made, verdict.shares.T, verdict.log_nmse.T, strict=True):
        some = fits.pilots if len(fit.rows) == len(fit.ran) else fits.pilots[fit.rows]
        floor = floors.of_fit(some, fit.estimate).clamp_min(
            floors.of_few_scalars(some, fit.estimate)
        )
        floor = for_all_links(fit.rows, len(fit.ran), floor)
        if fit.kind is Kind.SPECTRA:
            shared = floors.of_shared_spectra(fits.pilots, log_nmse.sigmoid(), verdict.forecast)
            floor = floor.maximum(share * shared)  # an error enters with its share squared
        of_fits += share * floor
    return of_fits.maximum(floors.from_aliasing(fits.aliasing))


def _of_heaviest(
    made: Sequence[Fit], shares: Tensor, field: str, kinds: Sequence[Kind], blank: Any
) -> Any:
    """Return each link's `field` from its heaviest fit of these kinds, or else from `blank`."""
    most = torch.zeros_like(shares[:, 0])
    for fit, share in zip(made, shares.T, strict=True):
        own = getattr(fit.estimate, field)
        if fit.kind in kinds and own is not None:
            leads = (share > most).nonzero().flatten()
            blank = trees.put(blank, leads, trees.take(own, fit.places[leads]))
            most = most.maximum(share)
    return blank


def no_spectra(pilots: Measurement) -> tuple[Tensor, Tensor]:
    """Return the `spectra` of an estimate that has used none."""
    zeros = pilots.Y.real.new_zeros(len(pilots), *shape_of(pilots.arrays.irs)).squeeze(1)
    return zeros, zeros


def no_paths(pilots: Measurement) -> Paths:
    """Return the `paths` of an estimate that has used none."""
    gains, real = pilots.Y.new_zeros(len(pilots), 1), pilots.Y.real
    cosines = [real.new_zeros(*gains.shape, len(array.shape)) for array in pilots.arrays]
    return Paths(
        gains.count_nonzero(1),
        gains,
        *cosines,
        delays=None if pilots.frequencies is None else gains.real,
        curvatures=real.new_zeros(*gains.shape, cosines[0].shape[2] + 1),
        panels=gains.real.long() if len(pilots.arrays.irs.panels) > 1 else None,
        dopplers=None if pilots.times is None else gains.real,
    )


def _report(
    name: str, made: Sequence[Fit], verdict: Verdict, weights: Tensor, declined: Tensor
) -> CandidateReport:
    """Sum up all fits of one method. Its best fit is the one with the least assessed error."""
    none = torch.zeros_like(weights[:, 0])
    weight, direct_weight, forecast, residual = none, none, none + 1, none + 1
    least = none + torch.inf
    for index, fit in enumerate(made):
        if fit.name == name:
            weight = weight + weights[:, index]
            direct_weight = direct_weight + weights[:, index] * fit.direct
            is_best = fit.ran & (verdict.log_nmse[:, index] < least)
            least = verdict.log_nmse[:, index].to(none).where(is_best, least)
            forecast = fit.forecast.to(none).where(is_best, forecast)
            residual = fit.residual.to(none).where(is_best, residual)
    ran = least < torch.inf
    assessed = least.exp().where(ran, 1)
    return CandidateReport(
        name, weight, forecast, assessed, residual, direct_weight, ran, ~ran & declined
    )
