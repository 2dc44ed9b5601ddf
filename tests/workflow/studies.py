"""Small BIDS data sets. Every cluster in the tests is their own, on loopback."""

import mne_bids

from tests.workflow.scans import to_brainvision

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


def add_recording(root, subject, raw):
    path = root / f"sub-{subject}/eeg/sub-{subject}_task-rest_eeg.vhdr"
    (root / "task-rest_eeg.json").write_text(
        '{"TaskName": "rest", "PowerLineFrequency": 50}'
    )
    return to_brainvision(raw, path)


def read_back(folder, subject, task="rest", description="clean", **entities):
    path = mne_bids.BIDSPath(
        subject, task=task, description=description, datatype="eeg", root=folder
    )
    return mne_bids.read_raw_bids(path.update(**entities), verbose="error")
