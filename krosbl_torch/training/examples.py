"""The referee's training examples: random links, each candidate's estimate, and its true error.

The *referee* is the network that weights the estimates of `auto`'s *candidates*, and each such
estimate is a *fit*. A *hypothesis* is the assumption that the link has, or has not, a direct path.
It is *open* if the caller does not say which. The *price* of a candidate is the gain in NMSE, in
dB, for which `auto` will spend the time to run it.

There are n links with C fits each. The probabilities and ranges in this file are empirical.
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
from krosbl_torch.simulation.scenario import RANDOM_SETTINGS, Scenario, pilots_of
from krosbl_torch.simulation.survey_radios import radio_keys
from krosbl_torch.simulation.survey_surfaces import surface_keys

LOW_SNR_DB = 10.0  # The referee learns to tell whether the SNR is below this.
_LINKS_PER_SCENARIO = 8  # A scenario has this many links, unless more users share one.
_SNR_DB = (-12.0, 42.0)  # Each link's SNR is uniform in this range.
_CLEAN_SNR_DB = (40.0, 80.0)  # One scenario in twenty has this range, and double precision.
# Refinement's time grows with the pairs of paths that it adds. With 40 it is about that of the
# spectrum layers and has no surcharge. Each pair more or less changes its price by 0.01 dB.
_PRICE_PER_PAIR_DB = 0.01
_USUAL_PAIRS = 40


class Fitted(NamedTuple):
    """One scenario's measurements, its true channels, and each candidate's estimate."""

    pilots: Measurement
    truth: ChannelEstimate  # The true channel and its two links, with the leading axes (n, F).
    has_direct: Tensor  # (n,)
    has_low_snr: Tensor  # (n,)
    estimates: dict[tuple[Kind, bool], ChannelEstimate]  # by kind and by hypothesis


class Examples(NamedTuple):
    """n links, each with up to C fits."""

    inputs: Inputs
    log_errors: Tensor  # (n, C): ln of each fit's squared error, scaled as `inputs.log_energy` is
    surcharges: Tensor  # (n, C): what each fit's time adds to its kind's price, in dB
    log_true_energy: Tensor  # (n,): ln of the true channel's energy, at that same scale
    is_open: Tensor  # (n,): whether the caller left it open if there is a direct path
    has_direct: Tensor  # (n,)
    has_low_snr: Tensor  # (n,)


@torch.inference_mode()
def fitted(index: int, seed: int, family: str | None = None) -> Fitted:
    """Draw scenario number `index`, and run every candidate on it under each open hypothesis.

    `family` selects the scenarios: None for ordinary links, "surfaces" for special surfaces, and
    "radios" for schedules or few pilots or outputs. A candidate that declines a link has no fit.
    """
    rng = random.Random(f"referee {seed} {index}")
    generator = seeded(seed, "train", index)
    draw_keys = {None: survey.training_keys, "surfaces": surface_keys, "radios": radio_keys}
    keys = draw_keys[family](rng)
    users = keys.get("users", 1)
    if users > 1 and rng.random() < 0.2:  # the caller is mistaken that they share a link
        keys["users"] = 1
    # The family "radios" has half as many links, since its fits take longer.
    links_wanted = _LINKS_PER_SCENARIO // 2 if family == "radios" else _LINKS_PER_SCENARIO
    scenario = Scenario.synthetic("key", keys)
    count = max(links_wanted, users)
    any_settings = keys.get("settings") not in RANDOM_SETTINGS
    draw = survey.varied(scenario.draw(count, generator), rng, generator, any_settings)
    H_direct = draw.channels.H_direct
    assert H_direct is not None

    # The caller says that there is a direct path, says that there is none, or leaves it open.
    # An open hypothesis doubles the number of fits, so it is rarer on large surfaces.
    is_large = scenario.arrays.irs.size > 100
    open_weight = 1.5 if is_large else 7
    told = rng.choices((True, False, None), weights=(1, 1, open_weight))[0]
    if told is False and rng.random() < 0.85:  # in the other cases, the caller is mistaken
        H_direct = 0 * H_direct
        draw = draw._replace(channels=draw.channels._replace(H_direct=H_direct))
    is_clean = rng.random() < 0.05
    snr_db = uniform(generator, count, within=_CLEAN_SNR_DB if is_clean else _SNR_DB)
    # In two thirds of the scenarios with several users, their SNRs are moved close together.
    if users > 1:
        snr_db = snr_db.lerp(snr_db[0], rng.choice((0.0, 0.85, 0.85)))
    link = draw.at(snr_db)
    noise_is_known = rng.random() < 0.25
    pilots = pilots_of(link, scenario, noise_is_known, direct=told)
    pilots = replace(pilots, users=users if pilots.station is None else 1)
    pilots = pilots.to(torch.complex128 if is_clean else torch.complex64)
    links = Links(*(H.reshape(*pilots.Y.shape[:2], *H.shape[-2:]) for H in link.links))
    truth = ChannelEstimate(cascade(*links), None, links=links)
    # This SNR counts only the power that arrives through the surface.
    power = mean_power(pilots.fitted(truth)).flatten()
    has_low_snr = power < 10 ** (LOW_SNR_DB / 10) * link.noise_var
    pilots = with_station_start(pilots.without_direct() if told else pilots)

    estimates: dict[tuple[Kind, bool], ChannelEstimate] = {}
    for candidate in (stage for name in candidates.DEFAULT for stage in candidates.named(name)):
        # A direct path that the caller announced was removed above, so False applies then too.
        for direct in (False, True) if told is None else (False,):
            earlier = candidates.STARTS_FROM.get(candidate.kind)
            start = None if earlier is None else estimates[earlier, direct]
            with suppress(candidates.Declined):
                found = candidate.run(pilots.assuming(start=start), direct)
                estimates[candidate.kind, direct] = found
    return Fitted(pilots, truth, H_direct.flatten(1).any(1), has_low_snr, estimates)


@torch.no_grad()
def examples_of(found: Fitted, generator: Generator) -> Examples:
    """Compute the referee's inputs and targets from a scenario's fits.

    Two invented fits are added, so that the referee also learns to weight a user's own method.
    """
    pilots, estimates = found.pilots, found.estimates
    truth = pilots.compared(found.truth)
    fits = Fits(pilots)
    every = torch.ones_like(found.has_direct)  # This mask (n,) selects all links.
    for (kind, direct), estimate in estimates.items():
        fits.add(
            "", kind, direct, every, replace(estimate, cascaded=estimate.cascaded.to(pilots.Y))
        )
    # A user's method runs under each open hypothesis, and may well give the same answer under both.
    is_open = pilots.options.direct is None
    invented = _invented_fit(found, False, generator)
    fits.add("", Kind.OTHER, False, every, invented)
    if not is_open or uniform(generator, 1) < 0.5:
        invented = _invented_fit(found, is_open, generator)
    fits.add("", Kind.OTHER, is_open, every, invented)
    errors = [fits.channel_energy(fit.channel - truth, every) for fit in fits.made]
    examples = Examples(
        inputs=fits.inputs(),
        log_errors=torch.stack(errors, 1).clamp_min(1e-30).log().float(),
        surcharges=torch.stack([_surcharge(fit, found) for fit in fits.made], 1),
        log_true_energy=fits.channel_energy(truth, every).log().float(),
        is_open=every & is_open,
        has_direct=found.has_direct,
        has_low_snr=found.has_low_snr,
    )
    return trees.take(examples, slice(_LINKS_PER_SCENARIO))


def _surcharge(fit: Fit, found: Fitted) -> Tensor:
    """Return the dB (n,) to add to the price of a fit's kind. Only refined paths have any."""
    if fit.kind is not Kind.REFINED:
        return torch.zeros_like(fit.forecast).float()
    before, after = found.estimates[Kind.FIRST_PASS, fit.direct].paths, fit.estimate.paths
    assert before is not None
    assert after is not None
    added = (after.number - before.number).clamp(0, 3 * _USUAL_PAIRS)
    return _PRICE_PER_PAIR_DB * (added - _USUAL_PAIRS)


