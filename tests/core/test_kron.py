import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from krosbl_torch.core import kron
from tests.helpers import distance, kron_all

shapes = st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=1, max_size=4)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def test_a_hand_worked_product():
    tensor = torch.tensor([[[1.0, 2.0], [3.0, 4.0]]])
    add_rows, swap_columns = torch.tensor([[[1.0, 1.0]]]), torch.tensor([[[0.0, 1.0], [1.0, 0.0]]])
    assert kron.multiply_axes(tensor, [add_rows, swap_columns]).tolist() == [[[6.0, 4.0]]]


@given(shapes)
def test_products_along_axes_equal_the_kronecker_matrix(sizes):
    matrices = [normal(2, *size, seed=j) for j, size in enumerate(sizes)]
    tensor = normal(2, *(columns for _, columns in sizes), seed=9)
    expected = kron_all([matrix[1] for matrix in matrices]) @ tensor[1].flatten()
    assert distance(kron.multiply_axes(tensor, matrices)[1].flatten(), expected) < 1e-13


@given(shapes)
def test_rank_one_factors_recover_an_outer_product(sizes):
    tensor = kron.outer([normal(2, size, seed=j) for j, (size, _) in enumerate(sizes)])
    assert distance(kron.outer(kron.rank_one_factors(tensor)), tensor) < 1e-13


@pytest.mark.parametrize("second", [0.1, 0.9, 0.9999])
@pytest.mark.parametrize("shape", [(5, 7), (7, 5)])
def test_the_leading_vector_is_exact_however_small_the_gap(shape, second):
    U, _, Vh = torch.linalg.svd(normal(1, *shape), full_matrices=False)
    values = torch.tensor([1, second, 0.05, 0.01, 0], dtype=torch.float64)
    found = kron.leading_left_vector(U * values @ Vh)[0]
    assert distance(U[0, :, 0] * torch.vdot(U[0, :, 0], found), found) < 1e-11


def test_the_khatri_rao_gram_matrix():
    matrices = [normal(3, 4), normal(2, 4, seed=1)]
    product = torch.stack(
        [torch.kron(a, b) for a, b in zip(*(m.T for m in matrices), strict=True)], 1
    )
    assert distance(kron.khatri_rao(matrices), product) < 1e-15
    assert distance(kron.khatri_rao_gram(matrices), product.mH @ product) < 1e-14


def test_polishing_reaches_a_rank_one_fit_that_peeling_misses():
    tensor = kron.outer([normal(1, size, seed=size) for size in (4, 5, 6)]) + normal(1, 4, 5, 6) / 2

    def slope(vectors):
        rest = (tensor - kron.outer(vectors))[0]
        return torch.einsum("ijk,j,k->i", rest, vectors[1][0].conj(), vectors[2][0].conj()).norm()

    assert slope(kron.best_rank_one(tensor)) < 0.01 * slope(kron.rank_one_factors(tensor))


def test_flat_indices_are_split_in_row_major_order():
    found = kron.unravel(torch.tensor([0, 7, 23]), (2, 3, 4))
    assert torch.stack(found, 1).tolist() == [[0, 0, 0], [0, 1, 3], [1, 2, 3]]
