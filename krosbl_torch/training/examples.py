"""The referee's training examples: random channels, each candidate's estimate, and its true error.

A *candidate* is an estimator that `auto` can run, and its estimate is a *fit*. The *referee* is the
network that weights the fits. A *hypothesis* is the assumption that there is, or is not, a direct
path from the user to the station. It is *open* if the caller of `auto` does not say which. The
*price* of a candidate is the least predicted gain in NMSE, in dB, for which `auto` runs it.

The *caller* is simulated here: each scenario also draws the arguments that `auto` would be given.

`Kind` names the candidates. The path layers give a quick `FIRST_PASS`, and `REFINED` continues from
it by adding paths. `Kind.OTHER` is a user's own method.

There are n observations with C fits each, and F subcarriers. The probabilities and ranges in this
file are empirical. They only set how often training meets each sort of observation.
"""

import random
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.streams import normal, seeded, uniform
from krosbl_torch.estimation import candidates
from krosbl_torch.estimation.features import Fit, Fits
from krosbl_torch.models.paths.start import with_station_start
from krosbl_torch.models.referee import Inputs, Kind
from krosbl_torch.physics.link import Links, cascade, mean_power
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.simulation import survey
from krosbl_torch.simulation.scenario import RANDOM_SETTINGS, Scenario, measurement_of
from krosbl_torch.simulation.survey_radios import radio_keys
from krosbl_torch.simulation.survey_surfaces import surface_keys

LOW_SNR_DB = 10.0  # The referee learns to tell whether the SNR is below this.
# A scenario gives at most this many examples. If more users than this share H_bs, all of them are
# simulated and fitted, but only the first so many become examples.
_OBSERVATIONS_PER_SCENARIO = 8
_SNR_DB = (-12.0, 42.0)  # Each observation's SNR is uniform in this range.
_CLEAN_SNR_DB = (40.0, 80.0)  # One scenario in twenty has this range, and double precision.
# A path through the surface is a pair of a path of the user's link and a path of the station's. The
# time of `Kind.REFINED` grows with the pairs that it adds. With 40 pairs it is about that of the
# spectrum layers. Its price rises by 0.01 dB for each pair above 40, and falls for each one below.
_PRICE_PER_PAIR_DB = 0.01
_USUAL_PAIRS = 40


class Fitted(NamedTuple):
    """One scenario's measurements, its true channels, and each candidate's estimate."""

    # If the caller said that there is a direct path, that path is projected out of Y, and the
    # measurement's `options.direct` is False. So `options.direct` is False, or None if it is open.
    measurement: Measurement
    truth: ChannelEstimate  # The true channel and its two links, with the leading axes (n, F).
    has_direct: Tensor  # (n,): whether there truly is a direct path
    has_low_snr: Tensor  # (n,): whether the SNR through the surface is below `LOW_SNR_DB`
    estimates: dict[tuple[Kind, bool], ChannelEstimate]  # by kind, and by assumed direct path


class Examples(NamedTuple):
    """The referee's inputs and targets for n observations, each with up to C fits.

    All energies of one observation share a scale, at which a channel that explains Y has about unit
    energy.
    """

    inputs: Inputs  # features of the measurement, of each fit, and of each pair of fits
    log_errors: Tensor  # (n, C): ln of each fit's squared error
    surcharges: Tensor  # (n, C): what each fit's time adds to its kind's price, in dB
    log_true_energy: Tensor  # (n,): ln of the true channel's energy
    is_open: Tensor  # (n,): whether the caller left it open if there is a direct path
    has_direct: Tensor  # (n,), as in `Fitted`
    has_low_snr: Tensor  # (n,), as in `Fitted`


