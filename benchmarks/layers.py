"""The layers against the baselines, at the paper's setting and SNR 20 dB."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks import baselines
from benchmarks.timing import Row, duration, race, threads
from krosbl_torch import KroSBL, estimate_channel, load_model, nmse, simulate
from krosbl_torch.channel.bases import Bases
from krosbl_torch.channel.link import cascade_factored
from krosbl_torch.estimators.pilots import check_pilots

AUTHORS = {"svd": (1e-4, 1e-3, 1e-4), "am": (1e-4, 1e-2, 1e-4)}  # both thresholds, and tol


class Workload:
    """Simulated channels as sparse problems, each with factors of its own."""

    def __init__(self, count: int) -> None:
        self.count, self.simulation = count, simulate(count, 20, seed=1)
        pilots, *_ = check_pilots(*self.simulation[:4], (None, None, None), 0.5)
        self.bases = Bases.of(pilots.arrays, 18)
        self.y, self.noise_var = pilots.y.contiguous(), self.simulation.noise_var
        self.factors = [factor.expand(count, -1, -1) for factor in pilots.factors(self.bases)]

    def ours(self, network: KroSBL, count: int | None = None) -> Any:
        return network(self.y[:count], [f[:count] for f in self.factors], self.noise_var[:count])

    def numpy(self, e_step: baselines.EStep, index: int, *settings: Any) -> tuple[np.ndarray, int]:
        factors = [factor[index].numpy() for factor in self.factors]
        y, noise_var = self.y[index].numpy(), float(self.noise_var[index])
        return baselines.krosbl(e_step, y, factors, noise_var, *settings)

    def loop(self, rule: str, depths: list[int]) -> list[np.ndarray]:
        """Run the unpruned loop on the first channels, each for its own number of layers."""
        return [self.numpy(baselines.loop, i, rule, depth)[0] for i, depth in enumerate(depths)]


def agree(ours: torch.Tensor, theirs: Any) -> None:
    error = np.linalg.norm(ours.numpy() - theirs) / np.linalg.norm(theirs)
    if not error < 1e-9:
        raise SystemExit(f"the answers differ by {error:.1e}")


def against(work: str, ours: float, theirs: float, target: str) -> Row:
    return Row(work, f"{duration(ours)} against {duration(theirs)}", theirs / ours, target)


def unpruned(work: Workload) -> Iterator[Row]:
    network, depth, sample = KroSBL(20), 20, 32
    agree(work.ours(network, sample).mean, work.loop("svd", [depth] * sample))
    ours, loop = race([lambda: work.ours(network).mean, lambda: work.loop("svd", [depth] * sample)])
    yield against(
        "`svd`, no pruning, a layer: times the loop's speed",
        ours / work.count / depth,
        loop / sample / depth,
        "≥ 2.5",
    )
    deep = KroSBL(150)
    alone, loop = race([lambda: work.ours(deep, 1).mean, lambda: work.loop("svd", [150])], 15)
    measured = f"{duration(alone / 150)} against {duration(loop / 150)}"
    yield Row("one channel alone, a layer: times the loop's time", measured, alone / loop, "≤ 1.5")


def pruned(work: Workload, rule: str) -> Iterator[Row]:
    network = KroSBL(150, rule, "ones", *AUTHORS[rule])
    output = work.ours(network)
    taken = output.iterations.tolist()
    ours, loop = race([lambda: work.ours(network).mean, lambda: work.loop(rule, taken)], 3)
    name = f"`{rule}`, authors' settings, {np.mean(taken):.0f} layers on average"
    yield against(f"{name}: times the loop's speed", ours / work.count, loop / work.count, "≥ 5")

    # Dense takes seconds a channel, so it gets the two whose depths lie nearest the median.
    chosen = np.argsort(taken)[work.count // 2 - 1 : work.count // 2 + 1].tolist()

    def dense() -> None:
        for index in chosen:
            mean, _ = work.numpy(baselines.dense, index, rule, 150, *AUTHORS[rule])
            agree(output.mean[index], mean)

    (seconds,) = race([dense], 1)
    yield against("the same: times dense's speed", ours / work.count, seconds / 2, "≥ 300")


def fixed_point(work: Workload) -> Iterator[Row]:
    network, depth = KroSBL(20, "fixed-point"), 20
    grams = [
        (factor * gamma.unsqueeze(1)) @ factor.mH
        for output in network.iterates(work.y, work.factors, work.noise_var)
        for factor, gamma in zip(work.factors, output.gammas, strict=True)
    ]
    times = race([lambda: work.ours(network), lambda: [torch.linalg.eigh(g) for g in grams]])
    ours, floor = (seconds / work.count / depth for seconds in times)
    measured = f"{duration(ours)} against {duration(floor)}"
    yield Row("a `fixed-point` layer: times the floor", measured, ours / floor, "≤ 2")


def unfolded(work: Workload) -> Iterator[Row]:
    network, sample = load_model("unfolded"), 32
    means = torch.as_tensor(np.array(work.loop("svd", [150] * sample)))
    ours, loop = race([lambda: work.ours(network).mean, lambda: work.loop("svd", [150] * 8)])
    errors = [
        nmse(cascade_factored(g, work.bases.matrices(g)), work.simulation.cascaded[:sample])
        for g in (work.ours(network, sample).mean, means)
    ]
    first, second = (f"{10 * e.quantile(0.5).log10():.1f}" for e in errors)
    name = f"`unfolded` ({first} dB) against 150 loop layers ({second} dB): times the speed"
    yield against(name, ours / work.count, loop / 8, "≥ 60")


def two_cores(work: Workload) -> Iterator[Row]:
    def run(count: int) -> None:
        with threads(count):
            work.ours(KroSBL(20))

    two, one = race([partial(run, 2), partial(run, 1)], 3)
    yield against(f"two cores against one, {work.count:,} channels", two, one, "≥ 1.6")


def training_step(work: Workload) -> Iterator[Row]:
    network, count = KroSBL(10, "svd", "matched", learnable=True).double(), 16
    optimiser = torch.optim.Adam(network.parameters(), 1e-6)

    def forward() -> torch.Tensor:
        g = work.ours(network, count).mean
        found = cascade_factored(g, work.bases.matrices(g))
        return nmse(found, work.simulation.cascaded[:count]).log().mean()

    def step() -> None:
        with torch.enable_grad():
            optimiser.zero_grad()
            forward().backward()
            optimiser.step()

    whole, plain = race([step, forward], 8)
    measured = f"{duration(whole)} against {duration(plain)}"
    yield Row("a training step: times the forward pass", measured, whole / plain, "≤ 4")


def single_precision(work: Workload) -> Iterator[Row]:
    *double, noise_var, truth = work.simulation
    for method in ("svd", "unfolded"):
        runs = [
            partial(estimate_channel, Y, X, Theta, noise_var, method)
            for Y, X, Theta in ([tensor.to(torch.complex64) for tensor in double], double)
        ]
        errors = [nmse(run().cascaded, truth) for run in runs]
        mean, median = (
            10 * (statistic(errors[0]) / statistic(errors[1])).log10()
            for statistic in (torch.mean, torch.median)
        )
        ours, theirs = (seconds / work.count for seconds in race(runs))
        name = f"`{method}` in single precision ({mean:+.2f} / {median:+.2f} dB): times the speed"
        yield against(name, ours, theirs, "")