def _invented_fit(found: Fitted, direct: bool, generator: Generator) -> ChannelEstimate:
    """Invent an estimate that a user's own method might return under the hypothesis `direct`.

    For each link it is one of the candidates' fits, the true channel plus an error of random size,
    or a useless channel. Its predicted NMSE is nearly right, arbitrary, far too low, or missing.
    """
    pilots, count = found.pilots, len(found.pilots)
    # If the settings are not diagonal, a fit consists of the two links. The user's link H_ms is
    # then invented, and is paired with the true H_bs. Otherwise the cascaded channel is invented.
    is_wired = pilots.group > 1

    def made_up_part(estimate: ChannelEstimate) -> Tensor:
        return kron.widen(estimate._summands[0].H_ms if is_wired else estimate.cascaded)

    truth = made_up_part(found.truth)

    def pick(*choices: Tensor) -> Tensor:
        """Take each link's entry from one of the tensors (n, …), chosen at random."""
        chosen = torch.randint(len(choices), (count,), generator=generator)
        return torch.stack(choices)[chosen, torch.arange(count)]

    def level(low_db: float, high_db: float) -> Tensor:
        """Return power ratios (n,) that are uniform in dB."""
        return 10 ** (uniform(generator, count, within=(low_db, high_db)) / 10)

    def amplitude(low_db: float, high_db: float) -> Tensor:
        return level(low_db, high_db).sqrt().view(-1, 1, 1, 1)

    ours = [made_up_part(e) for (_, d), e in found.estimates.items() if d == direct]
    if is_wired:
        # A candidate's H_ms belongs with its own H_bs, so another link's true H_ms is used instead.
        ours = [truth.roll(1, 0)]
    noise = normal(generator, *truth.shape, is_complex=True) * mean_power(truth).sqrt()
    # Three of the seven choices are a candidate's fit. The others are the truth with a tiny error,
    # with a moderate error, or with a candidate's error rescaled, and last a useless channel.
    made_up = pick(
        *(pick(*ours) for _ in range(3)),
        truth + amplitude(-100, -20) * noise,
        truth + amplitude(-40, 0) * noise,
        truth + amplitude(-20, 5) * (pick(*ours) - truth),
        amplitude(-20, 30) * pick(noise, truth.roll(1, 0), truth, truth.conj(), 0 * truth),
    )
    links = Links(found.truth._summands[0].H_bs, made_up) if is_wired else None
    cascaded = made_up if links is None else cascade(*links)
    estimate = ChannelEstimate(cascaded.to(pilots.Y), None, links=links)
    error = kron.energy(made_up - truth) / kron.energy(truth)
    honest = error * level(-4, 4)
    forecast = pick(honest, honest, level(-40, 0), level(-100, -25)).clamp_max(1)
    return estimate if uniform(generator, 1) < 0.25 else replace(estimate, predicted_nmse=forecast)
