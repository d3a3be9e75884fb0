"""The layers against the baselines, at the paper's setting and SNR 20 dB."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from benchmarks import baselines
from benchmarks.jobs import score
from benchmarks.timing import Row, race, time_ratio
from krosbl_torch import KroSBL, load_model, nmse, simulate
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.bases import Bases, written_out
from krosbl_torch.physics.link import cascade_factored

AUTHORS = {"svd": (1e-4, 1e-3, 1e-4), "am": (1e-4, 1e-2, 1e-4)}  # both thresholds, and tol


class Workload:
    """Simulated channels as sparse problems, each with factors of its own."""

    def __init__(self, count: int) -> None:
        self.count, self.simulation = count, simulate(count, 20, seed=1)
        pilots, *_ = checked_measurement(*self.simulation[:4], (None, None, None), 0.5)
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


def rows() -> Iterator[Row]:
    work = Workload(256)
    yield from unpruned(work)
    for rule in AUTHORS:
        yield from pruned(work, rule)
    yield unfolded(work)
    yield fixed_point(work)
    yield training_step(work)


def unpruned(work: Workload) -> Iterator[Row]:
    network, depth, sample = KroSBL(20), 20, 32
    agree(work.ours(network, sample).mean, work.loop("svd", [depth] * sample))
    ours, loop = race([lambda: work.ours(network).mean, lambda: work.loop("svd", [depth] * sample)])
    yield time_ratio(
        "an `svd` layer, unpruned, against the loop's",
        ours / work.count / depth,
        loop / sample / depth,
    )
    deep = KroSBL(150)
    alone, loop = race([lambda: work.ours(deep, 1).mean, lambda: work.loop("svd", [150])])
    yield time_ratio("the same for one channel alone", alone / 150, loop / 150)


def pruned(work: Workload, rule: str) -> Iterator[Row]:
    network = KroSBL(150, rule, "ones", *AUTHORS[rule])
    output = work.ours(network)
    taken = output.iterations.tolist()
    ours, loop = race([lambda: work.ours(network).mean, lambda: work.loop(rule, taken)], 2)
    name = f"`{rule}`, authors' options, against as many loop layers ({np.mean(taken):.0f})"
    yield time_ratio(name, ours / work.count, loop / work.count)

    # Dense takes seconds a channel, so it gets the one of median depth.
    index = int(np.argsort(taken)[work.count // 2])

    def dense() -> None:
        mean, _ = work.numpy(baselines.dense, index, rule, 150, *AUTHORS[rule])
        agree(output.mean[index], mean)

    yield time_ratio("the same against dense", ours / work.count, race([dense], 1)[0])


def unfolded(work: Workload) -> Row:
    """Each method runs at its own settings: the loop stops by the authors' rule."""
    network, sample = load_model("unfolded"), 32

    def loop() -> list[np.ndarray]:
        settings = "svd", 150, *AUTHORS["svd"]
        return [work.numpy(baselines.loop, index, *settings)[0] for index in range(sample)]

    ours, theirs = race([lambda: work.ours(network).mean, loop])
    errors = [
        nmse(cascade_factored(g, written_out(work.bases, g)), work.simulation.cascaded[:sample])
        for g in (work.ours(network, sample).mean, torch.as_tensor(np.array(loop())))
    ]
    name = "`unfolded` ({}) against the `svd` loop with the authors' stopping rule ({})"
    return time_ratio(name.format(*map(score, errors)), ours / work.count, theirs / sample)


def fixed_point(work: Workload) -> Row:
    network, depth = KroSBL(10, "fixed-point"), 10
    grams = [
        (factor * gamma.unsqueeze(1)) @ factor.mH
        for output in network.iterates(work.y, work.factors, work.noise_var)
        for factor, gamma in zip(work.factors, output.gammas, strict=True)
    ]
    times = race([lambda: work.ours(network), lambda: [torch.linalg.eigh(g) for g in grams]], 3)
    ours, floor = (seconds / work.count / depth for seconds in times)
    return time_ratio("a `fixed-point` layer against the floor", ours, floor)


def training_step(work: Workload) -> Row:
    network, count = KroSBL(10, "svd", "matched", learnable=True).double(), 16
    optimiser = torch.optim.Adam(network.parameters(), 1e-6)

    def forward() -> torch.Tensor:
        g = work.ours(network, count).mean
        found = cascade_factored(g, written_out(work.bases, g))
        return nmse(found, work.simulation.cascaded[:count]).log().mean()

    def step() -> None:
        with torch.enable_grad():
            optimiser.zero_grad()
            forward().backward()
            optimiser.step()

    name = f"a training step of {count} channels against the forward pass without gradients"
    return time_ratio(name, *race([step, forward]))
