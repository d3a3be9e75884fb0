"""Pilots in other forms: real pairs, patterns, diagonal matrices, bands and combiners."""

import itertools
import re
import warnings

import numpy as np
import pytest

from krosbl_torch.core.errors import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_design, read_pilots
from tests.files.samples import (
    CONTAINERS,
    MAT_WRITERS,
    as_matlab,
    assert_same,
    cell,
    gaussian,
    pilots,
)

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pilots(n=3, K_P=2, M=8, L=6)
MATLAB = as_matlab(CLEAN)
BAND = 28e9 + 1e6 * np.arange(7)
WIDEBAND = CLEAN._asdict() | {"Y": gaussian(3, 7, 5, 4, 2), "frequencies": BAND}


def pairs(array):
    return np.stack([array.real, array.imag], -1)


def in_form(rng, sizes, matlab, settings, parts, has_x, wideband):
    """Return the arrays that store random pilots in this form, their axes, and the truth."""
    n, K_I, B, K_P, M, rows, columns, F = sizes
    L = rows * columns
    X = gaussian(M, K_P, seed=1) if has_x else np.ones((1, 1), complex)
    Y, Theta = gaussian(n, *[F] * wideband, K_I, B, X.shape[1]), gaussian(L, K_I, seed=2)
    ours = ["n", *"F" * wideband, "K_I", "B", "K_P"]
    order = ["B", "K_P", "K_I", *"F" * wideband, "n"] if matlab else ours
    stored = {"Y": (Y.transpose([ours.index(axis) for axis in order]), order)}
    if has_x:
        stored["X"] = X, ["M", "K_P"]
    else:
        stored["Y"] = stored["Y"][0].squeeze(order.index("K_P")), [a for a in order if a != "K_P"]
    array, axes = {
        "columns": (Theta, ["L", "K_I"]),
        "diagonals": (np.stack([np.diag(theta) for theta in Theta.T], -1), ["L", "L", "K_I"]),
        "patterns": (Theta.reshape(rows, columns, K_I), ["rows", "columns", "K_I"]),
    }[settings]
    if settings != "columns" and not matlab and rng.random() < 0.5:
        array, axes = np.moveaxis(array, -1, 0), [axes[-1], *axes[:-1]]
    stored["Theta"] = array, axes
    arrays = {name: pairs(array) if parts else array for name, (array, _) in stored.items()}
    for name, array in arrays.items():
        while matlab and array.ndim > 2 and array.shape[-1] == 1:
            arrays[name] = array = array[..., 0]
    axes = {name: axes + ["re_im"] * parts for name, (_, axes) in stored.items()}
    shape = (rows, columns) if settings == "patterns" and min(rows, columns) > 1 else None
    return arrays | ({"frequencies": BAND[:F]} if wideband else {}), axes, (Y, X, Theta, shape)


FORMS = list(itertools.product(["columns", "diagonals", "patterns"], *[[False, True]] * 3))


@pytest.mark.parametrize("kind", CONTAINERS)
def test_property_every_container_and_form_gives_the_same_numbers(tmp_path, kind):
    """Sizes of 1 and equal sizes are read rightly, or the option that does so is named."""
    rng = np.random.default_rng(list(CONTAINERS).index(kind))
    for index, form in enumerate(FORMS):
        sizes = *rng.integers(1, 4, 7), rng.integers(2, 4)
        variables, axes, truth = in_form(rng, sizes, kind in MAT_WRITERS, *form)
        CONTAINERS[kind](path := tmp_path / str(index), variables)
        assert_read(read_pilots(path, axes=axes), truth)
        try:
            assert_read(read_pilots(path), truth)
        except (KroSBLError, KroSBLWarning) as doubt:
            assert re.search("(Choose with|Otherwise say) axes", str(doubt))  # noqa: PT017


@pytest.mark.parametrize("kind", ["v6", "npz"])
def test_distinct_sizes_leave_no_doubt_in_any_form(tmp_path, kind):
    rng = np.random.default_rng(0)
    for form in FORMS:
        variables, _, truth = in_form(rng, (3, 5, 4, 6, 8, 2, 9, 7), kind == "v6", *form)
        CONTAINERS[kind](tmp_path / "file", variables)
        assert_read(read_pilots(tmp_path / "file"), truth)


def assert_read(found, truth):
    assert_same((*found[:3], found.irs_shape), truth)


@pytest.mark.parametrize(("stored", "read"), [("f8", "D"), ("f4", "F"), ("i2", "D")])
def test_real_pairs_in_one_variable(npz, stored, read):
    Y = (100 * CLEAN.Y).round()
    found = read_pilots(npz(CLEAN._asdict() | {"Y": pairs(Y).astype(stored)}))
    assert_same(found, CLEAN._replace(Y=Y.astype(read)))


def test_a_design_of_real_pairs(npz):
    found = read_design(npz({"X": pairs(CLEAN.X), "Theta": CLEAN.Theta}))
    assert_same(found, (CLEAN.X, CLEAN.Theta))


def test_patterns_are_numbered_row_after_row_in_matlab_too(mat):
    row, column, setting = np.indices((2, 3, 5))
    found = read_pilots(mat(MATLAB | {"Theta": 100 * setting + 10 * row + column}))
    assert found.Theta[:, 1].tolist() == [100, 101, 102, 110, 111, 112]
    assert found.irs_shape == (2, 3)


def test_a_cell_of_diagonal_matrices(mat):
    Theta = cell([np.diag(theta) for theta in CLEAN.Theta.T], 1, 5)
    assert_same(read_pilots(mat(MATLAB | {"Theta": Theta})), CLEAN)


