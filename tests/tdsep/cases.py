import numpy as np

import mne_bcgica as mb
from tests.case import Case
from tests.muscle.cases import eeg, trials


def with_mains(seed):
    raw = eeg(seed)
    phases = 2 * np.pi * 50 * raw.times + np.arange(8)[:, None]
    return raw.apply_function(lambda x: x + 3e-5 * np.sin(phases), channel_wise=False)


CASES = [
    Case("TDSEP", lambda: mb.TDSEP(), with_mains),
    Case("TDSEP-epochs", lambda: mb.TDSEP(), trials(with_mains)),
]
