"""Axes in another order are used, with a warning, only if the sizes leave one reading."""

import itertools

import pytest

from krosbl_torch.core.errors import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_pilots
from tests.files.samples import as_matlab, assert_same, pilots

pytestmark = pytest.mark.filterwarnings("error")

# Swapping the batch with the antennas gives sizes that fit the documented order too.
OTHER_ORDERS = sorted(set(itertools.permutations(range(4))) - {(0, 1, 2, 3), (2, 1, 0, 3)})


@pytest.mark.parametrize("order", OTHER_ORDERS)
def test_every_other_order_of_y(npz, order):
    sample = pilots()
    with pytest.warns(KroSBLWarning, match="read Y"):
        assert_same(read_pilots(npz(sample._asdict() | {"Y": sample.Y.transpose(order)})), sample)


@pytest.mark.parametrize(("name", "axes"), [("X", "3×6 as K_P×M"), ("Theta", "5×7 as K_I×L")])
def test_a_transposed_matrix_is_not_conjugated(mat, name, axes):
    sample = pilots()
    path = mat(as_matlab(sample) | {name: getattr(sample, name).T})
    with pytest.warns(KroSBLWarning, match=f"{name} {axes}.*No conjugate was taken") as caught:
        assert_same(read_pilots(path), sample)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_square_x_stays_as_documented_while_y_is_reordered(v7):
    sample = pilots(n=1, M=3)
    with pytest.warns(KroSBLWarning, match="Y 5×4×3 as K_I×B×K_P"):
        assert_same(read_pilots(v7(as_matlab(sample) | {"Y": sample.Y[0]})), sample)


def test_one_setting_without_its_axis(npz):
    sample = pilots(n=1, K_I=1)
    path = npz(sample._asdict() | {"Y": sample.Y[0, 0], "Theta": sample.Theta[:, 0]})
    with pytest.warns(KroSBLWarning, match="as B×K_P×K_I"):
        assert_same(read_pilots(path), sample)


def test_the_documented_order_wins_when_all_sizes_are_equal(v7):
    sample = pilots(*[3] * 6)
    assert_same(read_pilots(v7(as_matlab(sample))), sample)


def test_antennas_and_batch_cannot_be_told_apart_without_a_hint(v7):
    sample = pilots()
    with pytest.raises(KroSBLError, match=r"several ways. Found Y 2×5×4×3, .* wanted Y B×K_P×K_I"):
        read_pilots(v7(sample._asdict() | {"noise_var": 1.0}))


def test_either_of_two_variables_could_be_the_transposed_one(v7):
    sample = pilots(n=1, B=7, L=7)
    with pytest.raises(KroSBLError, match="several ways"):
        read_pilots(v7(as_matlab(sample) | {"Theta": sample.Theta.T}))


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ({"X": pilots(K_P=8).X}, "X 6×8"),
        ({"X": pilots(M=0).X}, "X 0×3"),
        ({"Theta": pilots().Theta[..., None].repeat(9, axis=2)}, "Theta 7×5×9"),
    ],
)
def test_sizes_that_fit_in_no_order(mat, change, found):
    with pytest.raises(KroSBLError, match=f"do not fit together. Found .*{found}.*; wanted Y"):
        read_pilots(mat(as_matlab(pilots()) | change))
