"""Training `auto`'s referee, which the configs call the judge.

`Kind` numbers the candidate estimators in the order in which `auto` considers them. `auto` runs
some of them. Each result is a *fit*, and their weighted sum is the *blend*. The referee's *verdict*
consists of the blend's weights, its predicted NMSE (the *forecast*), and the probabilities of a
direct path and of a low SNR, which is one below 10 dB. A *hypothesis* is the assumption that there
is, or is not, a direct path. A candidate's *price* is the gain in dB for which it is worth running.
A fit's *surcharge*, in dB, is added to that price, and is negative if the fit needed less work than
usual. There are n observations with C fits each.

Every candidate is run on each observation, which gives the `Examples`. They hold the referee's
`inputs`, and the natural logarithms of each fit's squared error (`log_errors`) and of the true
channel's energy. `random_state` then draws a *state* that `auto` could be in, with three masks
(n, C): `before` marks the fits that have been made, `after` adds the next fit, and `later` marks
those that could follow. `only(examples, mask)` keeps the marked fits. Training has two phases:

1. The verdict is trained on the fits of random states.
2. With the verdict fixed, the referee learns by how many dB one more fit would lower the NMSE.

Both phases run first on *ordinary* scenarios, and then on two further *families*: "surfaces" that
are not one uniform array of independent elements, and "radios" with few pilots, few receive chains
or changing beams. A family trains only its own submodule, whose output is zero for other
observations.

The referee is an ensemble. In training mode its outputs have a first axis for the members, which is
written "…" in shapes. `trees.take` selects rows of every tensor in a tuple, and `trees.join`
concatenates such tuples. All constants, and the weights and limits in the losses, are empirical.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import binary_cross_entropy, smooth_l1_loss, softplus
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import trange

from krosbl_torch.core import trees
from krosbl_torch.core.batch import map_chunks
from krosbl_torch.core.errors import require, require_count, require_range, warn
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation.candidates import PRICES
from krosbl_torch.models.gate import Gate
from krosbl_torch.models.referee import Kind, Referee, Verdict, state_of
from krosbl_torch.models.registry import load_model, save_model
from krosbl_torch.result import DOUBTFUL
from krosbl_torch.training.examples import Examples, examples_of, fitted
from krosbl_torch.training.states import only, random_state, with_starts

JUDGE = "judge.ckpt"  # The trained referee is saved under this name.
# Each phase takes this many optimiser steps for each ordinary scenario. In a further family, each
# phase takes one step for each scenario.
_STEPS_PER_SCENARIO = 2.5
# So many scenarios of each further family are drawn for each ordinary one.
_FAMILY_SHARES = {"surfaces": 0.4, "radios": 0.4}
# A family has few examples, so its learning rate is multiplied by this to limit overfitting.
_FAMILY_RATE_FACTOR = 0.4
_BATCH = 384  # A step has this many observations, or states in the second phase.
_STATES_PER_OBSERVATION = 8  # The second phase draws this many states for each observation.
# Against overfitting, noise of these deviations is added to the features in the two phases.
_VERDICT_JITTER = 0.1
_GAIN_JITTER = 0.2
_WEIGHT_DECAY = 0.2  # This is AdamW's weight decay.
_GAIN_OFFSET_DB = 0.2  # It keeps the logarithm in `_gain_loss` finite at a predicted gain of 0.
_STATES_PER_CHUNK = 2048  # Gains are measured for this many states at a time.
_DB_PER_LN = 10 / math.log(10)  # This converts the natural logarithm of a power ratio to dB.


class Run(NamedTuple):
    """What both phases of a training share."""

    referee: Referee
    steps: int  # of the optimiser, in each phase
    rate: float  # the initial learning rate
    generator: Generator
    board: SummaryWriter
    family: str | None = None  # "surfaces" or "radios", while that family's submodule is trained

    @property
    def learner(self) -> Any:
        """The module whose weights change: the whole referee, or the family's submodule.

        Either has a child `for_gains`, which predicts the gains and is trained in the second phase.
        """
        return getattr(self.referee, f"for_{self.family}") if self.family else self.referee

    def log(self, name: str, score: float, step: int) -> None:
        """Write a held-out score to TensorBoard, in a section for the family."""
        section = f"validation_on_other_{self.family}" if self.family else "validation"
        self.board.add_scalar(f"{section}/{name}", score, step)


class _Gains(NamedTuple):
    """What the next fit gained, in n states."""

    features: Tensor  # (n, features): `state_of`'s summary of the earlier fits and of their verdict
    candidate: Tensor  # (n,): twice the next fit's kind, plus 1 if it allows for a direct path
    gain: Tensor  # (n,), in dB


def learn_judge(
    scenarios: int, seed: int, folder: Path, rate: float, start: str | None = None
) -> dict[str, float]:
    """Save a referee in `folder`. Return its scores on every tenth scenario, which is held out.

    `scenarios`, the config's `fit.steps`, counts the ordinary scenarios, and `rate` is the learning
    rate. Training begins from the weights of the referee `start`, or else from untrained ones.
    """
    require_count("fit.steps", scenarios, 2)
    require_range("fit.learning_rate", rate, 0)
    referee = Referee() if start is None else load_model(start)
    if isinstance(referee, Gate):  # This older network for `auto` can no longer be trained.
        warn(
            f"fit.start={start} is a gate of an earlier release, so the shipped judge is the start"
        )
        referee = load_model("judge")  # the package's pretrained referee
    require(isinstance(referee, Referee), f"fit.start={start} is not a judge")

    training, held_out = drawn_examples(range(scenarios), seed)
    referee = referee.float().requires_grad_()
    if start is None:
        referee.learn_ranges(training.inputs)  # It will clamp its features to these ranges.
    with SummaryWriter(str(folder)) as board:
        steps = round(_STEPS_PER_SCENARIO * scenarios)
        run = Run(referee, steps, rate, seeded(seed, "train"), board)
        scores = learn_verdict(run, training, held_out)
        scores |= learn_gains(run, training, held_out)
        first = scenarios  # the index of the next family's first scenario
        for family, share in _FAMILY_SHARES.items():
            if (count := round(share * scenarios)) >= 2:  # one to train on, and one to hold out
                examples = drawn_examples(range(first, first + count), seed, family)
                scores |= learn_family(run._replace(steps=count, family=family), *examples)
            first += count
    save_model(referee, folder / JUDGE)
    return scores


def drawn_examples(
    indices: range, seed: int, family: str | None = None
) -> tuple[Examples, Examples]:
    """Draw the scenarios with these indices. Return training examples and held-out examples.

    Every tenth scenario is held out, beginning with the first.
    """

    def draw(chunk: slice) -> Examples:
        """Simulate the one scenario in this slice of `indices`, and run all candidates on it."""
        index = indices[chunk.start]
        # The last argument of `seeded` keeps this generator apart from the one in `fitted`.
        return examples_of(fitted(index, seed, family), seeded(seed, "train", index, 1))

    pending = map_chunks(draw, len(indices), size=1, parallel=True)  # an iterator over a pool
    progress = trange(len(indices), unit="scenario")
    drawn = [examples for _, examples in zip(progress, pending, strict=True)]
    training = trees.join(examples for position, examples in enumerate(drawn) if position % 10)
    return training, trees.join(drawn[::10])


def learn_family(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Run both phases on the submodule of the run's family, and return the held-out scores."""
    run = run._replace(rate=_FAMILY_RATE_FACTOR * run.rate)
    scores = learn_verdict(run, training, held_out) | learn_gains(run, training, held_out)
    return {f"{run.family}_{name}": score for name, score in scores.items()}


