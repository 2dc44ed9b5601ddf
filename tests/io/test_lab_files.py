"""Files as amplifiers and other programs write them, and their right results."""

import struct
import sys

import mne
import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from mne_bcgica.io import reading
from mne_bcgica.io.reading import read_recording
from mne_bcgica.workflow import clean_file
from tests.recordings import data_path, read

ENDINGS = ["fif", "vhdr", "edf", "set"]
VENDORS = {
    "egi.raw": mne.io.read_raw_egi,
    "neuroelectrics.nedf": mne.io.read_raw_nedf,
    "nihon-kohden.edf": mne.io.read_raw_edf,
    "neuroscan.cnt": lambda path: mne.io.read_raw_cnt(path, data_format="int16"),
}


@pytest.fixture
def through(tmp_path, no_report):
    """Clean a shared file; give the output as MNE reads it, and the outcome."""

    def through(name, ending="fif", **options):
        path = tmp_path / f"out_raw.{ending}"
        options = {"pulse": "none", "overwrite": True} | options
        outcome = clean_file(data_path(name), path, **options)
        return mne.io.read_raw(path, preload=True, verbose="error"), outcome

    return through


@pytest.mark.parametrize("ending", ENDINGS)
def test_resampling_keeps_every_trigger(ending, through):
    options = {"shortest_event": 1, "stim_channel": "Status", "verbose": "error"}
    raw, (out, _) = (
        read("cases/triggers_raw.fif"),
        through("cases/triggers_raw.fif", ending),
    )
    before, after = (
        mne.find_events(x, min_duration=1e-3, **options) for x in (raw, out)
    )
    assert len(before) == 40
    assert_array_equal(after[:, 2], before[:, 2])
    assert_allclose(after[:, 0] / 250, before[:, 0] / 5000, atol=1 / 250)


@pytest.mark.parametrize("sfreq", ["keep", 125])
def test_the_fields_of_eeglab_events(sfreq, through):
    expected = [{"position": 1 + i % 2, "rt": 400 + i} for i in range(8)]
    out, _ = through("cases/event-fields.set", sfreq=sfreq)
    assert list(out.annotations.extras) == expected
    _, outcome = through("cases/event-fields.set", "set", sfreq=sfreq)
    events = loadmat(outcome.output, simplify_cells=True)["event"]
    assert [{key: x[key] for key in ("position", "rt")} for x in events] == expected
    for ending in ("vhdr", "edf"):
        _, outcome = through("cases/event-fields.set", ending, sfreq=sfreq)
        assert "extra fields (position, rt)" in outcome.notes[0]


@pytest.mark.parametrize("ending", ENDINGS)
def test_units_and_scripts(ending, through):
    out, outcome = through("cases/units-and-scripts.vhdr", ending)
    names = ["Comment/Глаза закрыты", "Comment/闭眼"]
    assert list(out.annotations.description) == names
    assert_allclose(out.get_data("Temp").mean(), 36, rtol=1e-3)
    if ending == "edf":
        with pyedflib.EdfReader(str(outcome.output)) as edf:
            assert [edf.getPhysicalDimension(i) for i in (2, 3)] == ["uS", "degC"]
            assert_allclose(edf.readSignal(2).mean(), 5, rtol=1e-3)
        return
    assert_allclose(out.get_data("GSR").mean(), 5e-6, rtol=1e-3)
    if ending == "fif":
        units = [channel["unit"] for channel in out.info["chs"][2:]]
        assert units == [mne.io.constants.FIFF[f"FIFF_UNIT_{x}"] for x in ("S", "CEL")]
    elif ending == "vhdr":
        assert "Ch3=GSR,,1,µS\nCh4=Temp,,1,°C" in outcome.output.read_text("utf-8")
    else:
        assert "GSR in µS × 1, Temp in °C × 1e+06" in outcome.notes[0]


@pytest.mark.parametrize(
    ("ending", "join"),
    zip(
        ENDINGS,
        ["EDGE boundary", "New Segment/", "EDGE boundary", "boundary"],
        strict=True,
    ),
)
def test_a_pause_in_edf_does_not_delay_the_markers(ending, join, through):
    notes = through("cases/paused.edf", ending)[0].annotations
    assert [x.removeprefix("Comment/") for x in notes.description] == [join, "stim"]
    assert_allclose(notes.onset, [20 - 0.002 * (ending == "set"), 33], atol=1e-6)


def test_a_zero_filled_pause_is_no_clipping_and_does_not_ring(through):
    out, outcome = through("cases/zero-filled-pause_raw.fif")
    assert outcome.warnings + outcome.notes == []
    (pause,) = out.annotations
    after = out.times - pause["onset"]
    data = out.get_data()[:, (after < 0) | (after >= pause["duration"])]
    assert np.abs(data - np.median(data, axis=1, keepdims=True)).max() < 50e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", VENDORS)
def test_vendors_files_are_read(name, through):
    out, _ = through(f"vendor/{name}", sfreq="keep")
    raw = VENDORS[name](data_path(f"vendor/{name}")).load_data()
    assert out.ch_names == raw.ch_names
    assert_allclose(out.get_data(), raw.get_data(), rtol=1e-6, atol=1e-12)
    assert through(f"vendor/{name}", sfreq=100)[0].duration == pytest.approx(
        raw.duration, abs=0.01
    )


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("bits", [16, 32])
def test_neuroscan_of_either_width(bits, stated, tmp_path, monkeypatch):
    """The real file, widened; many headers do not state the number of samples."""
    monkeypatch.setattr(mne.io, "read_raw_ant", None)  # which would crash Python
    source = data_path("vendor/neuroscan.cnt")
    content, start, n_times = source.read_bytes(), 900 + 75 * 128, 3070
    (end,) = struct.unpack_from("<I", content, 886)
    samples = np.frombuffer(content, "<i2", 128 * n_times, start)
    samples = samples.astype(f"<i{bits // 8}").tobytes()
    header = bytearray(content[:start])
    struct.pack_into("<i", header, 864, n_times * stated)
    struct.pack_into("<I", header, 886, start + len(samples))
    no_events = content[end : end + 1] + bytes(8)
    (path := tmp_path / "in.cnt").write_bytes(header + samples + no_events)
    expected = mne.io.read_raw_cnt(source, data_format="int16", verbose="error")
    assert_array_equal(read_recording(path)[0].get_data(), expected.get_data())


def test_a_neuroscan_file_that_is_cut_off(tmp_path):
    content = data_path("vendor/neuroscan.cnt").read_bytes()
    (tmp_path / "in.cnt").write_bytes(content[:400_000])
    with pytest.raises(ValueError, match="is cut off"):
        read_recording(tmp_path / "in.cnt")


@pytest.mark.parametrize(
    ("name", "start", "module"),
    [
        ("in.cnt", b"RIFF\x10\0\0\0CNT ", "antio"),
        ("in.nedf", b"<nedf>", "defusedxml"),
        ("in.cdt", b"", "curryreader"),
    ],
)
def test_a_missing_reader_is_named(name, start, module, run, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "find_spec", lambda _: None)
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(start.ljust(1000, b"\0"))
    status, text = run("clean", tmp_path / name, tmp_path / "out.fif")
    assert (status, "damaged" in text) == (2, False)
    assert f"pip install {module}" in text
    assert "mne-bcgica[formats]" in text


def test_too_short_for_the_pulse_step_names_the_way_out(run, tmp_path):
    status, text = run("clean", data_path("vendor/egi.raw"), tmp_path / "out.fif")
    assert (status, "has 1.6 s" in text, "--pulse none" in text) == (2, True, True)
