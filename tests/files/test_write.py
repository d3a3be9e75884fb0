import errno
import os

import numpy as np
import pytest
import scipy.io

from krosbl_torch.core.errors import KroSBLError
from krosbl_torch.files import (
    check_output,
    mat5,
    mat73,
    read_design,
    read_estimate,
    read_links,
    write_design,
    write_estimate,
)
from krosbl_torch.files.variables import open_catalog
from tests.files.samples import (
    CAPTURED_ESTIMATE,
    DATA,
    DESIGN,
    ESTIMATE,
    MOVING_ESTIMATE,
    WIDEBAND_ESTIMATE,
    WIRED_ESTIMATE,
    assert_same,
)

EXTENSIONS = ["mat", "npz"]


def contents(path):
    if path.suffix.lower() == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    return {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}


def assert_equal(found, expected):
    assert found.keys() == expected.keys()
    assert_same([found[name] for name in expected], expected.values())


def assert_holds(found, estimate, extension):
    expected = estimate | {"format_version": np.array(1)}
    if extension == "mat":
        axes = {0: (), 1: (0,), 2: (1, 0), 3: (1, 2, 0)}
        expected = {
            name: np.atleast_2d(value.transpose(axes[value.ndim])) * 1.0
            for name, value in expected.items()
        }
    assert_equal(found, expected)


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("n", [0, 1, 2])
def test_estimates(tmp_path, extension, n):
    path = tmp_path / "new folder" / f"Schätzung.{extension.upper()}"
    estimate = {name: value[:n] for name, value in ESTIMATE.items()}
    write_estimate(path, **estimate)
    assert_holds(contents(path), estimate, extension)
    assert_equal(read_estimate(path), estimate)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_an_estimate_in_single_precision_without_paths(tmp_path, extension):
    estimate = {"H": ESTIMATE["H"].astype(np.complex64), "noise_var": ESTIMATE["noise_var"]}
    write_estimate(tmp_path / f"a.{extension}", **estimate, predicted_nmse=None)
    assert_holds(contents(tmp_path / f"a.{extension}"), estimate, extension)


def test_a_variable_too_large_for_v5_makes_a_v73_file(tmp_path, monkeypatch):
    monkeypatch.setattr(mat5, "MAX_VARIABLE_SIZE", ESTIMATE["H"].nbytes - 1)
    monkeypatch.setattr(mat73, "SLAB", 1)
    estimate = ESTIMATE | {"path_ms": np.zeros((2, 0, 1))}
    write_estimate(tmp_path / "a.mat", **estimate)
    assert scipy.io.matlab.matfile_version(tmp_path / "a.mat") == (2, 0)
    with open_catalog(tmp_path / "a.mat") as (catalog, _):
        assert_holds({name: each().load() for name, each in catalog.items()}, estimate, "mat")


@pytest.mark.parametrize(
    "change",
    [{"noise_var": np.ones(3)}, {"H_direct": np.ones((2, 5, 3, 1))}, {"path_ms": np.ones((2, 3))}],
)
def test_an_estimate_of_the_wrong_shape(tmp_path, change):
    with pytest.raises(KroSBLError, match=f"{next(iter(change))} must be"):
        write_estimate(tmp_path / "a.mat", **ESTIMATE | change)


def test_an_unknown_variable_is_not_dropped(tmp_path):
    with pytest.raises(KroSBLError, match="Did you mean 'times'"):
        write_estimate(tmp_path / "a.mat", **ESTIMATE, time=np.ones((2, 3)))


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_files_of_version_1_open_whole(extension):
    assert_equal(read_estimate(DATA / f"estimate_v1.{extension}"), ESTIMATE)
    assert_same(read_design(DATA / f"design_v1.{extension}"), DESIGN)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_estimates_of_later_versions_open_whole(extension):
    assert_equal(read_estimate(DATA / f"estimate_v2.{extension}"), WIDEBAND_ESTIMATE)
    assert_equal(read_estimate(DATA / f"estimate_v3.{extension}"), CAPTURED_ESTIMATE)
    assert_equal(read_estimate(DATA / f"estimate_v4.{extension}"), MOVING_ESTIMATE)
    assert_equal(read_estimate(DATA / f"estimate_v5.{extension}"), WIRED_ESTIMATE)


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize(
    ("version", "estimate"),
    [
        *enumerate(
            [ESTIMATE, WIDEBAND_ESTIMATE, CAPTURED_ESTIMATE, MOVING_ESTIMATE, WIRED_ESTIMATE], 1
        )
    ],
)
def test_what_is_written_today_is_what_its_version_held(tmp_path, extension, version, estimate):
    write_estimate(tmp_path / f"a.{extension}", **estimate)
    written = contents(tmp_path / f"a.{extension}")
    assert_equal(written, contents(DATA / f"estimate_v{version}.{extension}"))
    assert written["format_version"] == version


