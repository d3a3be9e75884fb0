"""Random states of `auto`'s list of candidates, made from examples that hold every fit."""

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
    later: Tensor  # (n, C): the fits that could follow the next, under either reading
    kind: Tensor  # (n,): of the next fit
    direct: Tensor  # (n,): whether the next fit allows for a direct path


def random_state(examples: Examples, before_any_fit: Verdict, generator: Generator) -> State:
    """Draw a state for each link, mostly under the reading that is likelier before any fit.

    Which fits are present must not depend on the truth, or the referee would learn from that.
    """
    inputs = examples.inputs
    n, C = inputs.present.shape
    likelier = before_any_fit.direct.detach().view(-1, n).mean(0) > 0.5

    def chance(columns: int = 1) -> Tensor:
        return torch.rand(n, columns, generator=generator)

    reading = (likelier.unsqueeze(1) ^ (chance() < 0.2)) & examples.is_open.unsqueeze(1)
    in_reading, is_stranger = inputs.direct == reading, inputs.kind == Kind.OTHER
    is_early = inputs.kind <= Kind.FIRST_PASS
    # Most lists are the default one, which nearly always begins with the grid and a first pass.
    probability = torch.where(is_early & (chance() < 0.85), 1.0, chance())
    probability = probability * torch.where(in_reading, 1.0, chance() * (chance() < 0.5))
    probability = torch.where(is_stranger, 0.7 * (chance() < 0.25), probability)
    drawn = inputs.present & (chance(C) < probability)

    preference = chance(C) ** torch.where(in_reading, 1, 3) * inputs.present
    is_costly = (inputs.kind == Kind.REFINED) | (inputs.kind == Kind.SPECTRA) | is_early
    column = torch.where(is_costly, preference.sqrt(), preference).argmax(1, keepdim=True)
    kind, direct = inputs.kind.gather(1, column), inputs.direct.gather(1, column)
    is_next = torch.arange(C) == column
    same_reading = inputs.direct == direct
    before = drawn & ((inputs.kind <= kind) | is_stranger)
    for stage, start in STARTS_FROM.items():  # the next fit needs the stages that it starts from
        before |= (kind == stage) & same_reading & (inputs.kind == start)
        before |= (kind == stage) & same_reading & (inputs.kind == Kind.FIRST_PASS)
    before = with_starts(inputs, before & inputs.present & ~is_next)
    later = inputs.present & (inputs.kind > kind) & ~is_stranger

    # `direct.as_found` shows the referee one method as `Kind.OTHER`, under one reading or both.
    is_lone = chance() < 0.1
    other_reading = inputs.present & (inputs.kind == kind) & ~is_next & (chance() < 0.5)
    inputs = inputs._replace(
        kind=inputs.kind.masked_fill(is_lone, Kind.OTHER),
        model=inputs.model * ~is_lone.unsqueeze(2),
    )
    before = other_reading.where(is_lone, before)
    kind = kind.masked_fill(is_lone, Kind.OTHER)
    examples = examples._replace(inputs=inputs)
    return State(examples, before, before | is_next, later & ~is_lone, kind[:, 0], direct[:, 0])


def with_starts(inputs: Inputs, made: Tensor) -> Tensor:
    """Drop from `made` (n, C) each stage whose earlier stage is not there."""
    same_reading = inputs.direct.unsqueeze(2) == inputs.direct.unsqueeze(1)
    for stage, start in STARTS_FROM.items():
        has_start = (same_reading & (made & (inputs.kind == start)).unsqueeze(1)).any(2)
        made = made & (has_start | (inputs.kind != stage))
    return made


def only(examples: Examples, made: Tensor) -> Examples:
    """Keep the fits that `made` (n, C) marks, in as few columns as hold them."""
    order = (~made).byte().argsort(dim=1, stable=True)[:, : int(made.sum(1).max())]
    rows = torch.arange(len(made)).unsqueeze(1)
    link, surface, *of_fits, distance, pilot_distance = examples.inputs._replace(present=made)
    of_pairs = (
        each[rows.unsqueeze(2), order.unsqueeze(2), order.unsqueeze(1)]
        for each in (distance, pilot_distance)
    )
    inputs = Inputs(link, surface, *(each[rows, order] for each in of_fits), *of_pairs)
    log_errors, surcharges = examples.log_errors[rows, order], examples.surcharges[rows, order]
    return examples._replace(inputs=inputs, log_errors=log_errors, surcharges=surcharges)
