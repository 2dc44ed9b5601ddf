"""No output format clips, pads or loses anything without a word."""

import datetime

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_bcgica.core.data import good_samples
from mne_bcgica.core.mne_versions import standard_montage
from mne_bcgica.io.reading import read_recording
from mne_bcgica.io.writing import write_recording
from tests.workflow.scans import noise, write

ENDINGS = ["fif", "fif.gz", "vhdr", "edf", "set"]
DATE = datetime.datetime(2020, 3, 4, 5, 6, 7, tzinfo=datetime.UTC)


def round_trip(raw, path):
    notes = write_recording(raw, path)
    return mne.io.read_raw(path, preload=True, verbose="error"), " ".join(notes)


@pytest.mark.parametrize("ending", ENDINGS)
def test_samples_and_markers_come_back(ending, tmp_path):
    raw = noise(3000, names=["Cz", "Pz", "a,b", "Status"], types=["eeg"] * 3 + ["stim"])
    raw[[1], :] = 0.0
    raw[[2], :] = raw.get_data([2]) + 0.3  # an electrode's offset
    raw[[3], :] = np.arange(3000) // 100 * 8 % 256
    names = ["Stimulus/S  1", "Scanner/Scan Start", "Comment/zurück, <b>", "BAD_move"]
    raw.set_meas_date(DATE)
    raw.set_annotations(mne.Annotations([2, 3, 4, 5], [0, 0, 0, 1.5], names))
    out, _ = round_trip(raw.crop(1.004), tmp_path / f"x_raw.{ending}")

    assert (out.ch_names, out.n_times) == (raw.ch_names, raw.n_times)
    assert out.info["sfreq"] == 250
    assert_allclose(out.get_data()[:3], raw.get_data()[:3], rtol=0, atol=2e-8)
    assert_allclose(out.get_data()[3], raw.get_data()[3], rtol=1e-12)
    onsets = out.annotations.onset - out.first_time
    assert_allclose(onsets, np.arange(2, 6) - 1.004, atol=1e-5)
    assert list(out.annotations.description[:3]) == names[:3]
    assert_array_equal(good_samples(out), good_samples(raw))
    assert ending == "set" or out.info["meas_date"] == DATE
    ours = read_recording(tmp_path / f"x_raw.{ending}")[0]
    assert list(ours.annotations.description) == names


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_a_format_cannot_hold_is_named(ending, tmp_path):
    raw = noise(names=["Cz", "T7", "heart"], types=["eeg", "eeg", "ecg"])
    raw.set_montage(standard_montage()).set_eeg_reference(projection=True)
    raw.info["bads"] = ["T7"]
    out, notes = round_trip(raw, tmp_path / f"x_raw.{ending}")
    places = [[ch["loc"][:3] for ch in x.info["chs"][:2]] for x in (out, raw)]
    assert (out.get_channel_types()[2] == "ecg") != ("heart is ecg" in notes)
    assert (out.info["bads"] == ["T7"]) != ("bad channels (T7)" in notes)
    assert bool(out.info["projs"]) != ("projectors" in notes)
    assert np.allclose(*places, atol=1e-6) != ("positions" in notes)


@pytest.mark.parametrize(
    ("n_times", "sfreq"),
    [(2503, 250), (31251, 250), (9001, 5000), (1604, 160), (2010, 100.5)],
)
def test_edf_keeps_the_length(n_times, sfreq, tmp_path):
    out, _ = round_trip(noise(n_times, sfreq), tmp_path / "x.edf")
    assert (out.n_times, out.info["sfreq"]) == (n_times, sfreq)
    with pyedflib.EdfReader(str(tmp_path / "x.edf")) as edf:  # it refuses gaps
        assert edf.getNSamples().tolist() == [n_times] * 2
    assert getattr(edfio.read_edf(tmp_path / "x.edf"), "is_continuous", True)


