import pytest

import mne_bcgica as mb
from tests import recordings

NAMES = ["Fp1", "Cz", "O1", "T7"]


@pytest.fixture(scope="session")
def eeg():
    """A minute of simulated EEG, which no test may change."""
    return mb.simulation.simulate_eeg(60.0, 1000.0, NAMES, random_state=0)


@pytest.fixture(scope="session")
def scan(eeg):
    """26 volumes of 2 s from 5 s on, of which the first two have no marker."""
    return mb.simulation.add_gradient(eeg, clock_ppm=10, random_state=0)


@pytest.fixture(scope="session")
def real_eeg():
    raw = recordings.motor_eeg().pick(range(0, 64, 9))
    return raw.set_annotations(None).resample(1000)
