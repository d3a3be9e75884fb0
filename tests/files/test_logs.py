"""Logs with a row for each setting, as analysers, NumPy, MATLAB and pandas write them."""

from pathlib import Path

import numpy as np
import pytest

from krosbl_torch import KroSBLError, KroSBLWarning
from krosbl_torch.files import read_pilots

RNG = np.random.default_rng(0)
BITS, S21 = RNG.integers(2, size=(12, 4)), RNG.standard_normal((12, 2)) @ [1, 1j]
DB, DEG, HERTZ = 20 * np.log10(abs(S21)), np.angle(S21, deg=True), np.full(12, 3.5e9)


def lines(*columns, separator=","):
    return [separator.join(map(str, row)) for row in zip(*columns, strict=True)]


SETTINGS = lines(*BITS.T)


@pytest.fixture
def read(in_tmp_path):
    def read(log, settings=SETTINGS, **names):
        Path("log.csv").write_text("\n".join(log) + "\n")
        Path("settings.csv").write_text("\n".join(settings) + "\n")
        return read_pilots("log.csv", {"Theta": "settings.csv"} | names)

    return read


@pytest.mark.parametrize(
    ("head", "columns", "names"),
    [
        ("S21 (dB),S21 (deg)", (DB, DEG), {}),
        ("S21 (dB),Phase (deg)", (DB, DEG), {}),
        ("S21", (S21,), {}),
        ("Freq (Hz),re:Trc1_S21,im:Trc1_S21", (HERTZ, S21.real, S21.imag), {}),
        ("re:Trc1_S21,im:Trc1_S21", (S21.real, S21.imag), {"Y": "S21"}),
        ("S11 (dB),S11 (deg),S21 (dB),S21 (deg)", (-DB, DEG, DB, DEG), {}),
        ("S21 (dB),S21 (deg),Angle (deg)", (DB, DEG, -DEG), {}),
        ("S21 (dB),S21 (deg),e1,e2,e3,e4", (DB, DEG, *BITS.T), {"Theta": "e"}),
    ],
)
def test_a_log_of_s21(read, head, columns, names):
    file = read([head, *lines(*columns)], **names)
    np.testing.assert_allclose(file.Y.ravel(), S21)
    np.testing.assert_array_equal(file.Theta, BITS.T)


@pytest.mark.parametrize(
    ("head", "columns", "words"),
    [
        ("Freq (Hz),S21 (dB),S21 (deg)", (HERTZ + np.arange(12), DB, DEG), "one setting's sweep"),
        ("S21 (dB),Angle (deg)", (DB, DEG), "Angle may be the phase"),
        ("S21 (dB),S21 (deg)", (DB, [""] * 12), r"S21 \(deg\) may be the phase"),
        ("I,Q", (S21.real, [""] * 12), "Q may be the phase or the imaginary part"),
    ],
)
def test_a_log_that_may_mean_something_else_is_read_only_by_name(read, head, columns, words):
    log = [head, *lines(*columns)]
    with pytest.raises(KroSBLError, match=words) as refusal:
        read(log)
    name = str(refusal.value).split("say names.Y=")[1].split(".")[0]
    assert read(log, Y=name).Y.size == 12


@pytest.mark.parametrize("places", [[0], [3, 4], [11]])
@pytest.mark.parametrize(
    ("head", "rows", "lost", "values"),
    [
        ([], lines(S21), "(nan+nanj)", S21),
        ([], lines(S21), " (nan+0j)", S21),
        ([], [f"{s.real}{s.imag:+}i" for s in S21], "NaN+NaNi", S21),
        (["Y"], [f"{s.real}{s.imag:+}i" for s in S21], "NaN - NaNi", S21),
        ([], lines(DB), '""', DB),
        (["Power"], lines(DB), '""', DB),
        (["Power"], lines(DB), "<NA>", DB),
        (["S21 (dB),S21 (deg)"], lines(DB, DEG), ",", S21),
    ],
)
def test_a_lost_reading_keeps_its_place(read, head, rows, lost, values, places):
    Y = read(head + [lost if k in places else row for k, row in enumerate(rows)]).Y.ravel()
    assert np.flatnonzero(np.isnan(Y)).tolist() == places
    np.testing.assert_allclose(np.delete(Y, places), np.delete(values, places))


def test_a_free_row_is_no_lost_reading(read):
    rows = lines(DB, DEG)
    log = [",", "S21 (dB),S21 (deg)", *rows[:5], ",", "", *rows[5:]]
    np.testing.assert_allclose(read(log).Y.ravel(), S21)
    with pytest.raises(KroSBLError, match="same number of settings"):
        read([*log[:-1], ","])  # either of the two empty rows could be the lost reading


@pytest.mark.parametrize("separator", ",;\t")
def test_an_empty_last_column_of_settings_is_reported(read, separator):
    settings = lines(*BITS.T[:3], [""] * 12, separator=separator)
    with pytest.warns(KroSBLWarning, match="column 4 of the settings is empty.* L=3"):
        np.testing.assert_array_equal(read(lines(DB), settings).Theta, BITS.T[:3])
    titles = separator.join(["e1", "e2", "e3", ""])
    np.testing.assert_array_equal(read(lines(DB), [titles, *settings]).Theta, BITS.T[:3])


def test_the_column_numbers_of_pandas_are_no_setting(read):
    with pytest.raises(KroSBLError, match="header=False"):
        read(["0", *lines(DB)], ["0,1,2,3", *SETTINGS])
    states = ["0,1,2,3", *lines(*3 * BITS.T)]
    assert read(["0", *lines(DB)], states).Theta[:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("first", ["#DIV/0!,0,1,2", "on,0,0,1"])
def test_a_first_setting_with_an_error_is_not_taken_for_titles(read, first):
    with pytest.raises(KroSBLError, match=r"line 1 has .* in place of a number"):
        read(lines(DB), [first, *SETTINGS])


def test_a_line_that_is_too_long_for_a_cell_is_named(read):
    with pytest.raises(KroSBLError, match="the line that begins 'xxx"):
        read(["x" * 200_000, *lines(DB)])


def test_a_short_line_with_a_number_may_stand_above_the_titles(read):
    log = ["2026", "note,Power", *lines(["run"] * 12, DB)]
    np.testing.assert_allclose(read(log).Y.ravel(), DB)


def test_a_column_of_words_that_are_not_hexadecimal_is_named(read):
    with pytest.raises(KroSBLError, match="is no hexadecimal word"):
        read(lines(DB), ["P,Word,", *lines(BITS[:, 0], DB)], Theta="hex1:settings.csv")
