"""Readouts: the estimate of g that a posterior gives, as a core and a matrix for each axis.

The estimate is core ×j matrices[j], with core (n, R1, …, Rd) and matrices (n, Nj, Rj). In this
form it can be carried into another basis with no array of N1 × … × Nd.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.sbl.posterior import Posterior

Factored = tuple[Tensor, Sequence[Tensor]]


def mean(posterior: Posterior) -> Factored:
    """The posterior mean."""
    return posterior.z, posterior.gains


def rank_one(posterior: Posterior) -> Factored:
    """The rank-one tensor that fits the mean best after multiplying both by the factors Φj."""
    z, gains = mean(posterior)
    to_fit = [torch.bmm(B, gain) for B, gain in zip(posterior.spectrum.B, gains, strict=True)]
    fit = kron.best_rank_one(kron.multiply_axes(z, to_fit))
    # Each fitted vector is the fit contracted with the other directions, so the same
    # contraction of the mean gives a vector that Φj maps to it, times the fit's size.
    probes = [
        torch.bmm(kron.unit(vector).conj().unsqueeze(1), matrix).squeeze(1)
        for vector, matrix in zip(fit, to_fit, strict=True)
    ]
    parts = [kron.contract_others(z, probes, axis) for axis in range(len(fit))]
    size = kron.norm(fit[-1])
    parts[:-1] = [kron.divide(part, size) for part in parts[:-1]]
    vectors = [torch.bmm(gain, part.unsqueeze(2)) for gain, part in zip(gains, parts, strict=True)]
    return z.new_ones(len(z), *[1] * len(vectors)), vectors


READOUTS: dict[str, Callable[[Posterior], Factored]] = {"mean": mean, "rank-one": rank_one}
