"""A surface's hardware, and the station's link, from many users' pilots alone.

The hardware and the links are solved for in turn, with one path at first and more later, or the
paths would absorb the elements' errors. With few pilots the gains absorb the paths instead. So a
surface with no errors is a second hypothesis, and held-out settings decide between them.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation.sites.hardware import (
    Hardware,
    SiteProblem,
    with_solved_gains,
    with_solved_states,
)
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.links import BOTH, PathState
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.refinement import multi_start, refined
from krosbl_torch.physics import projections

# For each pass from nothing: how often the hardware is solved for after each of the first layers.
_STATES_PASS = (1, 1, 1, 1, 1, 1)
_GAINS_PASSES = ((5, 4, 4, 3, 2, 2, 1, 1), (0, 0, 1, 1, 1, 1, 1, 1))
_SETTLING = 3  # rounds on whole links
_WORTH = 0.02  # the share by which an error of the hardware must lower the held-out residual

_Solve = Callable[[SiteProblem, PathState, Hardware], Hardware]


class Calibration(NamedTuple):
    hardware: Hardware
    links: PathState
    held_out: Tensor  # (...): the share of each user's unseen pilots that is not predicted


def rounds(problem: SiteProblem) -> int:
    """Return how often `calibrate` yields."""
    states = sum(_STATES_PASS) * (problem.state is not None)
    return states + sum(map(sum, _GAINS_PASSES)) + 2 * _SETTLING + 1


def calibrate(problem: SiteProblem, network: PathNetwork) -> Iterator[Calibration]:
    """Yield the state after each round, for one group of users.

    The last is the winner, fitted again to all settings, with the held-out residual that it had.
    """
    y = problem.view.y
    unseen, seen = map(problem.mixed, projections.held_out(y.shape[-3], y))

    def scored(hardware: Hardware, links: PathState) -> Calibration:
        view = unseen.through(hardware)
        left = view.energy(two_links.residual(view, links))
        return Calibration(hardware, links, kron.divide(left, view.energy(view.y)))

    def hypothesis(
        hardware: Hardware, solve: _Solve, passes: Sequence[Sequence[int]]
    ) -> Generator[Calibration, None, Calibration]:
        for state in _from_nothing(seen, network, hardware, solve, passes):
            yield (found := scored(*state))
        return found

    ideal = Hardware.ideal(problem)
    passes = [_STATES_PASS] * (problem.state is not None)
    plain = yield from hypothesis(ideal, with_solved_states, passes)
    full = yield from hypothesis(plain.hardware, _with_both_solved, _GAINS_PASSES)
    has_gains = _predicts_better(full, plain)
    hardware, links, held_out = best = full if has_gains else plain
    even = scored(hardware._replace(offsets=problem.mere_factor(hardware.offsets)), links)
    if not _predicts_better(best, even):
        hardware, problem = hardware._replace(offsets=ideal.offsets), problem._replace(state=None)
    solve = _with_both_solved if has_gains else with_solved_states
    *_, (hardware, links) = _settled(problem, network, hardware, solve)
    yield Calibration(hardware, links, held_out)


def _from_nothing(
    problem: SiteProblem,
    network: PathNetwork,
    hardware: Hardware,
    solve: _Solve,
    passes: Sequence[Sequence[int]],
) -> Iterator[tuple[Hardware, PathState]]:
    """Let the hardware follow the links as they grow, in each pass, and then settle both."""
    view = problem.through(hardware)
    for repeats in passes:
        links = two_links.start(view)
        for layer, count in zip(network.stack, repeats, strict=False):
            links = layer(view, links)
            for _ in range(count):
                hardware = solve(problem, links, hardware)
                view = problem.through(hardware)
                for side in BOTH:
                    links = layer.fit_link(view, links, side, adds=0)
                yield hardware, links
    yield from _settled(problem, network, hardware, solve)


def _settled(
    problem: SiteProblem, network: PathNetwork, hardware: Hardware, solve: _Solve
) -> Iterator[tuple[Hardware, PathState]]:
    """Fit whole links to the hardware as it stands, and then each to the other a few times."""
    view = problem.through(hardware)
    links = refined(network, view, multi_start(network, view, network.first_pass(view).links))
    for _ in range(_SETTLING):
        hardware = solve(problem, links, hardware)
        view = problem.through(hardware)
        links = network.refine(view, links)
        yield hardware, two_links.pruned(view, links)


def _with_both_solved(problem: SiteProblem, links: PathState, hardware: Hardware) -> Hardware:
    return with_solved_gains(problem, links, with_solved_states(problem, links, hardware))


def _predicts_better(richer: Calibration, simpler: Calibration) -> bool:
    """Whether one fit predicts better than another, by more than the users' scatter explains."""
    tiny = torch.finfo(richer.held_out.dtype).eps
    gain = ((simpler.held_out + tiny) / (richer.held_out + tiny)).log()
    return bool(gain.mean() - gain.std() / gain.numel() ** 0.5 > _WORTH)
