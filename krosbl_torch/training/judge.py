"""Training `auto`'s referee, which the configs call the judge.

Every candidate is run once on each example link. Training then has two phases. The first teaches
the verdict on a random subset of those fits, such as `auto` would hold at some point of its list.
The second teaches what one more fit would gain, as measured by the finished verdict. Both phases
are then repeated on other surfaces and on other radios, for the terms that the referee adds only
there.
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

JUDGE = "judge.ckpt"
_STEPS_PER_SCENARIO = 2.5  # Each phase takes this many steps for each scenario that was drawn.
# So many scenarios of each further family are drawn for each ordinary one.
_FURTHER = {"surfaces": 0.4, "radios": 0.4}
_FURTHER_RATE = 0.4  # Their share of the learning rate: with so few examples, more would overfit.
_BATCH = 384  # A step has this many links.
_STATES_PER_LINK = 8  # The second phase measures the gain in this many states of each link.
# Against overfitting, noise of these deviations is added to the features in the two phases.
_JITTER, _GAIN_JITTER = 0.1, 0.2
_WEIGHT_DECAY = 0.2
_DB = 10 / math.log(10)


class Run(NamedTuple):
    """What both phases of a training share."""

    referee: Referee
    steps: int  # of the optimiser, in each phase
    rate: float
    generator: Generator
    board: SummaryWriter
    family: str | None = None  # "surfaces" or "radios", while the terms for those are learned

    @property
    def learner(self) -> Any:
        """The part of the referee whose weights change."""
        return getattr(self.referee, f"for_{self.family}") if self.family else self.referee

    def log(self, name: str, score: float, step: int) -> None:
        section = f"validation_on_other_{self.family}" if self.family else "validation"
        self.board.add_scalar(f"{section}/{name}", score, step)


class _Gains(NamedTuple):
    """What the next fit gained, in n states of `auto`'s list."""

    state: Tensor  # (n, features), from `state_of`
    candidate: Tensor  # (n,): twice the next fit's kind, plus 1 if it allows for a direct path
    gain: Tensor  # (n,), in dB


def learn_judge(
    scenarios: int, seed: int, folder: Path, rate: float, start: str | None = None
) -> dict[str, float]:
    """Save a referee in `folder`. Return its scores on every tenth scenario, which is held out.

    It learns at the learning `rate`, from the weights of the referee `start` or else from nothing.
    """
    require_count("fit.steps", scenarios, 2)
    require_range("fit.learning_rate", rate, 0)
    referee = Referee() if start is None else load_model(start)
    if isinstance(referee, Gate):
        warn(
            f"fit.start={start} is a gate of an earlier release, so the shipped judge is the start"
        )
        referee = load_model("judge")
    require(isinstance(referee, Referee), f"fit.start={start} is not a judge")

    training, held_out = drawn_examples(range(scenarios), seed)
    referee = referee.float().requires_grad_()
    if start is None:
        referee.learn_ranges(training.inputs)
    with SummaryWriter(str(folder)) as board:
        run = Run(
            referee, round(_STEPS_PER_SCENARIO * scenarios), rate, seeded(seed, "train"), board
        )
        scores = learn_verdict(run, training, held_out) | learn_gains(run, training, held_out)
        first = scenarios
        for family, share in _FURTHER.items():
            if (count := round(share * scenarios)) >= 2:
                examples = drawn_examples(range(first, first + count), seed, family)
                scores |= learn_further_terms(run._replace(steps=count, family=family), *examples)
            first += count
    save_model(referee, folder / JUDGE)
    return scores


def drawn_examples(
    indices: range, seed: int, family: str | None = None
) -> tuple[Examples, Examples]:
    """Return the examples of these scenarios: those to train on, and every tenth scenario's."""

    def draw(place: slice) -> Examples:
        index = indices[place.start]
        return examples_of(fitted(index, seed, family), seeded(seed, "train", index, 1))

    parts = map_chunks(draw, len(indices), 1, parallel=True)
    drawn = [part for _, part in zip(trange(len(indices), unit="scenario"), parts, strict=True)]
    training = trees.join(part for place, part in enumerate(drawn) if place % 10)
    return training, trees.join(drawn[::10])


