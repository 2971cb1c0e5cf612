"""One session, in the ways that devices, pandas and spreadsheets lay out a table."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_lightning.data.formats.tables.delimited import parse_records, parse_table
from mi_lightning.errors import UserError

WORDS = "{left:left,right:right}"
RATE = "data.sfreq=100"
ROWS = np.arange(3800)
STAMPS = 1.7e9 + ROWS / 100


def samples(s, **more):
    return pd.DataFrame(s.signal.T, columns=s.names).assign(**more)


def trials(s, x, **more):
    frame = pd.DataFrame(np.hstack(list(x)).T, columns=s.names)
    each = {"trial_id": np.arange(12), "class": s.words}
    return frame.assign(**{k: v.repeat(x.shape[-1]) for k, v in each.items()}, **more)


def motion(count):
    return np.random.default_rng(2).normal([0, 0, 1, 0, 0, 0][:count], 0.03, (3800, count)).round(3)


def bare(*columns):
    return pd.DataFrame(np.column_stack(columns))


def flat(s, x, titles=None):
    return pd.DataFrame(x.reshape(12, -1), columns=titles).assign(label=s.words)


def channel_rows(s):
    frame = pd.DataFrame(s.x.reshape(60, 200)).add_prefix("t")
    return frame.assign(trial=np.arange(12).repeat(5), electrode=s.names * 12, y=s.words.repeat(5))


NAMED = "data.channels=[FC3,C3,Cz,C4,CP4]"
TABLES = {
    "labels under any title": (lambda s: trials(s, s.x).rename(columns={"class": "Hand"}), RATE),
    "trial numbers": (lambda s: trials(s, s.x), RATE),
    "time from the cue, in ms": (
        lambda s: trials(s, s.long, time=np.tile(np.arange(-500, 2200, 10), 12)),
    ),
    "time that starts again": (
        lambda s: trials(s, s.x, t=np.tile(ROWS[:200] / 100, 12)).drop(columns="trial_id"),
    ),
    "trial numbers and one clock": (lambda s: trials(s, s.x, timestamp=STAMPS[:2400]),),
    "a row for each value": (
        lambda s: (
            trials(s, s.long, time=np.tile(np.arange(-50, 220) / 100, 12))
            .melt(["trial_id", "class", "time"], var_name="channel")
            .assign(ch_type="eeg")
        ),
    ),
    "a row for each trial": (
        lambda s: flat(s, s.x.swapaxes(1, 2), [f"{n}.t{i}" for i in range(200) for n in s.names]),
        RATE,
    ),
    "a row for each trial, unnamed": (
        lambda s: flat(s, s.x.swapaxes(1, 2)),
        RATE,
        NAMED,
        "data.axes=[trial,time,channel]",
    ),
    "a row for each channel of a trial": (channel_rows, RATE),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_trials(name, lab, tmp_path, check):
    make, *overrides = TABLES[name]
    make(lab).to_csv(tmp_path / "a.csv", index=len(name) % 2)
    assert check(*overrides, events=WORDS).channels == tuple(lab.names)


DEVICES = {
    "counter, motion, stamps": lambda s: bare(ROWS % 256, s.signal.T, motion(3), STAMPS, s.pulses),
    "motion, gyroscope, battery": lambda s: bare(
        ROWS / 100, s.signal.T, motion(3), 100 * motion(3), 90 - ROWS // 999, s.blocks
    ),
}


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("name", DEVICES)
def test_a_device_s_columns_without_names(name, header, lab, tmp_path, check):
    DEVICES[name](lab).to_csv(tmp_path / "a.csv", index=False, header=header)
    assert "are taken to be channels" in str(check().notes)


def test_brainflow_s_cyton_has_eight_channels_whatever_else_moves(lab, tmp_path, trials_of):
    eeg = np.vstack([lab.signal, np.zeros((2, 3800)), lab.signal[:1]]).T
    others = np.random.default_rng(0).integers(0, 255, (3800, 10))
    frame = bare(ROWS % 256, eeg, 0 * motion(3), others, STAMPS, lab.pulses)
    frame.to_csv(tmp_path / "a.csv", sep="\t", index=False, header=False)
    np.testing.assert_allclose(trials_of(tmp_path, "data.tmax=2").x[:, :5], lab.x, atol=1e-4)
    assert len(trials_of(tmp_path).channels) == 8


def test_files_must_agree_on_which_columns_are_channels(lab, tmp_path, trials_of):
    for dead in (0, 4):
        frame = bare(lab.signal.T * (np.arange(5) != dead), lab.pulses)
        frame.to_csv(tmp_path / f"{dead}.csv", index=False, header=False)
    with pytest.raises(UserError, match=r"data\.variables\.signal=1-5"):
        trials_of(tmp_path, RATE)
    assert len(trials_of(tmp_path, RATE, "data.variables.signal=1-5").channels) == 5


def test_a_row_of_unnamed_numbers_is_not_guessed_at(lab, tmp_path, trials_of):
    flat(lab, lab.x).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(
        UserError, match=r"12 rows of 1000 numbers.*data\.axes=\[trial,channel,time"
    ):
        trials_of(tmp_path, RATE)


def test_channels_in_rows_with_the_labels_among_them(lab, tmp_path, check):
    frame = samples(lab, Trigger=lab.pulses, Time=ROWS / 100).T
    frame.to_csv(tmp_path / "a.csv", header=False)
    assert check().channels == tuple(lab.names)
    frame.to_csv(tmp_path / "a.csv", header=False, index=False)
    check("data.axes=[channel,time]", "data.label_column=6")


def test_openvibe_s_events_are_put_at_their_dates(lab, tmp_path, check):
    ids, dates = np.full((2, 3800), "", object)
    for onset, code in zip(lab.onsets, lab.codes, strict=True):
        ids[onset // 32 * 32] = f"786:{768 + code}"
        dates[onset // 32 * 32] = f"{onset / 100 - 0.02}:{onset / 100}"
    more = {"Time:100Hz": ROWS / 100, "Epoch": ROWS // 32, "Event Id": ids, "Event Date": dates}
    samples(lab, **more).to_csv(tmp_path / "a.csv", index=False)
    check(events="{left:769,right:770}")


def dates(seconds):
    return pd.to_datetime(seconds, unit="s").round("ms")


EVENTS = {
    "a_markers.csv": lambda s: {"Timestamp": STAMPS[s.onsets] + 0.002, "Marker": s.words},
    "a.triggers.tsv": lambda s: {"sample": s.onsets, "cue": s.words},
    "a_events.csv": lambda s: {"onset": s.onsets, "duration": 200, "label": s.words},
    "a-annotations.txt": lambda s: {"start_ms": 10 * s.onsets, "description": s.words},
    "a_events.tsv": lambda s: {"onset": s.onsets / 100, "trial_type": "cue", "value": s.words},
    "a_labels.csv": lambda s: {"label": np.array(["none", "left", "right"])[s.blocks]},
    "events.csv": lambda s: {"time": s.onsets / 100, "type": s.words},
    "a_stim.xlsx": lambda s: {"Time (s)": s.onsets / 100, "Identifier": s.words},
}


@pytest.mark.parametrize("name", EVENTS)
def test_events_in_a_table_of_their_own(name, lab, tmp_path, check):
    samples(lab, timestamp=STAMPS).to_csv(tmp_path / "a.csv", index=False)
    events = pd.DataFrame(EVENTS[name](lab))
    if name.endswith("xlsx"):
        events.to_excel(tmp_path / name, index=False)
    else:
        events.to_csv(tmp_path / name, index=False, sep="\t" if "tsv" in name else ",")
    assert "Not used" not in str(check(events=WORDS).notes)


def test_the_row_numbers_that_pandas_saves_are_neither_onsets_nor_labels(lab, tmp_path, check):
    samples(lab, timestamp=STAMPS).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"onset": lab.onsets, "side": lab.words}).to_csv(tmp_path / "a_events.csv")
    check(events=WORDS)
    pd.DataFrame({"when": lab.onsets, "side": lab.words}).to_csv(tmp_path / "a_events.csv")
    with pytest.raises(UserError, match="has no column 'onset'"):
        check(events=WORDS)
    check("data.variables.onsets=when", events=WORDS)


@pytest.mark.parametrize("line", ["{row},{onset},{side},", "{side},{row},{onset}"])
def test_a_header_with_an_untitled_column_is_found(line, lab, tmp_path, check):
    samples(lab, timestamp=STAMPS).to_csv(tmp_path / "a.csv", index=False)
    lines = [line.format(row="", onset="onset", side="side")]
    for row, (onset, side) in enumerate(zip(lab.onsets, lab.words, strict=True)):
        lines.append(line.format(row=row, onset=onset, side=side))
    (tmp_path / "a_events.csv").write_text("\n".join(lines))
    check(events=WORDS)


def test_a_header_with_a_number_is_not_taken_for_data():
    lines = ["Subject,S01,", "onset,label,0", "2.5,left,1", "7.5,right,1"]
    assert dict(parse_records(lines))[3] == {"onset": "2.5", "label": "left", "0": "1"}


def test_dated_events_stay_on_their_samples_after_a_pause(lab, tmp_path, check):
    stamps = STAMPS + 60 * (ROWS > 1900)
    samples(lab, time=dates(stamps)).to_csv(tmp_path / "a.csv", index=False)
    events = pd.DataFrame({"time": dates(stamps[lab.onsets]), "event": lab.words})
    events.to_csv(tmp_path / "a_events.csv", index=False)
    check(events=WORDS)


def test_a_column_of_flags_for_each_event(lab, tmp_path, check):
    samples(lab).to_csv(tmp_path / "a_data.csv", index_label="id")
    flags = pd.DataFrame({"Left": lab.blocks == 1, "Right": lab.blocks == 2}).astype(int)
    flags.to_csv(tmp_path / "a_events.csv", index_label="id")
    check(RATE, events=WORDS)


def test_a_file_for_each_trial_and_a_list_of_them(lab, tmp_path, check):
    (tmp_path / "eeg").mkdir()
    for number, x in enumerate(lab.x):
        pd.DataFrame(x, lab.names).to_csv(tmp_path / f"eeg/{number}.csv")
    rows = {
        "filename": [f"{n}.csv" for n in range(12)],
        "label": lab.codes,
        "subject": ["a", "b"] * 6,
    }
    pd.DataFrame(rows).to_csv(tmp_path / "labels.csv", index=False)
    assert set(check(RATE, tmax="null").table["subject"]) == {"a", "b"}
    rows["subject"][3] = ""
    pd.DataFrame(rows).to_csv(tmp_path / "labels.csv", index=False)
    assert "missing or incomplete for 3.csv." in str(check(RATE, tmax="null").notes)


def test_a_sheet_for_each_class(lab, tmp_path, check):
    frame = trials(lab, lab.x)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"age": [31]}).to_excel(book, sheet_name="About")
        for word, rows in frame.groupby("class"):
            rows.drop(columns="class").to_excel(
                book, sheet_name=word.title(), index=False, startrow=2
            )
    assert "sheet About" in str(check(RATE, events=WORDS).notes)


@given(
    st.lists(st.lists(st.floats(-1e5, 1e5), min_size=3, max_size=3), min_size=8, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["{:.2f}", "{:.6e}", '"{:.4f}"']),
)
def test_any_numbers_come_back_as_written(rows, marks, form):
    lines = [marks[0].join(form.format(v).replace(".", marks[1]) for v in row) for row in rows]
    table = parse_table([marks[0].join(["C3", "Cz", "C4"]), *lines], Path("a.csv"))
    np.testing.assert_allclose(table.frame, rows, atol=0.006, rtol=1e-6)
    assert list(table.frame) == ["C3", "Cz", "C4"]


@given(
    st.lists(
        st.text("aé1,;|\"'. ", min_size=1).map(str.strip).filter(len), min_size=1, max_size=25
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "Day 2\n", "# by hand\n\n"]),
    st.booleans(),
)
def test_any_events_come_back_as_written(labels, separator, title, index):
    frame = pd.DataFrame({"Onset": np.arange(len(labels)) / 2, "Label": labels})
    lines = (title + frame.to_csv(sep=separator, index=index)).splitlines()
    found = [(float(row["onset"]), row["label"]) for _, row in parse_records(lines)]
    assert found == list(frame.itertuples(index=False))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda t: "sep=,\nCues of day 2,\n\n" + t, ""),
        (lambda t: re.sub(r"(\d)\.5,", r"\g<1>500,", t), ""),
        (lambda t: t.replace("right", "Right.", 1), "spelt almost like a class: 'Right.' (1)"),
        (lambda t: t.replace("right", "<b>right</b>", 1), "almost like a class: '<b>right</b>'"),
        (lambda t: t.replace("1700000004.5", "#REF!"), "line 3: timestamp must be a number"),
        (lambda t: t.replace("1700000004.5", "inf"), "line 3: timestamp must be a number"),
    ],
)
def test_no_event_is_lost_in_silence(change, said, lab, tmp_path, trials_of):
    samples(lab, timestamp=STAMPS).to_csv(tmp_path / "a.csv", index=False)
    text = pd.DataFrame({"timestamp": STAMPS[lab.onsets], "event": lab.words}).to_csv(index=False)
    (tmp_path / "a_events.csv").write_text(change(text))
    try:
        found = trials_of(tmp_path, f"data.events={WORDS}", "data.tmax=2")
    except UserError as error:
        assert said and said in str(error)
    else:
        assert said in str(found.notes) and len(found.y) == 12 - bool(said)


def test_a_spoilt_cell_does_not_make_the_first_channel_a_header(lab, tmp_path, trials_of):
    text = pd.DataFrame(lab.x[0]).to_csv(index=False, header=False)
    (tmp_path / "left.csv").write_text("~" + text)
    with pytest.raises(UserError, match=r"at line 1\. Such a row has too few cells"):
        trials_of(tmp_path, RATE)


def test_trials_that_ran_together_are_noticed(lab, tmp_path, trials_of, check):
    frame = pd.DataFrame(np.hstack(list(lab.x)).T, columns=lab.names)
    frame.assign(label=lab.codes.repeat(200)).to_csv(tmp_path / "a.csv", index=False)
    assert "separate them, set data.window=2," in str(
        trials_of(tmp_path, RATE, "data.tmax=2").notes
    )
    assert "together" not in str(check(RATE, "data.window=2", tmax="null").notes)