def learn_verdict(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Train the blend's weights, the forecast and the probabilities.

    Return the final `losses` on the held-out examples, and the regret before the first step as
    "start_regret".
    """

    def loss(batch: Examples) -> Tensor:
        # These are three fields of `inputs`: the features of the measurement, the features that
        # every fit has, and the features whose meaning depends on the fit's kind.
        names = ("link", "fit", "model")
        noisy = {
            name: _jittered(getattr(batch.inputs, name), _VERDICT_JITTER, run.generator)
            for name in names
        }
        batch = batch._replace(inputs=batch.inputs._replace(**noisy))
        return torch.stack([*losses(run.referee, batch, run.generator).values()]).sum()

    history = []
    for step in _minimise(run, run.learner, training, loss):
        history.append(scores_of(run.referee, held_out))
        for name, score in history[-1].items():
            run.log(name, score, step)
    return history[-1] | {"start_regret": history[0]["regret"]}


def learn_gains(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Train the prediction of what one more fit would gain. Return its held-out score."""
    referee = run.referee
    training_gains = _measured_gains(referee, training, run.generator)
    held_out_gains = _measured_gains(referee, held_out, run.generator)

    def loss(batch: _Gains) -> Tensor:
        noisy = _jittered(batch.features, _GAIN_JITTER, run.generator)
        return _gain_loss(referee, batch._replace(features=noisy))

    for step in _minimise(run, run.learner.for_gains, training_gains, loss):
        score = _gain_loss(referee.eval(), held_out_gains).item()
        run.log("gain", score, step)
    return {"gain": score}


def _minimise(run: Run, part: nn.Module, data: Any, loss: Callable[[Any], Tensor]) -> Iterator[int]:
    """Train a part of the referee by AdamW, on random rows of `data`, an `Examples` or `_Gains`.

    This generator yields the step's number before the first step and after each tenth of the steps,
    so that the caller can validate.
    """
    optimizer = torch.optim.AdamW(part.parameters(), run.rate, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, run.steps)
    yield 0
    for step in trange(1, run.steps + 1, unit="step"):
        row_count = len(data[-1])  # In both types of `data`, the last field is a tensor (n,).
        rows = torch.randint(row_count, (_BATCH,), generator=run.generator)
        run.referee.train().zero_grad()
        loss(trees.take(data, rows)).backward()
        nn.utils.clip_grad_norm_(part.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % max(run.steps // 10, 1) == 0 or step == run.steps:
            yield step


@torch.no_grad()
def scores_of(referee: Referee, examples: Examples) -> dict[str, float]:
    """Return the `losses` of the verdict, on random states that are drawn with a fixed seed."""
    generator = Generator().manual_seed(0)
    return {name: float(loss) for name, loss in losses(referee.eval(), examples, generator).items()}


def losses(referee: Referee, examples: Examples, generator: Generator) -> dict[str, Tensor]:
    """Return the four terms of the verdict's loss, on a random state of each observation.

    - regret: by how many dB the blend's NMSE exceeds that of the best single fit, with more weight
      on large values, and less weight where even the best fit is poor.
    - each_fit: half the mean absolute error in the ln NMSE that is predicted for each fit.
    - forecast: the error in the blend's predicted NMSE, from `_forecast_loss`.
    - link: the cross-entropy of the two probabilities that describe the uplink, of a direct path
      and of a low SNR. It is taken with the state's fits, and at half the weight before any fit.
    """
    no_fits = torch.zeros_like(examples.inputs.present)  # `present` (n, C) marks existing fits.
    before_any_fit = referee(only(examples, no_fits).inputs)
    # `state.examples` is `examples`, with some fits relabelled to imitate a user's own method.
    state = random_state(examples, before_any_fit, generator)

    def loss_terms(subset: Examples) -> list[Tensor]:
        """Return the four terms (n,) for each observation."""
        verdict = referee(subset.inputs)
        present = subset.inputs.present
        log_nmse = subset.log_errors - subset.log_true_energy.unsqueeze(1)
        # The best NMSE counts as at most 0 dB, which an estimate of zero would reach.
        best_db = _DB_PER_LN * log_nmse.masked_fill(~present, 0).amin(1).clamp_max(0)
        error_db = _DB_PER_LN * _error_of_blend(verdict.weights, subset).log().float()
        # `_error_of_blend` returns at least −80 dB, so the best fit gets the same lower bound.
        regret = error_db - best_db.clamp_min(-80)
        # A few failures dominate the mean NMSE, so a large regret counts more than in proportion.
        regret = regret + 0.1 * regret.clamp(0, 15).square()
        # Where even the best fit is useless, the choice matters less.
        regret = regret * (1 - 0.95 * 10 ** (best_db / 10))
        # The referee also predicts each fit's ln NMSE. The target is limited to −87 dB … +13 dB.
        log_nmse_error = (verdict.log_nmse - log_nmse.clamp(-20, 3)).abs()
        each_fit = (log_nmse_error * present).sum(-1) / present.sum(-1) / 2
        forecast = _forecast_loss(verdict.forecast, error_db.detach())
        terms = regret, each_fit, forecast, _probability_loss(verdict, subset)
        # In training, each term has a first axis for the ensemble's members, which is averaged.
        return [term.view(-1, len(present)).mean(0) for term in terms]

    terms = _on_fits(loss_terms, state.examples, state.after)
    regret, each_fit, forecast, link = (term.mean() for term in terms)
    link = link + _probability_loss(before_any_fit, examples).mean() / 2
    return {"regret": regret, "each_fit": each_fit, "forecast": forecast, "link": link}


@torch.no_grad()
def _measured_gains(referee: Referee, examples: Examples, generator: Generator) -> _Gains:
    """Measure by how many dB the next fit lowers the NMSE, in random states of `auto`.

    The gain is cost(without the fit) − cost(with the fit) − the fit's surcharge. The cost of a
    state is the lowest of three values: the blend's NMSE in dB if `auto` stops there, and, for each
    of the two hypotheses, the NMSE after all later fits plus their prices. A fit therefore gains
    little if later fits would achieve as much. The gain is limited to the range −1 dB to 6 dB.
    """

    def error_db(subset: Examples) -> Tensor:
        """Return the NMSE (n,) in dB of the referee's blend of these fits."""
        return _DB_PER_LN * _error_of_blend(referee(subset.inputs).weights, subset).log().float()

    def summary(subset: Examples) -> Tensor:
        """Return the features (n, features) from which the referee predicts gains."""
        return state_of(subset.inputs, referee(subset.inputs))

    def measure(subset: Examples) -> _Gains:
        """Draw one state for each observation, and measure the gain of its next fit."""
        before_any_fit = referee(only(subset, torch.zeros_like(subset.inputs.present)).inputs)
        state = random_state(subset, before_any_fit, generator)
        # `state.kind` and `state.direct` (n,) are the kind and the hypothesis of the next fit.
        # `auto` always runs its first fit and a user's own method, so neither needs a gain.
        state = trees.take(state, state.before.any(1) & (state.kind != Kind.OTHER))
        inputs = state.examples.inputs
        surcharges = state.examples.surcharges
        # A user's own method has the price −∞, so that it always runs. Here it counts as free.
        price_of_kind = surcharges.new_tensor([max(PRICES[kind], 0) for kind in Kind])
        prices = surcharges + price_of_kind[inputs.kind]  # (n, C)

        def cost(made: Tensor) -> Tensor:
            """Return the cost (n,) in dB of the state with the fits `made` (n, C)."""
            lowest_cost = _on_fits(error_db, state.examples, made)
            for direct in (False, True):
                # `with_starts` drops each fit that continues from a fit which is missing.
                with_later = with_starts(inputs, made | (state.later & (inputs.direct == direct)))
                price = (prices * (with_later & ~made)).sum(1)
                cost_with_later = _on_fits(error_db, state.examples, with_later) + price
                lowest_cost = lowest_cost.minimum(cost_with_later)
            return lowest_cost

        surcharge = (surcharges * (state.after & ~state.before)).sum(1)
        gain = (cost(state.before) - cost(state.after) - surcharge).clamp(-1, 6)
        features = _on_fits(summary, state.examples, state.before)
        return _Gains(features, 2 * state.kind + state.direct, gain)

    referee.eval()
    rows = torch.arange(len(examples.is_open)).repeat(_STATES_PER_OBSERVATION)  # `is_open` is (n,).
    return trees.join(
        measure(trees.take(examples, chunk)) for chunk in rows.split(_STATES_PER_CHUNK)
    )


def _gain_loss(referee: Referee, measured: _Gains) -> Tensor:
    """Return the mean of p − (g + c)·ln(p + c), for predicted gains p and measured gains g in dB.

    c is `_GAIN_OFFSET_DB`. Like a squared error, this Poisson loss is least where p is the mean of
    g. It is more sensitive at small gains, where the gain is compared with the small prices.
    """
    rows = torch.arange(len(measured.gain))
    # `gains` gives (…, n, kinds, 2 hypotheses). `candidate` indexes the last two axes, flattened.
    predicted = referee.gains(measured.features).flatten(-2)[..., rows, measured.candidate]
    log_predicted = (predicted + _GAIN_OFFSET_DB).log()
    return (predicted - (measured.gain + _GAIN_OFFSET_DB) * log_predicted).mean()


def _on_fits(function: Callable[[Examples], Any], examples: Examples, made: Tensor) -> Any:
    """Apply `function` to the examples, reduced to the fits that `made` (n, C) marks.

    The referee's time grows with the square of the largest number of fits in a batch. The
    observations are therefore processed in groups with 0 to 2 fits, 3 to 5 fits and so on. The
    results are returned in the original order.
    """

    def of_rows(_: int, rows: Tensor | slice) -> Any:
        return function(only(trees.take(examples, rows), made[rows]))

    return trees.by_key(of_rows, made.sum(1) // 3)


def _error_of_blend(weights: Tensor, examples: Examples) -> Tensor:
    """Return the NMSE (…, n) of blends with these weights (…, n, C).

    For points x with weights w that sum to 1, ‖Σ w·x − h‖² = Σ w·‖x − h‖² − ½ Σ w·w′·‖x − x′‖².
    Here h is the true channel. The points are the fits and the zero channel, whose weight is 1
    minus the sum of the fits' weights. So no channel needs to be stored, but only distances.
    """
    inputs = examples.inputs
    # All squared norms are divided by ‖h‖², so the zero channel's error is 1.
    log_true = examples.log_true_energy.double()
    errors = (examples.log_errors - log_true.unsqueeze(1)).exp()  # ‖x − h‖²
    energies = (inputs.log_energy - log_true.unsqueeze(1)).exp()  # ‖x − 0‖²
    distances = (inputs.log_distance - log_true.view(-1, 1, 1)).exp()  # ‖x − x′‖²
    weights = weights.double()
    zero_weight = 1 - weights.sum(-1)
    # `spread` is the formula's second sum: first over pairs of fits, then over a fit and zero.
    spread = torch.einsum("...ni,nij,...nj->...n", weights, distances, weights) / 2
    spread = spread + zero_weight * (weights * energies).sum(-1)
    mean_error = (weights * errors).sum(-1) + zero_weight
    # Rounding could make the difference negative, so it has lower bounds.
    return (mean_error - spread).maximum(1e-3 * mean_error).clamp_min(1e-8)


def _forecast_loss(forecast: Tensor, error_db: Tensor) -> Tensor:
    """Return the loss (…, n) of a predicted NMSE, as a ratio, given the true NMSE in dB.

    The main term is the smooth L1 loss of their difference in dB, which counts 15% more if the
    forecast is too low. A forecast above `DOUBTFUL` (−10 dB) causes a warning, so two more terms
    penalise a forecast on the wrong side of that limit: no warning although the NMSE is over 2 dB
    above the limit, and a warning although the NMSE is over 4 dB below it.
    """
    limit_db = 10 * math.log10(DOUBTFUL)
    # Both NMSEs are measured in dB above the limit.
    predicted = _DB_PER_LN * forecast.clamp_min(1e-20).log() - limit_db
    true = error_db.clamp_max(0) - limit_db
    distance = smooth_l1_loss(predicted, true, reduction="none")
    distance = distance * torch.where(predicted < true, 1.15, 1.0)
    missed_warning = softplus(1 - predicted) * (true > 2)
    false_alarm = softplus(predicted + 1) * (true < -4)
    return distance / 3 + 1.5 * missed_warning + false_alarm


def _probability_loss(verdict: Verdict, examples: Examples) -> Tensor:
    """Return the cross-entropy (…, n) of the probabilities of a direct path and of a low SNR.

    The first counts only where `is_open`: the caller has not said whether there is a direct path.
    """

    def cross_entropy(probability: Tensor, is_true: Tensor) -> Tensor:
        target = is_true.to(probability).expand_as(probability)
        return binary_cross_entropy(probability, target, reduction="none")

    direct = cross_entropy(verdict.direct, examples.has_direct)
    low_snr = cross_entropy(verdict.low_snr, examples.has_low_snr)
    return direct * examples.is_open + low_snr / 2


def _jittered(features: Tensor, deviation: float, generator: Generator) -> Tensor:
    """Add noise to the features, except to the zeros that stand for what is absent."""
    noise = torch.empty_like(features).normal_(generator=generator)
    return features + deviation * noise * (features != 0)
