"""A testbed's logs and sweeps."""

from pathlib import Path

import numpy as np
import pytest

from krosbl_torch import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_estimate, read_pilots
from krosbl_torch.files.tables import forms
from krosbl_torch.files.text import read_table
from tests.commands import refusal, run

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RNG = np.random.default_rng(0)
STATES, HERTZ = RNG.integers(4, size=(48, 8)), np.array([3.5e9, 3.51e9, 3.52e9])
CHANNEL = 0.01 * np.exp(0.9j * np.arange(8))
SWEEPS = RNG.standard_normal((3, 11, 2)) @ [1, 1j]


def table(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    found = read_table(Path("table.csv"))
    return [found.titles[place] for place in found.numeric], found.values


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
        ("! by a meter\n! a; b\n1.5;-2\n3;40\n", "ascii"),
        ("% a,b\n# 0,0\n1.5,-2\n3,40\n", "ascii"),
        ('note,a,b\n"lid\n""on"", 7,8\n",1.5,-2\n5" dish,3,40\n', "ascii"),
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
        ('a,b\n"x\ny",1\nz,2\nz,oops\n', "line 5 has 'oops'"),
        ("run,a\nA,-50\nB,-52\nAverage,-51\n", r"line 4 looks like a summary \(Average"),
        ("run,a\n" + "A,-50.5\n" * 4 + "Gesamt,-202\n", "line 6 looks like a summary"),
        ('t,a\n750,-50.5\n"1,000",-51\n', "thousands or decimals"),
        ("0x1f\n0xa0\n", "hex2:FILE"),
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


def folder(head, *columns, stems=range(11), suffix="csv", **names):
    """Read sweeps under the line `head`. Each of the `columns` broadcasts to (F, K_I)."""
    Path("sweeps").mkdir(exist_ok=True)
    for stem, rows in zip(
        stems, np.stack(np.broadcast_arrays(*columns), -1).swapaxes(0, 1), strict=False
    ):
        np.savetxt(
            f"sweeps/{stem}.{suffix}",
            rows,
            delimiter=" " if suffix != "csv" else ";",
            header=head,
            comments="",
        )
    np.savetxt("sweeps/Theta.csv", STATES[: len(stems)], "%d", ",")
    return read_pilots("sweeps", names)


F, RE, IM, MAG, RAD = HERTZ[:, None], SWEEPS.real, SWEEPS.imag, abs(SWEEPS), np.angle(SWEEPS)
DB, DEG = 20 * np.log10(MAG), np.degrees(RAD)


@pytest.mark.parametrize(
    ("head", "columns", "names"),
    [
        ("Frequency;S21 Log Mag;S21 Phase", (F, DB, DEG), {}),
        ("f (GHz);Amplitude (V);Phase", (F / 1e9, MAG, RAD), {}),
        ("Freq [MHz];S21 (dB);Angle (rad)", (F / 1e6, DB, RAD), {}),
        ("Freq [GHz];ang_deg(S(2,1)) [deg];dB(S(2,1)) []", (F / 1e9, DEG, DB), {}),
        ("! Stimulus;ReS21;ImS21", (F, RE, IM), {}),
        ("freq;re:Tr1_S11;re:Tr2_S21;im:Tr1_S11;im:Tr2_S21", (F, IM, RE, MAG, IM), {}),
        ("freq;re:Tr1_S11;im:Tr1_S11;db:Tr2_S21", (F, RE, IM, DB), {"Y": "S11"}),
        ("Freq;Level;Winkel", (F, DB, DEG), {"Y": "db:level+degrees:Winkel"}),
        ("Freq;Data;Data", (F, IM, RE), {"Y": "real:3+imag:2"}),
        ("", (F / 1e9, MAG, RAD), {"Y": "mag:2+radians:3", "frequencies": "GHz:1"}),
    ],
)
def test_two_columns_are_one_trace_by_their_titles_or_by_the_users_word(head, columns, names):
    file = folder(head, *columns, **names)
    np.testing.assert_allclose(file.Y[0, :, :, 0, 0], SWEEPS)
    np.testing.assert_allclose(file.frequencies, HERTZ)


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("Freq;Level;Winkel", (F, DB, DEG)),
        ("", (F, RE, IM)),
        ("Freq;S21(dB);S21(Phase)", (F, DB, DEG / 100)),  # small degrees, or radians?
        ("Freq;S21(dB);S21(Phase)", (F, DB, RAD / 2 - [[0], [3], [6]])),  # or unwrapped ones?
    ],
)
def test_columns_that_leave_their_form_open_are_asked_for(head, columns):
    with pytest.raises(KroSBLError, match=r"names\.Y=real:2\+imag:3"):
        folder(head, *columns)


def test_a_trace_that_is_titled_like_the_pilots_is_named():
    with pytest.raises(KroSBLError, match=r"names\.X=null"):
        folder("Freq;S21 re;S21 im;X", F, RE, IM, MAG)


def test_sweeps_with_no_phase_ask_for_y_as():
    with pytest.warns(KroSBLWarning, match="y_as=db"):
        folder("Freq(Hz);S21(DB)", F, DB)
    with pytest.warns(KroSBLWarning, match="y_as=db"):
        assert "y_as=db" in refusal("estimate", "input=sweeps", "output=out.npz")
    np.testing.assert_allclose(read_pilots("sweeps", {"frequencies": None}).Y[:, :, 0, 0], DB)


