import mne

import mne_bcgica as mb
from tests.case import Case

NAMES = ["Fp1", "Fp2", "C3", "C4", "T7", "T8", "O1", "O2"]


def eeg(seed):
    raw = mb.simulation.simulate_eeg(20, 160, NAMES, random_state=seed)
    return mne.io.RawArray(raw.get_data(), raw.info, first_samp=480)


def with_muscle(seed):
    return mb.simulation.add_muscle(eeg(seed), random_state=seed)[0]


def trials(make):
    return lambda seed: mne.make_fixed_length_epochs(make(seed), 1.0, preload=True)


CASES = [
    Case("NModeSVD", lambda: mb.NModeSVD(), with_muscle),
    Case("NModeSVD-epochs", lambda: mb.NModeSVD(), trials(with_muscle)),
    Case("MuscleCleaner", lambda: mb.MuscleCleaner(), with_muscle),
    Case("MuscleCleaner-epochs", lambda: mb.MuscleCleaner(), trials(with_muscle)),
]
