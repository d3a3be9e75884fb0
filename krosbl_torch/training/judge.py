"""Training `auto`'s referee, which the configs call the judge.

`auto` runs several estimators, its *candidates*. Each result is a *fit*, and their weighted sum is
the *blend*. The referee's *verdict* consists of the blend's weights, its predicted NMSE (the
*forecast*), and the probabilities of a direct path and of a low SNR. A *hypothesis* is the
assumption that the link has, or has not, a direct path. A candidate's *price* is the gain in dB for
which it is worth running. There are n links with C fits each.

Every candidate is run once on each example link. Training then has two phases:

1. The verdict is trained on random subsets of those fits, such as `auto` holds part of the way.
2. With the verdict fixed, the referee learns by how many dB one more fit would lower the NMSE.

Both phases are then repeated for two further *families* of scenarios, special surfaces and special
radios. That trains only the terms that the referee adds for such links.

All constants, and all weights and thresholds in the losses, are empirical.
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
_FAMILY_SHARES = {"surfaces": 0.4, "radios": 0.4}
# The families have few examples, so their learning rate is lowered by this factor against
# overfitting.
_FAMILY_RATE_FACTOR = 0.4
_BATCH = 384  # A step has this many links.
_STATES_PER_LINK = 8  # The second phase measures the gain in this many states of each link.
# Against overfitting, noise of these deviations is added to the features in the two phases.
_VERDICT_JITTER = 0.1
_GAIN_JITTER = 0.2
_WEIGHT_DECAY = 0.2  # This is AdamW's weight decay.
_GAIN_OFFSET_DB = 0.2  # It keeps the logarithm in `_gain_loss` finite at a predicted gain of 0.
_LINKS_PER_CHUNK = 2048  # Gains are measured for this many links at a time.
_DB_PER_LN = 10 / math.log(10)  # This converts the natural logarithm of a power ratio to dB.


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

    `scenarios` is the number of ordinary scenarios to draw, and `rate` is the learning rate.
    Training begins from the weights of the referee `start`, or else from an untrained referee.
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
        steps = round(_STEPS_PER_SCENARIO * scenarios)
        run = Run(referee, steps, rate, seeded(seed, "train"), board)
        scores = learn_verdict(run, training, held_out)
        scores |= learn_gains(run, training, held_out)
        first = scenarios
        for family, share in _FAMILY_SHARES.items():
            if (count := round(share * scenarios)) >= 2:
                examples = drawn_examples(range(first, first + count), seed, family)
                scores |= learn_further_terms(run._replace(steps=count, family=family), *examples)
            first += count
    save_model(referee, folder / JUDGE)
    return scores


def drawn_examples(
    indices: range, seed: int, family: str | None = None
) -> tuple[Examples, Examples]:
    """Draw the scenarios with these indices. Return training examples and held-out examples.

    Every tenth scenario is held out, beginning with the first.
    """

    def draw(place: slice) -> Examples:
        index = indices[place.start]
        return examples_of(fitted(index, seed, family), seeded(seed, "train", index, 1))

    parts = map_chunks(draw, len(indices), 1, parallel=True)
    drawn = [part for _, part in zip(trange(len(indices), unit="scenario"), parts, strict=True)]
    training = trees.join(part for place, part in enumerate(drawn) if place % 10)
    return training, trees.join(drawn[::10])


def learn_further_terms(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Run both phases on the terms of the run's family. Ordinary links' outputs do not change."""
    run = run._replace(rate=_FAMILY_RATE_FACTOR * run.rate)
    scores = learn_verdict(run, training, held_out) | learn_gains(run, training, held_out)
    return {f"{run.family}_{name}": score for name, score in scores.items()}