@pytest.mark.parametrize(
    "stems",
    [
        "0.25 0.5 1 1.125 10.0",
        "az-20 az-5 az0 az+5 az10",
        "az_-1.50 az_-1.25 az_-0.75",
        "run-1 run-2 run-10",
        "v1.2 v1.9 v1.10 v2.1",
        "0p25 0p5 2",
        "2026-01-09_-3 2026-01-09_2 2026-01-10_-7",
    ],
)
def test_files_are_ordered_by_their_signed_and_decimal_numbers(stems):
    Y = folder("Freq;Re;Im", F, RE, IM, stems=stems.split()).Y[0, :, :, 0, 0]
    np.testing.assert_allclose(Y, SWEEPS[:, : len(stems.split())])


@pytest.mark.parametrize(
    "order", ["[Two-Port Data Order] 21_12", "[Two-Port Data Order] 12_21", ""]
)
@pytest.mark.parametrize("half", ["Lower", "Upper"])
def test_half_a_touchstone_matrix_is_mirrored(order, half):
    pytest.importorskip("skrf", reason="Touchstone needs the extra `touchstone`")
    head = f"[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n{order}\n[Matrix Format] {half}"
    columns, scale = (F, 7, 7, RE, IM, 9, 9), 1 + len(head)  # stale memory must not be right
    file = folder(f"{head}\n[Network Data]", F, *(scale * x for x in columns[1:]), suffix="ts")
    np.testing.assert_allclose(file.Y[0, :, :, 0, 0], scale * SWEEPS)


@pytest.mark.parametrize(
    ("head", "hertz", "words"),
    [("# Hz S XY R 50", F, r"0\.s2p: .*illegal format"), ("# Hz S RI R 50", F[::-1], "must rise")],
)
def test_a_bad_touchstone_file_is_named_with_its_fault(head, hertz, words):
    pytest.importorskip("skrf", reason="Touchstone needs the extra `touchstone`")
    with pytest.raises(KroSBLError, match=words):
        folder(head, hertz, *[RE, IM] * 4, suffix="s2p")


def log(text, **names):
    Path("log.csv").write_text(text)
    return read_pilots("log.csv", names)


def test_a_log_with_gaps():
    file = log("P,e1,e2\n9.91E+37,0,1\n-9.9e37,1,1\n-inf,1,0\n-50,0,0", Y="P", Theta="e")
    np.testing.assert_array_equal(file.Y.real.ravel(), [np.nan, np.nan, -np.inf, -50])
    for cell in ("", "on"):
        with pytest.raises(KroSBLError, match="without numbers in e2"):
            log(f"P,e1,e2,e3\n-50,0,{cell},1\n-51,1,{cell},1", Y="P", Theta="e")
    Path("settings.csv").write_text("0,,1\n1,,1")
    with pytest.raises(KroSBLError, match="without numbers in column 2"):
        log("-50\n-51", Theta="settings.csv")


def test_a_column_can_be_had_alone_and_by_its_whole_title():
    text = "Amplitude (V),Phase (deg),e1,e2\n2,90,0,1\n3,180,1,1\n4,0,1,0"
    np.testing.assert_allclose(log(text, Theta="e").Y.ravel(), [2j, -3, 4], atol=1e-12)
    for title in ("amplitude", "Amplitude (V)"):
        assert log(text, Y=title, Theta="e").Y.ravel().tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("hex1:word", [[0, 0, 0, 1, 0, 0, 0, 0], [1, 1, 1, 0, 0, 1, 0, 0], [0] * 7 + [1]]),
        ("hex2:2", [[0, 1, 0, 0], [3, 2, 1, 0], [0, 0, 0, 1]]),
        ("hex4:words.txt", [[1, 0], [14, 4], [0, 1]]),
    ],
)
def test_settings_as_hexadecimal_words(name, states):
    Path("words.txt").write_text("0x10\n0xe4\n0x1\n")
    file = log("P;Word\n2;0x10\n-51;E4\n-52;01", Y="P", Theta=name)
    assert (file.Theta.T.tolist(), file.Y.ravel().tolist()) == (states, [2, -51, -52])


def test_a_windows_drive_is_not_a_form():
    assert forms("I:/lab/a.csv") == forms(r"U:\a.csv") == []
    assert forms("I:a+b+Q:2") == [("i", "a+b"), ("q", "2")]


def test_words_are_not_taken_for_numbers_in_silence():
    with pytest.raises(KroSBLError, match=r"one column.*hexadecimal"):
        log("P;Word\n-50;0110\n-51;1011\n-52;0001", Y="P", Theta="Word")
    with pytest.raises(KroSBLError, match="hexadecimal"):
        log("P;Word\n-50;0xa\n-51;0xb", Y="P", Theta="Word")
    with pytest.raises(KroSBLError, match="do not divide into 3 bits"):
        log("P;Word\n-50;0xff\n-51;0x0b", Y="P", Theta="hex3:Word")


def test_times_come_from_a_column_or_a_variable():
    rows = "".join(f"{k},-5{k},{k % 2},1\n" for k in range(6))
    assert log("times,P,e1,e2\n" + rows, Y="P", Theta="e").times.tolist() == [[*range(6)]]
    assert log("t,P,e1,e2\n" + rows, Y="P", Theta="e", times="t").times.tolist() == [[*range(6)]]
    assert log("t,P,e1,e2\n" + rows, Y="P", Theta="e").times is None
    pilots = {"Y": np.ones((2, 3, 4, 1)), "X": np.ones((1, 1)), "Theta": np.ones((5, 3))}
    np.savez("in.npz", **pilots, times=[[0, 1, 2], [5, 6, 8]], runs=[1, 2])
    assert read_pilots("in.npz").times.tolist() == [[0, 1, 2], [5, 6, 8]]
    with pytest.raises(KroSBLError, match="a real number for each setting"):
        read_pilots("in.npz", {"times": "runs"})
    np.savez("in.npz", **pilots, times=[1, 2])  # of something else, and so passed over
    assert read_pilots("in.npz").times is None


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
