"""What is particular to .pt, plain HDF5 and .npy files."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import torch

from krosbl_torch.core.errors import KroSBLError
from krosbl_torch.files import read_pilots
from tests.files.samples import as_matlab, assert_same, pilots, save_npy, save_pt, save_v73

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pilots()


def test_tensors_as_torch_users_keep_them(tmp_path):
    Y, X, Theta, _ = map(torch.from_numpy, CLEAN)
    content = {
        "Y": list(Y),
        "X": X.conj().resolve_conj().conj().requires_grad_(),
        "Theta": Theta.real.sign().bfloat16(),
        "noise_var": 0.5,
    }
    content["again"] = content
    torch.save({"note": "hi", 3: None, "run": content}, tmp_path / "a.pt")
    expected = CLEAN._replace(Theta=np.sign(CLEAN.Theta.real) + 0j, noise_var=np.full(2, 0.5))
    assert_same(read_pilots(tmp_path / "a.pt"), expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (torch.ones(2), {}, "save a dict"),
        (CLEAN._asdict(), {}, "converted by torch.as_tensor"),
        ({}, {"_use_new_zipfile_serialization": False}, "before 1.6"),
        (dict.fromkeys(["Y", "Theta"], torch.ones(2, device="meta")), {}, "Y is a sparse, quan"),
    ],
)
def test_other_pt_files_are_refused_with_the_cure(tmp_path, content, options, message):
    torch.save(content, tmp_path / "a.pt", **options)
    with pytest.raises(KroSBLError, match=message):
        read_pilots(tmp_path / "a.pt")


def test_a_pt_file_without_checksums(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        save_pt(tmp_path / "a.pt", CLEAN._asdict())
    finally:
        torch.serialization.set_crc32_options(True)
    assert_same(read_pilots(tmp_path / "a.pt"), CLEAN)


def test_hdf5_groups_and_records(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/rx"] = np.rec.fromarrays([CLEAN.Y.real, CLEAN.Y.imag], names="re,im")
        file.update({f"run/{name}": getattr(CLEAN, name) for name in CLEAN._fields[1:]})
    assert_same(read_pilots(tmp_path / "a.h5", {"Y": "/run/rx"}), CLEAN)


def test_octaves_hdf5_is_refused_with_the_cure(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("Y").attrs["OCTAVE_NEW_FORMAT"] = 1
    with pytest.raises(KroSBLError, match="save -v7"):
        read_pilots(tmp_path / "a.h5")


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_this_program_holds_open(tmp_path, mode):
    save_v73(tmp_path / "a.mat", as_matlab(CLEAN))
    with h5py.File(tmp_path / "a.mat", mode):
        assert_same(read_pilots(tmp_path / "a.mat"), CLEAN)


def test_a_file_that_another_program_holds_open(tmp_path):
    save_v73(tmp_path / "a.mat", as_matlab(CLEAN))
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:  # it is marked while open
        file.update(CLEAN._asdict())
    code = "import h5py; files = [h5py.File(f'a.{x}', 'r+') for x in ('mat', 'h5')]; input('!')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as holder:
        assert holder.stdout.read(1) == b"!"
        for name in ("a.mat", "a.h5"):
            assert_same(read_pilots(tmp_path / name), CLEAN)
        holder.communicate(b"\n")


def test_npy_files_by_their_folder_or_by_one_of_them(tmp_path):
    save_npy(tmp_path, CLEAN._asdict() | {"Y_2": 2 * CLEAN.Y})
    assert_same(read_pilots(tmp_path), CLEAN)
    assert_same(read_pilots(tmp_path / "Y.npy"), CLEAN)
    with pytest.raises(KroSBLError, match=r"names\.Y=Y_2"):  # and not Y.npy in its place
        read_pilots(tmp_path / "Y_2.npy")
    assert_same(read_pilots(tmp_path / "Y_2.npy", {"Y": "Y_2"}), CLEAN._replace(Y=2 * CLEAN.Y))
