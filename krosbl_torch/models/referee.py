"""The referee: a small network that weighs `auto`'s candidates and forecasts their blend's error.

It is given a list of fits of one link. Each fit is described by what it reports, by its residual,
and by its distances from the other fits. Its inputs are ratios and flags, so the scale of the
data does not matter. Every fit passes through the same layers, and fits exchange information only
through averages, so their order does not matter and their number may vary.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu, softplus

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant, placed
from krosbl_torch.core.errors import require_range
from krosbl_torch.models.perceptron import weights

LINK_FEATURES = 30  # the numbers of inputs, which `estimation/features.py` computes
FIT_FEATURES = 25
SURFACE_FEATURES = 8  # further inputs of a link, which are all zero on an ordinary surface
RADIO_FEATURES = 6  # and those that are all zero for a radio that observes most of both ends
MODEL_FEATURES = 20  # a method that has fewer statistics of its own pads them with zeros
_FEATURES = {"link": LINK_FEATURES, "fit": FIT_FEATURES, "model": MODEL_FEATURES}
_PAIR_FEATURES = 10
_ROUNDS = 2  # how often the fits exchange information
# A fit with a smaller share than this is dropped, since a wild fit could spoil even that share.
_LEAST_SHARE = 0.06
# Two fits are alike if their squared distance is below this share of the squared error. Their
# blend could then gain a tenth of a decibel at most.
_ALIKE = 0.1
_CLEAR = 1e-3  # Below this NMSE, shrinking an estimate would gain under a hundredth of a decibel.
_ABSENT = -1e4  # This logit gives a fit that was not made a share of zero.


class Kind(IntEnum):
    """The fits that the referee knows, in the order in which `auto` considers them."""

    GRID = 0
    FIRST_PASS = 1  # of the path layers
    FIRST_REMAINDER = 2  # the first pass, plus what `estimation/remainder.py` adds
    LS = 3
    LOW_RANK_LS = 4
    ALS = 5
    SPECTRA = 6
    REFINED = 7  # paths. It comes late since it is slow on rich links, where spectra do better
    REFINED_REMAINDER = 8
    OTHER = 9  # any other method, which must earn its weight by its residual and distances


REMAINDERS = (Kind.FIRST_REMAINDER, Kind.REFINED_REMAINDER)
PATH_KINDS = (Kind.GRID, Kind.FIRST_PASS, Kind.REFINED, *REMAINDERS)
_STATE_FEATURES = LINK_FEATURES + FIT_FEATURES + len(Kind) * (MODEL_FEATURES + 4) + 5


class Inputs(NamedTuple):
    """What the referee is told of n links and C fits of each."""

    link: Tensor  # (n, LINK_FEATURES)
    surface: Tensor  # (n, SURFACE_FEATURES + RADIO_FEATURES)
    fit: Tensor  # (n, C, FIT_FEATURES): statistics that any fit has
    model: Tensor  # (n, C, MODEL_FEATURES): statistics whose meaning depends on the kind
    kind: Tensor  # (n, C)
    direct: Tensor  # (n, C): whether the fit allowed for a direct path
    present: Tensor  # (n, C): whether the fit was made for this link
    log_forecast: Tensor  # (n, C): of the fit's own forecast of its NMSE
    log_residual: Tensor  # (n, C): of its residual's energy
    log_energy: Tensor  # (n, C): of its channel's energy
    log_distance: Tensor  # (n, C, C): of the squared distance between two fits' channels
    log_pilot_distance: Tensor  # (n, C, C): of that between the pilots that they predict


class Verdict(NamedTuple):
    """The referee's answers. In training, each has a first axis of the ensemble's members."""

    shares: Tensor  # (n, C): each fit's part in the blend. They sum to 1
    weights: Tensor  # (n, C): the shares, shrunk towards zero where the blend is uncertain
    forecast: Tensor  # (n,): the blend's NMSE
    log_nmse: Tensor  # (n, C): the logarithm of the NMSE that each fit would have alone
    direct: Tensor  # (n,): the probability that the link has a direct path
    low_snr: Tensor  # (n,): the probability that the SNR through the surface is low


class Referee(nn.Module):
    """An ensemble of networks that are trained apart and answer together, since each alone can
    stray on links unlike those that it was trained on.

    Untrained, it weighs each fit by the inverse of its own forecast, and asks for every candidate.
    """

    def __init__(self, members: int = 4, width: int = 48) -> None:
        super().__init__()
        require_range("members", members, 1, 64)
        require_range("width", width, 1, 1024)
        self.arguments = {"members": members, "width": width}
        generator, kinds = torch.Generator().manual_seed(0), len(Kind)

        def linear(inputs: int, outputs: int = width, zero: bool = False) -> _Linear:
            return _Linear(generator, members, inputs, outputs, zero)

        # The lowest and the highest value of each input in training. `limited` says why.
        for name, size in _FEATURES.items():
            self.register_buffer(f"{name}_range", torch.tensor([[-8.0], [8.0]]).repeat(1, size))
        self.of_link = nn.Sequential(linear(LINK_FEATURES), nn.SiLU(), linear(width))
        self.of_fit = linear(FIT_FEATURES + kinds + 1)
        self.of_model = linear(MODEL_FEATURES * kinds, zero=True)
        self.combined = linear(width)
        self.rounds = nn.ModuleList(_Exchange(generator, members, width) for _ in range(_ROUNDS))
        self.for_fit = linear(width, 4, zero=True)
        self.for_link = nn.Sequential(
            linear(3 * width, 2 * width), nn.SiLU(), linear(2 * width, 3, zero=True)
        )
        self.for_gains = nn.Sequential(
            linear(_STATE_FEATURES, 2 * width),
            nn.SiLU(),
            linear(2 * width, 2 * width),
            nn.SiLU(),
            linear(2 * width, 2 * kinds, zero=True),
        )
        self.for_surfaces = _FurtherTerms(generator, members, width, SURFACE_FEATURES)
        self.for_radios = _FurtherTerms(generator, members, width, RADIO_FEATURES)
        self.register_load_state_dict_pre_hook(_with_further_terms)

    def learn_ranges(self, inputs: Inputs) -> None:
        """Note the range that each feature has in these inputs."""
        for name in _FEATURES:
            values = getattr(inputs, name).flatten(0, -2)
            self.get_buffer(f"{name}_range").copy_(torch.stack(values.aminmax(dim=0)))

    def limited(self, inputs: Inputs) -> Inputs:
        """Limit the features to their ranges in training, beyond which the layers would stray.

        A band of 1,000 subcarriers is then judged like the largest band that was trained on.
        """
        features = {name: getattr(inputs, name) for name in _FEATURES}
        for name, values in features.items():
            features[name] = values.clamp(*placed(self.get_buffer(f"{name}_range"), values))
        return inputs._replace(**features)

    def forward(self, inputs: Inputs) -> Verdict:
        link, fits = self._embedded(self.limited(inputs))
        present = inputs.present.to(link)
        own = inputs.log_forecast

        # A fit's forecast counts as far as the referee trusts it, and is corrected by an offset.
        score, trust, offset, shrink = self._answer(self.for_fit(silu(fits))).unbind(-1)
        log_nmse = (1 + trust).clamp(0, 1.5) * own + 2 * offset
        logits = (3 * score - log_nmse.detach()).masked_fill(~inputs.present, _ABSENT)
        shares = logits.softmax(-1) * present
        shares = shares if self.training else _simplified(shares, log_nmse, inputs)

        # The answers for the whole link read it, the fits in the blend, and all the fits.
        fixed = shares.detach()
        in_blend = (fixed.unsqueeze(-1) * fits).sum(-2)
        of_all = (present.unsqueeze(-1) * fits).sum(-2) / present.sum(-1, True).clamp_min(1)
        answers = self._answer(self.for_link(torch.cat([link, in_blend, of_all], -1)))
        correction, direct, low_snr = answers.unbind(-1)
        forecast = ((fixed * log_nmse).sum(-1) + 2 * correction).sigmoid()
        # The best linear estimate is smaller than an unbiased one by about its NMSE.
        shrinkage = forecast.detach().unsqueeze(-1) * (4 * shrink).sigmoid()
        if not self.training:
            shrinkage = shrinkage * (forecast > _CLEAR).unsqueeze(-1)
        weights = shares * (1 - shrinkage)
        direct, low_snr = (2 * direct).sigmoid(), low_snr.sigmoid()
        return Verdict(shares, weights, forecast, log_nmse, direct, low_snr)

    def gains(self, state: Tensor) -> Tensor:
        """Return the dB (n, kinds, 2) that one more fit of each kind is expected to gain, without
        and with a direct path, in the `state_of` the fits so far."""
        sizes = [_STATE_FEATURES, SURFACE_FEATURES, RADIO_FEATURES]
        ordinary, surface, radio = state[None].split(sizes, -1)
        further = self.for_surfaces.gains(ordinary, surface) + self.for_radios.gains(
            ordinary, radio
        )
        outputs = self._answer(self.for_gains(ordinary) + further)
        return softplus(2 * outputs + 1).unflatten(-1, (len(Kind), 2))

    def _embedded(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return each member's description of the link (members, n, width) and of its fits
        (members, n, C, width), after the fits have been compared with each other."""
        kind = one_hot(inputs.kind, len(Kind)).to(inputs.fit)
        by_kind = (kind.unsqueeze(3) * inputs.model.unsqueeze(2)).flatten(2)
        reported = torch.cat([inputs.fit, kind, inputs.direct.unsqueeze(2)], 2)
        surface, radio = inputs.surface.split([SURFACE_FEATURES, RADIO_FEATURES], 1)
        further = self.for_surfaces(surface, reported), self.for_radios(radio, reported)
        of_link, of_fits = map(sum, zip(*further, strict=True))
        link = self.of_link(inputs.link[None]) + of_link
        fits = self.of_fit(reported[None]) + self.of_model(by_kind[None]) + link.unsqueeze(2)
        fits = fits + of_fits
        fits = self.combined(silu(fits))
        pairs = _pair_features(inputs)
        for exchange in self.rounds:
            fits = exchange(fits, pairs, inputs.present)
        return link, fits

    def _answer(self, outputs: Tensor) -> Tensor:
        """Average outputs (members, …) over the members, unless each is being trained."""
        return outputs if self.training else outputs.mean(0)


