"""Random intermediate states of `auto`, on which the referee is trained.

`auto` goes through a list of candidate estimators, runs some and skips others. An example holds the
result (the *fit*) of every candidate, so any state of that process can be imitated by masking fits.
A *hypothesis* is the assumption that there is, or is not, a direct path from the user to the
station. It is *open* if the caller of `auto` has not said which.

There are n observations with C fits each. `Kind` numbers the fits in the order in which `auto`
considers them: KroSBL on a grid, one run of the path layers (`FIRST_PASS`), several quick methods,
the spectrum layers (`SPECTRA`), and the first pass improved by further searches (`REFINED`).
`Kind.OTHER` is a user's own method, which `auto` never skips. `STARTS_FROM` maps a kind that
continues from another fit to the kind of that fit.

`Examples.inputs` holds the referee's inputs. Three of them are (n, C): `kind`, `direct` (the fit's
hypothesis) and `present` (whether the fit exists). The probabilities here are empirical. They only
set how often training meets each sort of state.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.estimation.candidates import STARTS_FROM
from krosbl_torch.models.referee import Inputs, Kind, Verdict
from krosbl_torch.training.examples import Examples


class State(NamedTuple):
    """The fits that `auto` has made, and the one that it considers next, for n observations."""

    examples: Examples  # with all fits, which the three masks select from
    before: Tensor  # (n, C): the fits that have been made
    after: Tensor  # (n, C): the fits of `before`, and the next fit
    later: Tensor  # (n, C): the fits of later kinds except `OTHER`, under either hypothesis
    kind: Tensor  # (n,): the `Kind` of the next fit
    direct: Tensor  # (n,): whether the next fit allows for a direct path


def random_state(examples: Examples, before_any_fit: Verdict, generator: Generator) -> State:
    """Draw a state for each observation, mostly under the hypothesis that seems likelier at first.

    `before_any_fit` is the referee's output without any fits, whose `direct` is the probability of
    a direct path. Which fits are present must not depend on the true channel, or the referee would
    learn to read the truth from their presence.
    """
    inputs = examples.inputs
    n, C = inputs.present.shape
    # In training, `direct` is (members, n), and is averaged over the referee's ensemble members.
    direct_is_likelier = before_any_fit.direct.detach().view(-1, n).mean(0) > 0.5

    def rand(columns: int = 1) -> Tensor:
        """Return numbers (n, columns) that are uniform between 0 and 1."""
        return torch.rand(n, columns, generator=generator)

    # Step 1: choose each observation's main hypothesis (n, 1). It is the less likely one with
    # probability 0.2. If the caller has stated the hypothesis, any stated direct path was removed
    # from Y, so all fits have the hypothesis False.
    is_flipped = rand() < 0.2
    hypothesis = (direct_is_likelier.unsqueeze(1) ^ is_flipped) & examples.is_open.unsqueeze(1)
    in_hypothesis = inputs.direct == hypothesis
    is_own_method = inputs.kind == Kind.OTHER

    # Step 2: draw the fits that may have been made. Those under the other hypothesis are rarer.
    is_grid_or_first_pass = inputs.kind <= Kind.FIRST_PASS
    # Each observation has one random probability for all its fits. But in 85% of the observations
    # the grid and the first pass are certain, since by default `auto` nearly always runs both.
    probability = torch.where(is_grid_or_first_pass & (rand() < 0.85), 1.0, rand())
    # Under the other hypothesis, the probability is multiplied by 0 or by a random fraction.
    probability = probability * torch.where(in_hypothesis, 1.0, rand() * (rand() < 0.5))
    # A quarter of the observations have a user's own methods, each with probability 0.7.
    probability = torch.where(is_own_method, 0.7 * (rand() < 0.25), probability)
    drawn = inputs.present & (rand(C) < probability)

    # Step 3: choose the next fit, as the one with the largest random number. Cubing lowers the
    # numbers of the other hypothesis, and the square root raises those of the kinds for which
    # `auto` demands the highest gain in NMSE (their *price*) before it runs them.
    preference = rand(C) ** torch.where(in_hypothesis, 1, 3) * inputs.present
    is_slow = (inputs.kind == Kind.REFINED) | (inputs.kind == Kind.SPECTRA)
    has_high_price = is_slow | is_grid_or_first_pass
    next_column = torch.where(has_high_price, preference.sqrt(), preference).argmax(1, keepdim=True)
    kind = inputs.kind.gather(1, next_column)
    direct = inputs.direct.gather(1, next_column)
    is_next = torch.arange(C) == next_column

    # Step 4: keep the drawn fits that are a user's own, or no later in the list than the next fit.
    same_hypothesis = inputs.direct == direct
    before = drawn & ((inputs.kind <= kind) | is_own_method)
    # Add the fit that the next fit continues from, and the first pass, which begins such chains.
    for continuing_kind, start_kind in STARTS_FROM.items():
        before |= (kind == continuing_kind) & same_hypothesis & (inputs.kind == start_kind)
        before |= (kind == continuing_kind) & same_hypothesis & (inputs.kind == Kind.FIRST_PASS)
    before = with_starts(inputs, before & inputs.present & ~is_next)
    later = inputs.present & (inputs.kind > kind) & ~is_own_method

    # Step 5: a tenth of the observations instead imitate the referee's second use, which is to
    # decide on a direct path for a method other than `auto`. The referee then sees that one method,
    # under one hypothesis or both, as `Kind.OTHER`. The inputs that are specific to its kind
    # (`inputs.model`) are set to zero.
    is_single_method = rand() < 0.1
    same_kind_fit = inputs.present & (inputs.kind == kind) & ~is_next & (rand() < 0.5)
    inputs = inputs._replace(
        kind=inputs.kind.masked_fill(is_single_method, Kind.OTHER),
        model=inputs.model * ~is_single_method.unsqueeze(2),
    )
    before = same_kind_fit.where(is_single_method, before)
    kind = kind.masked_fill(is_single_method, Kind.OTHER)
    examples = examples._replace(inputs=inputs)
    after = before | is_next
    later = later & ~is_single_method
    return State(examples, before, after, later, kind[:, 0], direct[:, 0])


def with_starts(inputs: Inputs, made: Tensor) -> Tensor:
    """Return the mask `made` (n, C) without the fits whose starting fit is missing.

    Some kinds of fit continue from another, as `STARTS_FROM` lists. That other fit must have been
    made under the same hypothesis.
    """
    same_hypothesis = inputs.direct.unsqueeze(2) == inputs.direct.unsqueeze(1)
    for continuing_kind, start_kind in STARTS_FROM.items():
        has_start = (same_hypothesis & (made & (inputs.kind == start_kind)).unsqueeze(1)).any(2)
        made = made & (has_start | (inputs.kind != continuing_kind))
    return made


def only(examples: Examples, made: Tensor) -> Examples:
    """Keep the fits that `made` (n, C) marks, in as few columns as hold them."""
    # `order` (n, most fits of an observation) lists each observation's marked columns first.
    order = (~made).byte().argsort(dim=1, stable=True)[:, : int(made.sum(1).max())]
    rows = torch.arange(len(made)).unsqueeze(1)
    # `Inputs` begins with two fields (n, …) that describe the measurement, and stay as they are.
    # Then come the fields (n, C, …) of single fits, and last two fields (n, C, C): the distances
    # between the fits' channels, and between their predictions of Y.
    link, surface, *of_fits, distance, prediction_distance = examples.inputs._replace(present=made)
    of_pairs = (
        field[rows.unsqueeze(2), order.unsqueeze(2), order.unsqueeze(1)]
        for field in (distance, prediction_distance)
    )
    inputs = Inputs(link, surface, *(field[rows, order] for field in of_fits), *of_pairs)
    # Two other fields of `Examples` have a column for each fit: the logarithm of its squared error,
    # and the dB that its computing time adds to the gain that `auto` demands of it.
    log_errors = examples.log_errors[rows, order]
    surcharges = examples.surcharges[rows, order]
    return examples._replace(inputs=inputs, log_errors=log_errors, surcharges=surcharges)
