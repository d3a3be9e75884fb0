"""Training `auto`'s judge, on what both networks make of random links of every kind."""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss, softplus
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import trange

from krosbl_torch.core import trees
from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.core.streams import seeded, uniform
from krosbl_torch.estimation.auto import Auto
from krosbl_torch.models.gate import OF_PATHS, Gate, pair_features
from krosbl_torch.models.registry import load_model, save_model
from krosbl_torch.result import DOUBTFUL
from krosbl_torch.simulation.scenario import Scenario, pilots_of
from krosbl_torch.simulation.survey import random_keys

JUDGE = "judge.ckpt"
_LINKS, _LARGE = 8, 0.12  # in a scenario; the share of large scenarios
_CROWDS = (8, 16, 24)
_SNR_DB = (-10.0, 42.0)
_STEPS, _BATCH, _BLUR = 5000, 1024, 0.03  # the last is the noise on the features
_DB = 10 / math.log(10)


class Cases(NamedTuple):
    """n links, each with a first pass of paths and a final fit, on the second axis."""

    forecasts: Tensor  # (n, 2, 2): of the paths and of the spectra
    features: Tensor  # (n, 2, OF_PATHS + OF_PAIR)
    products: Tensor  # (n, 2, 3, 3): of the paths' error, the spectra's, and the unit truth


def learn_judge(
    scenarios: int, seed: int, folder: Path, rate: float, start: str | None = None
) -> dict[str, float]:
    """Save a judge in `folder`. Return its scores on every tenth scenario, which is held out.

    It learns at the learning `rate`, from the weights of the judge `start` or else from nothing.
    """
    require_count("fit.steps", scenarios, 2)
    require_range("fit.learning_rate", rate, 0)
    judge = Gate().double() if start is None else load_model(start).requires_grad_()
    require(isinstance(judge, Gate), f"fit.start={start} is not a judge")
    drawn = [  # the last sixth are crowds
        cases_of(index, seed, crowd=6 * index >= 5 * scenarios)
        for index in trange(scenarios, unit="scenario")
    ]
    with SummaryWriter(str(folder)) as board:
        scores = fitted(drawn, judge, rate, seed, board)
    save_model(judge, folder / JUDGE)
    return scores


@torch.no_grad()
def cases_of(index: int, seed: int, crowd: bool = False) -> Cases:
    """Fit one random scenario's links with both networks, and compare the fits with the truth.

    Each link has an SNR of its own, but a `crowd` of users shares one link and nearly one SNR.
    """
    count = _CROWDS[index % len(_CROWDS)] if crowd else _LINKS
    keys = random_keys(index, seed, _LARGE * (1 + 2 * crowd)) | ({"users": count} if crowd else {})
    scenario, generator = Scenario.synthetic("key", keys), seeded(seed, "train", index)
    shares, (low, high) = uniform(generator, count + 1), _SNR_DB
    levels = shares[1:].lerp(shares[1], 0.85 * crowd)
    link = scenario.draw(count, generator).at(low + (high - low) * levels)
    pilots = pilots_of(link, scenario, bool(shares[0] < 0.25)).to(torch.complex64)
    pilots, auto = pilots.without_direct() if pilots.options.direct else pilots, Auto()
    spectra = auto.spectra.estimate(pilots)
    truth = link.cascaded.reshape(spectra.cascaded.shape)

    def case(deep: bool) -> Cases:
        paths, _, features, _ = auto.fit_paths(pilots, deep=deep)
        each = torch.stack([paths.cascaded - truth, spectra.cascaded - truth, truth], 1).flatten(2)
        products = (each.conj() @ each.mT).real
        return Cases(
            torch.stack([paths.predicted_nmse, spectra.predicted_nmse], 1),
            torch.cat([features, pair_features(paths, spectra)[0]], 1),
            products / products[:, 2:, 2:],
        )

    return trees.each(lambda *both: torch.stack(both, 1)[:_LINKS].double(), case(False), case(True))


def fitted(
    drawn: list[Cases], judge: Gate, rate: float, seed: int, board: SummaryWriter
) -> dict[str, float]:
    """Train the judge in place, and return its held-out scores."""
    parts = [c for i, c in enumerate(drawn) if i % 10], drawn[::10]
    train, held_out = map(trees.join, parts)

    def validated(step: int) -> dict[str, float]:
        scores = {name: loss.item() for name, loss in losses(judge.eval(), held_out).items()}
        for name, score in scores.items():
            board.add_scalar(f"validation/{name}", score, step)
        return scores

    first, generator = validated(0), seeded(seed, "train")
    optimizer = torch.optim.AdamW(judge.parameters(), rate, weight_decay=0.2)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for step in range(1, _STEPS + 1):
        rows = torch.randint(len(train.features), (_BATCH,), generator=generator)
        forecasts, seen, products = trees.take(train, rows)
        seen = seen + _BLUR * torch.randn(seen.shape, generator=generator)
        optimizer.zero_grad()
        parts_of_loss = losses(judge.train(), Cases(forecasts, seen, products))
        torch.stack([*parts_of_loss.values()]).sum().backward()
        optimizer.step()
        decay.step()
        if step % (_STEPS // 10) == 0:
            scores = validated(step)
    return scores | {"start_regret": first["regret"]}


def losses(judge: Gate, cases: Cases) -> dict[str, Tensor]:
    """Return each part of the loss, in about decibels."""
    forecasts, seen, products = (field.flatten(0, 1) for field in cases)
    weights, forecast = judge.blend(forecasts, seen, judge.training)
    prediction = judge.predict(forecasts[:, 0], seen[:, :OF_PATHS], judge.training)
    mixture = torch.cat([weights, weights.sum(1, keepdim=True) - 1], 1).unsqueeze(1)
    blended, alone = (mixture @ products @ mixture.mT).flatten(), products[:, 0, 0]
    regret = _DB * (blended / alone.minimum(products[:, 1, 1])).log()

    of_blend, of_paths = (_DB * error.detach().log().view(-1, 2) for error in (blended, alone))
    of_spectra = of_paths[:, 1:] - of_blend[:, 1:]
    of_spectra = torch.cat([of_spectra, of_spectra], 1).flatten().clamp(-1, 6)
    of_depth = (of_blend - of_blend[:, 1:]).flatten().clamp(-6, 6)
    return {
        "regret": (regret + 0.1 * regret.clamp_min(0).square()).mean(),  # failures set the mean
        "forecast_of_blend": _miss(forecast, blended.detach()),
        "forecast_of_paths": _miss(prediction.forecast, alone),
        "gain_of_spectra": (prediction.of_spectra - of_spectra).square().mean() / 3,
        "gain_of_depth": (prediction.of_depth - of_depth).square().mean() / 3,
    }


def _miss(forecast: Tensor, error: Tensor) -> Tensor:
    """Charge for the distance, and more for a bad answer with no warning or a false alarm."""
    said, true = (_DB * (each / DOUBTFUL).log() for each in (forecast, error.clamp_max(1)))
    silent, false_alarm = softplus(1 - said) * (true > 2), softplus(said + 1) * (true < -4)
    return smooth_l1_loss(said, true) / 3 + (3 * silent + false_alarm).mean()
