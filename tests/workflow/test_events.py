"""What was found is written beside the output, and not into it."""

import mne
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.workflow import clean_file
from tests.recordings import data_path
from tests.workflow.scans import small_scan, write


def test_the_table_and_reading_it_back(run, no_figures, tmp_path):
    raw = small_scan()[0].crop(1.0)
    volumes = np.r_[4.0, 6.0, raw.annotations.onset - 1.0]  # two dummies come first
    raw.annotations.delete(5)
    raw.annotations.append([11.0, 12.0], [0.5, 0], ["BAD_cough", "face"])
    source, path = write(raw, tmp_path / "in_raw.fif"), tmp_path / "found.tsv"
    outcome = clean_file(source, tmp_path / "out_raw.fif", events=path)

    table = pd.read_csv(path, sep="\t", keep_default_na=False)
    assert list(table) == ["onset", "duration", "trial_type", "marked"]
    assert table.onset.is_monotonic_increasing
    rows = dict(list(table.groupby("trial_type")))
    assert rows.keys() == {"volume", "heartbeat", "BAD_cough"}
    assert rows["BAD_cough"].to_numpy().tolist() == [[10.0, 0.5, "BAD_cough", "n/a"]]
    assert_allclose(rows["volume"].onset, volumes, atol=2e-3)
    assert_allclose(rows["volume"].onset, outcome.volumes, atol=1e-6)
    assert_allclose(rows["volume"].duration, 2.0, atol=1e-3)
    assert np.flatnonzero(rows["volume"].marked != "1").tolist() == [0, 1, 7]
    assert set(rows["volume"].marked) == {"0", "1"}
    assert_allclose(rows["heartbeat"].onset, outcome.beats, atol=1e-6)
    assert len(outcome.beats) == outcome.measures["n_beats"] > 30
    out = mne.io.read_raw(outcome.output)
    assert out.annotations.count() == raw.annotations.count()

    again = tmp_path / "again.tsv"
    status, text = run(
        "clean", source, tmp_path / "b_raw.fif", "--beats", path, "--events", again
    )
    assert (status, "No sign of trouble" in text) == (0, True), text
    assert f"{len(outcome.beats)} beats were read, as seconds" in text
    assert again.read_text() == path.read_text()


def test_motion_can_be_switched_off(clean, run, tmp_path):
    source = data_path("scenes/restless-nods_raw.fif.gz")
    raw = mne.io.read_raw(source).crop(0, 50).load_data()
    source = write(raw, tmp_path / "in_raw.fif")
    off = clean(source, "--motion", "off").get_data()
    assert_allclose(off, raw.apply(mb.BCGCleaner(motion=False)).get_data(), atol=1e-9)
    assert clean(source).get_data().std() < 0.7 * off.std()
    status, text = run("clean", source, tmp_path / "x.fif", "--motion", "no")
    assert (status, "expected on or off" in text) == (2, True)


def test_volumes_are_never_read_back_as_beats(run, no_figures, scan_file, tmp_path):
    path = tmp_path / "found.tsv"
    options = ("--pulse", "none", "--events", path)
    assert run("clean", scan_file, tmp_path / "a.fif", *options)[0] == 0
    status, text = run("clean", scan_file, tmp_path / "b.fif", *options)
    assert (status, "--overwrite" in text) == (2, True)
    status, text = run("clean", scan_file, tmp_path / "b.fif", "--beats", path)
    assert (status, "no heartbeats" in text) == (2, True)
