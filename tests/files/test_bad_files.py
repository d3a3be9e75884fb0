"""Foreign, damaged and oversized files end in one line of our own, and in nothing else."""

import io
import os
import struct
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch

from krosbl_torch.core.errors import KroSBLError
from krosbl_torch.files import read_pilots
from tests.files.samples import (
    DATA,
    MAT_WRITERS,
    WRITERS,
    as_matlab,
    assert_same,
    cell,
    pilots,
    save_npy,
    save_v73,
)

CLEAN = pilots()
MATLAB = as_matlab(CLEAN)


def refusal(path):
    with pytest.raises(KroSBLError) as error:
        read_pilots(path)
    message = str(error.value)
    assert message.isprintable()
    assert message.startswith(str(path))
    return message


def clean_bytes(path, kind):
    untidy = {"note": "hi", "data": MATLAB | {"Theta": cell(CLEAN.Theta.T[..., None], 1, 5)}}
    WRITERS[kind](path, untidy if kind in MAT_WRITERS else CLEAN._asdict())
    return path.read_bytes()


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (b"", "is empty"),
        (b"1,2,3\n" * 50, "unknown format: we read .mat (v5 to v7.3)"),
        ((DATA / "octave_text.mat").read_bytes(), "Octave's text format"),
        ((DATA / "octave_binary.mat").read_bytes(), "Octave's binary format"),
    ],
    ids=range(4),
)
def test_foreign_files(tmp_path, content, what):
    (tmp_path / "a.mat").write_bytes(content)
    message = refusal(tmp_path / "a.mat")
    assert what in message
    assert "save -v7" in message


def test_a_csv_with_no_numbers_is_told_so(tmp_path):
    (tmp_path / "a.csv").write_text("Y\nnone\n")
    assert "no line holds a plain number" in refusal(tmp_path / "a.csv")