@pytest.mark.parametrize("n", [0, 1])
def test_a_wideband_estimate_has_subcarriers_and_then_channels_last_in_matlab(tmp_path, n):
    estimate = {name: value[:n] for name, value in WIDEBAND_ESTIMATE.items()}
    estimate["frequencies"] = WIDEBAND_ESTIMATE["frequencies"]
    write_estimate(tmp_path / "a.mat", **estimate)
    assert_same([contents(tmp_path / "a.mat")["H"]], [estimate["H"].transpose(2, 3, 1, 0)])
    assert_equal(read_estimate(tmp_path / "a.mat"), estimate)


def test_matrices_come_first_in_matlab_and_estimated_links_are_no_true_channels():
    stored = contents(DATA / "estimate_v5.mat")
    assert_same([stored["terms_bs"][:, :, 1, 4, 0]], [WIRED_ESTIMATE["terms_bs"][0, 4, 1]])
    assert_same([stored["best_setting"][:, :, 1]], [WIRED_ESTIMATE["best_setting"][1]])
    with pytest.raises(KroSBLError, match="no variable H_bs or H_ms"):
        read_links(DATA / "estimate_v5.mat")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (ESTIMATE | {"format_version": 6}, "format_version is 6: upgrade"),
        (ESTIMATE, "no variable format_version"),
        ({"X": DESIGN[0], "format_version": 1}, "not an estimate"),
    ],
)
def test_unusable_estimates(npz, variables, message):
    with pytest.raises(KroSBLError, match=message):
        read_estimate(npz(variables))


@pytest.mark.parametrize("count", [np.nan, np.inf, 1.5, 1e300, 1j])
def test_a_count_that_is_no_whole_number_is_refused(tmp_path, count):
    variables = {"H": np.ones((2, 3)), "path_count": count, "format_version": 1}
    scipy.io.savemat(tmp_path / "estimate.mat", variables)
    with pytest.raises(KroSBLError, match="path_count must hold whole numbers"):
        read_estimate(tmp_path / "estimate.mat")


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_designs(tmp_path, extension):
    path = tmp_path / f"a.{extension}"
    write_design(path, *DESIGN)
    assert_same(read_design(path), DESIGN)
    assert contents(path)["format_version"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format_version is 2: upgrade"),
        ({"X": np.ones((4, 2, 3))}, "a design has one X, not 4"),
        ({"Theta": np.full((5, 4), np.nan)}, "Theta holds NaN"),
    ],
)
def test_unusable_designs(npz, change, message):
    with pytest.raises(KroSBLError, match=message):
        read_design(npz({"X": DESIGN[0], "Theta": DESIGN[1]} | change))


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_disk(file, arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "full")

    write_design(tmp_path / "a.mat", *DESIGN)
    monkeypatch.setattr(scipy.io, "savemat", fill_disk)
    with pytest.raises(KroSBLError, match=f"cannot write .*{os.strerror(errno.ENOSPC)}"):
        write_design(tmp_path / "a.mat", *DESIGN[::-1])
    assert_same(read_design(tmp_path / "a.mat"), DESIGN)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("a.csv", "must end in .mat or .npz"),
        ("folder.mat", "is a folder"),
        ("in.mat/deep/a.mat", "in.mat is not a folder"),
        ("in.mat", "would replace the input"),
        ("soft.mat", "would replace the input"),
        ("hard.mat", "would replace the input"),
        ("absent/../in.mat", "would replace the input"),
    ],
)
def test_unusable_outputs(tmp_path, output, message):
    source = tmp_path / "in.mat"
    source.touch()
    (tmp_path / "folder.mat").mkdir()
    (tmp_path / "soft.mat").symlink_to(source)
    (tmp_path / "hard.mat").hardlink_to(source)
    with pytest.raises(KroSBLError, match=message):
        check_output(tmp_path / output, tmp_path / "absent.mat", source)


def test_a_read_only_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: path != tmp_path)  # root ignores chmod
    with pytest.raises(KroSBLError, match="is read-only"):
        check_output(tmp_path / "new" / "a.mat")


def test_checking_an_output_creates_nothing(tmp_path):
    check_output(tmp_path / "new" / "a.mat", DATA / "octave_v7.mat")
    assert not list(tmp_path.iterdir())
