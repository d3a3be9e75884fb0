"""The referee: a small network that weights `auto`'s candidates and predicts their blend's error.

The method `auto` runs several estimators, its *candidates*, on an observation. Each result is a
*fit*, and their weighted sum is the *blend*. A candidate may be run under two *hypotheses*: without
and with a direct path. The referee also predicts the *gain* of each further fit, which is the fall
in the blend's NMSE in dB, so that `auto` can decide what to run next. In options and checkpoints
the referee is called the "judge". Its outputs for the fits made so far are its *verdict*.

Each fit is described by its own statistics, by its residual, and by its distances from the other
fits. `estimation/features.py` computes these inputs. They are ratios and flags, so the scale of the
data does not matter. Every fit passes through the same layers, and fits exchange information only
through averages, so their order does not matter and their number may vary.

There are n observations, with up to C fits each. In the names of this file, "link" means one whole
observation, "model" the method that made a fit, and "state" the summary from which the gains are
predicted. The referee is an ensemble of `members` networks, whose hidden layers have `width` units.
The constant factors on inputs and outputs are empirical, and only set their scale. The trained
weights depend on them.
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

# These are the numbers of inputs that `estimation/features.py` computes.
LINK_FEATURES = 30  # These describe the observation, whatever the fit.
FIT_FEATURES = 25  # These describe a fit, and mean the same for all methods.
# These describe a *special surface*: one with irregular positions, several panels, non-diagonal
# settings or a known H_bs. They are all zero for an ordinary surface.
SURFACE_FEATURES = 8
# These describe a *special radio*: one whose pilots or combiner change with the setting, or which
# has at most half as many pilots or combiner outputs as antennas. They are otherwise all zero.
RADIO_FEATURES = 6
MODEL_FEATURES = 20  # These are a method's own statistics, padded with zeros if it has fewer.
# `Referee.limited` clamps these fields of `Inputs`.
_FEATURES = {"link": LINK_FEATURES, "fit": FIT_FEATURES, "model": MODEL_FEATURES}
_PAIR_FEATURES = 10  # `_pair_features` returns this many.
_ROUNDS = 2  # The fits exchange information this many times. The value is empirical.
# A fit whose *share*, its fraction of the blend, is below this is dropped, since a fit with a very
# large error would spoil the blend even at that share. The value is empirical.
_MIN_SHARE = 0.06
# The fit with the largest share takes over another fit's share if their squared distance is below
# this fraction of the first fit's squared error. Blending them would gain only about 0.1 dB.
_MERGE_DISTANCE = 0.1
# Below this NMSE, shrinking an estimate would gain under a hundredth of a decibel.
_ACCURATE_NMSE = 1e-3
_ABSENT_LOGIT = -1e4  # After a softmax, this gives a fit that was not made a share of zero.


class Kind(IntEnum):
    """The fits that the referee knows, in the order in which `auto` considers them.

    A *remainder* is what a few paths cannot describe: faulty elements and diffuse scattering. It is
    estimated from the residual of a fit of paths, and added to that fit.
    """

    GRID = 0  # the paper's KroSBL layers on an angular grid
    FIRST_PASS = 1  # one run of the path layers
    FIRST_REMAINDER = 2  # the first pass, plus its remainder
    LS = 3  # least squares
    LOW_RANK_LS = 4  # least squares, truncated to a low rank
    ALS = 5  # alternating least squares on the two links
    SPECTRA = 6  # the spectrum layers
    # This is the first pass, continued with more paths and restarts. It comes late, since it is
    # slow under rich scattering, where the spectrum layers do better.
    REFINED = 7
    REFINED_REMAINDER = 8  # the refined paths, plus their remainder
    OTHER = 9  # any other method, which is weighted by its residual and its distances


REMAINDERS = (Kind.FIRST_REMAINDER, Kind.REFINED_REMAINDER)
PATH_KINDS = (Kind.GRID, Kind.FIRST_PASS, Kind.REFINED, *REMAINDERS)  # fits with a list of paths
# `state_of` returns this many features before those of the surface and the radio. Each kind has its
# model's features, and its presence and share under both hypotheses. The last 5 are the verdict's.
_STATE_FEATURES = LINK_FEATURES + FIT_FEATURES + len(Kind) * (MODEL_FEATURES + 4) + 5


class Inputs(NamedTuple):
    """The referee's inputs for n observations with C fits each. `log_` is a natural logarithm.

    Any part that a direct path could produce is removed from Y and from its predictions, and Y is
    then scaled to unit energy. All fits' channels are scaled by one factor, such that a channel
    which explains Y has about unit energy.
    """

    link: Tensor  # (n, LINK_FEATURES)
    surface: Tensor  # (n, SURFACE_FEATURES + RADIO_FEATURES): the surface's, then the radio's
    fit: Tensor  # (n, C, FIT_FEATURES): statistics that any fit has
    model: Tensor  # (n, C, MODEL_FEATURES): statistics whose meaning depends on the kind
    kind: Tensor  # (n, C): each fit's `Kind`
    direct: Tensor  # (n, C): whether the fit allowed for a direct path
    present: Tensor  # (n, C): whether the fit was made for this observation
    log_forecast: Tensor  # (n, C): the fit's own forecast of its NMSE
    log_residual: Tensor  # (n, C): its residual's energy
    log_energy: Tensor  # (n, C): its channel's energy
    log_distance: Tensor  # (n, C, C): the squared distance between two fits' channels
    log_prediction_distance: Tensor  # (n, C, C): the squared distance between their predicted Y


class Verdict(NamedTuple):
    """The referee's outputs. In training, each has a further first axis for the members."""

    shares: Tensor  # (n, C): each fit's part in the blend. They sum to 1
    weights: Tensor  # (n, C): the shares, shrunk towards zero where the blend is uncertain
    forecast: Tensor  # (n,): the blend's predicted NMSE
    log_nmse: Tensor  # (n, C): the logarithm of the NMSE that each fit would have alone
    direct: Tensor  # (n,): the probability that there is a direct path
    low_snr: Tensor  # (n,): the probability that the SNR through the surface is below 10 dB


