"""Reading positions, coupling, a known H_bs and settings that are matrices."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

from krosbl_torch import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_pilots
from krosbl_torch.files.blocks import with_zero_blocks, without_zero_blocks
from krosbl_torch.files.sources import Source
from krosbl_torch.files.surface import read_measurement
from tests.files.samples import WRITERS, as_matlab, assert_same, cell, gaussian, pilots

pytestmark = pytest.mark.usefixtures("in_tmp_path")
SAMPLE = pilots(L=8)  # n=2, K_I=5, B=4, K_P=3, M=6
PLACES, S, STATION = gaussian(8, 3).real, gaussian(8, 8), gaussian(2, 4, 8)
BAND = 28e9 + 1e9 * np.arange(2)


def read(variables=(), kind="v7", axes=None, theta_as=None, band=None, **asked):
    sample = as_matlab(SAMPLE) if kind.startswith("v") else SAMPLE._asdict()
    WRITERS[kind](path := Path("pilots"), sample | dict(variables))
    sources = {key: Source.of(name, path) for key, name in asked.items()}
    return read_measurement(path, {}, axes or {}, sources, theta_as, band)


def test_nothing_is_read_unless_it_is_asked_for():
    found = read({"H_bs": STATION[0], "ms_positions": np.ones((2, 3)), "irs_positions": []})
    assert (found.arrays, found.unused) == ({}, ["ms_positions", "H_bs"])


@pytest.mark.parametrize("kind", ["v7", "v7.3", "pt"])
def test_variables_beside_the_pilots(kind):
    station = STATION if kind == "pt" else STATION.transpose(1, 2, 0)
    variables = {"ris": {"pos": PLACES.T}, "mutual_coupling": S, "W": station}
    found = read(variables, kind, irs_positions="pos", mutual_coupling="mutual_coupling", H_bs="W")
    assert_same(found.arrays.values(), [PLACES, S, STATION])
    assert found.pilot_file.combiner is None


def test_the_noises_covariance_is_that_of_the_antennas_before_a_combiner():
    found = read({"W": gaussian(4, 9), "C": gaussian(9, 9)}, noise_cov="C")
    assert_same(found.arrays.values(), [gaussian(9, 9)])


def test_files_of_their_own():
    WRITERS["v7"](Path("link.mat"), {"G": STATION[0], "other": 1.0})
    np.savez("s.npz", any_name=np.stack([S.real, S.imag], -1))
    np.save("places.npy", PLACES)
    np.savetxt("line.txt", PLACES[:4, 0])
    asked = {"irs_positions": "places.npy", "bs_positions": "line.txt", "panel1": "line.txt"}
    found = read(H_bs="link.mat:G", mutual_coupling="s.npz", **asked)
    assert_same(found.arrays.values(), [STATION[:1], S, PLACES, PLACES[:4, :1], PLACES[:4, :1]])
    with pytest.raises(KroSBLError, match=r"Choose one, as in H_bs=link.mat:G"):
        read(H_bs="link.mat")


def test_tables():
    rows = [f"{i + 1};{z};{y};{x}".replace(".", ",") for i, (x, y, z) in enumerate(PLACES)]
    Path("p.csv").write_text("\n".join(["element;posZ;y (λ);X", *rows]), "utf-8")
    Path("s.csv").write_text("\n".join(",".join(f"{x.real}{x.imag:+}i" for x in r) for r in S))
    assert_same(read(irs_positions="p.csv", mutual_coupling="s.csv").arrays.values(), [PLACES, S])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (mm),y (mm)\n" + "0.5,1.5\n" * 8, "not in wavelengths"),
        ("".join(f"{i},0.5,{i / 2}\n" for i in range(8)), "could number the elements"),
        ("x,y\n" + "0.5,1.5\n" * 7 + "0.5,\n", r"an empty cell at \(8, 2\)"),
        ("0.5,,1.5\n" * 8, "column 2 is empty"),
        ("x,y\n" + "0.5,1.5\n" * 7, "7×2, but must be .* L=8 elements"),
    ],
)
def test_unusable_tables_of_positions(text, message):
    Path("p.csv").write_text(text)
    with pytest.raises(KroSBLError, match=f"p.csv: .*{message}"):
        read(irs_positions="p.csv")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("irs_positions", np.ones((8, 4)), "up to 3 coordinates for each of the L=8"),
        ("bs_positions", PLACES, "B=4 elements"),
        ("irs_positions", S[0], "is complex"),
        ("mutual_coupling", np.ones((8, 8, 3)), "8×8×3, but must be one matrix of L×L, with L=8"),
        ("H_bs", np.ones((4, 8, 3)), r"B×L\[×n\], with B=4, L=8, n=2"),
        ("noise_cov", S, "8×8, but must be one matrix of B×B, with B=4"),
        ("H_bs", "text", "save it as a numeric array"),
    ],
)
def test_wrong_shapes(key, value, message):
    with pytest.raises(KroSBLError, match=message):
        read({"A": value}, **{key: "A"})


def test_a_transposed_link_earns_a_warning():
    with pytest.warns(KroSBLWarning, match="No conjugate was taken"):
        assert_same(read({"G": STATION[0].T}, H_bs="G").arrays.values(), [STATION[:1]])


def test_a_link_over_a_band_with_as_many_subcarriers_as_users():
    wide = {"Y": gaussian(4, 3, 5, 2, 2), "frequencies": BAND, "G": STATION.transpose(1, 2, 0)}
    with pytest.raises(KroSBLError, match=r"axes.H_bs=\[B,L,n\] or axes.H_bs=\[B,L,F"):
        read(wide, H_bs="G")
    found = read(wide, axes={"H_bs": ["B", "L", "F"]}, band=[28.5e9, 30e9], H_bs="G")
    assert_same(found.arrays.values(), [STATION[None, 1:]])
    found = read(wide, axes={"H_bs": ["B", "L", "n"]}, band=[28.5e9, 30e9], H_bs="G")
    assert_same(found.arrays.values(), [STATION[:, None]])


def touchstone(name, gigahertz, matrix=S):
    """Write f·matrix at each frequency f, row after row with four entries on a line."""
    pytest.importorskip("skrf")
    lines = ["# GHz S RI R 50"]
    for f in gigahertz:
        fours = (" ".join(f"{x.real} {x.imag}" for x in r) for r in f * matrix.reshape(-1, 4))
        lines.append(f"{f} " + "\n".join(fours))
    Path(name).write_text("\n".join(lines))


def test_touchstone_at_the_only_the_chosen_or_the_carriers_frequency():
    touchstone("one.s8p", [3])
    touchstone("many.s8p", [27, 28, 28.5, 29])
    wide = {"Y": gaussian(4, 3, 5, 2, 2), "frequencies": BAND}
    for variables, name, band, gigahertz in [
        ({}, "one.s8p", None, 3),
        ({}, "many.s8p:27GHz", None, 27),
        ({"frequencies": 28.01e9}, "many.s8p", None, 28),
        (wide, "many.s8p", None, 28.5),
        (wide, "many.s8p", [28.5e9, 30e9], 29),
    ]:
        found = read(variables, band=band, mutual_coupling=name)
        np.testing.assert_allclose(found.arrays["mutual_coupling"], gigahertz * S)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.s8p", "holds 2 frequencies, .* as in mutual_coupling=a.s8p:28GHz"),
        ("a.s8p:27.5e9", "none of its frequencies is within 1% of 27.5GHz"),
        ("a.s8p:high", "no frequency"),
        ("a.s4p", "4 ports, .* L=8"),
        ("b.s8p", "no file or variable b.s8p"),
    ],
)
def test_unusable_touchstone(name, message):
    touchstone("a.s8p", [27, 28])
    touchstone("a.s4p", [28], S[:4, :4])
    with pytest.raises(KroSBLError, match=message):
        read(mutual_coupling=name)


@pytest.mark.parametrize("G", [2, 8])
def test_settings_that_are_matrices(G):
    Theta = gaussian(2, 8, G, 5)
    for kind, stored, axes, expected in [
        ("v7", Theta[0], None, Theta[0]),
        ("v7", Theta.transpose(1, 2, 3, 0), None, Theta),
        ("v7", cell(list(Theta[0].transpose(2, 0, 1)), 1, 5), None, Theta[0]),
        ("npz", Theta, None, Theta),
        ("npz", Theta[0].transpose(2, 0, 1), None, Theta[0]),
        ("npz", Theta[0].T, {"Theta": ["K_I", "G", "L"]}, Theta[0]),
        ("npz", Theta[0].transpose(0, 2, 1), {"Theta": ["L", "K_I", "L"]}, Theta[0]),
    ]:
        found = read({"Theta": stored}, kind, axes, "matrices")
        assert_same([found.pilot_file.Theta], [expected])


def test_matlab_drops_the_axis_of_a_single_matrix():
    variables = {"Y": gaussian(4, 3), "Theta": S, "noise_var": 1.0}
    assert_same([read(variables, theta_as="matrices").pilot_file.Theta], [S[..., None]])


def test_matrices_that_cannot_be_read():
    with pytest.raises(KroSBLError, match=r"Theta L×G×K_I\[×n\], where G divides L"):
        read({"Theta": gaussian(8, 3, 5)}, theta_as="matrices")
    with pytest.raises(KroSBLError, match=r"Theta=\[L,G,K_I\] or axes.Theta=\[K_I,L,G\]"):
        read({"Theta": gaussian(5, 5, 5)}, "npz", theta_as="matrices")


def test_unitary_matrices_that_were_read_as_patterns_earn_a_warning(v7):
    Theta = np.linalg.qr(gaussian(5, 8, 8))[0].transpose(1, 2, 0)
    with pytest.warns(KroSBLWarning, match="theta_as=matrices"):
        read_pilots(v7(as_matlab(SAMPLE) | {"Theta": Theta}))


def test_block_diagonal_matrices_give_their_blocks():
    blocks = gaussian(3, 2, 2)
    full = scipy.linalg.block_diag(*blocks)
    assert_same([without_zero_blocks(full[..., None])[..., 0]], [blocks.reshape(6, 2)])
    assert_same([with_zero_blocks(blocks.reshape(6, 2), 6)], [full])
    full[1, 2] = 1
    assert without_zero_blocks(full[..., None]).shape == (6, 6, 1)
