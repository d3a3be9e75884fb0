"""Random intermediate states of `auto`, on which the referee is trained.

`auto` goes through a list of candidate estimators, runs some and skips others. An example holds the
result (the *fit*) of every candidate, so any state of that process can be imitated by masking fits.
A *hypothesis* is the assumption that the link has, or has not, a direct path.

There are n links with C fits each. `Kind` numbers the fits in the order in which `auto` considers
them, and `Kind.OTHER` is a user's own method. All probabilities here are empirical.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.estimation.candidates import STARTS_FROM
from krosbl_torch.models.referee import Inputs, Kind, Verdict
from krosbl_torch.training.examples import Examples


class State(NamedTuple):
    """For each of n links, the fits that `auto` has made, and the one that it considers next."""

    examples: Examples
    before: Tensor  # (n, C): the fits that have been made
    after: Tensor  # (n, C): those and the next
    later: Tensor  # (n, C): the fits that could follow the next, under either hypothesis
    kind: Tensor  # (n,): of the next fit
    direct: Tensor  # (n,): whether the next fit allows for a direct path


def random_state(examples: Examples, before_any_fit: Verdict, generator: Generator) -> State:
    """Draw a state for each link, mostly under the hypothesis that is likelier before any fit.

    Which fits are present must not depend on the truth, or the referee would learn from that.
    """
    inputs = examples.inputs
    n, C = inputs.present.shape
    # The probability of a direct path is averaged over the members of the referee's ensemble.
    direct_is_likelier = before_any_fit.direct.detach().view(-1, n).mean(0) > 0.5

    def rand(columns: int = 1) -> Tensor:
        """Return numbers (n, columns) that are uniform between 0 and 1."""
        return torch.rand(n, columns, generator=generator)

    # Step 1: choose each link's main hypothesis. It is the less likely one for a fifth of the
    # links, and it is False if the caller has decided, since all fits are then marked False.
    is_flipped = rand() < 0.2
    hypothesis = (direct_is_likelier.unsqueeze(1) ^ is_flipped) & examples.is_open.unsqueeze(1)
    in_hypothesis = inputs.direct == hypothesis
    is_other = inputs.kind == Kind.OTHER

    # Step 2: draw the fits that may have been made. Those under the other hypothesis are rarer.
    is_early = inputs.kind <= Kind.FIRST_PASS
    # Most lists are the default one, which nearly always begins with the grid and a first pass.
    probability = torch.where(is_early & (rand() < 0.85), 1.0, rand())
    probability = probability * torch.where(in_hypothesis, 1.0, rand() * (rand() < 0.5))
    probability = torch.where(is_other, 0.7 * (rand() < 0.25), probability)
    drawn = inputs.present & (rand(C) < probability)

    # Step 3: choose the next fit, as the one with the largest random number. Cubing lowers the
    # numbers of the other hypothesis, and the square root raises those of the slow fits.
    preference = rand(C) ** torch.where(in_hypothesis, 1, 3) * inputs.present
    is_costly = (inputs.kind == Kind.REFINED) | (inputs.kind == Kind.SPECTRA) | is_early
    column = torch.where(is_costly, preference.sqrt(), preference).argmax(1, keepdim=True)
    kind = inputs.kind.gather(1, column)
    direct = inputs.direct.gather(1, column)
    is_next = torch.arange(C) == column

    # Step 4: keep the drawn fits that come no later than the next fit in the list.
    same_hypothesis = inputs.direct == direct
    before = drawn & ((inputs.kind <= kind) | is_other)
    for stage, start in STARTS_FROM.items():  # the next fit needs the stages that it starts from
        before |= (kind == stage) & same_hypothesis & (inputs.kind == start)
        before |= (kind == stage) & same_hypothesis & (inputs.kind == Kind.FIRST_PASS)
    before = with_starts(inputs, before & inputs.present & ~is_next)
    later = inputs.present & (inputs.kind > kind) & ~is_other

    # Step 5: a tenth of the links instead imitate `direct.as_found`. It shows the referee a single
    # method, as `Kind.OTHER` and without its own statistics, under one hypothesis or both.
    is_single_method = rand() < 0.1
    other_hypothesis = inputs.present & (inputs.kind == kind) & ~is_next & (rand() < 0.5)
    inputs = inputs._replace(
        kind=inputs.kind.masked_fill(is_single_method, Kind.OTHER),
        model=inputs.model * ~is_single_method.unsqueeze(2),
    )
    before = other_hypothesis.where(is_single_method, before)
    kind = kind.masked_fill(is_single_method, Kind.OTHER)
    examples = examples._replace(inputs=inputs)
    return State(
        examples, before, before | is_next, later & ~is_single_method, kind[:, 0], direct[:, 0]
    )


def with_starts(inputs: Inputs, made: Tensor) -> Tensor:
    """Return the mask `made` (n, C) without the fits whose starting fit is missing.

    Some kinds of fit continue from another, as `STARTS_FROM` lists. That other fit must have been
    made under the same hypothesis.
    """
    same_hypothesis = inputs.direct.unsqueeze(2) == inputs.direct.unsqueeze(1)
    for stage, start in STARTS_FROM.items():
        has_start = (same_hypothesis & (made & (inputs.kind == start)).unsqueeze(1)).any(2)
        made = made & (has_start | (inputs.kind != stage))
    return made


def only(examples: Examples, made: Tensor) -> Examples:
    """Keep the fits that `made` (n, C) marks, in as few columns as hold them."""
    # `order` (n, most fits of a link) lists each link's marked columns first.
    order = (~made).byte().argsort(dim=1, stable=True)[:, : int(made.sum(1).max())]
    rows = torch.arange(len(made)).unsqueeze(1)
    # `Inputs` has two fields (n, …), then fields (n, C, …), and last two fields (n, C, C).
    link, surface, *of_fits, distance, pilot_distance = examples.inputs._replace(present=made)
    of_pairs = (
        each[rows.unsqueeze(2), order.unsqueeze(2), order.unsqueeze(1)]
        for each in (distance, pilot_distance)
    )
    inputs = Inputs(link, surface, *(each[rows, order] for each in of_fits), *of_pairs)
    log_errors, surcharges = examples.log_errors[rows, order], examples.surcharges[rows, order]
    return examples._replace(inputs=inputs, log_errors=log_errors, surcharges=surcharges)
