"""The real recordings, found through the MNE_BCGICA_DATA environment variable."""

import os
from pathlib import Path

import mne

from mne_bcgica.core.mne_versions import standard_montage


def data_path(name):
    """Give a recording's path. Without the data, skip the test; in CI, fail it."""
    root = os.environ.get("MNE_BCGICA_DATA")
    if root and (Path(root) / name).exists():
        return Path(root) / name
    reason = f"needs {name}: set MNE_BCGICA_DATA to the folder of test recordings"
    if "PYTEST_CURRENT_TEST" not in os.environ:
        raise SystemExit(reason)

    import pytest

    if os.environ.get("MNE_BCGICA_REQUIRE_DATA"):
        pytest.fail(reason)
    pytest.skip(reason)


def read(name, **kwargs):
    return mne.io.read_raw(data_path(name), preload=True, verbose="error", **kwargs)


def motor_eeg(run=3):
    """Real 64-channel EEG at 160 Hz, with standard names and positions."""
    raw = read(f"motor/S001R{run:02d}.edf")
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage(standard_montage(), verbose="error")
