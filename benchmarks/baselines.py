"""KroSBL in plain NumPy, one channel at a time. It shares no code with the library."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

Array = NDArray
EStep = Callable[[Array, Sequence[Array], Sequence[Array], float], tuple[Array, Array]]


def outer(vectors: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, vectors)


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
    spectra = [np.linalg.eigh((f * g) @ f.conj().T) for f, g in zip(factors, gammas, strict=True)]
    rotations = [U.conj().T for _, U in spectra]
    B = [rotation @ factor for rotation, factor in zip(rotations, factors, strict=True)]
    W = 1 / (noise_var + outer([pi.clip(0) for pi, _ in spectra]))
    q = _along_axes(W * _along_axes(y, rotations), [b.conj().T for b in B])
    s = _along_axes(W, [(b.real**2 + b.imag**2).T for b in B])
    prior = outer(gammas)
    return prior * q, prior - prior**2 * s


def _along_axes(tensor: Array, matrices: Sequence[Array]) -> Array:
    for matrix in reversed(matrices):
        tensor = matrix @ tensor.reshape(-1, matrix.shape[1]).T
    return tensor.reshape([len(matrix) for matrix in matrices])


def svd_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    new = []
    for size in d.shape[:-1]:
        left, values, right = np.linalg.svd(d.reshape(size, -1), full_matrices=False)
        new.append(np.abs(left[:, 0]))
        d = values[0] * np.abs(right[0])
    return [g * (old > 0) for g, old in zip([*new, d.ravel()], gammas, strict=True)]


def am_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    while True:
        before, gammas = outer(gammas), _alternate(d, gammas, unscaled=d.ndim - 1)
        if np.linalg.norm(outer(gammas) - before) <= 1e-3:
            return gammas


def sweep_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    return _alternate(d, gammas, unscaled=0)


def _alternate(d: Array, gammas: Sequence[Array], unscaled: int) -> list[Array]:
    gammas = list(gammas)
    for axis in range(d.ndim):
        gamma = np.moveaxis(d, axis, 0)
        for other in reversed(gammas[:axis] + gammas[axis + 1 :]):
            gamma = gamma @ np.divide(
                1, other * np.count_nonzero(other), where=other > 0, out=0 * other
            )
        gammas[axis] = gamma if axis == unscaled else gamma / np.linalg.norm(gamma)
    return gammas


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
