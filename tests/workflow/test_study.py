"""A BIDS study on Dask. Every cluster here is the test's own, on loopback."""

import json
import os
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import mne
import mne_bids
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from mne_bcgica.workflow import clean_study
from mne_bcgica.workflow.settings import Settings
from mne_bcgica.workflow.study import cluster
from mne_bcgica.workflow.study.group import group_rows
from mne_bcgica.workflow.study.task import Task
from tests.workflow.scans import edit, noise, small_scan, to_brainvision
from tests.workflow.studies import LOOPBACK, add_recording, read_back


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("sub-*/eeg/*")}


def without_figures():
    import mne_bcgica

    mne_bcgica.Transformer.add_to_report = lambda *_: None


def test_twelve_recordings_one_corrupt_and_a_worker_killed(run, clean, tmp_path):
    root, out = tmp_path / "bids", tmp_path / "out"
    root.mkdir()
    sources = {}
    for number in range(12):
        raw = small_scan(number % 2)[0].crop(0, 30 + number / 2)
        sources[f"{number:02d}"] = add_recording(root, f"{number:02d}", raw)
    os.truncate(sources.pop("07").with_suffix(".eeg"), 100_001)
    before = stamps(root)

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
        ThreadPoolExecutor(1) as background,
    ):
        client.register_worker_callbacks(without_figures)
        pids = set(client.run(os.getpid).values())

        def kill_one_at_work():
            while len(list(out.glob("sub-*/eeg/*.json"))) < 11:
                at_work = list(out.glob("sub-*/eeg/.*partial*"))
                if at_work and len(list(out.glob("sub-*/eeg/*.json"))) >= 3:
                    victim = int(at_work[0].name.split("-")[-2])
                    assert victim in pids
                    psutil.Process(victim).kill()
                    return victim
                if finished:
                    break
                time.sleep(0.01)

        finished = []
        killer = background.submit(kill_one_at_work)
        arguments = ("study", root, out, "--scheduler", local.scheduler_address)
        try:
            status, text = run(*arguments)
        finally:
            finished.append(True)
        assert killer.result() in pids
        first = stamps(out)
        again, later = run(*arguments)

    assert (status, again) == (2, 2)
    assert "[12/12]" in text
    assert "Failed: sub-07/eeg/sub-07_task-rest_eeg.vhdr" in text
    assert "11 of 12 recordings are up to date" in later
    assert stamps(out) == first
    assert stamps(root) == before
    assert not list(out.rglob(".*partial*"))
    table = pd.read_csv(out / "group.tsv", sep="\t")
    assert table.status.tolist().count("failed") == 1
    assert (table.status[0], "cut off" in table.messages[0]) == ("failed", True)
    for subject, source in sources.items():
        derived, alone = read_back(out, subject), clean(source, name="alone.vhdr")
        assert_allclose(derived.get_data(), alone.get_data(), rtol=0, atol=1e-10)
        assert_allclose(derived.annotations.onset, alone.annotations.onset, atol=5e-3)
        assert derived.get_channel_types()[-1] == "ecg"
        assert derived.info["line_freq"] == 50
    assert all((out / report).exists() for report in table.report.dropna())


def test_only_what_is_missing_or_changed_is_redone(study):
    root, out, paths, redone = study
    assert redone(participant_label="sub-02") == ["02"]
    assert redone() == ["01", "03"]
    data = paths[0].with_suffix(".eeg")
    data.write_bytes(data.read_bytes())  # touched, but the same
    assert redone() == []

    then = data.stat()
    data.write_bytes(data.read_bytes()[:-2] + b"\1\1")
    os.utime(data, ns=(then.st_atime_ns, then.st_mtime_ns))
    next(out.glob("sub-02/eeg/*.html")).unlink()
    assert redone() == ["01", "02"]
    edit(
        paths[2].with_suffix(".vmrk"), "[Marker Infos]", "[Marker Infos]\nMk1=A,b,9,1,0"
    )
    os.truncate(next(out.glob("sub-01/eeg/*.eeg")), 400)
    assert redone() == ["01", "03"]
    assert redone(participant_label=["01"]) == []
    assert len(pd.read_csv(out / "group.tsv", sep="\t")) == 3
    edit(root / "task-rest_eeg.json", "50", "60")
    assert redone() == redone(sfreq=125) == ["01", "02", "03"]
    sidecar = json.loads(next(out.glob("sub-01/eeg/*.json")).read_text())
    assert (
        sidecar["SamplingFrequency"] == sidecar["Cleaning"]["Settings"]["sfreq"] == 125
    )
    assert read_back(out, "02").info["sfreq"] == 125
    assert sidecar["Cleaning"]["Versions"]["mne"] == mne.__version__


