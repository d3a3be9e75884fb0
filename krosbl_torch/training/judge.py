"""Training `auto`'s referee, which the configs call the judge.

Every candidate is run once on each example link. A training step then shows the referee a random
subset of those fits, like the one that `auto` would hold at some point of its list.
"""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import binary_cross_entropy, smooth_l1_loss, softplus
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import trange

from krosbl_torch.core import trees
from krosbl_torch.core.batch import map_chunks
from krosbl_torch.core.errors import require, require_count, require_range, warn
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation.candidates import PRICES, STARTS_FROM
from krosbl_torch.models.gate import Gate
from krosbl_torch.models.referee import Inputs, Kind, Referee, Verdict
from krosbl_torch.models.registry import load_model, save_model
from krosbl_torch.result import DOUBTFUL
from krosbl_torch.training.examples import Examples, examples_of, fitted

JUDGE = "judge.ckpt"
_STEPS_PER_SCENARIO = 2  # The optimiser takes this many steps for each scenario that was drawn.
_BATCH = 512  # A step has this many links.
_JITTER = 0.05  # Noise of this deviation is added to the features, against overfitting.
_WEIGHT_DECAY = 0.1
_DB = 10 / math.log(10)


class Subsets(NamedTuple):
    """A state of `auto`'s list for each of n links, and the fit that it considers next."""

    examples: Examples
    before: Tensor  # (n, C): the fits that have been made
    next: Tensor  # (n,): the column of the next fit
    later: Tensor  # (n, C): the fits that could follow it


def learn_judge(
    scenarios: int,
    seed: int,
    folder: Path,
    rate: float,
    start: str | None = None,
    device: str = "cpu",
) -> dict[str, float]:
    """Save a referee in `folder`. Return its scores on every tenth scenario, which is held out.

    It learns at the learning `rate`, from the weights of the referee `start` or else from nothing.
    """
    require_count("fit.steps", scenarios, 2)
    require_range("fit.learning_rate", rate, 0)
    require(device == "cpu" or torch.cuda.is_available(), "there is no GPU to train on")
    referee = Referee() if start is None else load_model(start)
    if isinstance(referee, Gate):
        warn(
            f"fit.start={start} is a gate of an earlier release, so the shipped judge is the start"
        )
        referee = load_model("judge")
    require(isinstance(referee, Referee), f"fit.start={start} is not a judge")

    def draw(indices: slice) -> Examples:
        index = indices.start
        return examples_of(fitted(index, seed), seeded(seed, "validation", index))

    parts = map_chunks(draw, scenarios, 1, parallel=True)
    drawn = [part for _, part in zip(trange(scenarios, unit="scenario"), parts, strict=True)]
    training = trees.join(part for index, part in enumerate(drawn) if index % 10)
    sets = trees.each(lambda tensor: tensor.to(device), (training, trees.join(drawn[::10])))
    referee = referee.to(device, torch.float32).requires_grad_()
    with SummaryWriter(str(folder)) as board:
        scores = train(referee, *sets, _STEPS_PER_SCENARIO * scenarios, rate, seed, board)
    save_model(referee, folder / JUDGE)
    return scores