@torch.inference_mode()
def fitted(index: int, seed: int, family: str | None = None) -> Fitted:
    """Draw scenario number `index`, and run every candidate on it under each open hypothesis.

    `family` selects the scenarios: None gives ordinary ones. "surfaces" gives surfaces that are not
    one uniform array of independent elements. "radios" gives K_P < M, few receive chains, or an X
    or a combiner that changes with the setting. A candidate that does not apply has no fit.
    """
    rng = random.Random(f"referee {seed} {index}")
    generator = seeded(seed, "train", index)
    draw_keys = {None: survey.training_keys, "surfaces": surface_keys, "radios": radio_keys}
    keys = draw_keys[family](rng)  # the keys of a config's `data` section
    users = keys.get("users", 1)  # the number of users who are said to share the station's link
    if users > 1 and rng.random() < 0.2:  # The caller is mistaken, and the users' H_bs differ.
        keys["users"] = 1
    # The family "radios" has half as many observations, since its fits take longer.
    usual_count = _OBSERVATIONS_PER_SCENARIO
    if family == "radios":
        usual_count //= 2
    scenario = Scenario.synthetic("key", keys)  # "key" is the word used in error messages.
    count = max(usual_count, users)
    # `varied` removes each observation's direct path or gives it a random power. Unless the keys
    # ask for "signs" or "two-bit" settings, it also replaces Theta by a randomly chosen type.
    replaces_settings = keys.get("settings") not in RANDOM_SETTINGS
    draw = survey.varied(scenario.draw(count, generator), rng, generator, replaces_settings)
    H_direct = draw.channels.H_direct
    assert H_direct is not None  # The keys of every family ask for a direct path.

    # The caller says that there is a direct path, says that there is none, or leaves it open.
    # An open hypothesis doubles the number of fits, so it is rarer on large surfaces.
    is_large = scenario.arrays.irs.size > 100
    open_weight = 1.5 if is_large else 7
    stated_direct = rng.choices((True, False, None), weights=(1, 1, open_weight))[0]
    if stated_direct is False and rng.random() < 0.85:  # in the other cases, the caller is mistaken
        H_direct = 0 * H_direct
        draw = draw._replace(channels=draw.channels._replace(H_direct=H_direct))
    is_clean = rng.random() < 0.05
    snr_db = uniform(generator, count, within=_CLEAN_SNR_DB if is_clean else _SNR_DB)
    # In two thirds of the scenarios with several users, each SNR moves 85% of the way to the first
    # observation's SNR.
    if users > 1:
        snr_db = snr_db.lerp(snr_db[0], rng.choice((0.0, 0.85, 0.85)))
    simulation = draw.at(snr_db)
    noise_is_known = rng.random() < 0.25
    measurement = measurement_of(simulation, scenario, noise_is_known, direct=stated_direct)
    # `station` is H_bs if the caller knows it. Estimating users jointly then gains nothing.
    measurement = replace(measurement, users=users if measurement.station is None else 1)
    measurement = measurement.to(torch.complex128 if is_clean else torch.complex64)
    # The true H_bs and H_ms get the leading axes (n, F) of Y, even if F = 1.
    links = Links(*(H.reshape(*measurement.Y.shape[:2], *H.shape[-2:]) for H in simulation.links))
    truth = ChannelEstimate(cascade(*links), noise_var=None, links=links)
    # This is the power (n,) of the noiseless Y through the surface, without any direct path.
    power = mean_power(measurement.predicted_Y(truth)).flatten()
    has_low_snr = power < 10 ** (LOW_SNR_DB / 10) * simulation.noise_var
    # Some surfaces and radios need a first guess of H_bs. It is computed once for all candidates.
    measurement = with_station_start(measurement.without_direct() if stated_direct else measurement)

    estimates: dict[tuple[Kind, bool], ChannelEstimate] = {}
    # `named` lists the stages of one of `auto`'s default methods. Each stage is a candidate.
    for candidate in (stage for name in candidates.DEFAULT for stage in candidates.named(name)):
        # A direct path that the caller announced was removed above, so False applies then too.
        for direct in (False, True) if stated_direct is None else (False,):
            # A later stage continues from the estimate of an earlier one.
            start_kind = candidates.STARTS_FROM.get(candidate.kind)
            start = None if start_kind is None else estimates[start_kind, direct]
            with suppress(candidates.Declined):
                estimate = candidate.run(measurement.assuming(start=start), direct)
                estimates[candidate.kind, direct] = estimate
    has_direct = H_direct.flatten(1).any(1)
    return Fitted(measurement, truth, has_direct, has_low_snr, estimates)


@torch.no_grad()
def examples_of(scenario_fits: Fitted, generator: Generator) -> Examples:
    """Compute the referee's inputs and targets from a scenario's fits.

    Two invented fits are added, so that the referee also learns to weight a user's own method.
    """
    measurement, estimates = scenario_fits.measurement, scenario_fits.estimates
    # Errors are measured on the cascaded channel. If the settings are not diagonal matrices, as
    # with connected or coupled elements, `compared` instead gives H_bs·Θ·H_ms under random settings
    # Θ that were not sent.
    truth = measurement.compared(scenario_fits.truth)
    # `Fits` computes the referee's features. Its `add` takes a name (unused here), the kind, the
    # hypothesis, a mask (n,) of the observations that the fit covers, and the estimate.
    fits = Fits(measurement)
    all_rows = torch.ones_like(scenario_fits.has_direct)
    for (kind, direct), estimate in estimates.items():
        in_dtype_of_Y = replace(estimate, cascaded=estimate.cascaded.to(measurement.Y))
        fits.add("", kind, direct, all_rows, in_dtype_of_Y)
    # If the hypothesis is open, the invented fits imitate one method without and with a direct
    # path, and are equal half of the time. Otherwise they imitate two methods, both without one.
    is_open = measurement.options.direct is None
    invented = _invented_fit(scenario_fits, False, generator)
    fits.add("", Kind.OTHER, False, all_rows, invented)
    if not is_open or uniform(generator, 1) < 0.5:
        invented = _invented_fit(scenario_fits, is_open, generator)
    fits.add("", Kind.OTHER, is_open, all_rows, invented)
    # `channel_energy` gives squared norms (n,) at the common scale that `Examples` describes.
    errors = [fits.channel_energy(fit.channel - truth, all_rows) for fit in fits.made]
    examples = Examples(
        inputs=fits.inputs(),
        log_errors=torch.stack(errors, 1).clamp_min(1e-30).log().float(),
        surcharges=torch.stack([_surcharge(fit, scenario_fits) for fit in fits.made], 1),
        log_true_energy=fits.channel_energy(truth, all_rows).log().float(),
        is_open=all_rows & is_open,
        has_direct=scenario_fits.has_direct,
        has_low_snr=scenario_fits.has_low_snr,
    )
    return trees.take(examples, slice(_OBSERVATIONS_PER_SCENARIO))  # Keep the first rows.