def test_square_patterns_are_not_taken_for_diagonal_matrices(v7):
    found = read_pilots(v7(MATLAB | {"Theta": gaussian(4, 4, 5)}))
    assert_same([found.Theta, found.irs_shape], [gaussian(4, 4, 5).reshape(16, 5), (4, 4)])


def test_where_two_forms_fit_both_are_named_and_the_option_chooses(npz):
    Theta = gaussian(5, 2, 5)
    path = npz(CLEAN._asdict() | {"Theta": Theta})
    both = r"axes.Theta=\[K_I,rows,columns\] or axes.Theta=\[rows,columns,K_I\]"
    with pytest.raises(KroSBLError, match=both):
        read_pilots(path)
    found = read_pilots(path, axes={"Theta": ["K_I", "rows", "columns"]})
    assert_same([found.Theta], [Theta.reshape(5, 10).T])


def test_where_the_documented_form_fits_too_it_is_taken_with_a_warning(v7):
    Y = pairs(CLEAN.Y[0]).transpose(1, 2, 0, 3)
    both = r"axes.Y=\[B,K_P,K_I,n\] or axes.Y=\[B,K_P,K_I,re_im\]"
    with pytest.warns(KroSBLWarning, match=both):
        assert len(read_pilots(v7(MATLAB | {"Y": Y, "noise_var": 1})).Y) == 2


def test_settings_for_each_channel_are_doubted_only_if_they_could_be_a_usual_surface(npz):
    long = CLEAN._replace(Theta=gaussian(3, 32, 5))
    assert_same(read_pilots(npz(long._asdict())), long)
    short = CLEAN._replace(Theta=gaussian(3, 6, 5))
    with pytest.warns(KroSBLWarning, match=r"\[n,L,K_I\] or axes.Theta=\[rows,columns,K_I\]"):
        assert_same(read_pilots(npz(short._asdict())), short)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"Y": "B"}, "must be a list"),
        ({"Z": []}, "unknown variable in axes"),
        ({"Y": ["n", "KI", "B", "K_P"]}, "Did you mean 'K_I'"),
        ({"Y": ["K_I", "B", "K_P"]}, "names 3 axes, but the array is 3×5×4×2"),
        ({"Y": ["B", "K_I", "B", "K_P"]}, "each axis once"),
        ({"Y": ["F", "K_I", "B", "K_P"]}, "needs `frequencies`"),
        ({"Y": ["n", "K_I", "B", "re_im"]}, "needs real numbers"),
        ({"Y": ["n", "B", "K_I", "K_P"]}, "do not fit together"),
        ({"Theta": ["rows", "K_I"]}, "rows only with columns"),
        ({"Theta": ["L", "L"]}, "not diagonal"),
    ],
)
def test_mistaken_axes(npz, axes, message):
    with pytest.raises(KroSBLError, match=message):
        read_pilots(npz(CLEAN._asdict()), axes=axes)


@pytest.mark.parametrize("n", [1, 3])
def test_an_x_under_another_name_is_not_taken_for_no_x(v7, n):
    variables = as_matlab(pilots(n)) | {"noise_var": 1}
    variables["sent"] = variables.pop("X")
    with pytest.raises(KroSBLError, match=r"no variable X. .*names.X. .* Y must be B×K_I\[×n\]"):
        read_pilots(v7(variables))


def test_a_band(npz):
    found = read_pilots(npz(WIDEBAND))
    assert_same((*found, found.frequencies), (WIDEBAND["Y"], *CLEAN[1:], BAND))
    one = read_pilots(npz(WIDEBAND | {"Y": WIDEBAND["Y"][0], "noise_var": 1}))
    assert_same([one.Y], [WIDEBAND["Y"][:1]])


@pytest.mark.parametrize(
    ("Y", "change", "message"),
    [
        (WIDEBAND["Y"], {}, "3×7 were read as n=21 users. If one counts subcarriers"),
        (WIDEBAND["Y"][0], {"freqs": BAND}, "7 was read as users.*names.frequencies=freqs"),
        (gaussian(5, 7, 2), {"f": BAND}, "7 was read as antennas"),
        (CLEAN.Y, {"frequencies": BAND}, "frequencies is 7 and was not used"),
    ],
)
def test_subcarriers_are_never_read_as_users_or_antennas_in_silence(npz, Y, change, message):
    path = npz({"Y": Y, "X": CLEAN.X, "Theta": CLEAN.Theta} | change)
    with pytest.warns(KroSBLWarning, match=message):
        read_pilots(path)
    assert read_pilots(path, {"frequencies": None}).frequencies is None


def test_a_combiner(mat):
    for W in (gaussian(4, 9), pairs(gaussian(4, 9))):
        assert_same([read_pilots(mat(MATLAB | {"W": W})).combiner], [gaussian(4, 9)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"W": gaussian(9, 4)}, "save Wᴴ"),
        ({"W": gaussian(4, 2)}, "B at least that"),
        ({"W": gaussian(*MATLAB["Y"].shape)}, None),
        ({"w": gaussian(4, 9)}, None),
        ({"W": 1e8}, None),
        ({"W": "text", "frequencies": 28e9}, None),
    ],
)
def test_what_only_shares_a_combiners_name_is_left_out(v7, change, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read_pilots(v7(MATLAB | change))
    assert_same((*found, found.combiner), (*CLEAN, None))
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)


def test_a_w_that_could_be_the_noise_counts_only_if_named(npz):
    path = npz(pilots(K_P=6)._asdict() | {"W": gaussian(4, 6)})
    with pytest.warns(KroSBLWarning, match="could be the noise, so say names.W=W"):
        assert read_pilots(path).combiner is None
    assert_same([read_pilots(path, {"W": "W"}).combiner], [gaussian(4, 6)])
    with pytest.raises(KroSBLError, match="X is 6×6: a combiner is R×B"):
        read_pilots(path, {"W": "X", "X": "X"})