def train(
    referee: Referee,
    training: Examples,
    held_out: Examples,
    steps: int,
    rate: float,
    seed: int,
    board: SummaryWriter,
) -> dict[str, float]:
    """Train the referee in place, and return its held-out scores."""
    device = training.log_errors.device
    generator = Generator(device).manual_seed(seed)

    def validated(step: int) -> dict[str, float]:
        scores = scores_of(referee, held_out)
        for name, score in scores.items():
            board.add_scalar(f"validation/{name}", score, step)
        return scores

    first = validated(0)
    optimizer = torch.optim.AdamW(referee.parameters(), rate, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in trange(1, steps + 1, unit="step"):
        count = len(training.log_errors)
        rows = torch.randint(count, (_BATCH,), generator=generator, device=device)
        batch = _jittered(trees.take(training, rows), generator)
        optimizer.zero_grad()
        torch.stack([*losses(referee.train(), batch, generator).values()]).sum().backward()
        torch.nn.utils.clip_grad_norm_(referee.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % max(steps // 10, 1) == 0 or step == steps:
            scores = validated(step)
    return scores | {"start_regret": first["regret"]}


@torch.no_grad()
def scores_of(referee: Referee, examples: Examples) -> dict[str, float]:
    """Return each part of the loss, on subsets that are drawn with a fixed seed."""
    generator = Generator(examples.log_errors.device).manual_seed(0)
    return {name: float(loss) for name, loss in losses(referee.eval(), examples, generator).items()}


def losses(referee: Referee, examples: Examples, generator: Generator) -> dict[str, Tensor]:
    """Return each part of the loss, in about decibels."""
    unfitted = referee(_only(examples, torch.zeros_like(examples.inputs.present)).inputs)
    likelier = unfitted.direct.detach().view(-1, len(examples.is_open)).mean(0) > 0.5
    examples, before, column, later = _subsets(examples, likelier, generator)
    inputs, rows = examples.inputs, torch.arange(len(column), device=column.device)
    after = before.index_put((rows, column), before.new_ones(()))
    has_fit = before.any(1)
    before = before.where(has_fit.unsqueeze(1), after)

    without_next, with_next = (_scored(referee, examples, made) for made in (before, after))
    parts = {
        name: (getattr(without_next, name) + getattr(with_next, name)).mean() / 2
        for name in ("regret", "each_fit", "forecast", "link")
    }
    parts["link"] = parts["link"] + _link_loss(unfitted, examples).mean()

    def best_outcome(scored: _Scores, made: Tensor) -> Tensor:
        """Return the error (n,) in dB of the better choice: to stop, or to pay for later fits."""
        with torch.no_grad():
            going_on = _scored(referee, examples, _with_starts(inputs, made | later)).error_db
        return scored.error_db.mean(1).minimum(going_on.mean(1) + PRICES[Kind.SPECTRA]).detach()

    gain = best_outcome(without_next, before) - best_outcome(with_next, after)
    gain = gain - examples.surcharges[rows, column]
    kind, direct = inputs.kind[rows, column], inputs.direct[rows, column]
    predicted = without_next.gains[rows, :, kind, direct.long()]
    # Small gains must be predicted more exactly than large ones, since the prices are small.
    missed = (predicted - gain.clamp(-1, 8).unsqueeze(1)).square() / (predicted.detach() + 0.3)
    return parts | {"gain": (missed * (has_fit & (kind != Kind.OTHER)).unsqueeze(1)).mean() / 3}


class _Scores(NamedTuple):
    """How each member of the ensemble does on each link. All but `gains` are (n, members)."""

    error_db: Tensor  # the blend's NMSE
    regret: Tensor  # the loss for that NMSE, beside the best single fit's
    each_fit: Tensor  # the loss for the forecasts of the single fits
    forecast: Tensor  # the loss for the forecast of the blend
    link: Tensor  # the loss for the probabilities of a direct path and of a low SNR
    gains: Tensor  # (n, members, kinds, 2)


def _scored(referee: Referee, examples: Examples, made: Tensor) -> _Scores:
    """Score the referee's verdict on the fits that `made` (n, C) marks."""

    def of_rows(_: int, rows: Tensor | slice) -> _Scores:
        some = _only(trees.take(examples, rows), made[rows])
        verdict = referee(some.inputs)
        verdict = verdict if referee.training else trees.each(lambda each: each[None], verdict)
        present = some.inputs.present
        log_nmse = some.log_errors - some.log_true_energy.unsqueeze(1)
        best_db = _DB * log_nmse.masked_fill(~present, 0).amin(1).clamp_max(0)
        error_db = (_DB * _error_of_blend(verdict.weights, some).log()).float()
        # Failures set the mean NMSE, so a large regret counts more than in proportion.
        regret = error_db - best_db.clamp_min(-80)
        regret = regret + 0.1 * regret.clamp(0, 15).square()
        apart = (verdict.log_nmse - log_nmse.clamp(-20, 3)).abs()
        each_fit = (apart * present).sum(-1) / present.sum(-1) / 2
        forecast = _forecast_loss(verdict.forecast, error_db.detach())
        scores = error_db, regret, each_fit, forecast, _link_loss(verdict, some), verdict.gains
        return _Scores(*(score.transpose(0, 1) for score in scores))

    # The time grows with the square of the most fits in a batch, which matters on a CPU only.
    return trees.by_key(of_rows, made.sum(1) // 3 * made.is_cpu)


def _error_of_blend(weights: Tensor, examples: Examples) -> Tensor:
    """Return the NMSE (members, n) of blends with these weights (members, n, C).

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
    spread = torch.einsum("eni,nij,enj->en", weights, distances, weights) / 2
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
    distance = smooth_l1_loss(said, true, reduction="none") * torch.where(said < true, 1.25, 1.0)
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


def _subsets(examples: Examples, likelier: Tensor, generator: Generator) -> Subsets:
    """Draw a state of `auto`'s list for each link, whose `likelier` (n,) reading is given.

    Which fits are present must not depend on the truth, or the referee would learn from that.
    """
    inputs = examples.inputs
    n, C = inputs.present.shape

    def chance(columns: int = 1) -> Tensor:
        return torch.rand(n, columns, generator=generator, device=likelier.device)

    reading = (likelier.unsqueeze(1) ^ (chance() < 0.2)) & examples.is_open.unsqueeze(1)
    in_reading, is_stranger = inputs.direct == reading, inputs.kind == Kind.OTHER
    is_early = inputs.kind <= Kind.FIRST_PASS
    # Most lists are the default one, which nearly always begins with the grid and a first pass.
    share = torch.where(is_early & (chance() < 0.85), 1.0, chance())
    share = share * torch.where(in_reading, 1.0, chance() * (chance() < 0.5))
    share = torch.where(is_stranger, 0.7 * (chance() < 0.25), share)
    drawn = inputs.present & (chance(C) < share)

    preference = chance(C) ** torch.where(in_reading, 1, 3) * inputs.present
    is_costly = (inputs.kind == Kind.REFINED) | (inputs.kind == Kind.SPECTRA)
    column = torch.where(is_costly, preference.sqrt(), preference).argmax(1, keepdim=True)
    kind, direct = inputs.kind.gather(1, column), inputs.direct.gather(1, column)
    is_next = torch.arange(C, device=column.device) == column
    same_reading = inputs.direct == direct
    before = drawn & ((inputs.kind <= kind) | is_stranger)
    for stage, start in STARTS_FROM.items():  # the next fit needs the stages that it starts from
        before |= (kind == stage) & same_reading & (inputs.kind == start)
        before |= (kind == stage) & same_reading & (inputs.kind == Kind.FIRST_PASS)
    before = _with_starts(inputs, before & inputs.present & ~is_next)
    later = inputs.present & same_reading & (inputs.kind > kind) & ~is_stranger

    # A lone method that asks about a direct path is shown as unknown, under one reading or both.
    is_lone = chance() < 0.1
    other_reading = inputs.present & (inputs.kind == kind) & ~is_next & (chance() < 0.5)
    inputs = inputs._replace(
        kind=inputs.kind.masked_fill(is_lone, Kind.OTHER),
        model=inputs.model * ~is_lone.unsqueeze(2),
    )
    before = other_reading.where(is_lone, before)
    return Subsets(examples._replace(inputs=inputs), before, column[:, 0], later & ~is_lone)


def _with_starts(inputs: Inputs, made: Tensor) -> Tensor:
    """Drop from `made` (n, C) each stage whose earlier stage is not there."""
    same_reading = inputs.direct.unsqueeze(2) == inputs.direct.unsqueeze(1)
    for stage, start in STARTS_FROM.items():
        has_start = (same_reading & (made & (inputs.kind == start)).unsqueeze(1)).any(2)
        made = made & (has_start | (inputs.kind != stage))
    return made


def _only(examples: Examples, made: Tensor) -> Examples:
    """Keep the fits that `made` (n, C) marks, in as few columns as hold them."""
    order = (~made).byte().argsort(dim=1, stable=True)[:, : int(made.sum(1).max())]
    rows = torch.arange(len(made), device=made.device).unsqueeze(1)
    link, *of_fits, distance, pilot_distance = examples.inputs._replace(present=made)
    of_pairs = (
        each[rows.unsqueeze(2), order.unsqueeze(2), order.unsqueeze(1)]
        for each in (distance, pilot_distance)
    )
    inputs = Inputs(link, *(each[rows, order] for each in of_fits), *of_pairs)
    return examples._replace(inputs=inputs, log_errors=examples.log_errors[rows, order])


def _jittered(examples: Examples, generator: Generator) -> Examples:
    def jittered(features: Tensor) -> Tensor:
        return features + _JITTER * torch.empty_like(features).normal_(generator=generator)

    inputs = examples.inputs
    names = ("link", "fit", "model")
    changed = {name: jittered(getattr(inputs, name)) for name in names}
    return examples._replace(inputs=inputs._replace(**changed))
