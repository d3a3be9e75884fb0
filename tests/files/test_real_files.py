"""Files that Octave and MATLAB really wrote, and Octave loading ours."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from krosbl_torch.files import PilotFile, mat5, read_pilots, write_design, write_estimate
from krosbl_torch.files.variables import open_catalog
from tests.files.samples import DATA, ESTIMATE, assert_same

SCIPY_DATA = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
needs_matlab_files = pytest.mark.skipif(
    not SCIPY_DATA.is_dir(), reason="this SciPy comes without its sample files from MATLAB"
)


def octave_pilots():
    """What data/make_octave_files.m saves."""
    n, k, b, p = np.indices((2, 5, 4, 3)) + 1
    X = np.add.outer(np.arange(1, 7), 1j * np.arange(1, 4))
    Theta = np.add.outer(10 * np.arange(1, 8), np.arange(1, 6) + 0j)
    return PilotFile(10 * b + p + 1j * (10 * k + n), X, Theta, np.array([0.125, 0.25]))


@pytest.mark.parametrize(
    ("name", "names"), [("v6", None), ("v7", None), ("untidy", {"Theta": "cfg.phases"})]
)
def test_octaves_files(name, names):
    assert_same(read_pilots(DATA / f"octave_{name}.mat", names), octave_pilots())


@pytest.mark.parametrize("logical", ["Theta", "mask"], ids=["full", "sparse"])
def test_octaves_file_with_dropped_axes_single_and_logical(logical):
    Y, X, Theta, _ = octave_pilots()
    expected = Y[:1, :1].astype(np.complex64), X, (Theta[:, :1].real > 40) + 0j, None
    assert_same(read_pilots(DATA / "octave_one_setting.mat", {"Theta": logical}), expected)


@needs_matlab_files
@pytest.mark.parametrize("release", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])  # SOL2: big-endian
@pytest.mark.parametrize("kind", ["3dmatrix", "complex", "minus", "sparse", "sparsecomplex"])
def test_matlabs_arrays_read_as_scipy_reads_them(kind, release):
    path = SCIPY_DATA / f"test{kind}_{release}.mat"
    expected = scipy.io.loadmat(path)[f"test{kind}"]
    with open_catalog(path) as (catalog, _):
        found = catalog[f"test{kind}"]().load()
    np.testing.assert_array_equal(found, expected.toarray() if "sparse" in kind else expected)


@needs_matlab_files
@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("testhdf5_7.4_GLNX86", "testdouble", [np.arange(9) * np.pi / 4]),
        ("teststructnest_7.4_GLNX86", "teststructnest.one", [[1]]),
        ("some_functions", "b", [[52]]),
    ],
)
def test_matlabs_hdf5_structs_and_function_handles(file, name, expected):
    with open_catalog(SCIPY_DATA / f"{file}.mat") as (catalog, _):
        np.testing.assert_allclose(catalog[name]().load(), expected)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_loads_our_files(tmp_path, monkeypatch):
    write_design(tmp_path / "design.mat", *octave_pilots()[1:3])
    write_estimate(tmp_path / "v5.mat", **ESTIMATE)
    write_estimate(tmp_path / "none.mat", **{name: value[:0] for name, value in ESTIMATE.items()})
    monkeypatch.setattr(mat5, "MAX_VARIABLE_SIZE", 0)
    write_estimate(tmp_path / "v73.mat", **ESTIMATE)
    script = """
        for name = {'v5.mat', 'v73.mat'}
            e = load(name{1});
            assert(size(e.H), [3 4 2]);
            assert(e.H(3, 1, 2), 20 - 20i);
            assert(e.noise_var, [0.5 0.25]);
            assert(e.path_count, [3 1]);
            assert(e.path_gains(:, 2), [4i; 0; 0]);
            assert(e.path_irs(1, :, 2), [6 7] / 16);
            assert(e.format_version, 1);
        end
        assert(size(load('none.mat').H), [3 4 0]);
        assert(load('design.mat').X(6, 2), 6 + 2i);
    """
    command = ["octave", "--no-gui", "--norc", "--no-history", "--eval", script]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert run.returncode == 0, run.stderr
