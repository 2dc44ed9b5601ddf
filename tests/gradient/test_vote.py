"""No single channel decides that there is a scan, or when its volumes are."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import sawtooth, square

import mne_bcgica as mb
from mne_bcgica.gradient.volumes.detect import has_gradient
from mne_bcgica.metrics import snr
from tests import recordings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_intruder(raw, kind, name):
    """Add 50 mV at 14.3 Hz, typed as EEG; all but "square" have analogue noise."""
    wave = {"sawtooth": sawtooth}.get(kind, square)(2 * np.pi * 14.3 * raw.times)
    noise = 1e-5 * np.random.default_rng(0).standard_normal(raw.n_times)
    data = 0.05 * wave + noise * (kind != "square")
    extra = mne.io.RawArray([data], mne.create_info([name], 1000, "eeg"))
    return raw.copy().add_channels([extra], force_update_info=True)


def assert_no_scan(raw):
    step = mb.GradientCleaner()
    assert_array_equal(step.stream(raw).get_data(), raw.get_data())
    assert step.tr_ is None
    assert not has_gradient(raw)


intruders = pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("square", "Photo"),
        ("noisy square", "Photo"),
        ("noisy square", "AF3"),
        ("sawtooth", "AF3"),
    ],
)


@pytest.mark.parametrize("name", ["cases/flicker_raw.fif", "vendor/nihon-kohden.edf"])
def test_recordings_with_a_periodic_channel_are_no_scans(name):
    assert_no_scan(recordings.read(name))


@intruders
def test_a_periodic_channel_is_no_scan(eeg, kind, name):
    assert_no_scan(with_intruder(eeg, kind, name))


@intruders
@pytest.mark.parametrize("markers", [True, False])
def test_a_periodic_channel_does_not_time_a_scan(eeg, scan, kind, name, markers):
    raw = with_intruder(scan, kind, name)
    step = mb.GradientCleaner()
    out = step.fit_transform(raw if markers else raw.set_annotations(None))
    assert_allclose(step.volumes_, 5 + 2.00002 * np.arange(26), atol=6e-3)
    alone = mb.GradientCleaner().fit_transform(scan)
    assert snr(out, eeg) > snr(alone, eeg) - 0.5


def test_one_channel_of_a_scan_among_others_is_no_scan(eeg, scan):
    data = np.vstack([scan.get_data()[:1], eeg.get_data()[1:]])
    assert_no_scan(mne.io.RawArray(data, eeg.info))


def test_a_scan_is_found_though_one_channel_lacks_it(eeg, scan):
    data = np.vstack([eeg.get_data()[:1], scan.get_data()[1:]])
    step = mb.GradientCleaner().fit(mne.io.RawArray(data, eeg.info))
    assert_allclose(step.volumes_, 5 + 2.00002 * np.arange(26), atol=6e-3)
