"""KroSBL in plain NumPy, one channel at a time. It shares no code with the library.

The model is y = (Φ1⊗…⊗Φd) g + w, with y as a tensor (M1, …, Md) and `factors` Φj (Mj, Nj). The
prior variances of g are γ = γ1⊗…⊗γd, and `gammas` lists the γj (Nj,). A pruned entry has γ = 0.

The covariance of y is C = σ²I + C1⊗…⊗Cd, with Cj = Φj diag(γj) Φjᴴ = Uj diag(πj) Ujᴴ. `spectra`
lists the pairs (πj, Uj), and W holds the eigenvalues of C⁻¹. For a column φ, the posterior mean is
γ·φᴴC⁻¹y and the variance is γ − γ²·φᴴC⁻¹φ. `dense` and `loop` are two forms of this E-step.

An M-step takes the second moment d = variance + |mean|² (N1, …, Nd) and the old γj, and returns the
new γj.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

Array = NDArray
# An E-step takes y, the factors, the γj and σ². It returns the posterior mean and variance of g.
EStep = Callable[[Array, Sequence[Array], Sequence[Array], float], tuple[Array, Array]]

_AM_TOLERANCE = 1e-3  # `am_step` stops when a pass changes γ by at most this norm.


def outer(vectors: Sequence[Array]) -> Array:
    """Return the outer product (N1, …, Nd) of vectors (Nj,)."""
    # It is built flat and from the last vector, so that NumPy's inner loop is the long one.
    flat = reduce(lambda later, vector: (vector[:, None] * later).ravel(), vectors[::-1])
    return flat.reshape([len(vector) for vector in vectors])


def dense(
    y: Array, factors: Sequence[Array], gammas: Sequence[Array], noise_var: float
) -> tuple[Array, Array]:
    """Return the posterior mean and variance (N1, …, Nd) from the explicit Kronecker matrix.

    Like the program of the paper's authors, it leaves pruned columns out and inverts C through the
    eigenvectors Uj.
    """
    prior = outer(gammas)
    pairs = list(zip(factors, gammas, strict=True))
    Phi = reduce(np.kron, [factor[:, gamma > 0] for factor, gamma in pairs])
    spectra = [np.linalg.eigh((factor * gamma) @ factor.conj().T) for factor, gamma in pairs]
    rotation = reduce(np.kron, [U for _, U in spectra]).conj().T
    W = 1 / (noise_var + outer([pi.clip(0) for pi, _ in spectra]).ravel())
    rotated_y = rotation @ y.ravel()
    B = rotation @ Phi
    del rotation  # This matrix is large.
    unpruned = outer([gamma > 0 for gamma in gammas])
    mean = np.zeros(prior.shape, B.dtype)
    variance = np.zeros(prior.shape)
    mean[unpruned] = prior[unpruned] * ((W * rotated_y) @ B.conj())
    variance[unpruned] = prior[unpruned] - prior[unpruned] ** 2 * (W @ (B.real**2 + B.imag**2))
    return mean, variance


def loop(
    y: Array, factors: Sequence[Array], gammas: Sequence[Array], noise_var: float
) -> tuple[Array, Array]:
    """Return the posterior mean and variance (N1, …, Nd) from a product along each axis.

    docs/speed.md calls this baseline "the loop", since it is run in a loop over the channels.
    """
    weighted = [factor * gamma for factor, gamma in zip(factors, gammas, strict=True)]
    spectra = [np.linalg.eigh(w @ f.conj().T) for w, f in zip(weighted, factors, strict=True)]
    rotations = [U.conj().T for _, U in spectra]
    # The matrices diag(γj) Φjᴴ Uj take C⁻¹y from the eigenbasis to the mean.
    gains = [(r @ w).conj().T for r, w in zip(rotations, weighted, strict=True)]
    W = 1 / (noise_var + outer([np.maximum(pi, 0) for pi, _ in spectra]))
    mean = _along_axes(W * _along_axes(y, rotations), gains)
    variance = outer(gammas) - _along_axes(W, [abs(gain) ** 2 for gain in gains])
    return mean, variance


def _along_axes(tensor: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis j of the tensor by matrices[j]."""
    # Each product consumes the last axis and puts its result first, which restores their order.
    for matrix in reversed(matrices):
        tensor = matrix @ tensor.reshape(-1, matrix.shape[1]).T
    return tensor.reshape([len(matrix) for matrix in matrices])