def _simplified(shares: Tensor, log_nmse: Tensor, inputs: Inputs) -> Tensor:
    """Drop the tiny shares (n, C), and give the heaviest fit those of fits that hardly differ.

    A clear case then gets exactly one fit, whose list of paths describes the answer.
    """
    if not shares.shape[1]:
        return shares
    heaviest = one_hot(shares.argmax(1), shares.shape[1]).to(shares)
    log_least = (heaviest * log_nmse).sum(1, keepdim=True)
    log_error = log_least + (heaviest * inputs.log_energy).sum(1, keepdim=True)
    log_distance = (heaviest.unsqueeze(2) * inputs.log_distance).sum(1)
    # Users read the directions off a clear fit of paths. So there, a fit of paths with a small
    # share is merged more readily: its distance is multiplied by twice that share.
    is_list = torch.isin(inputs.kind, constant(PATH_KINDS, inputs.kind))
    is_clear = is_list & (log_least < math.log(_CLEAR))
    log_distance = log_distance + (4 * shares.square()).clamp_max(1).log().where(is_clear, 0)
    alike = log_distance < log_error + math.log(_ALIKE)
    shares = shares * ~alike + heaviest * (shares * alike).sum(1, keepdim=True)
    shares = shares * ((shares >= _LEAST_SHARE) | (heaviest > 0))
    return kron.divide(shares, shares.sum(1, keepdim=True))