@pytest.mark.parametrize("n_times", [15_000, 15_013, 15_002, 30_011, 14_999])
@pytest.mark.parametrize("sfreq", [250, 256])
def test_edf_stays_small_with_each_marker_in_its_record(n_times, sfreq, tmp_path):
    raw = noise(n_times, sfreq, [f"E{i}" for i in range(8)])
    onsets = np.arange(0.3, 58, 0.7)
    raw.set_annotations(mne.Annotations(onsets, 0, "Stimulus/S  1"))
    write_recording(raw, path := tmp_path / "x.edf")
    content, header = path.read_bytes(), 256 * 10
    assert len(content) < 1.15 * 2 * 8 * n_times
    n_records, seconds = int(content[236:244]), float(content[244:252])
    records = np.frombuffer(content[header:], "u1").reshape(n_records, -1)
    counts = [record.tobytes().count(b"Stimulus") for record in records]
    places = np.floor(onsets / seconds + 1e-9).astype(int)
    assert_array_equal(counts, np.bincount(places, minlength=n_records))


def test_another_reader_agrees_on_edf(tmp_path):
    raw = noise(2503).set_meas_date(DATE.replace(microsecond=250_001))
    raw.set_annotations(mne.Annotations([1.2345], [0.5], ["go"], ch_names=[["Pz"]]))
    out, _ = round_trip(raw, tmp_path / "x.edf")
    assert out.annotations.onset == pytest.approx([1.2345])
    assert out.annotations.ch_names[0] == ("Pz",)
    edf = edfio.read_edf(tmp_path / "x.edf")
    assert (edf.startdate, edf.starttime) == (DATE.date(), raw.info["meas_date"].time())
    assert edf.annotations == ((pytest.approx(1.2345), 0.5, "go@@Pz"),)
    assert_allclose([x.data for x in edf.signals], 1e6 * raw.get_data(), atol=2e-3)


def test_edf_says_when_it_must_pad(tmp_path):
    out, notes = round_trip(noise(2559, 256.0), tmp_path / "x.edf")
    assert "padded with 1 " in notes
    assert good_samples(out).sum() == 2559


def test_edf_never_clips_and_says_when_it_is_coarse(tmp_path):
    raw = noise()
    raw[[0], 100] = 0.9
    with pytest.warns(RuntimeWarning, match="lose precision in Cz,"):
        out, _ = round_trip(raw, tmp_path / "x.edf")
    assert out.get_data()[0, 100] == pytest.approx(0.9, rel=1e-4)
    assert_allclose(out.get_data()[1], raw.get_data()[1], atol=2e-9)


@pytest.mark.parametrize(
    ("ending", "kind", "value"),
    [
        ("edf", "eeg", -500.0),
        ("edf", "eeg", np.nan),
        ("edf", "stim", 70000),
        ("vhdr", "eeg", 1e35),
        ("set", "stim", 2**24 + 1),
    ],
)
def test_what_would_be_clipped_is_refused_and_fif_holds_it(
    ending, kind, value, tmp_path
):
    raw = noise(types=kind)
    raw[[0], :] = 0.0
    raw[[0], 100] = value
    with pytest.raises(ValueError, match=r"Write \.fif"):
        write_recording(raw, tmp_path / f"x.{ending}")
    assert_array_equal(
        round_trip(raw, tmp_path / "x_raw.fif")[0].get_data()[0, 100], value
    )


def test_double_precision_stays(clean, tmp_path):
    raw = noise()
    raw.save(tmp_path / "in_raw.fif", fmt="double")
    assert_array_equal(clean(tmp_path / "in_raw.fif").get_data(), raw.get_data())


@pytest.mark.parametrize(
    ("names", "types", "ending", "cause"),
    [
        (["a name of over 16 letters"], "eeg", "edf", "16 ASCII"),
        (["MEG 0111"], "mag", "vhdr", "cannot hold MEG"),
    ],
)
def test_an_unfit_format_is_refused_first(names, types, ending, cause, run, tmp_path):
    source = write(noise(names=names, types=types), tmp_path / "in_raw.fif")
    status, text = run("clean", source, tmp_path / f"out.{ending}")
    assert (status, cause in text, "Reading" in text) == (2, True, False)
