import numpy as np
import pytest

from krosbl_torch.core.errors import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_channels, read_links
from tests.files.samples import assert_same, gaussian

pytestmark = pytest.mark.filterwarnings("error")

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


def test_a_user_with_no_path_is_left_to_the_caller(npz):
    H_ms = H_MS * np.array([1, 0, 1])[:, None, None]
    links = read_links(npz({"H_bs": H_BS[0], "H_ms": H_ms, "H_direct": gaussian(4, 2)}))
    assert_same(links, (H_BS[:1], H_ms, np.stack([gaussian(4, 2)] * 3), None))


def test_wideband_channels(npz, v7):
    band = 28e9 + 1e6 * np.arange(5)
    H = {"H_bs": gaussian(5, 4, 7), "H_ms": gaussian(3, 5, 7, 2), "H_direct": gaussian(3, 5, 4, 2)}
    in_matlab = {name: value.T.swapaxes(0, 1) for name, value in H.items()}
    expected = H["H_bs"][None], H["H_ms"], H["H_direct"], band
    assert_same(read_links(npz(H | {"frequencies": band})), expected)
    assert_same(read_links(v7(in_matlab | {"frequencies": band})), expected)
    with pytest.raises(KroSBLError, match="Subcarriers need a variable `frequencies`"):
        read_links(npz(H))


@pytest.mark.parametrize(("users", "taken"), [(4, "L=4"), (3, "L=7")])
def test_channels_of_the_downlink_with_a_row_for_each_user(v7, users, taken):
    rows, direct = gaussian(users, 7), gaussian(users, 4)
    path = v7({"H_bs": H_BS[0].T, "H_ms": rows, "H_d": direct})
    with pytest.warns(KroSBLWarning) as caught:
        read_links(path, section="data.")
    for part in (taken, f"H_ms {users}×7 as n×L), say data.downlink=true"):
        assert part in " ".join(str(warning.message) for warning in caught)
    links = read_links(path, {"H_direct": "H_d"}, downlink=True)
    assert_same(links, (H_BS[:1], rows[..., None], direct[..., None], None))
    one_user = read_channels(path, axes={"H_ms": ["M", "L"]}, downlink=True)
    assert_same(one_user, (H_BS[:1], rows.T[None]))


def test_channels_of_the_downlink_with_several_antennas(npz):
    path = npz({"H_bs": H_BS[0].T, "H_ms": H_MS.swapaxes(1, 2)})
    assert_same(read_channels(path, downlink=True), (H_BS[[0] * 3], H_MS))


def test_the_uplink_is_not_doubted_where_the_surface_is_largest_or_the_user_says_so(npz):
    H_bs, H_ms = gaussian(4, 7), gaussian(7, 4)
    assert_same(read_channels(npz({"H_bs": H_bs, "H_ms": H_ms})), (H_bs[None], H_ms[None]))
    small = read_channels(npz({"H_bs": H_ms, "H_ms": H_bs}), downlink=False)
    assert_same(small, (H_ms[None], H_bs[None]))


def test_a_hint_names_the_key_in_its_section(npz):
    with pytest.raises(KroSBLError, match=r"give that as data\.names\.H_bs$"):
        read_links(npz({"G": H_BS, "H_ms": H_MS}), section="data.")


def test_two_real_channels_are_not_taken_for_the_parts_of_one(v7):
    H_bs, H_ms = H_BS[:2].real, H_MS[:2].real
    path = v7({"H_bs": H_bs.transpose(1, 2, 0), "H_ms": H_ms.transpose(1, 2, 0)})
    with pytest.warns(KroSBLWarning, match=r"or axes.H_bs=\[B,L,re_im\] axes.H_ms=\[L,M,re_im\]"):
        assert_same(read_channels(path), (H_bs + 0j, H_ms + 0j))