def learn_verdict(run: Run, training: Examples, held_out: Examples) -> dict[str, float]:
    """Train the weights, the forecast and the probabilities. Return their held-out scores."""

    def loss(batch: Examples) -> Tensor:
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
    """Train a part of the referee by AdamW, on random rows of `data`.

    This generator yields the step's number before the first step and after each tenth of the steps,
    so that the caller can validate.
    """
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
    """Return the four terms of the verdict's loss, on a random subset of each link's fits.

    - regret: by how many dB the blend's NMSE exceeds that of the best single fit.
    - each_fit: half the mean absolute error in the ln NMSE that is predicted for each fit.
    - forecast: the error in the blend's predicted NMSE, from `_forecast_loss`.
    - link: the cross-entropy of the probabilities, with the fits and before any fit.
    """
    before_any_fit = referee(only(examples, torch.zeros_like(examples.inputs.present)).inputs)
    state = random_state(examples, before_any_fit, generator)

    def of_links(some: Examples) -> list[Tensor]:
        """Return the four terms (n,) for each link."""
        verdict = referee(some.inputs)
        present = some.inputs.present
        log_nmse = some.log_errors - some.log_true_energy.unsqueeze(1)
        # The best NMSE counts as at most 0 dB, which an estimate of zero would reach.
        best_db = _DB_PER_LN * log_nmse.masked_fill(~present, 0).amin(1).clamp_max(0)
        error_db = _DB_PER_LN * _error_of_blend(verdict.weights, some).log().float()
        regret = error_db - best_db.clamp_min(-80)
        # A few failures dominate the mean NMSE, so a large regret counts more than in proportion.
        regret = regret + 0.1 * regret.clamp(0, 15).square()
        # Where even the best fit is useless, the choice matters less to a user.
        regret = regret * (1 - 0.95 * 10 ** (best_db / 10))
        log_nmse_error = (verdict.log_nmse - log_nmse.clamp(-20, 3)).abs()
        each_fit = (log_nmse_error * present).sum(-1) / present.sum(-1) / 2
        forecast = _forecast_loss(verdict.forecast, error_db.detach())
        parts = regret, each_fit, forecast, _link_loss(verdict, some)
        # In training, each term has a first axis for the ensemble's members, which is averaged.
        return [part.view(-1, len(present)).mean(0) for part in parts]

    terms = _on_fits(of_links, state.examples, state.after)
    regret, each_fit, forecast, link = (term.mean() for term in terms)
    link = link + _link_loss(before_any_fit, examples).mean() / 2
    return {"regret": regret, "each_fit": each_fit, "forecast": forecast, "link": link}


@torch.no_grad()
def _measured_gains(referee: Referee, examples: Examples, generator: Generator) -> _Gains:
    """Measure by how many dB the next fit lowers the NMSE, in random states of `auto`'s list.

    The gain is cost(without the fit) − cost(with the fit) − the fit's surcharge. The cost of a
    state is the lowest of three values: the blend's NMSE in dB if `auto` stops there, and, for each
    of the two hypotheses, the NMSE after all later fits plus their prices. A fit therefore gains
    little if later fits would achieve as much.
    """

    def error_db(some: Examples) -> Tensor:
        return _DB_PER_LN * _error_of_blend(referee(some.inputs).weights, some).log().float()

    def summary(some: Examples) -> Tensor:
        return state_of(some.inputs, referee(some.inputs))

    def measure(some: Examples) -> _Gains:
        before_any_fit = referee(only(some, torch.zeros_like(some.inputs.present)).inputs)
        state = random_state(some, before_any_fit, generator)
        # `auto` always runs its first fit and a user's own method, so neither needs a gain.
        state = trees.take(state, state.before.any(1) & (state.kind != Kind.OTHER))
        inputs = state.examples.inputs
        surcharges = state.examples.surcharges
        price_of_kind = surcharges.new_tensor([max(PRICES[kind], 0) for kind in Kind])
        prices = surcharges + price_of_kind[inputs.kind]  # (n, C)

        def cost(made: Tensor) -> Tensor:
            least = _on_fits(error_db, state.examples, made)
            for direct in (False, True):
                with_later = with_starts(inputs, made | (state.later & (inputs.direct == direct)))
                price = (prices * (with_later & ~made)).sum(1)
                least = least.minimum(_on_fits(error_db, state.examples, with_later) + price)
            return least

        surcharge = (surcharges * (state.after & ~state.before)).sum(1)
        gain = (cost(state.before) - cost(state.after) - surcharge).clamp(-1, 6)
        before = _on_fits(summary, state.examples, state.before)
        return _Gains(before, 2 * state.kind + state.direct, gain)

    referee.eval()
    rows = torch.arange(len(examples.is_open)).repeat(_STATES_PER_LINK)
    return trees.join(measure(trees.take(examples, part)) for part in rows.split(_LINKS_PER_CHUNK))