class Referee(nn.Module):
    """An ensemble of networks that are trained independently, and whose outputs are averaged.

    A single network can be far off on observations unlike those that it was trained on. Untrained,
    the referee weights each fit by the inverse of the fit's own forecast, and `gains` predicts the
    same positive gain for every candidate.
    """

    def __init__(self, members: int = 4, width: int = 48) -> None:
        super().__init__()
        require_range("members", members, 1, 64)
        require_range("width", width, 1, 1024)
        self.arguments = {"members": members, "width": width}
        generator = torch.Generator().manual_seed(0)
        kinds = len(Kind)

        def linear(inputs: int, outputs: int = width, zero: bool = False) -> _Linear:
            return _Linear(generator, members, inputs, outputs, zero)

        # These buffers hold the lowest and the highest value of each input in training, for
        # `limited`. They are ±8 until `learn_ranges` sets them.
        for name, size in _FEATURES.items():
            self.register_buffer(f"{name}_range", torch.tensor([[-8.0], [8.0]]).repeat(1, size))
        # Layers named of_… embed an input, and those named for_… compute outputs or further terms.
        self.of_link = nn.Sequential(linear(LINK_FEATURES), nn.SiLU(), linear(width))
        self.of_fit = linear(FIT_FEATURES + kinds + 1)  # with the one-hot kind and the hypothesis
        self.of_model = linear(MODEL_FEATURES * kinds, zero=True)
        self.combined = linear(width)
        self.rounds = nn.ModuleList(_Exchange(generator, members, width) for _ in range(_ROUNDS))
        # `forward` names the 4 outputs for each fit and the 3 for the observation.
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
        """Store the lowest and the highest value of each feature in these training inputs."""
        for name in _FEATURES:
            values = getattr(inputs, name).flatten(0, -2)
            self.get_buffer(f"{name}_range").copy_(torch.stack(values.aminmax(dim=0)))

    def limited(self, inputs: Inputs) -> Inputs:
        """Clamp the features to their ranges in training, since the layers extrapolate badly.

        A band of 1,000 subcarriers is then treated like the largest band that was trained on.
        """
        features = {name: getattr(inputs, name) for name in _FEATURES}
        for name, values in features.items():
            features[name] = values.clamp(*placed(self.get_buffer(f"{name}_range"), values))
        return inputs._replace(**features)

    def forward(self, inputs: Inputs) -> Verdict:
        """Return the fits' weights and the blend's forecast, with the other fields of `Verdict`."""
        observation, fits = self._embedded(self.limited(inputs))
        present = inputs.present.to(observation)

        # The logarithm of each fit's own forecast is corrected by a learned slope and offset. The
        # fit's share is proportional to the inverse of the corrected NMSE, times e^(3·score).
        score, slope, offset, shrink = self._averaged(self.for_fit(silu(fits))).unbind(-1)
        log_nmse = (1 + slope).clamp(0, 1.5) * inputs.log_forecast + 2 * offset
        logits = (3 * score - log_nmse.detach()).masked_fill(~inputs.present, _ABSENT_LOGIT)
        shares = logits.softmax(-1) * present
        if not self.training:
            shares = _simplified(shares, log_nmse, inputs)

        # The outputs for an observation are computed from its embedding and from two means of the
        # fits' embeddings: one weighted by the shares, and one with equal weights.
        fixed_shares = shares.detach()
        mean_by_share = (fixed_shares.unsqueeze(-1) * fits).sum(-2)
        mean_of_fits = (present.unsqueeze(-1) * fits).sum(-2) / present.sum(-1, True).clamp_min(1)
        summary = torch.cat([observation, mean_by_share, mean_of_fits], -1)
        correction, direct, low_snr = self._averaged(self.for_link(summary)).unbind(-1)
        # The sigmoid is about exp(·) for a small NMSE, and keeps the forecast below 1.
        forecast = ((fixed_shares * log_nmse).sum(-1) + 2 * correction).sigmoid()

        # The LMMSE estimate is an unbiased estimate times about 1 − NMSE. Each fit gets a learned
        # fraction of that shrinkage.
        shrinkage = forecast.detach().unsqueeze(-1) * (4 * shrink).sigmoid()
        if not self.training:
            shrinkage = shrinkage * (forecast > _ACCURATE_NMSE).unsqueeze(-1)
        return Verdict(
            shares=shares,
            weights=shares * (1 - shrinkage),
            forecast=forecast,
            log_nmse=log_nmse,
            direct=(2 * direct).sigmoid(),
            low_snr=low_snr.sigmoid(),
        )

    def verdict_and_gains(self, inputs: Inputs) -> tuple[Verdict, Tensor]:
        """Return the verdict on the fits so far, and the `gains` (n, kinds, 2) of further fits."""
        verdict = self(inputs)
        return verdict, self.gains(state_of(self.limited(inputs), verdict))

    def gains(self, state: Tensor) -> Tensor:
        """Predict by how many dB one more fit of each kind would lower the NMSE: (n, kinds, 2).

        The last axis is for a fit without and with a direct path. `state` is the result of
        `state_of` for the fits made so far.
        """
        sizes = [_STATE_FEATURES, SURFACE_FEATURES, RADIO_FEATURES]
        ordinary, surface, radio = state[None].split(sizes, -1)
        further = self.for_surfaces.gains(ordinary, surface)
        further = further + self.for_radios.gains(ordinary, radio)
        outputs = self._averaged(self.for_gains(ordinary) + further)
        return softplus(2 * outputs + 1).unflatten(-1, (len(Kind), 2))

    def _embedded(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return each member's embeddings of the observation (members, n, width) and of its fits
        (members, n, C, width), after the fits have exchanged messages.
        """
        kind = one_hot(inputs.kind, len(Kind)).to(inputs.fit)
        # A model's statistics mean different things for each kind, so each kind has its own inputs.
        by_kind = (kind.unsqueeze(3) * inputs.model.unsqueeze(2)).flatten(2)
        fit_inputs = torch.cat([inputs.fit, kind, inputs.direct.unsqueeze(2)], 2)
        surface, radio = inputs.surface.split([SURFACE_FEATURES, RADIO_FEATURES], 1)
        further = self.for_surfaces(surface, fit_inputs), self.for_radios(radio, fit_inputs)
        # The surface's terms and the radio's are added, for the observation and for the fits.
        observation_term, fit_terms = map(sum, zip(*further, strict=True))
        observation = self.of_link(inputs.link[None]) + observation_term
        fits = self.of_fit(fit_inputs[None]) + self.of_model(by_kind[None])
        fits = fits + observation.unsqueeze(2) + fit_terms
        fits = self.combined(silu(fits))
        pairs = _pair_features(inputs)
        for exchange in self.rounds:
            fits = exchange(fits, pairs, inputs.present)
        return observation, fits

    def _averaged(self, outputs: Tensor) -> Tensor:
        """Average outputs (members, …) over the members. In training, keep that axis."""
        return outputs if self.training else outputs.mean(0)


def _simplified(shares: Tensor, log_nmse: Tensor, inputs: Inputs) -> Tensor:
    """Return the shares (n, C) with as few fits as possible in the blend.

    The best fit is the one with the largest share. It takes over the shares of the fits that are
    close to it, and other shares below `_MIN_SHARE` are dropped. An easy observation then has
    exactly one fit, so that this fit's list of paths describes the returned channel.
    """
    if not shares.shape[1]:
        return shares
    is_best = one_hot(shares.argmax(1), shares.shape[1]).to(shares)
    log_best_nmse = (is_best * log_nmse).sum(1, keepdim=True)
    log_best_error = log_best_nmse + (is_best * inputs.log_energy).sum(1, keepdim=True)
    log_distance = (is_best.unsqueeze(2) * inputs.log_distance).sum(1)  # (n, C): to the best fit
    # Callers read the directions from an accurate fit of paths, so the blend should hold only one
    # such fit. If the best fit is accurate, fits of paths are therefore merged more readily: the
    # squared distance of each is multiplied by min(4·share², 1).
    has_paths = torch.isin(inputs.kind, constant(PATH_KINDS, inputs.kind))
    merges_readily = has_paths & (log_best_nmse < math.log(_ACCURATE_NMSE))
    log_factor = (4 * shares.square()).clamp_max(1).log()
    log_distance = log_distance + log_factor.where(merges_readily, 0)
    is_close = log_distance < log_best_error + math.log(_MERGE_DISTANCE)
    shares = shares * ~is_close + is_best * (shares * is_close).sum(1, keepdim=True)
    shares = shares * ((shares >= _MIN_SHARE) | (is_best > 0))
    return kron.divide(shares, shares.sum(1, keepdim=True))


def state_of(inputs: Inputs, verdict: Verdict) -> Tensor:
    """Summarise the fits so far and the verdict on them, as the input (n, features) of
    `Referee.gains`. Its size does not depend on the number of fits.
    """
    shares = verdict.shares
    present = inputs.present.to(shares)
    by_kind = one_hot(inputs.kind, len(Kind)) * present.unsqueeze(2)
    # `by_hypothesis` (n, C, 2·kinds) is the one-hot code of a fit's kind and hypothesis together.
    by_hypothesis = one_hot(2 * inputs.kind + inputs.direct, 2 * len(Kind)) * present.unsqueeze(2)
    # A kind may have two fits, without and with a direct path. Their statistics are averaged, with
    # more weight on the fit that has the larger share. With the 0.01, a fit of no share counts too.
    within_kind = by_kind * (shares + 0.01).unsqueeze(2)
    within_kind = kron.divide(within_kind, within_kind.sum(1, keepdim=True))
    verdict_features = [
        verdict.forecast.clamp_min(1e-8).log() / 4 + 1,
        2 * verdict.forecast,
        verdict.direct.logit(1e-4) / 4,
        2 * verdict.direct,
        verdict.low_snr,
    ]
    features = [
        inputs.link,
        (shares.unsqueeze(2) * inputs.fit).sum(1),  # the fits' features, averaged by their shares
        (within_kind.mT @ inputs.model).flatten(1),  # each kind's own statistics
        by_hypothesis.sum(1).clamp_max(1),  # whether each kind was fitted under each hypothesis
        2 * (shares.unsqueeze(2) * by_hypothesis).sum(1),  # the share of each such fit
        torch.stack(verdict_features, 1),
        inputs.surface,
    ]
    return torch.cat(features, 1)


class _FurtherTerms(nn.Module):
    """Terms that are added to the referee's embeddings and gains, for special surfaces or radios.

    Their inputs are the `features` *special features* of the surface or of the radio. The terms are
    zero where all of those are zero, so training them changes no output for ordinary observations.
    """

    def __init__(self, generator: torch.Generator, members: int, width: int, features: int) -> None:
        super().__init__()
        fit_inputs = FIT_FEATURES + len(Kind) + 1
        self.of_link = _Linear(generator, members, features, width, zero=True)
        self.of_fit = _Linear(generator, members, features * fit_inputs, width, zero=True)
        self.for_gains = nn.Sequential(
            _Linear(generator, members, _STATE_FEATURES + features, width),
            nn.SiLU(),
            _Linear(generator, members, width, 2 * len(Kind), zero=True),
        )

    def forward(self, special: Tensor, fit_inputs: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Return the terms (members, n, width) and (members, n, C, width) of the two embeddings.

        `special` (n, features) are the special features. `fit_inputs` (n, C, any) are each fit's
        features, one-hot kind and hypothesis. A fit's term is linear in all products of the two.
        """
        applies = special.any(1, keepdim=True)
        # On a GPU, reading `applies` back would cost more time than skipping the layers saves.
        if special.is_cpu and not applies.any():
            return 0.0, 0.0
        products = (special[:, None, :, None] * fit_inputs.unsqueeze(2)).flatten(2)
        of_fits = self.of_fit(products[None]) * applies.unsqueeze(2)
        return self.of_link(special[None]) * applies, of_fits

    def gains(self, ordinary: Tensor, special: Tensor) -> Tensor | float:
        """Return the term (members, n, 2·kinds) for the gains.

        `ordinary` is (1, n, _STATE_FEATURES), from `state_of`, and `special` is (1, n, features).
        """
        applies = special.any(-1, keepdim=True)
        if special.is_cpu and not applies.any():
            return 0.0
        return self.for_gains(torch.cat([ordinary, special], -1)) * applies


def _with_further_terms(referee: Referee, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Add untrained `_FurtherTerms` to the `weights` that are being loaded, if those lack them.

    This lets older checkpoints load. Untrained, these terms are zero.
    """
    for name in ("for_surfaces", "for_radios"):
        untrained = referee.get_submodule(name).state_dict(prefix=f"{prefix}{name}.")
        if not untrained.keys() & weights.keys():
            weights.update(untrained)


class _Exchange(nn.Module):
    """Each fit receives a message from every fit, and is updated by their weighted mean."""

    def __init__(self, generator: torch.Generator, members: int, width: int) -> None:
        super().__init__()
        # Each fit gives a vector as a receiver, a vector as a sender, and one attention logit.
        self.of_fits = _Linear(generator, members, width, 2 * width + 1)
        self.of_pairs = _Linear(generator, members, _PAIR_FEATURES, width)
        self.update = nn.Sequential(
            _Linear(generator, members, 3 * width, width),
            nn.SiLU(),
            _Linear(generator, members, width, width, zero=True),
        )

    def forward(self, fits: Tensor, pairs: Tensor, present: Tensor) -> Tensor:
        """Return the updated embeddings of the `fits` (members, n, C, width).

        `pairs` (n, C, C, _PAIR_FEATURES) compares the fits, and `present` (n, C) marks those that
        were made.
        """
        width = fits.shape[-1]
        receiver, sender, attention = self.of_fits(fits).split([width, width, 1], -1)
        messages = silu(receiver.unsqueeze(3) + sender.unsqueeze(2) + self.of_pairs(pairs[None]))
        # The messages are averaged twice: with equal weights, and with learned attention weights,
        # which can ignore bad fits.
        logits = torch.cat([0 * attention, attention], -1).mT
        sender_weights = logits.masked_fill(~present.unsqueeze(1), _ABSENT_LOGIT).softmax(-1)
        received = (sender_weights.unsqueeze(2) @ messages).flatten(-2)
        return fits + self.update(torch.cat([fits, received], -1))


class _Linear(nn.Module):
    """A linear layer for each member. Its weights start at random, or at 0 if `zero` is set."""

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
    """Return features (n, C, C, _PAIR_FEATURES) that compare each fit i with each fit j.

    i is on axis 1, and j on axis 2. Most features are logarithms of ratios, compressed by asinh.
    """

    def of_i(values: Tensor) -> Tensor:
        return values.unsqueeze(2)

    def of_j(values: Tensor) -> Tensor:
        return values.unsqueeze(1)

    # All five are logarithms. So energy + forecast is the logarithm of a fit's squared error.
    forecast, residual, energy = inputs.log_forecast, inputs.log_residual, inputs.log_energy
    distance, prediction_distance = inputs.log_distance, inputs.log_prediction_distance
    logarithms = [
        (distance - torch.logaddexp(of_i(energy), of_j(energy))) / 2 + 2,
        distance - of_i(energy + forecast),
        distance - of_j(energy + forecast),
        prediction_distance - of_i(residual),
        of_i(forecast) - of_j(forecast),
        2 * (of_i(residual) - of_j(residual)),
        2 * (of_i(energy) - of_j(energy)),
    ]
    # This is the decrease in residual energy from fit i to fit j, over the squared distance between
    # their predictions of Y. It is 1 if j's residual is orthogonal to the difference of those
    # predictions, and −1 if i's residual is.
    explained = (of_i(residual).exp() - of_j(residual).exp()) / prediction_distance.exp()
    features = [
        *((logarithm / 2).asinh() for logarithm in logarithms),
        explained.clamp(-20, 20).asinh(),
        of_i(inputs.kind) == of_j(inputs.kind),
        of_i(inputs.direct) == of_j(inputs.direct),
    ]
    return torch.stack(features, -1)


def padded(features: Tensor) -> Tensor:
    """Append zeros to a method's own statistics (n, any), to give (n, MODEL_FEATURES)."""
    return pad(features, (0, MODEL_FEATURES - features.shape[1]))


def one_hot(indices: Tensor, count: int) -> Tensor:
    """Return what torch's `one_hot` does, without its range check, which waits for the GPU."""
    return (indices.unsqueeze(-1) == torch.arange(count, device=indices.device)).long()