def learn_further_terms(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Take both phases for the run's family. All other answers stay exactly as they are."""
    run = run._replace(rate=_FURTHER_RATE * run.rate)
    scores = learn_verdict(run, training, held_out) | learn_gains(run, training, held_out)
    return {f"{run.family}_{name}": score for name, score in scores.items()}


def learn_verdict(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Train the weights, the forecast and the probabilities. Return their held-out scores."""

    def loss(batch: Examples) -> Tensor:
        names = ("link", "fit", "model")
        noisy = {
            name: _jittered(getattr(batch.inputs, name), _JITTER, run.generator) for name in names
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
    measured, unseen = (
        _measured_gains(referee, part, run.generator) for part in (training, held_out)
    )

    def loss(batch: _Gains) -> Tensor:
        return _gain_loss(
            referee, batch._replace(state=_jittered(batch.state, _GAIN_JITTER, run.generator))
        )

    for step in _minimise(run, run.learner.for_gains, measured, loss):
        score = _gain_loss(referee.eval(), unseen).item()
        run.log("gain", score, step)
    return {"gain": score}


def _minimise(run: Run, part: nn.Module, data: Any, loss: Callable[[Any], Tensor]) -> Iterator[int]:
    """Train a part of the referee on batches of the data. Yield the step ten times on the way."""
    optimizer = torch.optim.AdamW(part.parameters(), run.rate, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, run.steps)
    yield 0
    for step in trange(1, run.steps + 1, unit="step"):
        rows = torch.randint(len(data[-1]), (_BATCH,), generator=run.generator)
        run.referee.train().zero_grad()
        loss(trees.take(data, rows)).backward()
        nn.utils.clip_grad_norm_(part.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % max(run.steps // 10, 1) == 0 or step == run.steps:
            yield step


@torch.no_grad()
def scores_of(referee: Referee, examples: Examples) -> dict[str, float]:
    """Return each part of the verdict's loss, on subsets that are drawn with a fixed seed."""
    generator = Generator().manual_seed(0)
    return {name: float(loss) for name, loss in losses(referee.eval(), examples, generator).items()}


def losses(referee: Referee, examples: Examples, generator: Generator) -> dict[str, Tensor]:
    """Return each part of the verdict's loss, in about decibels."""
    before_any_fit = referee(only(examples, torch.zeros_like(examples.inputs.present)).inputs)
    state = random_state(examples, before_any_fit, generator)

    def of_links(some: Examples) -> list[Tensor]:
        verdict, present = referee(some.inputs), some.inputs.present
        log_nmse = some.log_errors - some.log_true_energy.unsqueeze(1)
        best_db = _DB * log_nmse.masked_fill(~present, 0).amin(1).clamp_max(0)
        error_db = _DB * _error_of_blend(verdict.weights, some).log().float()
        # Failures set the mean NMSE, so a large regret counts more than in proportion.
        regret = error_db - best_db.clamp_min(-80)
        regret = regret + 0.1 * regret.clamp(0, 15).square()
        # Where even the best fit is useless, the choice matters less to a user.
        regret = regret * (1 - 0.95 * 10 ** (best_db / 10))
        apart = (verdict.log_nmse - log_nmse.clamp(-20, 3)).abs()
        each_fit = (apart * present).sum(-1) / present.sum(-1) / 2
        forecast = _forecast_loss(verdict.forecast, error_db.detach())
        parts = regret, each_fit, forecast, _link_loss(verdict, some)
        return [part.view(-1, len(present)).mean(0) for part in parts]  # over the members

    regret, each_fit, forecast, link = map(
        torch.mean, _on_fits(of_links, state.examples, state.after)
    )
    link = link + _link_loss(before_any_fit, examples).mean() / 2
    return {"regret": regret, "each_fit": each_fit, "forecast": forecast, "link": link}


@torch.no_grad()
def _measured_gains(referee: Referee, examples: Examples, generator: Generator) -> _Gains:
    """Measure what the next fit gains, in random states of `auto`'s list.

    A fit need not run if later ones would gain as much. So both with it and without it, the error
    is that of the best choice: to stop there, or to pay for all later fits under one reading.
    """

    def error_db(some: Examples) -> Tensor:
        return _DB * _error_of_blend(referee(some.inputs).weights, some).log().float()

    def described(some: Examples) -> Tensor:
        return state_of(some.inputs, referee(some.inputs))

    def measure(some: Examples) -> _Gains:
        before_any_fit = referee(only(some, torch.zeros_like(some.inputs.present)).inputs)
        state = random_state(some, before_any_fit, generator)
        state = trees.take(state, state.before.any(1) & (state.kind != Kind.OTHER))
        kinds, surcharges = state.examples.inputs.kind, state.examples.surcharges
        prices = surcharges + surcharges.new_tensor([max(PRICES[kind], 0) for kind in Kind])[kinds]
        inputs = state.examples.inputs

        def outcome(made: Tensor) -> Tensor:
            least = _on_fits(error_db, state.examples, made)
            for direct in (False, True):
                going_on = with_starts(inputs, made | (state.later & (inputs.direct == direct)))
                price = (prices * (going_on & ~made)).sum(1)
                least = least.minimum(_on_fits(error_db, state.examples, going_on) + price)
            return least

        surcharge = (surcharges * (state.after & ~state.before)).sum(1)
        gain = (outcome(state.before) - outcome(state.after) - surcharge).clamp(-1, 6)
        before = _on_fits(described, state.examples, state.before)
        return _Gains(before, 2 * state.kind + state.direct, gain)

    referee.eval()
    rows = torch.arange(len(examples.is_open)).repeat(_STATES_PER_LINK)
    return trees.join(measure(trees.take(examples, part)) for part in rows.split(2048))


def _gain_loss(referee: Referee, measured: _Gains) -> Tensor:
    """Return a Poisson loss. Like a squared error it is least for the mean gain, but it weighs
    small gains most, which suits the small prices."""
    rows = torch.arange(len(measured.gain))
    predicted = referee.gains(measured.state).flatten(-2)[..., rows, measured.candidate]
    return (predicted - (measured.gain + 0.2) * (predicted + 0.2).log()).mean()


def _on_fits(function: Callable[[Examples], Any], examples: Examples, made: Tensor) -> Any:
    """Call a function of each link's fits that `made` (n, C) marks.

    Its time grows with the square of the most fits in a batch. So the links with about equally
    many go together.
    """

    def of_rows(_: int, rows: Tensor | slice) -> Any:
        return function(only(trees.take(examples, rows), made[rows]))

    return trees.by_key(of_rows, made.sum(1) // 3)


def _error_of_blend(weights: Tensor, examples: Examples) -> Tensor:
    """Return the NMSE (…, n) of blends with these weights (…, n, C).

    For points x with weights w that sum to 1, ‖Σ w·x − h‖² = Σ w·‖x − h‖² − ½ Σ w·w′·‖x − x′‖².
    The points are the fits, and the zero channel, which takes the weight that they leave.
    """
    inputs, true = examples.inputs, examples.log_true_energy.double()
    errors, energies = (
        (each - true.unsqueeze(1)).exp() for each in (examples.log_errors, inputs.log_energy)
    )
    distances = (inputs.log_distance - true.view(-1, 1, 1)).exp()
    weights = weights.double()
    of_zero = 1 - weights.sum(-1)
    spread = torch.einsum("...ni,nij,...nj->...n", weights, distances, weights) / 2
    spread = spread + of_zero * (weights * energies).sum(-1)
    mean = (weights * errors).sum(-1) + of_zero
    return (mean - spread).maximum(1e-3 * mean).clamp_min(1e-8)  # the bounds are for rounding


def _forecast_loss(forecast: Tensor, error_db: Tensor) -> Tensor:
    """Charge for a forecast's distance from the error, and more if the forecast is too hopeful.

    A useless answer with no warning and a good answer with one are charged further.
    """
    limit_db = 10 * math.log10(DOUBTFUL)
    said = _DB * forecast.clamp_min(1e-20).log() - limit_db
    true = error_db.clamp_max(0) - limit_db
    distance = smooth_l1_loss(said, true, reduction="none") * torch.where(said < true, 1.15, 1.0)
    silent, false_alarm = softplus(1 - said) * (true > 2), softplus(said + 1) * (true < -4)
    return distance / 3 + 1.5 * silent + false_alarm


def _link_loss(verdict: Verdict, examples: Examples) -> Tensor:
    """Return the cross-entropy of the two probabilities, in the shape that they have."""
    direct, low_snr = (
        binary_cross_entropy(said, true.to(said).expand_as(said), reduction="none")
        for said, true in (
            (verdict.direct, examples.has_direct),
            (verdict.low_snr, examples.has_low_snr),
        )
    )
    return direct * examples.is_open + low_snr / 2


def _jittered(features: Tensor, deviation: float, generator: Generator) -> Tensor:
    """Add noise to the features, except to the zeros that stand for what is absent."""
    noise = torch.empty_like(features).normal_(generator=generator)
    return features + deviation * noise * (features != 0)