def svd_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    """Approximate d by leading singular vectors, one axis after another (SVD-KroSBL)."""
    new = []
    for size in d.shape[:-1]:
        d = d.reshape(size, -1)
        _, eigenvectors = np.linalg.eigh(d @ d.T)  # This is faster than `svd`.
        new.append(np.abs(eigenvectors[:, -1]))
        d = new[-1] @ d
    # What is left of d is the last factor. Pruned entries stay at zero.
    return [gamma * (old > 0) for gamma, old in zip([*new, d.ravel()], gammas, strict=True)]


def am_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    """Repeat passes of alternating minimisation until γ converges (AM-KroSBL)."""
    before = outer(gammas)
    passes = _alternate(d, gammas, unscaled=d.ndim - 1)
    while True:
        new = next(passes)
        after = outer(new)
        if np.linalg.norm(after - before) <= _AM_TOLERANCE:
            return new
        before = after


def sweep_step(d: Array, gammas: Sequence[Array]) -> list[Array]:
    """Make one pass of alternating minimisation, with the scale in the first factor."""
    return next(_alternate(d, gammas, unscaled=0))


def _alternate(d: Array, gammas: Sequence[Array], unscaled: int) -> Iterator[list[Array]]:
    """Yield the γj after each pass. A pass updates the factors in order.

    With three factors, γ1[i] becomes the mean of d[i, k, l] / (γ2[k]·γ3[l]) over the unpruned k and
    l, and so on. All factors except number `unscaled` are given unit norm.
    """
    mean_weights = [(gamma > 0) / np.count_nonzero(gamma) for gamma in gammas]
    guards = [1.0 * (gamma == 0) for gamma in gammas]  # added to γj to avoid dividing by zero
    # weights[j] both divides by γj and takes the mean over axis j.
    weights = [
        mean_weight / (gamma + guard)
        for mean_weight, gamma, guard in zip(mean_weights, gammas, guards, strict=True)
    ]
    while True:
        new = []
        averaged_d = d  # d, averaged over the axes that this pass has already updated
        for axis, size in enumerate(d.shape):
            averaged_d = averaged_d.reshape(size, -1)
            gamma: Array = averaged_d
            for later_weights in weights[:axis:-1]:  # the later axes, from the last one backwards
                gamma = gamma.reshape(-1, len(later_weights)) @ later_weights
            gamma = gamma.ravel()
            new.append(gamma if axis == unscaled else gamma / math.sqrt(gamma @ gamma))
            weights[axis] = mean_weights[axis] / (new[-1] + guards[axis])
            averaged_d = weights[axis] @ averaged_d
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
    """Run at most `layers` iterations from γ = 1. Return the mean (N1, …, Nd) and their number.

    `rule` is a key of `M_STEPS`. An entry of γj is pruned if it is below `prune_absolute`, or below
    `prune_relative` times the largest entry, which itself is never pruned. The run stops once an
    iteration changes the mean by at most `tol` times its norm.
    """
    gammas = [np.ones(factor.shape[1]) for factor in factors]
    mean, variance = e_step(y, factors, gammas, noise_var)
    previous_mean = np.ones(mean.shape)  # The library's first test of convergence uses ones too.
    iterations = 0
    while iterations < layers:
        iterations += 1
        if prune_absolute or prune_relative:
            pruned_gammas = []
            for gamma in gammas:
                threshold = min(max(prune_absolute, prune_relative * gamma.max()), gamma.max())
                pruned_gammas.append(gamma * (gamma >= threshold))
            if not all(map(np.array_equal, pruned_gammas, gammas)):
                gammas = pruned_gammas
                mean, variance = e_step(y, factors, gammas, noise_var)
        gammas = M_STEPS[rule](variance + mean.real**2 + mean.imag**2, gammas)
        mean, variance = e_step(y, factors, gammas, noise_var)
        if tol and np.linalg.norm(mean - previous_mean) <= tol * np.linalg.norm(previous_mean):
            break
        previous_mean = mean
    return mean, iterations
