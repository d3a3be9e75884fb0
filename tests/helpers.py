"""Small problems and comparisons that many tests use."""

import csv
import math
from functools import reduce

import torch

from krosbl_torch import nmse

RULES = ["svd", "am", "sweep", "fixed-point"]


def distance(found, expected):
    """The relative distance between two arrays."""
    found, expected = (torch.as_tensor(x).detach().to(torch.complex128) for x in (found, expected))
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())


def nmse_db(estimate, truth):
    return 10 * nmse(estimate, truth).log10()


def kron_all(arrays):
    return reduce(torch.kron, [array.contiguous() for array in arrays])


def sparse_problem(count=3, rows=(4, 3, 5), columns=(6, 4, 5), dtype=torch.complex128, seed=0):
    """Return y (count, *rows), factors (count, Mj, Nj) and noise variances (count,)."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, dtype=dtype, generator=generator)

    factors = [normal(count, m, n) / math.sqrt(m) for m, n in zip(rows, columns, strict=True)]
    clean = torch.stack(
        [kron_all([f[i, :, :2] @ normal(2) for f in factors]) for i in range(count)]
    )
    noise_var = torch.logspace(-3, -1.5, count, dtype=dtype.to_real())
    y = clean + noise_var.sqrt()[:, None] * normal(*clean.shape)
    return y.view(count, *rows), factors, noise_var


def perturb(network, size=0.3):
    """Move a network's parameters away from the classical values, as training would."""
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data += size * torch.randn(parameter.shape, generator=generator)
    return network


def read_csv(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def scalars(folder):
    """What TensorBoard reads in one run's folder, as {tag: {step: value}}."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def mean_db(estimate, truth):
    """The mean NMSE of a batch, each channel over all its subcarriers."""
    return float(10 * nmse(estimate.flatten(1, -2), truth.flatten(1, -2)).mean().log10())


def up_to_a_factor_db(estimate, truth):
    """The same, after the best complex factor on each subcarrier."""
    match, power = ((estimate.conj() * H).sum((-1, -2), keepdim=True) for H in (truth, estimate))
    return mean_db(estimate * match / power, truth)
