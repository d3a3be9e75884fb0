"""The referee's training examples: every candidate's fit of random links, beside the truth."""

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
_LINKS = 8  # A scenario has this many links, unless more users share one.
_SNR_DB = (-12.0, 42.0)
_CLEAN_SNR_DB = (40.0, 80.0)  # One scenario in twenty has this range, and double precision.
# Refinement's time grows with the pairs of paths that it adds. With 40 it is about that of the
# spectrum layers and has no surcharge. Each pair more or less changes its price by 0.01 dB.
_PRICE_OF_A_PAIR, _USUAL_PAIRS = 0.01, 40


class Fitted(NamedTuple):
    """One scenario's pilots, its truth, and what each candidate made of it."""

    pilots: Measurement
    truth: ChannelEstimate  # flat, with its links
    has_direct: Tensor  # (n,)
    has_low_snr: Tensor  # (n,)
    estimates: dict[tuple[Kind, bool], ChannelEstimate]  # by the kind and the reading


class Examples(NamedTuple):
    """n links, each with up to C fits."""

    inputs: Inputs
    log_errors: Tensor  # (n, C): of each fit's squared error, at the scale of the inputs' energies
    surcharges: Tensor  # (n, C): what each fit's time adds to its kind's price, in dB
    log_true_energy: Tensor  # (n,)
    is_open: Tensor  # (n,): whether the caller left it open if there is a direct path
    has_direct: Tensor  # (n,)
    has_low_snr: Tensor  # (n,)


@torch.inference_mode()
def fitted(index: int, seed: int, family: str | None = None) -> Fitted:
    """Draw scenario number `index`, and run every candidate on it under each open reading.

    family: None for an ordinary link, "surfaces" or "radios".
    """
    rng, generator = random.Random(f"referee {seed} {index}"), seeded(seed, "train", index)
    draw_keys = {None: survey.training_keys, "surfaces": surface_keys, "radios": radio_keys}
    keys = draw_keys[family](rng)
    users = keys.get("users", 1)
    if users > 1 and rng.random() < 0.2:  # the caller is mistaken that they share a link
        keys["users"] = 1
    links_wanted = _LINKS // 2 if family == "radios" else _LINKS  # their fits take longer
    scenario, count = Scenario.synthetic("key", keys), max(links_wanted, users)
    any_settings = keys.get("settings") not in RANDOM_SETTINGS
    draw = survey.varied(scenario.draw(count, generator), rng, generator, any_settings)
    H_direct = draw.channels.H_direct
    assert H_direct is not None

    # The caller says that there is a direct path, says that there is none, or leaves it open.
    is_costly = scenario.arrays.irs.size > 100
    told = rng.choices((True, False, None), (1, 1, 1.5 if is_costly else 7))[0]
    if told is False and rng.random() < 0.85:  # in the other cases, the caller is mistaken
        H_direct = 0 * H_direct
        draw = draw._replace(channels=draw.channels._replace(H_direct=H_direct))
    is_clean = rng.random() < 0.05
    snr_db = uniform(generator, count, within=_CLEAN_SNR_DB if is_clean else _SNR_DB)
    if users > 1:
        snr_db = snr_db.lerp(snr_db[0], rng.choice((0.0, 0.85, 0.85)))
    link = draw.at(snr_db)
    pilots = pilots_of(link, scenario, rng.random() < 0.25, direct=told)
    pilots = replace(pilots, users=users if pilots.station is None else 1)
    pilots = pilots.to(torch.complex128 if is_clean else torch.complex64)
    links = Links(*(H.reshape(*pilots.Y.shape[:2], *H.shape[-2:]) for H in link.links))
    truth = ChannelEstimate(cascade(*links), None, links=links)
    power = mean_power(pilots.fitted(truth)).flatten()
    has_low_snr = power < 10 ** (LOW_SNR_DB / 10) * link.noise_var
    pilots = with_station_start(pilots.without_direct() if told else pilots)

    estimates: dict[tuple[Kind, bool], ChannelEstimate] = {}
    for candidate in (stage for name in candidates.DEFAULT for stage in candidates.named(name)):
        for direct in (False, True) if told is None else (False,):
            earlier = candidates.STARTS_FROM.get(candidate.kind)
            start = None if earlier is None else estimates[earlier, direct]
            with suppress(candidates.Declined):
                found = candidate.run(pilots.assuming(start=start), direct)
                estimates[candidate.kind, direct] = found
    return Fitted(pilots, truth, H_direct.flatten(1).any(1), has_low_snr, estimates)


@torch.no_grad()
def examples_of(found: Fitted, generator: Generator) -> Examples:
    """Describe a scenario's fits as the referee sees them, and add a few made-up ones."""
    pilots, estimates = found.pilots, found.estimates
    truth = pilots.compared(found.truth)
    fits, every = Fits(pilots), torch.ones_like(found.has_direct)
    for (kind, direct), estimate in estimates.items():
        fits.add(
            "", kind, direct, every, replace(estimate, cascaded=estimate.cascaded.to(pilots.Y))
        )
    # A user's method runs under each open reading, and may well give the same answer under both.
    is_open = pilots.options.direct is None
    stranger = _stranger(found, False, generator)
    fits.add("", Kind.OTHER, False, every, stranger)
    if not is_open or uniform(generator, 1) < 0.5:
        stranger = _stranger(found, is_open, generator)
    fits.add("", Kind.OTHER, is_open, every, stranger)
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
    return trees.take(examples, slice(_LINKS))


def _surcharge(fit: Fit, found: Fitted) -> Tensor:
    """Return by how much (n,) a fit's time costs more, or less, than the price of its kind."""
    if fit.kind is not Kind.REFINED:
        return torch.zeros_like(fit.forecast).float()
    before, after = found.estimates[Kind.FIRST_PASS, fit.direct].paths, fit.estimate.paths
    assert before is not None
    assert after is not None
    added = (after.number - before.number).clamp(0, 3 * _USUAL_PAIRS)
    return _PRICE_OF_A_PAIR * (added - _USUAL_PAIRS)


def _stranger(found: Fitted, direct: bool, generator: Generator) -> ChannelEstimate:
    """Make up the fit of a user's own method, under one reading.

    Link by link, it is one of our fits, the truth with an error of any size, or nonsense. Its
    forecast may be honest, arbitrary, far too hopeful, or missing.
    """
    pilots, count = found.pilots, len(found.pilots)
    # Under matrices a fit consists of two links, and there the user's link is what is made up.
    is_wired = pilots.group > 1

    def made_up_part(estimate: ChannelEstimate) -> Tensor:
        return kron.widen(estimate._summands[0].H_ms if is_wired else estimate.cascaded)

    truth = made_up_part(found.truth)

    def pick(*choices: Tensor) -> Tensor:
        chosen = torch.randint(len(choices), (count,), generator=generator)
        return torch.stack(choices)[chosen, torch.arange(count)]

    def level(low_db: float, high_db: float) -> Tensor:
        return 10 ** (uniform(generator, count, within=(low_db, high_db)) / 10)

    def amplitude(low_db: float, high_db: float) -> Tensor:
        return level(low_db, high_db).sqrt().view(-1, 1, 1, 1)

    ours = [made_up_part(e) for (_, d), e in found.estimates.items() if d == direct]
    ours = [truth.roll(1, 0)] if is_wired else ours  # ours do not suit the true station's link
    noise = normal(generator, *truth.shape, is_complex=True) * mean_power(truth).sqrt()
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
