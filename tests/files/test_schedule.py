"""Reading pilots and combiners that change with the setting."""

from pathlib import Path

import numpy as np
import pytest

from krosbl_torch import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_pilots
from tests.files.samples import as_matlab, assert_same, cell, gaussian, pilots

pytestmark = pytest.mark.filterwarnings("error")

BOTH = {"x_as": "per_setting", "combiner_as": "per_setting"}
SAMPLE = pilots()  # n=2, K_I=5, R=4, K_P=3, M=6, L=7
PYTHON, MATLAB = SAMPLE._asdict(), as_matlab(SAMPLE)
X, W = gaussian(2, 5, 6, 3), gaussian(2, 5, 4, 9)
ANALOG = {"Y": gaussian(5, 1, 1), "X": X[0, :, :, :1], "Theta": SAMPLE.Theta, "W": W[0, :, :1]}


def settings_last(array):
    """Bring ([n], K_I, rows, columns) to MATLAB's rows×columns×K_I[×n]."""
    return array.T.swapaxes(0, 1)


def assert_read(found, Y, X, W):
    assert_same([found.Y, found.X, found.Theta, found.combiner], [Y, X, SAMPLE.Theta, W])


@pytest.mark.parametrize(("X", "W"), [(X, W), (X[0], W[0])], ids=["each channel's", "shared"])
def test_both_documented_orders(mat, npz, X, W):
    assert_read(read_pilots(npz(PYTHON | {"X": X, "W": W}), **BOTH), SAMPLE.Y, X, W)
    path = mat(MATLAB | {"X": settings_last(X), "W": settings_last(W)})
    assert_read(read_pilots(path, **BOTH), SAMPLE.Y, X, W)


def test_cells_real_pairs_and_one_key_alone(v7, npz):
    path = v7(MATLAB | {"X": cell(X[0], 1, 5), "W": W[0, 0]})
    assert_read(read_pilots(path, x_as="per_setting"), SAMPLE.Y, X[0], W[0, 0])
    path = npz(PYTHON | {"beams": np.stack([W.real, W.imag], -1)})
    found = read_pilots(path, {"W": "beams"}, combiner_as="per_setting")
    assert_read(found, SAMPLE.Y, SAMPLE.X, W)


def test_the_documented_order_wins_when_all_sizes_are_equal(v7):
    sample, X, W = pilots(*[3] * 6), gaussian(3, 3, 3), gaussian(3, 3, 3, seed=1)
    path = v7(as_matlab(sample) | {"X": settings_last(X), "W": settings_last(W)})
    found = read_pilots(path, **BOTH)
    assert_same([found.Y, found.X, found.combiner], [sample.Y, X, W])


def test_an_analog_radio_needs_no_axes_of_size_one(v7, npz):
    Y, X, Theta, W = ANALOG.values()
    rows = {"Y": Y[:, 0, 0], "X": X[..., 0], "Theta": Theta, "W": W[:, 0]}
    assert_read(read_pilots(npz(rows), **BOTH), Y[None], X, W)
    path = v7(rows | {"Y": Y[:, 0].T, "X": X[..., 0].T})
    assert_read(read_pilots(path, **BOTH), Y[None], X, W)
    # These sizes also fit five pilots under a single pattern of 7×5 elements.
    with pytest.raises(KroSBLError, match=r"x_as=per_setting. Otherwise say axes.X=\[M,K_P\]"):
        read_pilots(path)


@pytest.mark.usefixtures("in_tmp_path")
def test_tables_with_a_row_for_each_setting():
    Y, X, Theta, W = ANALOG.values()
    for name, rows in {"Y": Y[:, 0], "X": X[..., 0], "Theta": Theta.T, "W": W[:, 0]}.items():
        lines = (",".join(f"{x.real}{x.imag:+}i" for x in row) for row in rows)
        Path(f"{name}.csv").write_text("\n".join(lines))
    names = {name: f"{name}.csv" for name in ("X", "Theta", "W")}
    assert_read(read_pilots("Y.csv", names, **BOTH), Y[None], X, W)


