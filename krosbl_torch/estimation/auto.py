"""`auto`, the default method, which runs several estimators and returns their weighted sum.

1. The candidate estimators of `candidates.py` are considered in the order of their `Kind`, an
   enumeration of methods and their stages. Each can run under two hypotheses: that there is a
   direct path, and that there is none. The result of one candidate under one hypothesis is a fit.
2. The referee, a small trained network (`models/referee.py`), predicts by how many dB a candidate
   would lower the NMSE. The candidate runs where that gain exceeds its price, a threshold that
   grows with its running time. An observation that has no fit yet is always fitted.
3. The referee gives each fit a share, and the shares sum to 1. A fit's weight is its share times a
   shrinkage factor of at most 1. The estimate, or blend, is Σ_c weight_c · cascaded_c.
4. The referee also predicts the blend's NMSE, which is called the forecast. The forecast is raised
   to the lower bounds of `floors.py`, which cover errors that no residual shows.

A candidate runs for all users who share H_bs if it is wanted for any of them.

Axes: n observations, C fits, F subcarriers, L surface elements, M antennas at the user (MS) and B
at the base station (BS). A `Verdict` is the referee's output for the fits so far. It has `shares`,
`weights` and `log_nmse` (n, C), the last being the log of each fit's own NMSE. It also has the
blend's `forecast` (n,), and the probabilities (n,) of a `direct` path and of a `low_snr`, which
is below 10 dB through the surface.

A `Fit` may cover only some observations. `ran` (n,) is their mask, `rows` their indices, and
`estimate_rows` (n,) gives each one's row in the fit's `estimate`.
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
from krosbl_torch.estimation.features import Fit, Fits, zero_filled
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.paths.start import with_station_start
from krosbl_torch.models.referee import PATH_KINDS, REMAINDERS, Kind, Referee, Verdict
from krosbl_torch.models.spectra.grids import shape_of
from krosbl_torch.physics import link, projections
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Paths
from krosbl_torch.summary import CandidateReport, Checks


class Auto(ChannelEstimator):
    """The estimator that runs a list of candidates, and blends their fits as a referee says.

    Args:
        users: the number of users sharing H_bs to report to the referee, in place of the true
            number. If `fit_site` has learned H_bs beforehand, a single user's H_bs is as accurate
            as that of a large group, and this argument tells the referee so.
    """

    # The pipeline leaves the direct path and the forecast's lower bounds to this estimator.
    weighs_candidates = True

    def __init__(
        self, candidates: Sequence[Candidate], referee: Referee, users: int | None = None
    ) -> None:
        super().__init__()
        self.candidates = sorted(candidates, key=lambda candidate: candidate.kind)
        self.referee = referee
        self.users = users
        self.networks = nn.ModuleList(c.network for c in candidates if c.network is not None)
        # A candidate that the caller has added has the price ALWAYS, −∞. It may be the caller's own
        # code, so it is run on one thread and in the precision of the caller's data.
        only_default_candidates = all(candidate.price > ALWAYS for candidate in candidates)
        self.thread_safe = only_default_candidates
        self.prefers_single_precision = only_default_candidates

    @full_precision
    def estimate(self, measurement: Measurement) -> ChannelEstimate:
        """Fit a measurement that has no drift and white noise, and may include a direct path."""

        def fit(is_centred: bool, rows: Tensor | slice) -> ChannelEstimate:
            subset = measurement[rows].assuming(direct=True) if is_centred else measurement[rows]
            # If `direct=True`, `as_told` projects the direct path out, and estimates it afterwards.
            found = direct_path.as_told(self._estimate, subset)
            if found.direct is not None:
                return found
            # The results are joined, so each needs the field `direct`, if only as zeros.
            return direct_path.with_zero_direct(subset, found)

        # If the caller has subtracted the mean over the settings from Y and Theta ("centred"), that
        # mean holds no information. `direct=True` is then assumed, which projects the mean out.
        # Under a schedule, `direct=True` would project out another subspace, so it is not assumed.
        # `sketch` is Theta, or a smaller matrix of the same rank if the settings have large blocks.
        centred = projections.is_centred(measurement.Y, measurement.sketch)
        centred = measurement.max_in_group(centred) & (measurement.schedule is None)
        # `without_gradients` uses torch's inference mode, which is faster than `no_grad`. The
        # caller's own code is not run in that mode.
        if not self.thread_safe:
            with torch.no_grad():
                return trees.by_key(fit, centred)
        return trees.without_gradients(trees.by_key, fit, centred)

    def restricted_to_heaviest_network(self, estimate: ChannelEstimate) -> ChannelEstimator | None:
        """Return an `Auto` of only the network with the largest mean weight in `estimate`.

        `diagnosis/` refits with the result, to find out why an estimate is poor.
        """
        reports = estimate.candidates or {}
        networks = [candidate for candidate in self.candidates if candidate.network is not None]
        if not networks:
            return None
        heaviest = max(networks, key=lambda each: float(reports[each.name].weight.mean()))
        return Auto([each for each in self.candidates if each.name == heaviest.name], self.referee)

    def first_stage(self) -> ChannelEstimator:
        """Return a faster `Auto`, of only the candidate that is considered first."""
        return Auto(self.candidates[:1], self.referee)

    def _estimate(self, measurement: Measurement) -> ChannelEstimate:
        """Run the candidates that are worth their price, and blend their fits."""
        if not measurement.can_remove_direct:  # With one setting, no data would be left.
            measurement = measurement.assuming(direct=False)
        if len(self.networks):  # All networks start from the same initial H_bs, so find it once.
            measurement = with_station_start(measurement)
        fits = Fits(measurement, self.users)
        # A method raises `Declined` if it does not apply to the measurement.
        reasons: dict[str, str] = {}  # why each method has declined, for the error message
        # For each method, a mask (n,) of the observations that it has declined.
        declined = {each.name: torch.zeros_like(fits.has_fit) for each in self.candidates}
        # `gains` (n, kinds, 2) is the expected fall of the NMSE, in dB, from one more fit of each
        # `Kind`, without and with a direct path.
        verdict, gains = self.referee.verdict_and_gains(fits.inputs())
        for candidate in self.candidates:
            for direct, eligible in _hypotheses(candidate, measurement, verdict):
                for start, wanted in _worth_running(candidate, direct, eligible, fits, gains):
                    try:
                        found = candidate.run(measurement[wanted].assuming(start=start), direct)
                    except Declined as reason:
                        reasons[candidate.name] = f"{candidate.name}: {reason}"
                        declined[candidate.name] = declined[candidate.name] | wanted
                        continue
                    require_finite(f"the estimate of {candidate.name}", found.cascaded, 3)
                    fits.add(candidate.name, candidate.kind, direct, wanted, found)
                    verdict, gains = self.referee.verdict_and_gains(fits.inputs())
        why = "; ".join(reasons.values())
        require(fits.has_fit.all(), f"no candidate can serve this link ({why})")
        return _blend(fits, verdict, declined)


def _hypotheses(
    candidate: Candidate, measurement: Measurement, verdict: Verdict
) -> Iterator[tuple[bool, Tensor]]:
    """Yield whether to assume a direct path, and a mask (n,) of the observations to try that on.

    Each observation is offered both hypotheses, its likelier one first, since after that fit the
    other is seldom worth its price. So "no direct path" is yielded twice: before "direct path" for
    the observations where it is the likelier one, and after it for the others.
    """
    every = torch.ones_like(verdict.direct, dtype=torch.bool)
    if measurement.options.direct is not None:
        # The caller has decided. If there is a direct path, it has already been projected out.
        yield False, every
        return
    direct_is_likely = measurement.max_in_group(verdict.direct > 0.5)
    if candidate.price == ALWAYS:
        # Both hypotheses will run, so their order does not matter. Using one order for all
        # observations saves one call of the candidate.
        direct_is_likely = ~every
    yield False, ~direct_is_likely
    yield True, every
    yield False, direct_is_likely


def _worth_running(
    candidate: Candidate, direct: bool, eligible: Tensor, fits: Fits, gains: Tensor
) -> list[tuple[ChannelEstimate | None, Tensor]]:
    """Return the calls of the candidate to make under one hypothesis, as pairs (start, mask).

    `gains` (n, kinds, 2) are the referee's expected gains in dB, by `Kind` and by `direct`.
    The masks (n,) cover the `eligible` (n,) observations whose expected gain exceeds the price for
    a measurement of this size, or which have no fit yet. `start` is the earlier stage's estimate of
    the masked observations, or None for a candidate that does not continue from an earlier stage.
    """
    gain = gains[:, candidate.kind, int(direct)]
    is_worthwhile = (gain > candidate.price_on(fits.measurement)) | ~fits.has_fit
    wanted = eligible & fits.measurement.max_in_group(is_worthwhile)
    if candidate.kind not in STARTS_FROM:
        return [(None, wanted)] if wanted.any() else []
    earlier_stage = candidate.name, STARTS_FROM[candidate.kind], direct
    calls: list[tuple[ChannelEstimate | None, Tensor]] = []
    for fit in fits.made:
        if (fit.name, fit.kind, fit.direct) == earlier_stage:
            mask = wanted & fit.ran
            if mask.any():
                calls.append((fit.estimate_of(mask), mask))
    return calls


def _blend(fits: Fits, verdict: Verdict, declined: dict[str, Tensor]) -> ChannelEstimate:
    """Return the weighted sum of the fits, with its forecast and a report on each method.

    Fields that cannot be summed, such as the list of paths, are copied from the "heaviest" fit that
    has them, which is the one with the largest share.

    Args:
        declined: for each method's name, a mask (n,) of the observations that it has declined.
    """
    measurement = fits.measurement
    made = fits.made
    n = len(measurement)
    L = measurement.channel_shape[2]
    shares = verdict.shares.to(measurement.Y.real)  # (n, C)
    # The referee works in single precision, so its shares sum to 1 only to seven digits.
    weights = verdict.weights.to(measurement.Y.real) / shares.sum(1, keepdim=True)

    def heaviest(field: str, kinds: Sequence[Kind], blank: Any) -> Any:
        """Return the heaviest fit's `field` among these `kinds`, or `blank` if there is none."""
        return _of_heaviest(made, verdict.shares, field, kinds, blank)

    def total(values: Tensor, is_counted: Callable[[Fit], bool]) -> Tensor:
        """Sum values (n, C) over the fits for which `is_counted` is true."""
        counted = (column for fit, column in zip(made, values.T, strict=True) if is_counted(fit))
        return sum(counted, torch.zeros_like(values[:, 0]))

    motion = None
    forecast = verdict.forecast
    if measurement.times is not None:
        # A fit's `_motion` is its model of the channel in time, and two such models cannot be
        # added. For a user with nonzero Doppler `shifts`, the heaviest fit therefore gets all the
        # weight, and the forecast is at least that fit's NMSE after shrinkage.
        zero_motion = trees.each(
            lambda tensor: tensor.new_zeros(n, *tensor.shape[1:]), made[0].estimate._motion
        )
        motion = heaviest("_motion", list(Kind), zero_motion)
        moves = motion.shifts.any(1)
        is_heaviest = nn.functional.one_hot(shares.argmax(1), len(made))
        weights = (is_heaviest * weights.sum(1, keepdim=True)).where(moves.unsqueeze(1), weights)
        heaviest_nmse = _nmse_after_shrinkage((is_heaviest * verdict.log_nmse).sum(1))
        forecast = forecast.maximum(heaviest_nmse * moves)
    cascaded = measurement.Y.new_zeros(n, *measurement.channel_shape)
    for fit, weight in zip(made, weights.T, strict=True):
        weighted = weight[fit.rows].view(-1, 1, 1, 1) * fit.estimate.cascaded.to(cascaded)
        cascaded.index_add_(0, fit.rows, weighted)
    is_zero = ~cascaded.flatten(1).any(1)  # an estimate of zero has an NMSE of exactly 1
    floor = _floor(fits, verdict).masked_fill(is_zero, 1)

    # `PATH_KINDS` are the kinds of fit that list paths. `REMAINDERS` are those among them that also
    # estimate the gains of faulty elements.
    paths_weight = total(weights, lambda fit: fit.kind in PATH_KINDS)
    spectra_weight = total(weights, lambda fit: fit.kind is Kind.SPECTRA)
    # The listed paths stand for all fits of paths, so they get the total weight of those fits.
    paths = heaviest("paths", PATH_KINDS, no_paths(measurement))
    noise_var = measurement.noise_var
    if noise_var is None:
        # Only these kinds are used. Least squares, for one, gives only a rough noise variance.
        kinds = [*PATH_KINDS, Kind.SPECTRA]
        # With one receive output or one pilot symbol, alternating least squares (ALS) equals least
        # squares. Its residual may then be zero, and does not measure the noise.
        R, K_P = measurement.Y.shape[3:]
        if min(R, K_P) > 1:
            kinds.append(Kind.ALS)
        # Where none of these fits has a share, the upper bound on the noise variance is reported.
        noise_var = heaviest("noise_var", kinds, fits.noise_bound)
    direct_was_open = measurement.options.direct is None  # whether `auto` has to decide on it
    # A `Band` is the geometry with which `ChannelEstimate.at` predicts other subcarriers.
    fitted_bands = (fit.estimate._band for fit in made if fit.estimate._band)
    estimate = ChannelEstimate(
        cascaded=cascaded,
        noise_var=noise_var,
        predicted_nmse=floor.maximum(forecast).to(shares),
        paths=paths._replace(gains=paths.gains * paths_weight.unsqueeze(1)),
        spectra=heaviest("spectra", [Kind.SPECTRA], no_spectra(measurement)),
        blend=torch.stack([paths_weight, spectra_weight], 1),
        element_gains=heaviest("element_gains", REMAINDERS, cascaded.new_ones(n, L)),
        links=_links(made, verdict.shares, cascaded, measurement.arrays.bs.size),
        _blended=_weighted_links(made, weights) if measurement.group_size > 1 else None,
        _band=next(fitted_bands, Band.of(measurement)),
        _motion=motion,
        _reports=[_report(name, made, verdict, weights, declined[name]) for name in declined],
        _checks=Checks(
            direct_was_open=torch.full_like(is_zero, direct_was_open),
            direct=verdict.direct * direct_was_open,
            low_snr=verdict.low_snr.where(measurement.Y.flatten(1).any(1), 1),  # 1 if Y is all zero
            floor_applies=floor > forecast,
        ),
    )
    if not direct_was_open:
        return estimate
    # Where a direct path is likely, it is estimated from the residual. Elsewhere it is zero.
    return direct_path.with_fitted_direct(measurement, estimate, verdict.direct > 0.5)


