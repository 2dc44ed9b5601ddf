import mne

import mne_bcgica as mb
from tests.case import Case

NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "T7", "T8"]


def pulse_raw(seed):
    clean = mb.simulation.simulate_eeg(43, 200, NAMES, random_state=seed)
    return mb.simulation.add_pulse(clean, random_state=seed).crop(3)


def pulse_epochs(seed):
    return mne.make_fixed_length_epochs(pulse_raw(seed), 3.0, preload=True)


CASES = [
    Case("BCGCleaner", lambda: mb.BCGCleaner(), pulse_raw),
    Case("AverageSubtraction", lambda: mb.AverageSubtraction(), pulse_raw),
    Case("BCGICA", lambda: mb.BCGICA(), pulse_raw, tolerance=1e-3),
    Case("BCGICA-epochs", lambda: mb.BCGICA("sobi"), pulse_epochs, tolerance=1e-3),
]
