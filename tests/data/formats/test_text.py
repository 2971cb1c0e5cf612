import re

import numpy as np
import pytest

from mi_lightning.errors import UserError


def cut(eeg):
    return np.stack([eeg[:, start : start + 1000] for start in (500, 1750, 3000, 4250)])


def on_line(number, change):
    def edit(text):
        lines = text.split("\n")
        lines[number - 1] = change(lines[number - 1])
        return "\n".join(lines)

    return edit


def clock(spell):
    return lambda text: re.sub(r"(?m)^\d+\.\d+", lambda time: spell(float(time[0])), text)


SAVED = {
    "plain": str,
    "byte-order mark": lambda t: "\ufeff" + t,
    "windows": lambda t: t.replace("\n", "\r\n") + "\x1a",
    "old mac": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(",", "\t"),
    "padded": lambda t: t.replace(",", " , "),
    "decimal commas": lambda t: "sep=;\n" + t.replace(",", ";").replace(".", ","),
    "quoted commas": lambda t: re.sub(r"-?\d+\.\d+", lambda m: f'"{m[0].replace(".", ",")}"', t),
    "typographic minus": lambda t: t.replace("-", "\u2212"),
    "capitals": str.upper,
    "blank rows": lambda t: "\n" + t.replace("\n1.", "\n\n,,,,\n1.") + ",,,,\n",
    "title": lambda t: "Imagery, day 2, 3 channels,,\n# by a headset\n\n" + t,
    "header as a comment": lambda t: "# " + t,
    "trailing separators": lambda t: t.replace("\n", ",\n"),
    "row of units": on_line(1, lambda line: line + "\ns,uV,uV,uV,"),
    "units in names": on_line(1, lambda _: "Time (s),EEG.C3 [µV],Cz (uV),C4_uV,Class"),
    "milliseconds": clock(lambda s: f"{1.7e12 + 1000 * s:.0f}"),
    "dates": clock(lambda s: f"2024-02-01 10:00:{s:06.3f}"),
    "packets": clock(lambda s: f"{1.7e9 + round(s * 250) // 5 / 50:.3f}"),
    "spreadsheet error": on_line(9, lambda line: "#REF!" + line[5:]),
    "full-width brackets": lambda t: t.replace("C3", "C3\uff08uV\uff09"),
    "row numbers": lambda t: "".join(f"{i or ''},{r}\n" for i, r in enumerate(t.split())),
}


