"""Variables are found in any letter case, in structs, and under the user's names."""

import tracemalloc

import numpy as np
import pytest

from krosbl_torch.core.errors import KroSBLError
from krosbl_torch.files import read_pilots
from tests.files.samples import as_matlab, assert_same, cell, pilots

CLEAN = pilots()
MATLAB = as_matlab(CLEAN)
Y, X, THETA, NOISE = MATLAB.values()


@pytest.mark.parametrize(
    "variables",
    [
        {name.swapcase(): value for name, value in MATLAB.items()},
        {"data": MATLAB},
        {"data": {"run": MATLAB}},
        {"Y": Y, "cfg": {"X": X, "theta": THETA, "noise_var": NOISE}},
        MATLAB | {"x": -X, "theta": 0.5, "note": "hello", "log": cell(["a", 1], 1, 2)},
        MATLAB | {"old": MATLAB | {"X": -X}},
        {"X": -X, "data": MATLAB},
    ],
    ids=["case", "struct", "nested", "spread", "unrelated", "outermost wins", "company wins"],
)
def test_variables_are_found(mat, variables):
    assert_same(read_pilots(mat(variables)), CLEAN)


def test_noise_var_of_an_unrelated_struct_is_used_only_if_named(v7):
    path = v7({"Y": Y, "X": X, "Theta": THETA, "results": {"noise_var": NOISE}})
    assert read_pilots(path).noise_var is None
    assert_same(read_pilots(path, {"noise_var": "results.noise_var"}), CLEAN)


def test_the_users_names_win(mat):
    path = mat(MATLAB | {"Y": -Y, "Theta": -THETA, "rx": Y, "cfg": {"phases": THETA}})
    assert_same(read_pilots(path, {"Y": "rx", "Theta": "cfg.phases"}), CLEAN)


def test_a_name_given_to_one_variable_is_not_taken_for_another(v7):
    path = v7({"Y": Y, "X": THETA, "x": X, "noise_var": NOISE})
    assert_same(read_pilots(path, {"Theta": "X"}), CLEAN)


def test_two_equal_candidates_need_a_choice(v7):
    path = v7({"a": MATLAB | {"X": -X, "noise_var": 2 * NOISE}, "b": MATLAB})
    with pytest.raises(KroSBLError, match=r"Y could be a\.Y or b\.Y: choose with names\.Y"):
        read_pilots(path)
    assert_same(read_pilots(path, {"Y": "b.Y"}), CLEAN)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"Thetas": "a"}, "Did you mean 'Theta'"),
        ({"Y": 3}, "names.Y must be a variable's name"),
        ({"noise_var": "sigma2"}, "no variable sigma2"),
    ],
)
def test_mistaken_names_are_refused(v7, names, message):
    with pytest.raises(KroSBLError, match=message):
        read_pilots(v7(MATLAB), names)


def test_a_missing_variable_lists_what_is_there_and_what_is_wanted(mat):
    with pytest.raises(KroSBLError) as error:
        read_pilots(mat({"rx": Y, "X": X, "Theta": THETA, "note": "hi"}))
    for part in ["no variable Y", "rx 4×3×5×2", "note (not numeric)", "B×K_P×K_I[×n]", "names.Y"]:
        assert part in str(error.value)


def test_unrelated_variables_and_fields_are_not_loaded(mat):
    large = np.zeros((1000, 500))
    path = mat({"large": large, "data": {"large": large} | MATLAB})
    read_pilots(path)  # so that imports are not counted
    tracemalloc.start()
    try:
        read_pilots(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < large.nbytes / 4
