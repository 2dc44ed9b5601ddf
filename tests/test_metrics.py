import mne
import numpy as np
import pytest

from mne_bcgica import metrics
from tests.recordings import read

TIMES = np.arange(12_000) / 200
NOISE = np.random.default_rng(0).normal(size=(3, 12_000))


def tone(freq, size=1.0):
    return size * np.sin(2 * np.pi * freq * TIMES)


def raw_of(data, names=("a", "b", "c"), sfreq=200):
    return mne.io.RawArray(data, mne.create_info(list(names), sfreq, "eeg"))


def test_snr_is_the_median_in_band():
    truth = np.array([tone(10)] * 3)
    errors = np.array([tone(20, size) for size in (0.01, 0.1, 1)]) + tone(
        80, 3
    ) * np.hanning(12_000)
    assert metrics.snr(raw_of(truth + errors), raw_of(truth)) == pytest.approx(
        20, abs=0.5
    )
    assert metrics.snr(0 * truth, truth) == 0
    assert metrics.correlation(0 * truth, truth) == 0
    assert metrics.correlation(truth + tone(20), truth) == pytest.approx(0.5**0.5)


def test_snr_of_the_stored_scene_is_the_stated_one():
    pair = read("scenes/pulse_raw.fif.gz"), read("scenes/pulse-truth_raw.fif.gz")
    assert metrics.snr(*pair) == pytest.approx(-11.3, abs=0.05)


def test_channels_go_by_name_and_role():
    truth = raw_of(NOISE, ["a", "b", "ECG"])
    estimate = raw_of(NOISE[::-1] * [[9], [1.1], [1.1]], ["ECG", "b", "a"])
    assert metrics.snr(estimate, truth) == pytest.approx(20)


def test_inps_by_hand():
    # Channel 1 goes from 4² + 3² to 1² + 2² at the harmonics, channel 2 from 10² to 1².
    before = np.array([tone(1, 4) + tone(5, 3), tone(2, 10)]) + tone(10, 50)
    after = np.array([tone(1, 1) + tone(5, 2), tone(2, 1)])
    expected = (10 * np.log10(25 / 5) + 20) / 2
    assert metrics.inps(before, after, 1.0, sfreq=200) == pytest.approx(
        expected, abs=0.01
    )


def test_inps_finds_the_heart_rate():
    pulse = 5 * sum(tone(1.25 * k) for k in range(1, 8))
    found = metrics.inps(raw_of(NOISE + pulse), raw_of(NOISE))
    assert found == metrics.inps(NOISE + pulse, NOISE, 1.25, sfreq=200)


def test_spectral_distance_by_hand():
    inside = raw_of(NOISE * [[1], [0.5], [3]])
    assert metrics.spectral_distance(inside, raw_of(NOISE)) == pytest.approx(4.25 / 3)
    # Doubling the amplitude above 12 Hz changes 24 of the 47 intervals by 1.
    spectrum = np.fft.rfft(NOISE) * (1 + (np.fft.rfftfreq(12_000, 1 / 200) > 12))
    distance = metrics.spectral_distance(np.fft.irfft(spectrum), NOISE, sfreq=200)
    assert distance == pytest.approx(24 / 47, abs=0.01)
    assert metrics.spectral_distance(raw_of(NOISE).resample(100), raw_of(NOISE)) < 1e-5


def test_spectral_distance_by_band():
    freqs = np.fft.rfftfreq(12_000, 1 / 200)
    theta = np.fft.irfft(np.fft.rfft(NOISE) * (1 + 2 * ((freqs > 4) & (freqs < 8))))
    distances = [
        metrics.spectral_distance(theta, NOISE, *band, sfreq=200)
        for band in ((0.5, 4), (4, 8), (12, 24))
    ]
    assert distances == pytest.approx([0, 4, 0], abs=0.2)  # the edges leak
    with pytest.raises(ValueError, match="fmin and fmax"):
        metrics.spectral_distance(theta, NOISE, 8, 4, sfreq=200)


def test_mismatches_are_named():
    with pytest.raises(ValueError, match="sampling rates differ"):
        metrics.snr(raw_of(NOISE), raw_of(NOISE, sfreq=100))
    with pytest.raises(ValueError, match="differ in shape"):
        metrics.snr(NOISE[:, 1:], NOISE)
    with pytest.raises(ValueError, match="pass sfreq"):
        metrics.inps(NOISE, NOISE)
