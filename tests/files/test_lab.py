"""A testbed's logs and sweeps."""

from pathlib import Path

import numpy as np
import pytest

from krosbl_torch import KroSBLError
from krosbl_torch.files import read_estimate, read_pilots
from krosbl_torch.files.tables import read_table
from tests.commands import run

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RNG = np.random.default_rng(0)
STATES, HERTZ = RNG.integers(4, size=(48, 8)), np.array([3.5e9, 3.51e9, 3.52e9])
CHANNEL = 0.01 * np.exp(0.9j * np.arange(8))
SWEEPS = RNG.standard_normal((3, 11, 2)) @ [1, 1j]


def table(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return read_table(Path("table.csv"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("a,b\n1.5,-2\n3,4e1\n", "utf-8-sig"),
        ("a;b\r\n1,5;-2\r\n3;40", "cp1252"),
        ('"a"\t"b"\r1.5\t−2\r\r3\t40\r', "utf-16"),
        ("! by a meter\nBEGIN CH1\na, b\n+1.5E+0, -2\n3, 40\nEND\n", "ascii"),
        ("a,b\n１.５,-2\n3,40\n", "utf-8"),
        ("# a b\n1.5  -2\n3  40\n", "ascii"),
        ("time,a,b\n12:00:01,1.5,-2\n12:00:02,3,40\n", "ascii"),
    ],
)
def test_one_table_in_many_dialects(text, encoding):
    titles, values = table(text, encoding)
    assert (titles, values.tolist()) == (["a", "b"], [[1.5, -2], [3, 40]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no line holds"),
        ("a,b\n1,2\n3\n5,6\n", "line 3 has 1 cells"),
        ("a,b\n1,2\n3,oops\n5,6\n", "line 3 has 'oops'"),
        ("a,b\n#DIV/0!,2\n3,4\n5,6\n", "line 2 has '#DIV/0!'"),
        ("a,b\n(1.5),2\n(3),4\n", "minus sign"),
        ("-52,5\n-50,1\n", "one number or two"),
    ],
)
def test_a_bad_table_is_named(text, words):
    with pytest.raises(KroSBLError, match=words):
        table(text)


def test_a_row_of_units_joins_the_titles():
    titles, values = table("Freq,S21,S21\nGHz,deg,(dB)\n3.5,90,-20\n")
    assert (titles, values.shape) == (["Freq (GHz)", "S21 (deg)", "S21 (dB)"], (1, 3))


def write_sweeps(suffix):
    Path("sweeps").mkdir()
    for k, sweep in enumerate(SWEEPS.T, 1):
        rows = list(zip(HERTZ, 20 * np.log10(abs(sweep)), np.angle(sweep, deg=True), strict=True))
        if suffix == "csv":
            lines = ["!CSV A.01.01", "BEGIN CH1_DATA", "Freq(Hz),S21(DB),S21(DEG)"]
            lines += [*(f"{f},{db},{deg}" for f, db, deg in rows), "END"]
        else:
            lines = ["# Hz S DB R 50", *(f"{f} -9 0 {db} {deg} -9 0 -9 0" for f, db, deg in rows)]
        Path(f"sweeps/{k}.{suffix}").write_text("\n".join(lines))
    np.savetxt("sweeps/Theta.csv", STATES[:11], "%d", ",")


@pytest.mark.parametrize("suffix", ["csv", "s2p"])
def test_a_folder_of_sweeps_is_read_in_natural_order(suffix):
    if suffix == "s2p":
        pytest.importorskip("skrf", reason="Touchstone needs the extra `touchstone`")
    write_sweeps(suffix)
    file = read_pilots("sweeps")
    np.testing.assert_allclose(file.Y[0, :, :, 0, 0], SWEEPS)
    np.testing.assert_array_equal(file.frequencies, HERTZ)
    np.testing.assert_array_equal(file.Theta, STATES[:11].T)


def test_a_sweep_that_was_cut_short_is_named():
    write_sweeps("csv")
    lines = Path("sweeps/10.csv").read_text().splitlines()
    Path("sweeps/10.csv").write_text("\n".join(lines[:-2]))
    with pytest.raises(KroSBLError, match=r"10\.csv: its 2 frequencies are not the 3"):
        read_pilots("sweeps")


def test_from_a_log_of_powers_to_the_setting_to_load():
    levels = 20 * np.log10(abs(0.02 + 1j**STATES @ CHANNEL))
    lines = ["RSSI (dBm)", *(f"{level:.1f}" for level in levels)]
    lines[6] = "NaN"
    Path("log.csv").write_text("\n".join(lines))
    np.savetxt("settings.csv", STATES, "%d", ",")
    given = ["input=log.csv", "names.Theta=settings.csv", "theta_as=states", "y_as=db"]
    run("estimate", *given, "weights=finite", "output=out.mat", "setting=load.csv")
    best = 1j ** np.loadtxt("load.csv", delimiter=",")
    every = 1j ** np.indices([4] * 8).reshape(8, -1).T
    assert abs(0.02 + best @ CHANNEL) > 0.99 * abs(0.02 + every @ CHANNEL).max()
    stored = read_estimate("out.mat")
    assert not stored["phase_known"].any()
    assert np.flatnonzero(stored["setting_gains"] == 0).tolist() == [5]