@pytest.mark.parametrize("form", ["BrainVision", "EDF", "EEGLAB"])
def test_a_data_set_written_by_mne_bids(form, threads, no_figures, tmp_path):
    raw = small_scan()[0].set_meas_date(1e9)
    raw.info["bads"] = ["T7"]
    raw.annotations.append(3.0, 0.0, "face")
    path = mne_bids.BIDSPath(
        "01", "a", "rest", run=1, datatype="eeg", root=tmp_path / "in"
    )
    mne_bids.write_raw_bids(raw, path, format=form, allow_preload=True, verbose="error")
    listed = next(path.root.rglob("*_events.tsv"))
    events = pd.read_csv(listed, sep="\t").assign(response_time=-0.5)
    events.to_csv(listed, sep="\t", index=False)
    out = path.root / "derivatives/clean"
    table = clean_study(path.root, out, scheduler=threads, pulse="none")
    assert table.status.tolist() == ["ok"], table.messages.tolist()
    path.update(root=out, description="clean", extension=None)
    derived = mne_bids.read_raw_bids(path, verbose="error")
    assert derived.info["bads"] == ["T7"]
    found = pd.read_csv(next(out.rglob("*_desc-clean_artifacts.tsv")), sep="\t")
    assert found.marked.sum() == len(raw.annotations) - 1
    assert derived.annotations.count()["face"] == 1
    assert derived.annotations.count()["Response/R128"] == len(raw.annotations) - 1
    assert len(derived.annotations) == len(raw.annotations)
    copy = pd.read_csv(next(out.rglob("*_events.tsv")), sep="\t")
    assert copy.drop(columns="sample").equals(events.drop(columns="sample"))
    assert_allclose(
        derived.info["chs"][0]["loc"][:3], raw.info["chs"][0]["loc"][:3], atol=1e-5
    )


def test_only_the_group_table_guards_against_formulas(study, threads):
    root, out, paths, _ = study
    names = ["=cmd<script>", "Cz", "Pz"]
    raw = noise(names=names)
    raw[[0], :] = 20 * raw.get_data([0])
    to_brainvision(raw, paths[1])
    edit(
        paths[1].with_suffix(".vmrk"),
        "[Marker Infos]",
        "[Marker Infos]\nMk1=@a,b,9,1,0",
    )
    table = clean_study(root, out, scheduler=threads, pulse="none")
    assert table.status.tolist() == ["doubtful", "ok", "ok"]
    assert "\t'=cmd<script>: more than" in (out / "group.tsv").read_text("utf-8")
    assert "\t@a/b" in next(out.glob("sub-02/eeg/*events.tsv")).read_text("utf-8")
    assert "\n=cmd" in next(out.glob("sub-02/eeg/*channels.tsv")).read_text("utf-8")
    assert "=cmd&lt;script&gt;" in (out / "group.html").read_text("utf-8")
    assert read_back(out, "02").ch_names == names


def test_a_job_array_and_then_the_group_level(study, threads, run):
    root, out, paths, _ = study
    status, text = run("study", root, out, "group")
    assert (status, "participant level first" in text) == (2, True)
    data = paths[0].with_suffix(".eeg")
    whole = data.read_bytes()
    data.write_bytes(whole[:-1])

    def job(label):
        options = ("--participant_label", label, "--scheduler", threads)
        return run("study", root, out, "participant", "--pulse", "none", *options)[0]

    def statuses():
        table = pd.read_csv(out / "group.tsv", sep="\t")
        return dict(zip(table.recording.str[4:6], table.status, strict=True))

    assert (job("01"), job("02")) == (2, 0)
    assert statuses() == {"01": "failed", "02": "ok"}
    before = stamps(out)
    (out / "group.tsv").unlink()
    assert run("study", root, out, "group")[0] == 2
    assert statuses() == {"01": "failed", "02": "ok"}
    assert "sub-03" in (out / "group.html").read_text("utf-8").split("Not cleaned")[1]
    assert stamps(out) == before
    data.write_bytes(whole)
    assert (job("01"), job("03"), run("study", root, out, "group")[0]) == (0, 0, 0)
    assert statuses() == dict.fromkeys(("01", "02", "03"), "ok")


def test_an_outlier_of_the_group_goes_first(tmp_path):
    records = {
        Task(tmp_path / f"sub-{i}_eeg.vhdr", tmp_path, tmp_path, Settings()): {
            "Warnings": [],
            "Measures": {"rms_uv": size},
        }
        for i, size in enumerate([12, 15, 11, 2, 14])
    }
    first, *rest = group_rows(records)
    assert (first["recording"], first["status"]) == ("sub-3_eeg.vhdr", "doubtful")
    assert {row["status"] for row in rest} == {"ok"}


def test_bad_studies(study, run, tmp_path, monkeypatch):
    root, out, paths, _ = study
    shutil.copytree(root, tmp_path / "other")
    (tmp_path / "other/dataset_description.json").write_text('{"Name": "raw data"}')
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for arguments, cause in (
            ([tmp_path / "none", out], "does not exist"),
            ([root / "sub-01", out], "top folder"),
            ([root, out, "--participant-label", "01", "09"], "participant 09"),
            ([root, root], "a folder of its own"),
            ([root, tmp_path / "other"], "a folder of its own"),
            ([root, out, "--n-jobs", "0"], "other than 0"),
            ([root, out, "--scheduler", address], "Cannot reach a Dask scheduler"),
        ):
            status, text = run("study", *arguments)
            assert (status, cause in text) == (2, True), text
    paths[1].with_suffix(".edf").touch()
    status, text = run("study", root, out, "--participant-label", "02")
    assert (status, text.count("Failed: "), "Keep one" in text) == (2, 2, True)
    paths[0].unlink()
    status, text = run("study", root, out, "--participant-label", "01")
    assert (status, "sub-01_task-rest_eeg.vhdr does not exist" in text) == (2, True)