def state_of(inputs: Inputs, verdict: Verdict) -> Tensor:
    """Sum up the fits so far and the verdict on them, for `Referee.gains`: (n, features)."""
    shares, present = verdict.shares, inputs.present.to(verdict.shares)
    by_kind = one_hot(inputs.kind, len(Kind)) * present.unsqueeze(2)
    by_reading = one_hot(2 * inputs.kind + inputs.direct, 2 * len(Kind)) * present.unsqueeze(2)
    # Each kind is described by its fits, and mostly by the one with the larger share.
    within_kind = by_kind * (shares + 0.01).unsqueeze(2)
    within_kind = kron.divide(within_kind, within_kind.sum(1, keepdim=True))
    answers = [
        verdict.forecast.clamp_min(1e-8).log() / 4 + 1,
        2 * verdict.forecast,
        verdict.direct.logit(1e-4) / 4,
        2 * verdict.direct,
        verdict.low_snr,
    ]
    parts = [
        inputs.link,
        (shares.unsqueeze(2) * inputs.fit).sum(1),
        (within_kind.mT @ inputs.model).flatten(1),
        by_reading.sum(1).clamp_max(1),
        2 * (shares.unsqueeze(2) * by_reading).sum(1),
        torch.stack(answers, 1),
        inputs.surface,
    ]
    return torch.cat(parts, 1)


