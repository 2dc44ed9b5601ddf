import mne
import numpy as np

import mne_bcgica as mb
from tests.case import Case


def _trials(seed):
    names = ["Fz", "Cz", "Pz", "C3", "C4"]
    raw = mb.simulation.simulate_eeg(12.0, 100.0, names, random_state=seed)
    data = np.array(np.hsplit(raw.get_data(), 15))
    noise = mne.EpochsArray(data, raw.info, tmin=-0.3, verbose="error")
    return mb.simulation.add_responses(noise, snr=6.0, random_state=seed)[0]


def _recording(seed):
    names = ["Fp1", "Fp2", "Fz", "Cz", "Pz", "C3", "C4", "O1", "O2", "T7"]
    return mb.simulation.simulate_eeg(25.0, 100.0, names, random_state=seed)


CASES = [
    Case("BayesDenoiser", lambda: mb.BayesDenoiser(n_particles=32), _trials, 1e-2),
    Case(
        "BayesDenoiser on Raw",
        lambda: mb.BayesDenoiser(n_particles=8),
        _recording,
        1e-2,
    ),
]
