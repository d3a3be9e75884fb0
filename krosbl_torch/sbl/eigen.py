"""The E-step's eigendecomposition, with gradients that stay exact where eigenvalues repeat.

The covariance of y is C = σ²I + C1⊗…⊗Cd, where Cj = Φj diag(γj) Φjᴴ = Uj diag(πj) Ujᴴ. In the
eigenbasis, W holds the eigenvalues of C⁻¹, and z is C⁻¹y. Bj is Ujᴴ Φj, and b is a column of
B1⊗…⊗Bd. "∘" is the elementwise product, and "×j" multiplies axis j of a tensor by a matrix.

Autograd through `eigh` divides by the gaps between eigenvalues, which can be zero, as at the start
from γ = 1. The posterior itself is smooth there. So we hold Uj fixed, and differentiate with
respect to Ej = Ujᴴ Cj Uj:

- The diagonal of Ej is πj, which autograd follows as usual.
- The other entries of Ej are zero, and appear in no forward formula. A handle stands for them: it
  is a tensor of zeros that `eigh` returns, and whose only use is to receive their gradient.
  `Spectrum.attach` sends that gradient, which follows from d(C⁻¹) = −C⁻¹ dC C⁻¹ and has no division
  by a gap.

Each function `through_…` is a pullback (a vector-Jacobian product): it turns the gradient `grad` of
one quantity into the gradient (n, Mj, Mj) of Ej. Its arguments `pi` and `B` list the πj and the Bj
of all axes. The method is exact only for first derivatives in reverse mode, so all other
derivatives raise an error.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.core.modes import has_tangent

# The message for a γ or a σ² that has overflowed or become NaN.
OUT_OF_RANGE = 'the layers left the range of their precision: use init="matched", or rescale y'

PerAxis = Sequence[Tensor]  # one tensor for each factor


class Spectrum(NamedTuple):
    """The part of the E-step that does not depend on the noise."""

    pi: PerAxis  # (n, Mj) each: the eigenvalues of Cj, ascending
    B: PerAxis  # (n, Mj, Nj) each: Ujᴴ Φj
    y: Tensor  # (n, M1, …, Md): y ×j Ujᴴ, for all j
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
        not has_tangent(covariance),  # Only forward-mode autograd gives a tensor a tangent.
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
    # Along each other axis i, the matrix πi·|Bi|²·γi² (n, Mi, Ni) sums `grad` from the grid to the
    # eigenvectors. Along axis j, `grad` is only multiplied by γj².
    axis_weights = [
        kron.abs2(Bi) * gamma.unsqueeze(1).square() * eigenvalues.unsqueeze(2)
        for Bi, gamma, eigenvalues in zip(B, gammas, pi, strict=True)
    ]
    axis_weights[j] = torch.diag_embed(gammas[j].square())
    summed_grad = kron.unfold(kron.multiply_axes(grad, axis_weights), j)  # (n, Nj, Π other Mi)
    W = kron.unfold(W, j)
    pair_weights = (W.unsqueeze(2) * W.unsqueeze(1)).flatten(1, 2) @ summed_grad.mT  # (n, Mj², Nj)
    # (n, Mj, Mj, Nj): each column of Bj times its own adjoint.
    outer_products = B[j].unsqueeze(2) * B[j].conj().unsqueeze(1)
    return (outer_products * pair_weights.view(outer_products.shape)).sum(3)


def through_other_axes(
    axis: int, grad: Tensor, j: int, pi: PerAxis, B: PerAxis, z: Tensor
) -> Tensor | None:
    """The pullback of z times the outer product of the πj of all axes but `axis`, at a fixed z.

    For each of those axes j, the multiplication by πj is z ×j Ej. The product does not involve the
    Ej of `axis` itself, so the result is None for j = `axis`.
    """
    if j == axis:
        return None
    return kron.unfold(grad, j) @ kron.unfold(z * kron.outer_except(pi, axis, j), j).mH


def through_quadratic_form(
    axis: int, grad: Tensor, j: int, pi: PerAxis, B: PerAxis, terms: Tensor, weighted: Tensor
) -> Tensor | None:
    """The pullback of bᴴ diag(f) b, (n, Nj), for each column b of the Bj of `axis`.

    `weighted` (n, M1, …, Md) is W times the outer product of the other axes' π. `terms` (n, Mj,
    other entries) is its unfolding, and f (n, Mj) is the sum of `terms` over their last axis. The
    form is then s = φᴴC⁻¹φ, summed over the other axes' grids with their γ as weights. For an
    average over those axes' eigenvectors instead, `terms` also includes the average's weights.

    Along the other axes the form is a trace, which depends only on π and needs no pullback.
    """
    if j != axis:
        return None
    return -((B[j] * grad.unsqueeze(1)) @ B[j].mH) * (terms @ kron.unfold(weighted, j).mT)


class _Eigh(torch.autograd.Function):
    """`eigh`, whose backward pass assembles the gradient G of Ej, and returns Uj G Ujᴴ.

    The diagonal of G comes from the eigenvalues, and its other entries from the handle.
    """

    @staticmethod
    def forward(ctx: Any, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the eigenvalues, the eigenvectors and the handle."""
        values, vectors, _ = eigh(covariance.detach())
        ctx.mark_non_differentiable(vectors)
        ctx.save_for_backward(values, vectors)
        return values, vectors, torch.zeros_like(vectors)

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, _: Tensor, handle_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        grad = handle_grad.diagonal_scatter(values_grad.to(vectors.dtype), dim1=1, dim2=2)
        return _forbid_second_derivative(vectors @ grad @ vectors.mH, values)


class _Attach(torch.autograd.Function):
    """The identity on a value, whose backward pass also sends a pullback to each axis's handle."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, pullback: Any, tensors: Any, *handles: Any) -> Tensor:
        """Return a copy of `value`. `tensors` holds all πj, all Bj, and the pullback's own."""
        # With `save_for_backward`, backward frees the tensors, and saved-tensor hooks see them.
        # `anchor` is saved only for `_forbid_second_derivative`.
        anchor = next(handle for handle in handles if handle is not None)
        ctx.save_for_backward(anchor, *(tensor.detach() for tensor in tensors))
        ctx.pullback = pullback
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        anchor, *saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[3:]  # The handles follow `value`, `pullback` and `tensors`.
        d = len(wanted)
        args = saved[:d], saved[d : 2 * d], *saved[2 * d :]  # π, B and the pullback's own tensors
        grads = [ctx.pullback(grad, j, *args) if wanted[j] else None for j in range(d)]
        return _forbid_second_derivative(grad, anchor), None, None, *grads


def _forbid_second_derivative(grad: Tensor, anchor: Tensor) -> Tensor:
    """Return `grad`, marked so that differentiating it again raises an error.

    `once_differentiable` is not enough. Its error node is not connected to the inputs, so
    `autograd.grad` never reaches it. `anchor` is any tensor that depends on the inputs, and it
    connects our error node to them.
    """
    return _NoSecondDerivative.apply(grad, anchor) if torch.is_grad_enabled() else grad


class _NoSecondDerivative(torch.autograd.Function):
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