def _nmse_after_shrinkage(log_nmse: Tensor) -> Tensor:
    """Return e / (1 + e) for e = exp(log_nmse).

    That is the NMSE of an unbiased estimate with the NMSE e, once it is scaled by 1 / (1 + e).
    """
    return log_nmse.sigmoid()


def _links(made: Sequence[Fit], shares: Tensor, cascaded: Tensor, bs_antennas: int) -> Links:
    """Return H_bs (n, F, B, L) and H_ms (n, F, L, M) of the heaviest fit that estimates them.

    Where no such fit has a share, each element's column of the blended `cascaded` (n, F, M·B, L) is
    factored into the two links instead.
    """
    n, F, antenna_pairs, L = cascaded.shape
    M = antenna_pairs // bs_antennas
    blank = Links(cascaded.new_zeros(n, F, bs_antennas, L), cascaded.new_zeros(n, F, L, M))
    links = _of_heaviest(made, shares, "links", list(Kind), blank)
    is_blank = ~links.H_bs.flatten(1).any(1)
    rows = is_blank.nonzero().flatten()
    if len(rows):
        links = trees.put(links, rows, link.split(cascaded[rows], bs_antennas))
    return links


def _weighted_links(made: Sequence[Fit], weights: Tensor) -> Links:
    """Return H_bs (n, F, T, B, L) and weight · H_ms (n, F, T, L, M) of the T heaviest fits.

    T is the largest number of nonzero `weights` (n, C) in any observation. Under non-diagonal
    settings `cascaded` does not determine the channel, so the blend is stored in this form.
    """

    def of_all_fits(side: int) -> Tensor:
        """Stack every fit's H_bs (side 0) or H_ms (side 1) along axis 2."""
        # `_summands` lists the pairs (H_bs, H_ms) whose channels add up to an estimate. A single
        # fit has just one pair.
        links = [
            zero_filled(fit.rows, len(weights), fit.estimate._summands[0][side]) for fit in made
        ]
        return torch.stack(links, 2)

    T = max(int(weights.count_nonzero(1).max()), 1)
    largest_weights, order = weights.topk(T)
    order = order[:, None, :, None, None]
    H_bs = of_all_fits(0).take_along_dim(order, 2)
    H_ms = of_all_fits(1).take_along_dim(order, 2)
    return Links(H_bs, largest_weights[:, None, :, None, None] * H_ms)


