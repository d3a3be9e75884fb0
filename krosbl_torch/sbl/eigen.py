"""The E-step's eigendecomposition, with gradients that stay exact where eigenvalues repeat.

The covariance of y is C = σ²I + C1⊗…⊗Cd, where Cj = Φj diag(γj) Φjᴴ = Uj diag(πj) Ujᴴ. In the
eigenbasis, W holds the eigenvalues of C⁻¹, z is C⁻¹y, and b is a column of Bj = Ujᴴ Φj. Φj is Mj ×
Nj, and there are n problems. "∘" is the elementwise product, and "×j" multiplies axis j of a tensor
by a matrix.

Autograd through `eigh` divides by the gaps between eigenvalues, which are zero at the start from γ
= 1. The posterior itself is smooth there. So we hold Uj fixed, and differentiate with respect to Ej
= Ujᴴ Cj Uj:

- The diagonal of Ej is πj, which autograd follows as usual.
- The other entries of Ej are zero, and appear in no forward formula. `Spectrum.attach` adds their
  gradient, which follows from d(C⁻¹) = −C⁻¹ dC C⁻¹ and has no division by a gap.

Each function `through_…` is a pullback (a vector-Jacobian product): it turns the gradient of one
quantity into the gradient (n, Mj, Mj) of Ej. The method is exact only for first derivatives in
reverse mode, so all other derivatives raise an error.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.core.modes import has_tangent

OUT_OF_RANGE = 'the layers left the range of their precision: use init="matched", or rescale y'

PerAxis = Sequence[Tensor]


class Spectrum(NamedTuple):
    """The part of the E-step that does not depend on the noise."""

    pi: PerAxis  # (n, Mj) each: the eigenvalues of Cj, ascending
    B: PerAxis  # (n, Mj, Nj) each: Ujᴴ Φj
    y: Tensor  # (n, M1, …, Md): y ×j Ujᴴ
    # (n, Mj, Mj) each: zeros that collect the gradient off Ej's diagonal, or None without autograd
    handles: Sequence[Tensor | None]

    def attach(self, value: Tensor, pullback: Callable[..., Any], *tensors: Tensor) -> Tensor:
        """Return `value`, whose gradient now also reaches the entries off each Ej's diagonal.

        pullback(grad, j, pi, B, *tensors) gives the gradient (n, Mj, Mj) of Ej, or None for zero.
        """
        if all(handle is None for handle in self.handles):
            return value
        return _Attach.apply(value, pullback, (*self.pi, *self.B, *tensors), *self.handles)


def eigh(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Decompose covariances (n, M, M) into eigenvalues π (n, M) and eigenvectors U (n, M, M).

    The third result is the handle for `Spectrum`, or None if no gradient is needed.
    """
    require(
        not has_tangent(covariance),
        "forward-mode derivatives are not supported: use backward() or torch.autograd.grad",
    )
    if covariance.requires_grad:
        return _Eigh.apply(covariance)
    try:
        values, vectors = torch.linalg.eigh(covariance, UPLO="U")
    except torch.linalg.LinAlgError:
        raise KroSBLError(OUT_OF_RANGE) from None
    return values.clamp_min_(0), vectors, None


def through_solution(grad: Tensor, j: int, pi: PerAxis, B: PerAxis, z: Tensor, W: Tensor) -> Tensor:
    """The pullback of z = C⁻¹y, for which dz = −W ∘ (dC z)."""
    return -kron.unfold(W * grad, j) @ kron.unfold(z * kron.outer_except(pi, j), j).mH


def through_variance(
    grad: Tensor, j: int, pi: PerAxis, B: PerAxis, W: Tensor, *gammas: Tensor
) -> Tensor:
    """The pullback of the variance γ − γ² bᴴC⁻¹b, whose differential is γ² (W∘b)ᴴ dC (W∘b)."""
    powers = [
        kron.abs2(b) * g.unsqueeze(1).square() * p.unsqueeze(2)
        for b, g, p in zip(B, gammas, pi, strict=True)
    ]
    powers[j] = torch.diag_embed(gammas[j].square())
    others = kron.unfold(kron.multiply_axes(grad, powers), j)  # (n, Nj, other rows)
    W = kron.unfold(W, j)
    pairs = (W.unsqueeze(2) * W.unsqueeze(1)).flatten(1, 2) @ others.mT  # (n, Mj², Nj)
    columns = B[j].unsqueeze(2) * B[j].conj().unsqueeze(1)
    return (columns * pairs.view(columns.shape)).sum(3)


def through_other_axes(
    axis: int, grad: Tensor, j: int, pi: PerAxis, B: PerAxis, z: Tensor
) -> Tensor | None:
    """The pullback of z times the π of all axes but `axis`, which is z ×j Ej for those axes."""
    if j == axis:
        return None
    return kron.unfold(grad, j) @ kron.unfold(z * kron.outer_except(pi, axis, j), j).mH


def through_quadratic_form(
    axis: int, grad: Tensor, j: int, pi: PerAxis, B: PerAxis, left: Tensor, right: Tensor
) -> Tensor | None:
    """The pullback of `Posterior._quadratic_form`, whose summands are `left`, and W∘r is `right`.

    Along the other axes that form is a trace, which depends only on π and needs no pullback.
    """
    if j != axis:
        return None
    return -((B[j] * grad.unsqueeze(1)) @ B[j].mH) * (left @ kron.unfold(right, j).mT)


class _Eigh(torch.autograd.Function):
    """`eigh`, whose backward pass assembles the gradient G of Ej, and returns Uj G Ujᴴ.

    The diagonal of G comes from the eigenvalues, and its other entries from the handle.
    """

    @staticmethod
    def forward(ctx: Any, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors, _ = eigh(covariance.detach())
        ctx.mark_non_differentiable(vectors)
        ctx.save_for_backward(values, vectors)
        return values, vectors, torch.zeros_like(vectors)

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, _: Tensor, handle_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        grad = handle_grad.diagonal_scatter(values_grad.to(vectors.dtype), dim1=1, dim2=2)
        return _final(vectors @ grad @ vectors.mH, values)


class _Attach(torch.autograd.Function):
    """The identity on a value, whose backward pass also sends a pullback to each axis's handle."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, pullback: Any, tensors: Any, *handles: Any) -> Tensor:
        # With `save_for_backward`, backward frees the tensors, and saved-tensor hooks see them.
        anchor = next(handle for handle in handles if handle is not None)
        ctx.save_for_backward(anchor, *(tensor.detach() for tensor in tensors))
        ctx.pullback = pullback
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        anchor, *saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[3:]  # one entry for each handle
        d = len(wanted)
        args = saved[:d], saved[d : 2 * d], *saved[2 * d :]  # π, B and the pullback's own tensors
        grads = [ctx.pullback(grad, j, *args) if wanted[j] else None for j in range(d)]
        return _final(grad, anchor), None, None, *grads


def _final(grad: Tensor, anchor: Tensor) -> Tensor:
    """Return `grad`, marked so that differentiating it again raises an error.

    `once_differentiable` is not enough. Its error node is not connected to the inputs, so
    `autograd.grad` never reaches it. `anchor` is any tensor that depends on the inputs, and it
    connects our error node to them.
    """
    return _Final.apply(grad, anchor) if torch.is_grad_enabled() else grad


class _Final(torch.autograd.Function):
    """The identity, whose backward pass raises the error for second derivatives."""

    @staticmethod
    def forward(ctx: Any, grad: Tensor, anchor: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise KroSBLError(
            "second derivatives are not supported, nor are torch.autograd.functional's jvp, hvp "
            "and hessian, which use them: take differences of first derivatives"
        )
