"""The derivatives say all that the data set said, but what cleaning made untrue."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_bcgica.workflow import clean_study
from tests.recordings import data_path
from tests.workflow.scans import noise, to_brainvision
from tests.workflow.studies import read_back

pytestmark = pytest.mark.usefixtures("no_report")


def table(folder, pattern):
    (path,) = folder.rglob(pattern)
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


def fields(folder, pattern):
    (path,) = folder.rglob(pattern)
    return json.loads(path.read_text("utf-8"))


@pytest.fixture
def derive(threads, tmp_path):
    def derive(root, **options):
        options = {"scheduler": threads, "pulse": "none"} | options
        rows = clean_study(root, tmp_path / "out", **options)
        assert set(rows.status) == {"ok"}, rows.messages.tolist()
        return tmp_path / "out"

    return derive


def test_the_validator_finds_no_error(derive):
    out = derive(data_path("cases/bids"))
    program = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    result = subprocess.run([program, out, "--json"], capture_output=True, check=False)
    report = json.loads(result.stdout)
    assert [x for x in report["issues"]["issues"] if x["severity"] == "error"] == []
    assert (result.returncode, sorted(report["summary"]["subjects"])) == (
        0,
        ["01", "02"],
    )


def test_the_trials_are_the_inputs(derive):
    out = derive(root := data_path("cases/bids"))
    for subject, count in (("01", 3), ("02", 2)):
        before, after = (
            mne.Epochs(read_back(folder, subject, "t", description), preload=True)
            for folder, description in ((root, None), (out, "clean"))
        )
        assert (len(after), after.event_id) == (count, before.event_id)
        assert_array_equal(after.events, before.events // [2, 1, 1])
    own = mne.io.read_raw(next(out.rglob("sub-01*.vhdr"))).annotations
    assert list(own.description) == [f"Stimulus/S  {code}" for code in (1, 2, 1)]


def test_every_row_cell_and_key_comes_through(derive):
    out = derive(root := data_path("cases/bids"))
    before, after = (table(x, "sub-01*events.tsv") for x in (root, out))
    assert after.equals(before.assign(sample=["250", "500", "750"]))
    for pattern in ("sub-02*events.tsv", "sub-02*electrodes.tsv", "participants.tsv"):
        assert table(out, pattern).equals(table(root, pattern))
    for ending in ("events", "electrodes", "coordsystem"):
        pattern = f"sub-02*{ending}.json"
        assert fields(out, pattern) == fields(root, pattern)
    given = fields(root, "task-t_eeg.json")
    given |= {"SamplingFrequency": 250, "RecordingDuration": 12}
    assert (given["EEGReference"], given["PowerLineFrequency"]) == ("FCz", 50)
    assert given.items() <= fields(out, "sub-02*eeg.json").items()


def test_channels_and_electrodes_in_two_spaces(study, derive):
    root, _, paths, _ = study
    head = "name\ttype\tunits\tlow_cutoff\thigh_cutoff\treference\tstatus\tnotch\n"
    rows = "Cz\tEEG\tuV\t0.1\t40\tFCz\tgood\t50\nPz\tEEG\tuV\t0.1\t100\tFCz\tbad\tn/a\n"
    (root / "task-rest_channels.tsv").write_text(head + rows)
    places = {}
    for space, unit in (("CapTrak", "m"), ("MNI305", "mm")):
        system = {"EEGCoordinateSystem": space, "EEGCoordinateUnits": unit}
        places[f"sub-01_space-{space}_coordsystem.json"] = json.dumps(system)
        places[f"sub-01_space-{space}_electrodes.tsv"] = (
            f"name\tx\ty\tz\nCz\t0\t0\t0.0{len(unit)}\nPz\t0\t-0.07\t0.06\n"
        )
    for name, text in places.items():
        paths[0].with_name(name).write_text(text)
    out = derive(root, sfreq=125, participant_label="01")
    assert {x: (out / "sub-01/eeg" / x).read_text() for x in places} == places
    expected = table(root, "*channels.tsv").assign(high_cutoff=["40", "62.5"])
    assert table(out, "*channels.tsv").equals(expected)


def test_a_run_without_events_gets_none_of_its_siblings(derive, tmp_path):
    folder = tmp_path / "in/sub-01/eeg"
    for run in (1, 2):
        to_brainvision(noise(), folder / f"sub-01_task-rest_run-{run}_eeg.vhdr")
    events = "onset\tduration\ttrial_type\n1\t0\tface\n"
    (folder / "sub-01_task-rest_run-1_events.tsv").write_text(events)
    out = derive(tmp_path / "in")
    counts = [read_back(out, "01", run=run).annotations.count() for run in (1, 2)]
    assert counts == [{"face": 1}, {}]


def test_a_split_fif_is_one_recording(derive, tmp_path):
    (folder := tmp_path / "in/sub-01/eeg").mkdir(parents=True)
    raw = noise(400_000)
    path = folder / "sub-01_task-rest_eeg.fif"
    assert len(raw.save(path, split_size="2MB", split_naming="bids")) > 2
    (header,) = derive(tmp_path / "in").rglob("*.vhdr")
    assert header.name == "sub-01_task-rest_desc-clean_eeg.vhdr"
    assert_allclose(mne.io.read_raw(header).get_data(), raw.get_data(), atol=1e-10)


def test_new_bad_spans_join_the_table(derive, tmp_path, monkeypatch):
    """mne-bids reads the table in place of the markers."""
    raw = noise(5000, 500.0).set_annotations(mne.Annotations([2, 6], 0, "face"))
    raw.info["line_freq"] = 50
    path = mne_bids.BIDSPath("01", task="rest", datatype="eeg", root=tmp_path / "in")
    options = {"format": "BrainVision", "allow_preload": True, "verbose": "error"}
    mne_bids.write_raw_bids(raw, path, **options)
    monkeypatch.setattr(
        "mne_bcgica.workflow.clean.Job._remove_pulse",
        lambda _, raw, __: raw.annotations.append(5.5, 1.0, "BAD_motion"),
    )
    derived = read_back(derive(path.root), "01")
    assert list(derived.annotations.description) == ["face", "BAD_motion", "face"]
    epochs = mne.Epochs(derived, event_id=["face"], preload=True)
    assert np.array_equal(epochs.events[:, 0], [500])