def _floor(fits: Fits, verdict: Verdict) -> Tensor:
    """Return the lower bound (n,) on the blend's forecast: max(aliasing, Σ_c share_c · floor_c).

    `aliasing` is the NMSE from directions that the measurement cannot distinguish. floor_c is the
    largest of the other bounds in `floors.py` that apply to fit c.
    """
    mean_floor = torch.zeros_like(fits.aliasing)
    for fit, share, log_nmse in zip(fits.made, verdict.shares.T, verdict.log_nmse.T, strict=True):
        subset = fits.measurement if fit.covers_batch else fits.measurement[fit.rows]
        floor = floors.of_fit(subset, fit.estimate)
        floor = floor.clamp_min(floors.of_few_scalars(subset, fit.estimate))
        floor = zero_filled(fit.rows, len(fit.ran), floor)
        if fit.kind is Kind.SPECTRA:
            nmse = _nmse_after_shrinkage(log_nmse)
            # A fit of the spectra has an extra error if its users are wrongly said to share H_bs.
            sharing_floor = floors.of_shared_spectra(fits.measurement, nmse, verdict.forecast)
            # This error belongs to one fit alone, so it enters the blend's NMSE times share².
            # The second factor of `share` is in the sum below.
            floor = floor.maximum(share * sharing_floor)
        mean_floor += share * floor
    return mean_floor.maximum(floors.from_aliasing(fits.aliasing))


