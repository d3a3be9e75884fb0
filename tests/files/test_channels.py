import numpy as np
import pytest

from krosbl_torch.errors import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_channels
from tests.files.samples import assert_same, gaussian

H_BS, H_MS = gaussian(3, 4, 7), gaussian(3, 7, 2)


def test_both_conventions(mat, npz):
    path = mat({"G": H_BS.transpose(1, 2, 0), "h_ms": H_MS.transpose(1, 2, 0)})
    assert_same(read_channels(path, {"H_bs": "G"}), (H_BS, H_MS))
    assert_same(read_channels(npz({"H_bs": H_BS, "H_ms": H_MS})), (H_BS, H_MS))


@pytest.mark.parametrize("n", [0, 1, 3])
def test_a_shared_channel_is_repeated(npz, n):
    shared_bs = read_channels(npz({"H_bs": H_BS[0], "H_ms": H_MS[:n]}))
    shared_ms = read_channels(npz({"H_bs": H_BS[:n], "H_ms": H_MS[:1]}))
    assert_same(shared_bs, (H_BS[[0] * n], H_MS[:n]))
    assert_same(shared_ms, (H_BS[:n], H_MS[[0] * n]))


def test_a_transposed_channel(v7):
    with pytest.warns(KroSBLWarning, match="H_bs 7×4 as L×B"):
        found = read_channels(v7({"H_bs": H_BS[0].T, "H_ms": H_MS[0]}))
    assert_same(found, (H_BS[:1], H_MS[:1]))


def test_batches_of_different_lengths(npz):
    with pytest.raises(KroSBLError, match="do not fit together"):
        read_channels(npz({"H_bs": H_BS, "H_ms": gaussian(5, 7, 2)}))


@pytest.mark.parametrize("name", ["H_bs", "H_ms"])
@pytest.mark.parametrize(
    ("where", "value", "problem"),
    [((2, 1, 1), np.nan, "holds NaN"), ((2, 0, 1), np.inf, "holds NaN"), (2, 0, "is all zero")],
)
def test_a_bad_channel_is_named(npz, name, where, value, problem):
    channels = {"H_bs": H_BS.copy(), "H_ms": H_MS.copy()}
    channels[name][where] = value
    with pytest.raises(KroSBLError, match=f"channel 2 .*{name} {problem}"):
        read_channels(npz(channels))