class _FurtherTerms(nn.Module):
    """What the referee adds to its layers on other surfaces, or for other radios.

    Every term is zero where its `features` inputs all are, so learning it changes no answer there.
    """

    def __init__(self, generator: torch.Generator, members: int, width: int, features: int) -> None:
        super().__init__()
        reported = FIT_FEATURES + len(Kind) + 1
        self.of_link = _Linear(generator, members, features, width, zero=True)
        self.of_fit = _Linear(generator, members, features * reported, width, zero=True)
        self.for_gains = nn.Sequential(
            _Linear(generator, members, _STATE_FEATURES + features, width),
            nn.SiLU(),
            _Linear(generator, members, width, 2 * len(Kind), zero=True),
        )

    def forward(self, own: Tensor, reported: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Return the terms for the link (members, n, width) and its fits (members, n, C, width).

        own: (n, features), these terms' inputs. reported: (n, C, any), which describes each fit.
        """
        is_other = own.any(1, keepdim=True)
        if own.is_cpu and not is_other.any():  # On a GPU, the test would cost more than it saves.
            return 0.0, 0.0
        products = (own[:, None, :, None] * reported.unsqueeze(2)).flatten(2)
        of_fits = self.of_fit(products[None]) * is_other.unsqueeze(2)
        return self.of_link(own[None]) * is_other, of_fits

    def gains(self, ordinary: Tensor, own: Tensor) -> Tensor | float:
        """Return the term (members, n, 2·kinds) for the gains, from the `ordinary` part
        (1, n, any) of a `state_of` and these terms' `own` inputs (1, n, features)."""
        is_other = own.any(-1, keepdim=True)
        if own.is_cpu and not is_other.any():
            return 0.0
        return self.for_gains(torch.cat([ordinary, own], -1)) * is_other


def _with_further_terms(referee: Referee, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Let a referee of checkpoint format 5 or 6 load. The terms that it lacks stay zero."""
    for name in ("for_surfaces", "for_radios"):
        own = referee.get_submodule(name).state_dict(prefix=f"{prefix}{name}.")
        if not own.keys() & weights.keys():
            weights.update(own)


class _Exchange(nn.Module):
    """Each fit receives a message from every fit, and is updated by their weighted mean."""

    def __init__(self, generator: torch.Generator, members: int, width: int) -> None:
        super().__init__()
        self.of_fits = _Linear(generator, members, width, 2 * width + 1)
        self.of_pairs = _Linear(generator, members, _PAIR_FEATURES, width)
        self.update = nn.Sequential(
            _Linear(generator, members, 3 * width, width),
            nn.SiLU(),
            _Linear(generator, members, width, width, zero=True),
        )

    def forward(self, fits: Tensor, pairs: Tensor, present: Tensor) -> Tensor:
        """fits: (members, n, C, width). pairs: (n, C, C, _PAIR_FEATURES). present: (n, C)."""
        width = fits.shape[-1]
        receiver, sender, attention = self.of_fits(fits).split([width, width, 1], -1)
        messages = silu(receiver.unsqueeze(3) + sender.unsqueeze(2) + self.of_pairs(pairs[None]))
        # One mean is plain. The other learns which senders matter, so that it can ignore bad fits.
        logits = torch.cat([0 * attention, attention], -1).mT
        means = logits.masked_fill(~present.unsqueeze(1), _ABSENT).softmax(-1)
        received = (means.unsqueeze(2) @ messages).flatten(-2)
        return fits + self.update(torch.cat([fits, received], -1))


class _Linear(nn.Module):
    """A linear layer for each member of the ensemble. It starts at random, or at `zero`."""

    def __init__(
        self,
        generator: torch.Generator,
        members: int,
        inputs: int,
        outputs: int,
        zero: bool = False,
    ) -> None:
        super().__init__()
        self.weight = weights(generator, members, inputs, outputs, fan=inputs)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))
        if zero:
            nn.init.zeros_(self.weight)

    def forward(self, values: Tensor) -> Tensor:
        """Map values (members or 1, …, inputs) to (members, …, outputs)."""
        rows = values.flatten(1, -2).expand(len(self.weight), -1, -1)
        mapped = torch.baddbmm(placed(self.bias, rows), rows, placed(self.weight, rows))
        return mapped.view(len(mapped), *values.shape[1:-1], mapped.shape[2])


def _pair_features(inputs: Inputs) -> Tensor:
    """Compare each fit i with each fit j: (n, C, C, _PAIR_FEATURES)."""

    def mine(values: Tensor) -> Tensor:
        return values.unsqueeze(2)

    def theirs(values: Tensor) -> Tensor:
        return values.unsqueeze(1)

    forecast, residual, energy = inputs.log_forecast, inputs.log_residual, inputs.log_energy
    distance, pilot_distance = inputs.log_distance, inputs.log_pilot_distance
    logarithms = [
        (distance - torch.logaddexp(mine(energy), theirs(energy))) / 2 + 2,
        distance - mine(energy + forecast),
        distance - theirs(energy + forecast),
        pilot_distance - mine(residual),
        mine(forecast) - theirs(forecast),
        2 * (mine(residual) - theirs(residual)),
        2 * (mine(energy) - theirs(energy)),
    ]
    # This is 1 if the step from i's predicted pilots to j's only removes residual, and −1 if it
    # only adds residual.
    explained = (mine(residual).exp() - theirs(residual).exp()) / pilot_distance.exp()
    features = [
        *((each / 2).asinh() for each in logarithms),
        explained.clamp(-20, 20).asinh(),
        mine(inputs.kind) == theirs(inputs.kind),
        mine(inputs.direct) == theirs(inputs.direct),
    ]
    return torch.stack(features, -1)


def padded(features: Tensor) -> Tensor:
    """Return a model's own statistics (n, D) as (n, MODEL_FEATURES)."""
    return pad(features, (0, MODEL_FEATURES - features.shape[1]))


def one_hot(indices: Tensor, count: int) -> Tensor:
    """Return torch's `one_hot`, without its test of the range, which makes the host wait."""
    return (indices.unsqueeze(-1) == torch.arange(count, device=indices.device)).long()
