"""The library's KroSBL layers against two NumPy baselines, at the paper's sizes and 20 dB.

Both baselines solve one channel at a time. "The loop" multiplies along each axis, and "dense"
builds the explicit Kronecker matrix, as the program of the paper's authors does. g holds the sparse
gains on the angular grid, ĝ is their posterior mean, and γ their prior variances.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import baselines
from benchmarks.jobs import format_nmse
from benchmarks.timing import Row, best_times, time_ratio
from krosbl_torch import KroSBL, load_model, nmse, simulate
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.bases import Bases, written_out
from krosbl_torch.physics.link import cascade_factored


class Thresholds(NamedTuple):
    """When to prune and when to stop, in the order in which both solvers take these arguments."""

    prune_absolute: float  # An entry of a factor's γ is set to zero below this value,
    prune_relative: float  # or below this fraction of that factor's largest γ.
    tol: float  # A run stops once a layer changes the mean by at most this fraction.


# The thresholds that the paper's authors use with each rule (M-step).
AUTHORS = {"svd": Thresholds(1e-4, 1e-3, 1e-4), "am": Thresholds(1e-4, 1e-2, 1e-4)}
MAX_LAYERS = 150  # the most iterations of a classical run, which is also the default of `KroSBL`
GRID_POINTS = 18  # the size of the paper's grid at each array
LOOP_CHANNELS = 32  # Some rows time the slower loop on only this many channels.


class Workload:
    """Simulated channels as sparse problems y = (Φ1⊗Φ2⊗Φ3) g + w, each with factors of its own."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.simulation = simulate(count, snr_db=20, seed=1)
        Y, X, Theta, noise_var, _ = self.simulation
        # With no shapes, all three arrays are linear. Their spacing is half a wavelength.
        measurement, *_ = checked_measurement(
            Y, X, Theta, noise_var, shapes=(None, None, None), spacing=0.5
        )
        self.bases = Bases.of(measurement.arrays, GRID_POINTS)  # each array's steering vectors
        self.y = measurement.y.contiguous()  # (count, K_I, K_P, B)
        self.noise_var = noise_var  # (count,)
        # Φj: (count, size of y's axis j, GRID_POINTS) each.
        self.factors = [factor.expand(count, -1, -1) for factor in measurement.factors(self.bases)]

    def solve(self, network: KroSBL, count: int | None = None) -> Any:
        """Run the library on the first `count` channels, or on all. The result's `mean` is ĝ."""
        factors = [factor[:count] for factor in self.factors]
        return network(self.y[:count], factors, self.noise_var[:count])

    def solve_in_numpy(self, e_step: baselines.EStep, index: int, *arguments: Any) -> np.ndarray:
        """Return a baseline's ĝ for one channel.

        The `arguments` are the rule, the most layers to run, and optionally the `Thresholds`.
        """
        factors = [factor[index].numpy() for factor in self.factors]
        y = self.y[index].numpy()
        noise_var = float(self.noise_var[index])
        mean, _ = baselines.krosbl(e_step, y, factors, noise_var, *arguments)
        return mean

    def loop(self, rule: str, depths: list[int]) -> list[np.ndarray]:
        """Return ĝ from the unpruned loop, which runs `depths[i]` layers on channel i."""
        return [
            self.solve_in_numpy(baselines.loop, index, rule, depth)
            for index, depth in enumerate(depths)
        ]

    def nmse_of(self, g: torch.Tensor) -> torch.Tensor:
        """Return the NMSE (n,) of the cascaded channels of the first n channels' estimates g."""
        dense_bases = written_out(self.bases, like=g)
        cascaded = cascade_factored(g, dense_bases)  # g with each axis multiplied by its basis
        return nmse(cascaded, self.simulation.cascaded[: len(g)])


def require_agreement(library_mean: torch.Tensor, baseline_mean: Any) -> None:
    """Stop the benchmark unless the two estimates agree to a relative error of 1e-9."""
    error = np.linalg.norm(library_mean.numpy() - baseline_mean) / np.linalg.norm(baseline_mean)
    if not error < 1e-9:
        raise SystemExit(f"the answers differ by {error:.1e}")


def rows() -> Iterator[Row]:
    """Yield all rows, for one batch of 256 channels."""
    work = Workload(256)
    yield from unpruned(work)
    for rule in AUTHORS:
        yield from pruned(work, rule)
    yield unfolded(work)
    yield fixed_point(work)
    yield training_step(work)


