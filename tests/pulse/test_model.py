import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, signal

from mne_bcgica.numerics import resampling
from mne_bcgica.numerics.whitening import fit_sphering
from mne_bcgica.pulse.model.bands import Band
from mne_bcgica.pulse.model.regression import (
    moving_average_beat,
    regress,
    spline_design,
)
from mne_bcgica.pulse.model.separation import ALGORITHMS, separate


@pytest.mark.parametrize("factor", [2, 5])
def test_resampling_is_scipys(factor):
    data = np.random.default_rng(0).normal(size=(2, 3, 1003))
    peer = {"axis": -1, "window": resampling.WINDOW, "padtype": "antireflect"}
    slow = resampling.decimate(data, factor)
    assert_allclose(slow, signal.resample_poly(data, 1, factor, **peer), atol=1e-12)
    fast = signal.resample_poly(slow, factor, 1, **peer)[..., :1003]
    assert_allclose(resampling.interpolate(slow, factor, 1003), fast, atol=1e-12)


def test_bands_add_up_to_the_signal():
    data, centres = np.random.default_rng(0).normal(size=(2, 1000)), (2, 7, 20)
    spectrum, rebuilt = fft.rfft(data), np.zeros((2, 501), complex)
    for index in range(3):
        band = Band(centres, index, 1000, 100.0)
        band.put(band.take(spectrum), rebuilt)
    assert_allclose(fft.irfft(rebuilt), data, atol=1e-12)


def test_regression_untangles_overlapping_beats():
    def wave(lag):
        return np.exp(-0.5 * ((lag - 0.1) / 0.15) ** 2) * np.cos(30 * lag)

    times = np.arange(6000) / 100
    beats = np.cumsum(np.random.default_rng(0).uniform(0.35, 0.6, 120))
    data = wave(times[:, None] - beats).sum(axis=1)[None]
    waveform = regress(spline_design(beats * 100, 6000, 100, 60), data, np.ones(6000))
    single = spline_design(np.array([100.25]), 300, 100, 60) @ waveform
    assert_allclose(single[:, 0], wave(times[:300] - 1.0025), atol=0.01)


def test_moving_average_by_hand():
    beats = np.arange(50.0, 1000, 100)
    data = np.zeros((1, 1000))
    data[0, 55::100] = np.arange(10) ** 2
    good = np.arange(1000) != 855
    means = moving_average_beat(data, 100, good, beats, 3)[0, 55::100]
    assert_allclose(means[[0, 1, 4, 7, 9]], [5 / 3, 5 / 3, 50 / 3, 85 / 2, 130 / 2])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_algorithms_recover_known_sources(algorithm):
    rng = np.random.default_rng(0)
    shocks = rng.laplace(size=(4, 30_000)) ** 3
    poles = (0.9, 0.5, -0.2, -0.7)
    sources = np.array(
        [signal.lfilter([1], [1, -p], s) for p, s in zip(poles, shocks, strict=True)]
    )
    data = rng.normal(size=(4, 4)) @ sources
    sphered = fit_sphering(data).apply(data)
    found = separate([sphered], algorithm) @ sphered
    matches = np.abs(np.corrcoef(found, sources)[:4, 4:])
    assert matches.max(axis=0).min() > 0.99
    if algorithm == "complexity_pursuit":  # the most predictable source comes first
        assert list(matches.argmax(axis=1)) == [0, 3, 1, 2]