def _of_heaviest(
    made: Sequence[Fit], shares: Tensor, field: str, kinds: Sequence[Kind], blank: Any
) -> Any:
    """Return each observation's `field` from its fit with the largest of the `shares` (n, C).

    Only fits of these `kinds` that have the field count. An observation in which none of them has
    a share keeps its row of `blank`.
    """
    result = blank
    largest_share = torch.zeros_like(shares[:, 0])
    for fit, share in zip(made, shares.T, strict=True):
        value = getattr(fit.estimate, field)
        if fit.kind in kinds and value is not None:
            rows = (share > largest_share).nonzero().flatten()
            result = trees.put(result, rows, trees.take(value, fit.estimate_rows[rows]))
            largest_share = largest_share.maximum(share)
    return result


def no_spectra(measurement: Measurement) -> tuple[Tensor, Tensor]:
    """Return zeros for the angular power spectra of H_ms and H_bs, if no spectra were fitted.

    Each is (n, N1, N2) on the surface's angular grid, or (n, N2) if that grid has one row.
    """
    grid_shape = shape_of(measurement.arrays.irs)
    zeros = measurement.Y.real.new_zeros(len(measurement), *grid_shape).squeeze(1)
    return zeros, zeros


def no_paths(measurement: Measurement) -> Paths:
    """Return empty lists of paths, each padded to one entry of zeros, for an estimate with none."""
    gains = measurement.Y.new_zeros(len(measurement), 1)
    real = measurement.Y.real
    cosines = [real.new_zeros(*gains.shape, len(array.shape)) for array in measurement.arrays]
    # A curved wavefront's phase has terms x² and x³ on a line, and x², y² and xy on a plane.
    curvature_terms = len(measurement.arrays.irs.shape) + 1
    return Paths(
        gains.count_nonzero(1),  # the number of paths
        gains,
        *cosines,
        delays=None if measurement.frequencies is None else gains.real,
        curvatures=real.new_zeros(*gains.shape, curvature_terms),
        panels=gains.real.long() if len(measurement.arrays.irs.panels) > 1 else None,
        dopplers=None if measurement.times is None else gains.real,
    )