def unpruned(work: Workload) -> Iterator[Row]:
    """Compare the time of one layer on one channel with the loop's, in a batch and alone."""
    depth = 20
    network = KroSBL(depth)
    depths = [depth] * LOOP_CHANNELS
    require_agreement(work.solve(network, LOOP_CHANNELS).mean, work.loop("svd", depths))
    runs = [lambda: work.solve(network).mean, lambda: work.loop("svd", depths)]
    library_time, loop_time = best_times(runs)
    yield time_ratio(
        "an `svd` layer, unpruned, against the loop's",
        library_time / work.count / depth,
        loop_time / LOOP_CHANNELS / depth,
    )

    deep = KroSBL(MAX_LAYERS)
    runs = [lambda: work.solve(deep, count=1).mean, lambda: work.loop("svd", [MAX_LAYERS])]
    library_time, loop_time = best_times(runs)
    name = "the same for one channel alone"
    yield time_ratio(name, library_time / MAX_LAYERS, loop_time / MAX_LAYERS)


def pruned(work: Workload, rule: str) -> Iterator[Row]:
    """Compare the time for one channel, under the authors' thresholds, with both baselines'.

    The loop does not prune here, and runs as many layers on each channel as the library did.
    """
    network = KroSBL(MAX_LAYERS, rule, "ones", *AUTHORS[rule])  # "ones" starts from γ = 1.
    output = work.solve(network)
    depths = output.iterations.tolist()
    runs = [lambda: work.solve(network).mean, lambda: work.loop(rule, depths)]
    library_time, loop_time = best_times(runs, rounds=2)
    name = f"`{rule}`, authors' options, against as many loop layers ({np.mean(depths):.0f})"
    yield time_ratio(name, library_time / work.count, loop_time / work.count)

    # The dense baseline takes seconds for a channel, so it gets only the one of median depth.
    index = int(np.argsort(depths)[work.count // 2])

    def dense() -> None:
        mean = work.solve_in_numpy(baselines.dense, index, rule, MAX_LAYERS, *AUTHORS[rule])
        require_agreement(output.mean[index], mean)

    (dense_time,) = best_times([dense], rounds=1)
    yield time_ratio("the same against dense", library_time / work.count, dense_time)


def unfolded(work: Workload) -> Row:
    """Compare the trained network's time for one channel with the loop's, and state both NMSEs.

    The loop prunes and stops by the authors' thresholds.
    """
    network = load_model("unfolded")

    def loop() -> list[np.ndarray]:
        return [
            work.solve_in_numpy(baselines.loop, index, "svd", MAX_LAYERS, *AUTHORS["svd"])
            for index in range(LOOP_CHANNELS)
        ]

    library_time, loop_time = best_times([lambda: work.solve(network).mean, loop])
    library_nmse = format_nmse(work.nmse_of(work.solve(network, LOOP_CHANNELS).mean))
    loop_nmse = format_nmse(work.nmse_of(torch.as_tensor(np.array(loop()))))
    name = (
        f"`unfolded` ({library_nmse}) against the `svd` loop with the authors' stopping rule "
        f"({loop_nmse})"
    )
    return time_ratio(name, library_time / work.count, loop_time / LOOP_CHANNELS)


def fixed_point(work: Workload) -> Row:
    """Compare a layer's time with its "floor": the time of its three eigendecompositions alone."""
    depth = 10
    network = KroSBL(depth, "fixed-point")
    # These are the matrices Φj diag(γj) Φjᴴ after each layer.
    covariances = [
        (factor * gamma.unsqueeze(1)) @ factor.mH
        for output in network.iterates(work.y, work.factors, work.noise_var)
        for factor, gamma in zip(work.factors, output.gammas, strict=True)
    ]

    def decompose() -> object:
        return [torch.linalg.eigh(covariance) for covariance in covariances]

    times = best_times([lambda: work.solve(network), decompose], rounds=3)
    layer_time, eigh_time = (seconds / work.count / depth for seconds in times)
    return time_ratio("a `fixed-point` layer against the floor", layer_time, eigh_time)


def training_step(work: Workload) -> Row:
    """Compare a training step of ten layers with their forward pass alone.

    The caller has switched gradients off, so only `step` records them.
    """
    count = 16
    network = KroSBL(10, rule="svd", init="matched", learnable=True).double()
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-6)

    def loss() -> torch.Tensor:
        return work.nmse_of(work.solve(network, count).mean).log().mean()

    def step() -> None:
        with torch.enable_grad():
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()

    name = f"a training step of {count} channels against the forward pass without gradients"
    return time_ratio(name, *best_times([step, loss]))