@pytest.mark.parametrize("how", [*SAVED, "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_saved_another_way_gives_the_same_trials(how, tmp_path, eeg, write_csv, trials_of):
    change = SAVED.get(how, SAVED["units in names"])
    write_csv(tmp_path / "a.csv", change=change, encoding="utf-8" if how in SAVED else how)
    trials = trials_of(tmp_path, "data.events={l:left,r:right}")
    np.testing.assert_allclose(trials.x, cut(eeg), atol=1e-4)
    assert (trials.sfreq, list(trials.y)) == (250, [0, 1, 0, 1])
    assert "dropped" not in str(trials.notes)


@pytest.mark.parametrize(
    "damage",
    [lambda r: r[9:], lambda r: r + ",1", lambda r: "\0\1" + r, lambda r: r.replace(",", ",x", 1)],
)
def test_a_damaged_row_is_named(damage, tmp_path, write_csv, trials_of):
    trials = trials_of(write_csv(tmp_path / "a.csv", change=on_line(700, damage)))
    assert "a.csv: dropped 1 damaged row(s), at line 700." in str(trials.notes)
    assert len(trials.y) == 4


def test_many_damaged_rows_are_refused(tmp_path, write_csv, trials_of):
    write_csv(tmp_path / "a.csv", change=lambda t: t.replace("\n3.", ",7\n3."))
    with pytest.raises(UserError, match=r"a\.csv has 250 damaged rows, at line 751"):
        trials_of(tmp_path)


def test_a_channel_in_an_unknown_notation_is_refused(tmp_path, write_csv, trials_of):
    write_csv(tmp_path / "a.csv", change=lambda t: re.sub(r"-([\d.]+)", r"(\1)", t))
    with pytest.raises(UserError, match=r"line 3: '\(2\.64\)' in C3 is not a number"):
        trials_of(tmp_path)


def test_thousands_points_beside_decimal_commas(tmp_path, trials_of):
    rows = [f"1.{500 + i % 7};-{i % 5},125;1.{200 + i % 3};a" for i in range(40)]
    (path := tmp_path / "a.csv").write_text("\n".join(["C3;Cz;C4;label", *rows]))
    settings = ["data.sfreq=10", "data.unit=uV"]
    assert trials_of(path, *settings).x[0, :, 1].tolist() == [1501, -1.125, 1201]
    path.write_text(path.read_text().replace("-", "1"))
    with pytest.raises(UserError, match="decimal mark is unclear"):
        trials_of(path, *settings)


def test_an_empty_cell_is_named_by_line_channel_and_time(tmp_path, write_csv, trials_of):
    trials = trials_of(write_csv(tmp_path / "a.csv", change=on_line(752, lambda _: "3,1,,1,left")))
    assert re.search("line 752.*Cz at 3 s.*dropped 1 trial", str(trials.notes))
    assert list(trials.y) == [1, 0, 1]


def test_a_row_counter_is_not_a_clock(tmp_path, write_csv, trials_of):
    write_csv(tmp_path / "a.csv", change=clock(lambda s: f"{s * 250:.0f}"))
    with pytest.raises(UserError, match=r"a\.csv does not state its sampling rate"):
        trials_of(tmp_path)
    assert trials_of(tmp_path, "data.sfreq=250").x.shape == (4, 3, 1000)


def test_a_measured_rate_and_an_assumed_unit_are_said(tmp_path, eeg, write_csv, trials_of):
    trials = trials_of(write_csv(tmp_path / "a.csv", eeg / 1e6))
    np.testing.assert_allclose(trials.x, cut(eeg), atol=1e-4)
    assert re.search("250 Hz, is measured.*V is assumed", str(trials.notes))
    with pytest.raises(UserError, match=r"Set data\.unit"):
        trials_of(write_csv(tmp_path / "b.csv", eeg * 40))


def test_only_eeg_columns_are_channels(tmp_path, eeg, write_csv, trials_of):
    names = ["C3", "AccX", "RAW_TP9", "Right AUX", "HEOG", "ECG", "Delta_TP9", "gz", "C4"]
    trials = trials_of(write_csv(tmp_path / "a.csv", np.tile(eeg, (3, 1)), names))
    assert trials.channels == ("C3", "RAW_TP9", "C4")
    np.testing.assert_allclose(trials.eog, cut(eeg)[:, 1:2], atol=1e-4)
    with pytest.raises(UserError, match="no channel 'ECG'"):
        trials_of(tmp_path, "data.channels=[C3,ECG]")


def test_without_a_header_clocks_and_codes_are_not_channels(tmp_path, eeg, trials_of):
    labels = np.repeat([1, 2, 1, 2], 1500)
    np.savetxt(tmp_path / "a.txt", np.c_[np.arange(6000), eeg.T, labels, labels * 7])
    trials = trials_of(tmp_path, "data.sfreq=250", "data.label_column=5")
    np.testing.assert_allclose(trials.x, np.stack(np.split(eeg, 4, 1))[..., :1000], atol=1e-4)
    assert list(trials.table["label"]) == ["1", "2", "1", "2"]


def test_pulses_in_a_column_are_cues_and_zero_is_none(tmp_path, eeg, trials_of):
    pulses = np.zeros(6000)
    pulses[[500, 1750, 3000, 4250]] = 1, 2, 1, 2
    header = "%Sample Rate = 250 Hz\nEXG Channel 0,EXG Channel 1,EXG Channel 2,Marker"
    np.savetxt(tmp_path / "a.csv", np.c_[eeg.T, pulses], delimiter=",", header=header, comments="")
    trials = trials_of(tmp_path)
    np.testing.assert_allclose(trials.x, cut(eeg), atol=1e-4)
    assert trials.classes == ("1", "2")


def test_a_misspelt_label_column_lists_the_columns(tmp_path, write_csv, trials_of):
    with pytest.raises(UserError, match=r"no column 'lable'\. Did you mean 'label'"):
        trials_of(write_csv(tmp_path / "a.csv"), "data.label_column=lable")
