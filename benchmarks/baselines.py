"""KroSBL in plain NumPy, one channel at a time. It shares no code with the library."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

Array = NDArray
EStep = Callable[[Array, Sequence[Array], Sequence[Array], float], tuple[Array, Array]]


def outer(vectors: Sequence[Array]) -> Array:
    # From the right and flat, so that NumPy's inner loop is the long one.
    flat = reduce(lambda later, vector: (vector[:, None] * later).ravel(), vectors[::-1])
    return flat.reshape([len(vector) for vector in vectors])


def dense(
    y: Array, factors: Sequence[Array], gammas: Sequence[Array], noise_var: float
) -> tuple[Array, Array]:
    """Return the posterior mean and variance (N1, …, Nd) from the explicit Kronecker matrix.

    Like the authors' program, it leaves pruned columns out and inverts through the factors'
    eigenvectors.
    """
    prior = outer(gammas)
    Phi = reduce(np.kron, [factor[:, g > 0] for factor, g in zip(factors, gammas, strict=True)])
    spectra = [np.linalg.eigh((f * g) @ f.conj().T) for f, g in zip(factors, gammas, strict=True)]
    B = reduce(np.kron, [U for _, U in spectra]).conj().T
    weights = 1 / (noise_var + outer([pi.clip(0) for pi, _ in spectra]).ravel())
    rotated, B = B @ y.ravel(), B @ Phi
    kept = outer([g > 0 for g in gammas])
    mean, variance = np.zeros(prior.shape, B.dtype), np.zeros(prior.shape)
    mean[kept] = prior[kept] * ((weights * rotated) @ B.conj())
    variance[kept] = prior[kept] - prior[kept] ** 2 * (weights @ (B.real**2 + B.imag**2))
    return mean, variance


def loop(
    y: Array, factors: Sequence[Array], gammas: Sequence[Array], noise_var: float
) -> tuple[Array, Array]:
    """Return the same from products along the axes."""
    weighted = [factor * gamma for factor, gamma in zip(factors, gammas, strict=True)]
    spectra = [np.linalg.eigh(w @ f.conj().T) for w, f in zip(weighted, factors, strict=True)]
    rotations = [U.conj().T for _, U in spectra]
    gains = [(r @ w).conj().T for r, w in zip(rotations, weighted, strict=True)]
    W = 1 / (noise_var + outer([np.maximum(pi, 0) for pi, _ in spectra]))
    mean = _along_axes(W * _along_axes(y, rotations), gains)
    return mean, outer(gammas) - _along_axes(W, [abs(gain) ** 2 for gain in gains])


def _along_axes(tensor: Array, matrices: Sequence[Array]) -> Array:
    for matrix in reversed(matrices):
        tensor = matrix @ tensor.reshape(-1, matrix.shape[1]).T
    return tensor.reshape([len(matrix) for matrix in matrices])


def svd_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    new = []
    for size in d.shape[:-1]:
        d = d.reshape(size, -1)
        new.append(np.abs(np.linalg.eigh(d @ d.T)[1][:, -1]))  # faster than `svd`
        d = new[-1] @ d
    return [g * (old > 0) for g, old in zip([*new, d.ravel()], gammas, strict=True)]


def am_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    before, passes = outer(gammas), _alternate(d, gammas, unscaled=d.ndim - 1)
    while True:
        after = outer(new := next(passes))
        if np.linalg.norm(after - before) <= 1e-3:
            return new
        before = after


def sweep_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    return next(_alternate(d, gammas, unscaled=0))


def _alternate(d: Array, gammas: Sequence[Array], unscaled: int) -> Iterator[list[Array]]:
    shares, pruned = (
        [(g > 0) / np.count_nonzero(g) for g in gammas],
        [1.0 * (g == 0) for g in gammas],
    )
    weights = [s / (g + p) for s, g, p in zip(shares, gammas, pruned, strict=True)]
    while True:
        new, rest = [], d
        for axis, size in enumerate(d.shape):
            rest = rest.reshape(size, -1)
            gamma: Array = rest
            for later in weights[:axis:-1]:
                gamma = gamma.reshape(-1, len(later)) @ later
            gamma = gamma.ravel()
            new.append(gamma if axis == unscaled else gamma / math.sqrt(gamma @ gamma))
            weights[axis] = shares[axis] / (new[-1] + pruned[axis])
            rest = weights[axis] @ rest
        yield new


M_STEPS = {"svd": svd_step, "am": am_step, "sweep": sweep_step}


def krosbl(
    e_step: EStep,
    y: Array,
    factors: Sequence[Array],
    noise_var: float,
    rule: str,
    layers: int,
    prune_absolute: float = 0.0,
    prune_relative: float = 0.0,
    tol: float = 0.0,
) -> tuple[Array, int]:
    """Run the algorithm from γ = 1. Return the mean (N1, …, Nd) and the layers taken."""
    gammas = [np.ones(factor.shape[1]) for factor in factors]
    mean, variance = e_step(y, factors, gammas, noise_var)
    previous, taken = np.ones(mean.shape), 0
    while taken < layers:
        taken += 1
        if prune_absolute or prune_relative:
            kept = [
                g * (g >= min(max(prune_absolute, prune_relative * g.max()), g.max()))
                for g in gammas
            ]
            if not all(map(np.array_equal, kept, gammas)):
                gammas = kept
                mean, variance = e_step(y, factors, gammas, noise_var)
        gammas = M_STEPS[rule](variance + mean.real**2 + mean.imag**2, gammas)
        mean, variance = e_step(y, factors, gammas, noise_var)
        if tol and np.linalg.norm(mean - previous) <= tol * np.linalg.norm(previous):
            break
        previous = mean
    return mean, taken