def test_what_is_not_a_file(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.mat")
    assert "not a file" in refusal(tmp_path)


def test_names_cannot_break_the_line(npz):
    assert "a b" in refusal(npz({"a\nb": 1}))


@pytest.mark.parametrize("kind", WRITERS)
def test_truncated_files(tmp_path, kind):
    path = tmp_path / "file"
    whole = clean_bytes(path, kind)
    for length in np.linspace(1, len(whole) - 1, 40, dtype=int):
        path.write_bytes(whole[:length])
        refusal(path)


@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_corrupted_files(tmp_path, kind):
    path = tmp_path / "file"
    whole = np.frombuffer(clean_bytes(path, kind), np.uint8)
    rng = np.random.default_rng(0)
    messages = []
    for _ in range(50 if kind == "hdf5" else 150):  # v7.3 runs the same code
        damaged = whole.copy()
        damaged[rng.choice(np.flatnonzero(whole), 2)] = rng.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        try:
            found = read_pilots(path)
        except KroSBLError as error:
            messages.append(str(error))
        else:
            if kind not in {"v6", "v7.3", "hdf5"}:  # the others have checksums
                assert_same(found[:3], CLEAN[:3])
    assert messages
    assert all(message.isprintable() for message in messages)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_fault_of_our_own_is_not_called_damage(tmp_path, monkeypatch, kind):
    clean_bytes(path := tmp_path / "file", kind)
    monkeypatch.setattr("krosbl_torch.files.arrangement._options", lambda *_: [][0])
    with pytest.raises(IndexError):
        read_pilots(path)


def test_damaged_npy_files(tmp_path):
    save_npy(tmp_path, CLEAN._asdict())
    whole = (tmp_path / "X.npy").read_bytes()
    cut = [whole[:length] for length in range(0, len(whole), 11)]
    for content in [*cut, whole + b"0", whole.replace(b"(6,", b"(5,"), whole.replace(b"{", b"[")]:
        (tmp_path / "X.npy").write_bytes(content)
        assert "damaged" in refusal(tmp_path / "Y.npy")


def test_every_type_code_in_a_tag(tmp_path):
    """SciPy's reader indexes a table with this code unchecked."""
    path = tmp_path / "file"
    WRITERS["v6"](path, MATLAB)
    whole = path.read_bytes()
    size = CLEAN.X.real.nbytes
    for code in {*range(40), 255, 65535} - {9, 12, 13}:  # these three are eight bytes wide
        path.write_bytes(whole.replace(struct.pack("II", 9, size), struct.pack("II", code, size)))
        assert "damaged" in refusal(path)


def test_nan_in_a_class_of_integers(tmp_path):
    path = tmp_path / "file"
    WRITERS["v6"](path, MATLAB | {"noise_var": np.nan})
    head, _, tail = path.read_bytes().rpartition(
        struct.pack("3I", 6, 8, 6)
    )  # the flags of a double
    path.write_bytes(head + struct.pack("3I", 6, 8, 13) + tail)
    assert "damaged" in refusal(path)


def test_pickles_are_never_loaded(npz, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    pickled = np.array([MakesFolder()])
    assert_same(read_pilots(npz(CLEAN._asdict() | {"notes": pickled})), CLEAN)
    assert "Y is a pickled" in refusal(npz(CLEAN._asdict() | {"Y": pickled}))
    save_npy(tmp_path / "npy", CLEAN._asdict() | {"Y": pickled})
    assert "Y is a pickled" in refusal(tmp_path / "npy")
    torch.save({"Y": MakesFolder()}, tmp_path / "a.pt")
    assert "objects, which are never loaded" in refusal(tmp_path / "a.pt")
    assert not (tmp_path / "unpickled").exists()


@pytest.fixture
def without_x(tmp_path):
    """An open v7.3 file of pilots that lacks X."""
    save_v73(tmp_path / "file", MATLAB)
    with h5py.File(tmp_path / "file", "r+") as file:
        del file["X"]
        yield file


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_hdf5_cannot_lead_to_another_file(without_x, tmp_path, way):
    other = str(tmp_path / "other")
    with h5py.File(other, "w") as file:
        file["X"] = np.ones((3, 6))
    if way == "link":
        without_x["X"] = h5py.ExternalLink(other, "X")
    elif way == "soft link":
        without_x["door"] = h5py.ExternalLink(other, "/")
        without_x["X"] = h5py.SoftLink("/door/X")
    elif way == "storage":
        without_x.create_dataset("X", (3, 6), "u1", external=[(other, 0, 18)])
    else:
        layout = h5py.VirtualLayout((3, 6), float)
        layout[:] = h5py.VirtualSource(other, "X", (3, 6))
        without_x.create_virtual_dataset("X", layout)
    without_x.close()
    assert "which is never" in refusal(tmp_path / "file")


def test_hdf5_that_contains_itself(without_x, tmp_path):
    loop = without_x.create_group("loop")
    for index in range(100):
        loop[f"again{index}"] = loop
    X = without_x.create_dataset("X", (1, 100), h5py.ref_dtype)
    X[0] = [X.ref] * 100
    without_x.close()
    assert "X is not numeric" in refusal(tmp_path / "file")


def assert_too_large(path):
    message = refusal(path)
    assert "X 2000000000×3000" in message
    assert "GiB of memory is available: split" in message


def test_declared_size_beyond_memory_in_v73(without_x, tmp_path):
    without_x.create_dataset("X", (3000, 2 * 10**9), float, chunks=(1, 100))
    without_x.close()
    assert_too_large(tmp_path / "file")


def test_declared_size_beyond_memory_in_v5(tmp_path):
    path = tmp_path / "file"
    WRITERS["v6"](path, MATLAB)
    small, large = struct.pack("4I", 5, 8, 6, 3), struct.pack("4I", 5, 8, 2 * 10**9, 3000)
    path.write_bytes(path.read_bytes().replace(small, large))
    assert_too_large(path)


def test_declared_size_beyond_memory_in_npz(npz):
    path, header = npz({"Y": CLEAN.Y, "Theta": CLEAN.Theta}), io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (2 * 10**9, 3000)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("X.npy", header.getvalue())
    assert_too_large(path)


def test_declared_size_beyond_memory_in_pt(tmp_path):
    X = torch.zeros(1).expand(2 * 10**9, 3000)
    WRITERS["pt"](tmp_path / "file", CLEAN._asdict() | {"X": X})
    assert_too_large(tmp_path / "file")


def test_a_pt_file_is_sized_before_torch_loads_it(tmp_path, monkeypatch):
    WRITERS["pt"](tmp_path / "file", CLEAN._asdict())
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    monkeypatch.delattr(torch, "load")
    assert "loading it would take" in refusal(tmp_path / "file")


def test_declared_size_beyond_memory_in_hdf5(tmp_path):
    WRITERS["hdf5"](tmp_path / "file", {"Y": CLEAN.Y, "Theta": CLEAN.Theta})
    with h5py.File(tmp_path / "file", "r+") as file:
        file.create_dataset("X", (2 * 10**9, 3000), float, chunks=(1, 100))
    assert_too_large(tmp_path / "file")