def _surcharge(fit: Fit, scenario_fits: Fitted) -> Tensor:
    """Return the dB (n,) to add to the price of a fit's kind. Only refined paths have any."""
    if fit.kind is not Kind.REFINED:
        return torch.zeros_like(fit.forecast).float()
    before, after = scenario_fits.estimates[Kind.FIRST_PASS, fit.direct].paths, fit.estimate.paths
    assert before is not None
    assert after is not None
    # `number` (n,) counts an estimate's paths through the surface.
    added_pairs = (after.number - before.number).clamp(0, 3 * _USUAL_PAIRS)
    return _PRICE_PER_PAIR_DB * (added_pairs - _USUAL_PAIRS)


def _invented_fit(scenario_fits: Fitted, direct: bool, generator: Generator) -> ChannelEstimate:
    """Invent an estimate that a user's own method might return under the hypothesis `direct`.

    For each observation it is one of the candidates' fits, the true channel plus an error of random
    size, or a useless channel. Its predicted NMSE is nearly right, arbitrary, far too low, or
    missing.
    """
    measurement, count = scenario_fits.measurement, len(scenario_fits.measurement)
    # If the settings are not diagonal, a fit consists of the two links. The user's link H_ms is
    # then invented, and is paired with the true H_bs. Otherwise the cascaded channel is invented.
    is_wired = measurement.group_size > 1  # A setting has diagonal blocks of this size.

    def invented_part(estimate: ChannelEstimate) -> Tensor:
        """Return the H_ms or the cascaded channel (n, F, …) of an estimate, in double precision."""
        # `_summands` lists an estimate's pairs (H_bs, H_ms). Only a blend of fits has several.
        return kron.widen(estimate._summands[0].H_ms if is_wired else estimate.cascaded)

    truth = invented_part(scenario_fits.truth)

    def pick(*choices: Tensor) -> Tensor:
        """Take each observation's entry from one of the tensors (n, …), chosen at random."""
        chosen = torch.randint(len(choices), (count,), generator=generator)
        return torch.stack(choices)[chosen, torch.arange(count)]

    def power_ratio(low_db: float, high_db: float) -> Tensor:
        """Return power ratios (n,) that are uniform in dB."""
        return 10 ** (uniform(generator, count, within=(low_db, high_db)) / 10)

    def amplitude(low_db: float, high_db: float) -> Tensor:
        """Return amplitude ratios (n, 1, 1, 1) that are uniform in dB."""
        return power_ratio(low_db, high_db).sqrt().view(-1, 1, 1, 1)

    candidate_fits = [
        invented_part(estimate)
        for (_, hypothesis), estimate in scenario_fits.estimates.items()
        if hypothesis == direct
    ]
    if is_wired:
        # A candidate's H_ms is valid only with that candidate's H_bs, so the true H_ms of another
        # observation is used instead.
        candidate_fits = [truth.roll(1, 0)]
    noise = normal(generator, *truth.shape, is_complex=True) * mean_power(truth).sqrt()
    # Three of the seven choices are a candidate's fit. The others are the truth with a tiny error,
    # with a moderate error, or with a candidate's error rescaled, and last a useless channel.
    invented = pick(
        *(pick(*candidate_fits) for _ in range(3)),
        truth + amplitude(-100, -20) * noise,
        truth + amplitude(-40, 0) * noise,
        truth + amplitude(-20, 5) * (pick(*candidate_fits) - truth),
        amplitude(-20, 30) * pick(noise, truth.roll(1, 0), truth, truth.conj(), 0 * truth),
    )
    links = Links(scenario_fits.truth._summands[0].H_bs, invented) if is_wired else None
    cascaded = invented if links is None else cascade(*links)
    estimate = ChannelEstimate(cascaded.to(measurement.Y), noise_var=None, links=links)
    true_nmse = kron.energy(invented - truth) / kron.energy(truth)
    nearly_right = true_nmse * power_ratio(-4, 4)
    arbitrary = power_ratio(-40, 0)
    far_too_low = power_ratio(-100, -25)
    forecast = pick(nearly_right, nearly_right, arbitrary, far_too_low).clamp_max(1)
    lacks_forecast = uniform(generator, 1) < 0.25
    return estimate if lacks_forecast else replace(estimate, predicted_nmse=forecast)
