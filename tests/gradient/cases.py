import mne_bcgica as mb
from tests.case import Case


def _scan(seed):
    names = ["Fz", "Cz", "Pz", "O1", "T7"]
    eeg = mb.simulation.simulate_eeg(26.0, 500.0, names, random_state=seed)
    return mb.simulation.add_gradient(
        eeg, 1.0, n_slices=17, start=3.0, clock_ppm=20, random_state=seed
    )


CASES = [Case("GradientCleaner", lambda: mb.GradientCleaner(), _scan)]