def _report(
    name: str, made: Sequence[Fit], verdict: Verdict, weights: Tensor, declined: Tensor
) -> CandidateReport:
    """Summarise all fits of the method `name`.

    Their `weights` (n, C) are added. The method's own forecast and its residual's energy, relative
    to that of Y, are those of the fit to which the referee assigns the lowest NMSE. They are 1
    where the method made no fit. `declined` (n,) marks where the method raised `Declined`.
    """
    zeros = torch.zeros_like(weights[:, 0])
    weight = zeros
    direct_weight = zeros
    forecast = zeros + 1
    residual = zeros + 1
    best_log_nmse = zeros + torch.inf
    for index, fit in enumerate(made):
        if fit.name == name:
            weight = weight + weights[:, index]
            direct_weight = direct_weight + weights[:, index] * fit.direct
            is_best = fit.ran & (verdict.log_nmse[:, index] < best_log_nmse)
            best_log_nmse = verdict.log_nmse[:, index].to(zeros).where(is_best, best_log_nmse)
            forecast = fit.forecast.to(zeros).where(is_best, forecast)
            residual = fit.residual.to(zeros).where(is_best, residual)
    ran = best_log_nmse < torch.inf
    referee_nmse = best_log_nmse.exp().where(ran, 1)
    return CandidateReport(
        name, weight, forecast, referee_nmse, residual, direct_weight, ran, ~ran & declined
    )