def test_another_order_earns_a_warning_unless_it_is_named(v7):
    path = v7(MATLAB | {"X": X[0], "W": W[0]})
    with pytest.warns(KroSBLWarning, match="No conjugate was taken") as caught:
        assert_read(read_pilots(path, **BOTH), SAMPLE.Y, X[0], W[0])
    assert len(caught) == 2
    axes = {"X": ["K_I", "M", "K_P"], "W": ["K_I", "R", "B"]}
    assert_read(read_pilots(path, axes=axes, **BOTH), SAMPLE.Y, X[0], W[0])


def test_a_combiner_with_a_column_for_each_chain_is_not_transposed_unasked(v7):
    path = v7(MATLAB | {"W": W[0].T})
    with pytest.raises(KroSBLError, match=r"save Wᴴ.*axes.W=\[B,R,K_I\]"):
        read_pilots(path, combiner_as="per_setting")
    found = read_pilots(path, axes={"W": ["B", "R", "K_I"]}, combiner_as="per_setting")
    assert_read(found, SAMPLE.Y, SAMPLE.X, W[0])
    one_chain = {name: settings_last(ANALOG[name]) for name in "YX"} | {"W": W[0, :, 0].T}
    with pytest.raises(KroSBLError, match="9×5, with a column for each radio chain"):
        read_pilots(v7(ANALOG | one_chain), **BOTH)


@pytest.mark.parametrize("store", [np.asarray, settings_last])
@pytest.mark.parametrize(
    ("name", "array", "key"),
    [("X", X, "x_as"), ("X", X[0], "x_as"), ("W", W, "combiner_as"), ("W", W[0], "combiner_as")],
)
def test_an_axis_of_settings_without_its_key_is_refused(v7, store, name, array, key):
    with pytest.raises(KroSBLError, match=f"K_I=5 settings, .* need {key}=per_setting"):
        read_pilots(v7(MATLAB | {name: store(array)}))


def test_sizes_that_fit_with_and_without_the_key_earn_a_warning(npz):
    sample = pilots(n=5)._replace(X=X[0])
    with pytest.warns(KroSBLWarning, match=r"x_as=per_setting. Otherwise say axes.X=\[n,M,K_P\]"):
        assert_same(read_pilots(npz(sample._asdict())), sample)
    assert_same(read_pilots(npz(sample._asdict()), axes={"X": ["n", "M", "K_P"]}), sample)
    sample = pilots(K_P=6)
    with pytest.warns(KroSBLWarning, match="could be the noise, .* combiner_as=per_setting"):
        assert read_pilots(npz(sample._asdict() | {"W": sample.Y})).combiner is None


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"x_as": "per_slot"}, "per_setting"),
        ({}, {"x_as": "per_setting"}, r"do not fit together.* X M×K_P×K_I\[×n\]"),
        ({}, {"x_as": "per_setting", "names": {"X": None}}, "needs a variable X"),
        ({}, {"axes": {"X": ["M", "K_P", "K_I"]}}, "needs x_as=per_setting"),
        ({}, {"axes": {"W": ["R", "B", "K_I"]}}, "needs combiner_as=per_setting"),
        ({"w": W}, {"combiner_as": "per_setting"}, "needs a variable W, .* names.W"),
        ({"W": "text"}, {"combiner_as": "per_setting"}, "save it as a numeric array"),
        ({"W": W[0, 0]}, {"combiner_as": "per_setting"}, "4×9, .* K_I=5, R=4 and n=2 as in Y"),
        ({"W": gaussian(5, 4, 5)}, {"combiner_as": "per_setting", "axes": {"W": "x"}}, "a list"),
    ],
)
def test_mistakes(v7, change, options, message):
    with pytest.raises(KroSBLError, match=message):
        read_pilots(v7(MATLAB | change), **options)