def _gain_loss(referee: Referee, measured: _Gains) -> Tensor:
    """Return the mean of p − (g + c)·ln(p + c), for predicted gains p and measured gains g in dB.

    c is `_GAIN_OFFSET_DB`. Like a squared error, this Poisson loss is least where p is the mean of
    g. It is more sensitive at small gains, where the gain is compared with the small prices.
    """
    rows = torch.arange(len(measured.gain))
    predicted = referee.gains(measured.state).flatten(-2)[..., rows, measured.candidate]
    log_predicted = (predicted + _GAIN_OFFSET_DB).log()
    return (predicted - (measured.gain + _GAIN_OFFSET_DB) * log_predicted).mean()


def _on_fits(function: Callable[[Examples], Any], examples: Examples, made: Tensor) -> Any:
    """Apply `function` to the examples, reduced to the fits that `made` (n, C) marks.

    The referee's time grows with the square of the largest number of fits in a batch. The links are
    therefore processed in groups with 0 to 2 fits, 3 to 5 fits and so on.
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
    spread = torch.einsum("...ni,nij,...nj->...n", weights, distances, weights) / 2
    spread = spread + zero_weight * (weights * energies).sum(-1)
    mean = (weights * errors).sum(-1) + zero_weight
    # Rounding could make the difference negative, so it has lower bounds.
    return (mean - spread).maximum(1e-3 * mean).clamp_min(1e-8)


def _forecast_loss(forecast: Tensor, error_db: Tensor) -> Tensor:
    """Return the loss (…, n) of a predicted NMSE, as a ratio, given the true NMSE in dB.

    The main term is their distance in dB, which counts 15% more if the forecast is too low. A
    forecast above `DOUBTFUL` causes a warning, so two more terms penalise a wrong side of that
    limit: no warning although the NMSE is over 2 dB above it, and a warning although the NMSE is
    over 4 dB below it.
    """
    limit_db = 10 * math.log10(DOUBTFUL)
    # Both NMSEs are measured in dB above the limit.
    predicted = _DB_PER_LN * forecast.clamp_min(1e-20).log() - limit_db
    true = error_db.clamp_max(0) - limit_db
    distance = smooth_l1_loss(predicted, true, reduction="none") * torch.where(
        predicted < true, 1.15, 1.0
    )
    missed_warning = softplus(1 - predicted) * (true > 2)
    false_alarm = softplus(predicted + 1) * (true < -4)
    return distance / 3 + 1.5 * missed_warning + false_alarm


def _link_loss(verdict: Verdict, examples: Examples) -> Tensor:
    """Return the cross-entropy (…, n) of the probabilities of a direct path and of a low SNR.

    The first counts only for links on which the caller left the direct path open.
    """
    direct, low_snr = (
        binary_cross_entropy(predicted, true.to(predicted).expand_as(predicted), reduction="none")
        for predicted, true in (
            (verdict.direct, examples.has_direct),
            (verdict.low_snr, examples.has_low_snr),
        )
    )
    return direct * examples.is_open + low_snr / 2


def _jittered(features: Tensor, deviation: float, generator: Generator) -> Tensor:
    """Add noise to the features, except to the zeros that stand for what is absent."""
    noise = torch.empty_like(features).normal_(generator=generator)
    return features + deviation * noise * (features != 0)
