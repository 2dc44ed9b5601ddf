"""The --beats file, as people save it."""

from contextlib import suppress

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.io.beats_file import parse_beats, read_beats, settle
from tests.recordings import data_path
from tests.workflow.scans import NAMES, noise, write

TIMES = np.round(0.52 + np.cumsum(0.9 + 0.1 * np.sin(np.arange(64))), 3)
RAW = noise(300_000, 5000.0, ["Cz"])


def lines(form, head="", end="\n"):
    rows = (
        form.format(
            i=i + 1, s=t, ms=round(1e3 * t), n=round(5e3 * t), rr=0.9 + i % 3 / 9
        )
        for i, t in enumerate(TIMES)
    )
    return head + end.join(rows) + end


def comma(text):
    return text.replace(".", ",")


BIDS = "onset\tduration\ttrial_type\tsample\n0.1\tn/a\tResponse/R128\t500\n"
FILES = {
    "column": lines("{s}"),
    "savetxt": lines("{s:.18e}", "# R peaks of subject 12\n"),
    "header": lines("{s}", "time\n"),
    "title": lines("{s}", "Subject 12, session 2\n2024 study\n\nR peak (s)\n"),
    "empty rows": lines("  {s} ", "\n\n", "\n\n"),
    "windows": lines("{s}", end="\r\n"),
    "old mac": lines("{s}", end="\r"),
    "quoted": lines('"{s}"', '"time"\n'),
    "trailing comma": lines("{s},") + ",\n",
    "row": lines("{s}", end=","),
    "row with spaces": lines("{s}", "beats of run 2\n", end=" "),
    "row with tabs and a name": lines("{s}", "time\t", end="\t"),
    "row with semicolons": comma(lines("{s}", end=";")),
    "row of decimal commas": comma(lines("{s}", end=" ")),
    "row of samples": lines("{n}", end=","),
    "list": str(TIMES.tolist()),
    "printed array": str(TIMES),
    "decimal comma": comma(lines("{s:.3f}")),
    "short decimal comma": comma(lines("{s}", "Zeit\n")),
    "quoted decimal comma": lines('{i},"{s}"', "n,t\n").replace(".", ","),
    "numbered": lines("{i},{s}", "beat,time\n"),
    "numbered without header": lines("{i} {s} {rr}"),
    "pandas": lines("{i},{s}", ",0\n"),
    "excel": comma(lines("{i};{s};{rr}", "sep=;\nHerzschläge;;\nNr;Zeit;RR\n")),
    "labelled": lines("R\t{s}"),
    "labelled seconds": lines("{s},R", "seconds,label\n"),
    "among ratings": lines("{s}\t0\theartbeat\t1\n{s}5\t0\theart_rating\t1", BIDS),
    "milliseconds": lines("{ms}"),
    "thousands": lines("{ms:,}", "ms\n"),
    "samples": lines("{n}"),
    "numbered samples": lines("{i},{n}", "beat,sample\n"),
    "mne events": lines("{n:8d} 0 999"),
    "seconds and samples": lines("{s}\t{n}", "time\tsample\n"),
    "bids": lines("{s}\t0\theartbeat\t{n}\n{s}5\t1.5\tface\t{n}", BIDS),
    "bids without types": lines("{s}\tn/a", "onset\tduration\n"),
    "bids reversed": lines("qrs\t0\t{s}\ngo\tn/a\t{s}5", "type\tduration\tonset\n"),
    "bids led by a gap": lines("qrs\t0\t{s}", "a\tduration\tonset\n").replace(
        "0", "n/a", 1
    ),
    "twice": lines("{s}") * 2,
}


@pytest.mark.filterwarnings("ignore:The beats file names no event")
@pytest.mark.parametrize("case", FILES)
def test_layouts(case):
    assert_allclose(settle(parse_beats(FILES[case].encode(), RAW), RAW).times, TIMES)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("case", ["column", "excel", "bids"])
