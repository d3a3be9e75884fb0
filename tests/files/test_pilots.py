"""However a user saved the pilots, they come back as from a clean file."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from krosbl_torch.core.errors import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_pilots
from tests.files.samples import MAT_WRITERS, WRITERS, as_matlab, assert_same, cell, gaussian, pilots

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pilots()
MATLAB = as_matlab(CLEAN)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(WRITERS)), st.integers(0, 3), st.tuples(*[st.integers(1, 3)] * 5))
def test_documented_axes_are_read_at_any_size(tmp_path_factory, kind, n, sizes):
    sample = pilots(n, *sizes)
    path = tmp_path_factory.mktemp("sizes") / "file"
    WRITERS[kind](path, as_matlab(sample) if kind in MAT_WRITERS else sample._asdict())
    K_I, _, K_P, M, _ = sizes
    axes = {"X": ["M", "K_P"]} if (M, K_P) == (K_I, 1) else {}  # or one symbol for each setting
    assert_same(read_pilots(path, axes=axes), sample if n else sample._replace(noise_var=None))


def test_a_batch_axis_is_added_to_one_channel(npz):
    one = pilots(n=1)
    assert_same(read_pilots(npz(one._asdict() | {"Y": one.Y[0]})), one)


def test_pilots_and_settings_per_channel(mat, npz):
    own = CLEAN._replace(X=gaussian(2, 6, 3), Theta=gaussian(2, 7, 5))
    last = {"X": own.X.transpose(1, 2, 0), "Theta": own.Theta.transpose(1, 2, 0)}
    assert_same(read_pilots(mat(MATLAB | last)), own)
    assert_same(read_pilots(npz(own._asdict())), own)


def test_several_batch_axes_are_flattened_in_the_formats_own_order(mat, npz):
    six = pilots(n=6)
    columns = {
        "Y": as_matlab(six)["Y"].reshape(4, 3, 5, 2, 3, order="F"),
        "noise_var": six.noise_var.reshape(2, 3, order="F"),
    }
    rows = {"Y": six.Y.reshape(2, 3, 5, 4, 3), "noise_var": six.noise_var.reshape(2, 3)}
    with pytest.warns(KroSBLWarning, match="2×3 were read as n=6 users. If one counts subcarriers"):
        assert_same(read_pilots(mat(as_matlab(six) | columns)), six)
    assert_same(read_pilots(npz(six._asdict() | rows), {"frequencies": None}), six)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i1", "u2", "i4", "i8", "?"])
def test_real_settings_become_complex(mat, dtype):
    Theta = np.arange(35).reshape(7, 5).astype(dtype)
    found = read_pilots(mat(MATLAB | {"Theta": Theta}))
    assert_same(found, CLEAN._replace(Theta=Theta.astype(complex)))


@pytest.mark.parametrize(
    ("stored", "returned"),
    [("FFD", "FFD"), ("ffh", "FFD"), ("DFF", "DDD"), ("hFF", "DDD")],
)
def test_precision_follows_y_but_is_never_lowered(mat, stored, returned):
    arrays = zip(["Y", "X", "Theta"], stored, strict=True)
    three = as_matlab(pilots(n=3))  # a real Y of two channels could be one of real pairs
    found = read_pilots(mat({name: three[name].real.astype(code) for name, code in arrays}))
    assert "".join(array.dtype.char for array in found[:3]) == returned


def test_values_keep_every_bit(mat):
    X = CLEAN.X.copy()
    X[0] = complex(-0.0, np.inf), complex(np.nan, -0.0), 5e-324
    assert read_pilots(mat(MATLAB | {"X": X})).X.tobytes() == X.tobytes()


def test_big_endian_and_column_major_arrays_come_back_native(npz):
    swapped = {
        name: np.asfortranarray(array, array.dtype.newbyteorder())
        for name, array in CLEAN._asdict().items()
    }
    found = read_pilots(npz(swapped))
    assert_same(found, CLEAN)
    assert all(array.flags.c_contiguous and array.flags.writeable for array in found)


def test_sparse_matrices(mat):
    X = np.triu(CLEAN.X, 1)
    found = read_pilots(mat(MATLAB | {"X": scipy.sparse.csc_array(X)}))
    assert_same(found, CLEAN._replace(X=X))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(0.5, [0.5, 0.5]), (0, [0.0, 0.0]), ([[1], [2]], [1.0, 2.0]), ([1 + 0j, 2], [1.0, 2.0])],
)
def test_forms_of_noise_var(mat, stored, expected):
    found = read_pilots(mat(MATLAB | {"noise_var": np.array(stored)}))
    assert_same(found, CLEAN._replace(noise_var=np.array(expected)))


def test_noise_var_absent_or_empty(mat):
    assert read_pilots(mat({name: MATLAB[name] for name in ["Y", "X", "Theta"]})).noise_var is None
    assert read_pilots(mat(MATLAB | {"noise_var": np.zeros((0, 0))})).noise_var is None


@pytest.mark.parametrize("value", [-20, np.nan, np.inf, 1j])
def test_impossible_noise_var_is_refused_by_index(v7, value):
    with pytest.raises(KroSBLError, match=r"channel 1 .*noise_var must be a power"):
        read_pilots(v7(MATLAB | {"noise_var": np.array([1, value])}))


def test_noise_var_per_antenna_does_not_make_antennas_the_batch(v7):
    with pytest.raises(KroSBLError, match=r"noise_var is 1×4; wanted .* \(n = 2\)"):
        read_pilots(v7(MATLAB | {"noise_var": np.ones(4)}))


@pytest.mark.parametrize("grid", [(1, 5), (5, 1)])
@pytest.mark.parametrize("vector", [(1, 7), (7, 1)])
def test_a_cell_per_setting(mat, grid, vector):
    one = pilots(n=1)
    cells = {"Y": cell(one.Y[0], *grid), "Theta": cell(one.Theta.T.reshape(5, *vector), *grid)}
    assert_same(read_pilots(mat(as_matlab(one) | cells)), one)


def test_cells_of_one_antenna_keep_their_axes(mat):
    one = pilots(n=1, B=1)
    assert_same(read_pilots(mat(as_matlab(one) | {"Y": cell(one.Y[0], 1, 5)})), one)


@pytest.mark.parametrize(
    "Y",
    [
        cell(CLEAN.Y.reshape(10, 4, 3), 5, 2),
        cell(CLEAN.Y.transpose(0, 2, 3, 1), 1, 2),
        cell([cell(channel, 1, 5) for channel in CLEAN.Y], 2, 1),
    ],
    ids=["settings by channels", "a cell per channel", "nested"],
)
def test_cells_of_a_batch(mat, Y):
    assert_same(read_pilots(mat(MATLAB | {"Y": Y})), CLEAN)


def test_a_struct_array_is_a_batch(v7):
    runs = np.empty((1, 2), [("Y", object), ("noise_var", object)])
    for index in range(2):
        runs[0, index] = MATLAB["Y"][..., index], CLEAN.noise_var[index]
    assert_same(read_pilots(v7({"runs": runs, "X": CLEAN.X, "Theta": CLEAN.Theta})), CLEAN)


@pytest.mark.parametrize(
    ("Y", "what"),
    [("text", "not numeric"), (cell([np.eye(2), np.eye(3)], 1, 2), "a cell .* differ in size")],
)
def test_other_kinds_of_variable_are_refused(mat, Y, what):
    with pytest.raises(KroSBLError, match=f"Y is {what}"):
        read_pilots(mat(MATLAB | {"Y": Y}))


def test_format_is_told_by_content_whatever_the_name(mat):
    assert_same(read_pilots(str(mat(MATLAB, "Messung 3 – größer 信道.npz"))), CLEAN)
