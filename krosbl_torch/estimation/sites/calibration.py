"""Estimating a surface's hardware errors and all links together, from many users' measurements.

Element l in state s reflects gains[l] · (nominal[s] + offsets[s]), where `nominal` holds the values
in Theta. A `Hardware` holds the errors, which are the gains and the offsets. A `SiteProblem` holds
the measurements, and `problem.through(hardware)` is the view whose sensing matrix includes the
errors. `problem.state` is each element's state under each setting, or None if no offsets are to be
learned, as when Theta has too many distinct values.

The algorithm alternates between fitting paths to the links and solving for the errors. Each
solution for the errors is one round. A pass starts with no paths and adds them with one path
layer after another, because many paths at once would absorb the errors.

With few measurements the element gains absorb the paths instead. So a model with those gains is
compared with a model without them, on combinations of the settings that were held out of both fits.
Single settings are not held out: if Theta is a DFT matrix, each setting measures a direction that
no other one does. The numbers of rounds and the threshold below are empirical.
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

# This pass solves only for the offsets. Entry i is the number of rounds after layer i.
_STATES_PASS = (1, 1, 1, 1, 1, 1)
# These two passes solve for the offsets and the gains, again with the rounds after each layer.
_GAINS_PASSES = ((5, 4, 4, 3, 2, 2, 1, 1), (0, 0, 1, 1, 1, 1, 1, 1))
# This is the number of final rounds, which follow the passes and use links with all their paths.
_FINAL_ROUNDS = 3
# A kind of error is kept only if it lowers the held-out residual by about this fraction.
_LEAST_IMPROVEMENT = 0.02

# This is the type of one round's step, which returns new errors given the links and the old errors.
_Solve = Callable[[SiteProblem, PathState, Hardware], Hardware]


class Calibration(NamedTuple):
    """The state of the calibration after one round."""

    hardware: Hardware
    links: PathState
    held_out: Tensor  # for each user: the residual's energy over Y's, on the held-out data


def rounds(problem: SiteProblem) -> int:
    """Return how often `calibrate` yields, for a progress bar.

    That is once for each round of the passes, once for each final round of the two models (without
    and with element gains), and once for the result.
    """
    state_rounds = sum(_STATES_PASS) * (problem.state is not None)
    return state_rounds + sum(map(sum, _GAINS_PASSES)) + 2 * _FINAL_ROUNDS + 1


def calibrate(problem: SiteProblem, network: PathNetwork) -> Iterator[Calibration]:
    """Yield the calibration after each round, for one group of users who share the surface.

    The last value is the result. It is the chosen model, fitted again to all settings. Its
    `held_out` is that from before this last fit.
    """
    y = problem.view.y
    setting_count = y.shape[-3]
    # These are the rows of one unitary matrix, of which an eighth are for validation. Each row is a
    # combination of the settings, and `mixed` returns the problem that has those combinations.
    validation_rows, training_rows = projections.held_out(setting_count, like=y)
    validation = problem.mixed(validation_rows)
    training = problem.mixed(training_rows)

    def scored(hardware: Hardware, links: PathState) -> Calibration:
        """Attach the relative residual on the held-out combinations of the settings."""
        view = validation.through(hardware)
        residual_energy = view.energy(two_links.residual(view, links))
        return Calibration(hardware, links, kron.divide(residual_energy, view.energy(view.y)))

    def fit_model(
        hardware: Hardware, solve: _Solve, passes: Sequence[Sequence[int]]
    ) -> Generator[Calibration, None, Calibration]:
        """Yield each round of a fit to the training combinations, and return the last."""
        for new_hardware, links in _run_passes(training, network, hardware, solve, passes):
            calibration = scored(new_hardware, links)
            yield calibration
        return calibration

    ideal = Hardware.ideal(problem)
    passes = [] if problem.state is None else [_STATES_PASS]
    without_gains = yield from fit_model(ideal, with_solved_states, passes)
    with_gains = yield from fit_model(without_gains.hardware, _with_both_solved, _GAINS_PASSES)
    has_gains = _predicts_better(with_gains, without_gains)
    best = with_gains if has_gains else without_gains
    hardware = best.hardware

    # Keep the offsets only if they predict better than their projection on `nominal` does.
    only_scaled = hardware._replace(offsets=problem.common_factor_part(hardware.offsets))
    if not _predicts_better(best, scored(only_scaled, best.links)):
        hardware = hardware._replace(offsets=ideal.offsets)
        problem = problem._replace(state=None)

    solve = _with_both_solved if has_gains else with_solved_states
    *_, (hardware, links) = _final_rounds(problem, network, hardware, solve)  # Take the last round.
    yield Calibration(hardware, links, best.held_out)


def _run_passes(
    problem: SiteProblem,
    network: PathNetwork,
    hardware: Hardware,
    solve: _Solve,
    passes: Sequence[Sequence[int]],
) -> Iterator[tuple[Hardware, PathState]]:
    """Run the passes and then the final rounds. Yield the hardware and the links after each round.

    Each pass starts again from links with no paths, but keeps the hardware of the pass before.
    """
    view = problem.through(hardware)
    for rounds_by_layer in passes:
        links = two_links.start(view)
        # A pass runs only as many of the network's layers as it has entries.
        for layer, count in zip(network.stack, rounds_by_layer, strict=False):
            links = layer(view, links)
            for _ in range(count):
                hardware = solve(problem, links, hardware)
                view = problem.through(hardware)
                for side in BOTH:  # Refit the users' links and then the station's, adding no path.
                    links = layer.fit_link(view, links, side, adds=0)
                yield hardware, links
    yield from _final_rounds(problem, network, hardware, solve)


def _final_rounds(
    problem: SiteProblem, network: PathNetwork, hardware: Hardware, solve: _Solve
) -> Iterator[tuple[Hardware, PathState]]:
    """Fit all the links' paths under this hardware, and then yield `_FINAL_ROUNDS` more rounds."""
    view = problem.through(hardware)
    links = network.first_pass(view).links  # All layers run, starting from no paths.
    # To escape a local optimum, each poorly fitted user is fitted again from other starting points.
    links = multi_start(network, view, links)
    links = refined(network, view, links)  # Paths are added while the evidence rises enough.
    for _ in range(_FINAL_ROUNDS):
        hardware = solve(problem, links, hardware)
        view = problem.through(hardware)
        links = network.refine(view, links)  # The last layer runs once more.
        yield hardware, two_links.pruned(view, links)  # The paths with γ near zero are dropped.


def _with_both_solved(problem: SiteProblem, links: PathState, hardware: Hardware) -> Hardware:
    """Solve for the states' offsets, and then for the elements' gains."""
    return with_solved_gains(problem, links, with_solved_states(problem, links, hardware))


def _predicts_better(richer: Calibration, simpler: Calibration) -> bool:
    """Whether the model with more unknowns has a significantly lower held-out residual.

    The log ratio of the two residuals is averaged over the users. That mean, less its standard
    error, must exceed `_LEAST_IMPROVEMENT`.
    """
    tiny = torch.finfo(richer.held_out.dtype).eps
    log_ratio = ((simpler.held_out + tiny) / (richer.held_out + tiny)).log()
    standard_error = log_ratio.std() / log_ratio.numel() ** 0.5
    return bool(log_ratio.mean() - standard_error > _LEAST_IMPROVEMENT)