def test_encodings(case, encoding):
    (reading,) = parse_beats(FILES[case].encode(encoding), RAW)
    assert_allclose(reading.times, TIMES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "is empty"),
        ("time\n", "no numbers"),
        ("1.5\n2.5\n", "fewer than 3"),
        ("PK\x03\x04\x14\0\0\0\x08", "not text"),
        (lines("{s}").replace("\n3.", "\n3.x"), "line 3 has '3.x"),
        ("l" + lines("{s}")[1:] + "total\n", "'total'"),
        (lines("{s}", "#DIV/0!\n"), "line 1 has '#DIV/0!'"),
        (lines("{i},{s}", "n,t\n0,ca. 0.5\n"), "line 2 has 'ca. 0.5'"),
        (lines("{rr}{i}"), "no heart rate"),
        (lines("{s}", "samples\n"), "as samples is no heart rate"),
        (lines("1{s:06.3f}"), "outside the recording"),
        (lines("{s}\t0\tface", BIDS), "several kinds of event"),
        (lines("{s}\t0\theart_a\t1\n{s}5\t0\theart_b\t1", BIDS), "heart_a, heart_b"),
        (lines("{s}\t0\t1\n{s}5\t0\t2", "onset\tduration\tvalue\n"), r"\(1, 2\)"),
        (lines("{s}", "O.52\n"), "line 1 has 'O.52'"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_beats(text.encode(), RAW)


def test_a_short_list_and_a_strange_name_are_warned_of():
    short = "\n".join(map(str, TIMES[:10]))
    for text, cause in (
        (short, "cover only"),
        (lines("{s}\tTR", "onset\tx\n"), "'TR'"),
        (lines("{s}", "oops\n"), "'oops' in the beats file is no number"),
        (lines("{s}", "n/a\n"), "'n/a' in the beats file is no number"),
        (lines("{s}", "time\nNaN\n"), "'NaN' in the beats file is no number"),
        (FILES["bids without types"], "every row was taken"),
    ):
        with pytest.warns(RuntimeWarning, match=cause):
            settle(parse_beats(text.encode(), RAW), RAW)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["beats-labelled.csv", "beats-among-ratings.tsv"])
def test_labelled_beats_and_beats_among_ratings(name):
    reading = settle(read_beats(data_path(f"cases/{name}"), RAW), RAW)
    assert (reading.unit, len(reading.times)) == ("seconds", 61)
    assert_allclose(reading.times[:3], [0.412, 1.312, 2.271])


@pytest.mark.parametrize("ending", ["csv", "txt"])
@pytest.mark.parametrize(("date", "first_samp"), [(None, 0), (1e9, 0), (1e9, 100_000)])
def test_annotations_as_mne_saves_them(ending, date, first_samp, tmp_path):
    raw = mne.io.RawArray(RAW.get_data(), RAW.info, first_samp).set_meas_date(date)
    names = ["heartbeat"] * len(TIMES) + ["BAD_cough"]
    raw.set_annotations(mne.Annotations([*TIMES, 7.0], 0, names))
    raw.annotations.save(path := tmp_path / f"beats.{ending}")
    assert_allclose(settle(read_beats(path, raw), raw).times, TIMES, atol=1e-6)


def test_events_of_a_cropped_recording_count_from_first_samp():
    raw = mne.io.RawArray(RAW.get_data(), RAW.info, first_samp=100_000)
    text = "\n".join(f"{round(5e3 * t) + 100_000} 0 1" for t in TIMES)
    assert_allclose(settle(parse_beats(text.encode(), raw), raw).times, TIMES)


def test_samples_or_milliseconds_is_settled_by_the_pulse_or_refused(
    run, no_figures, tmp_path
):
    """At 500 Hz, both readings give a heart rate."""
    eeg = mb.simulation.simulate_eeg(60.0, 500.0, NAMES, random_state=0)
    pulsed = mb.simulation.add_pulse(eeg, TIMES, random_state=0)
    beats = tmp_path / "beats.txt"
    np.savetxt(beats, np.round(500 * TIMES), "%d")
    for raw, expected, said in (
        (pulsed, 0, "64 beats were read, as samples"),
        (eeg, 2, "as milliseconds or samples, and the recording does not settle"),
    ):
        source = write(raw, tmp_path / f"{expected}_raw.fif")
        status, text = run(
            "clean", source, tmp_path / f"{expected}.fif", "--beats", beats
        )
        assert (status, said in text) == (expected, True), text


PIECES = [
    *"0123456789",
    *',;.\t\n\n\n "#-e',
    "onset",
    "duration",
    "qrs",
    "n/a",
    "1e999",
]


@settings(max_examples=300)
@given(
    st.binary(max_size=60)
    | st.text(max_size=60).map(str.encode)
    | st.lists(st.sampled_from(PIECES), max_size=80).map(lambda x: "".join(x).encode())
)
@pytest.mark.filterwarnings("error")
def test_the_parser_never_crashes(content):
    try:
        readings = parse_beats(content, RAW)
    except ValueError as error:
        assert str(error).startswith(("it ", "its ", "line ", "read as "))
    else:
        assert all((np.diff(reading.times) > 0).all() for reading in readings)


@settings(max_examples=150)
@given(
    case=st.sampled_from(list(FILES)),
    place=st.integers(0, 300),
    piece=st.sampled_from(PIECES),
)
def test_one_slip_never_changes_the_other_beats(case, place, piece):
    text = FILES[case][:place] + piece + FILES[case][place:]
    with suppress(ValueError):
        if len(readings := parse_beats(text.encode(), RAW)) == 1:
            misses = np.abs(readings[0].times - TIMES[:, None]).min(axis=1) > 1e-3
            assert misses.sum() <= 2
