"""Arrays and their angular bases, against their definitions."""

import numpy as np
import pytest
import torch

from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.arrays import Array, Arrays
from krosbl_torch.physics.bases import Bases
from tests.helpers import distance


def test_a_planar_array_is_numbered_row_after_row():
    found = Array((2, 3), 0.25).response(torch.tensor([[1.0, 2.0]], dtype=torch.float64))
    assert distance(found[:, 0], [1, -1, 1, 1j, -1j, 1j]) < 1e-12


@pytest.mark.parametrize("sizes", [(20, 3, 4), (5, 9, 7)])
def test_bases_are_the_written_formulas(sizes):
    L, M, B = sizes
    bases = Bases.of(Arrays.of(*sizes), (8, 5, 6))

    def steering(Q, N):
        return np.exp(1j * np.pi * np.outer(np.arange(Q), 2 * np.arange(N) / N - 1)) / Q**0.5

    A1 = np.exp(-2j * np.pi * np.outer(np.arange(L), np.arange(8)) / 8) / L
    for basis, A in zip(bases, [A1, steering(M, 5).conj(), steering(B, 6)], strict=True):
        assert distance(basis @ torch.eye(basis.size, dtype=torch.complex128), A) < 1e-12
        assert distance(basis.seen_through(torch.eye(len(A), dtype=torch.complex128)), A) < 1e-12


def test_factors_match_the_reference(reference):
    pilots, *_ = checked_measurement(
        *(reference[k] for k in ("Y", "X", "Theta")), None, [None] * 3, 0.5
    )
    for j, factor in enumerate(pilots.factors(Bases.of(pilots.arrays, int(reference["N"]))), 1):
        assert distance(factor[0], reference[f"Phi{j}"]) < 1e-12
