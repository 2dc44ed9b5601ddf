"""
Remove bursts of muscle activity
================================

How much EEG can be had back from under a clenched jaw, and with how few channels? We
add simulated muscle bursts to real EEG, so that the truth is known, and compare
:class:`~mne_bcgica.MuscleCleaner` with a low-pass filter and with the published
N-mode SVD.
"""

# %%
# The EEG is one minute of rest from PhysioNet's motor imagery data (Schalk et al.,
# 2004). Four simulated muscles contract now and then.
import mne

import mne_bcgica as mb

mne.set_log_level("warning")
truth = mne.io.read_raw_edf(
    mne.datasets.eegbci.load_data(1, [1], update_path=False)[0], preload=True
)
mne.datasets.eegbci.standardize(truth)
truth.set_montage("colin27_1005").filter(1, None)
noisy, _ = mb.simulation.add_muscle(truth, random_state=0)

# %%
# The cleaner learns what the quiet stretches look like, and shrinks what stands out
# against them. It annotates the bursts, and changes no sample outside them.
cleaner = mb.MuscleCleaner()
cleaned = cleaner.fit_transform(noisy)
print(cleaner.bursts_)
cleaner.plot()

# %%
# Less power proves nothing, so we score each method against the truth, in 1-70 Hz,
# with all channels and with two. An output of zeros would score 0 dB.
methods = {
    "as it is": lambda raw: raw,
    "N-mode SVD": mb.NModeSVD().fit_transform,
    "15 Hz low-pass": lambda raw: raw.copy().filter(None, 15),
    "MuscleCleaner": mb.MuscleCleaner().fit_transform,
}
for picks in (truth.ch_names, ["C3", "C4"]):
    for name, method in methods.items():
        result = method(noisy.copy().pick(picks))
        snr = mb.metrics.snr(result, truth.copy().pick(picks), band=(1, 70))
        print(f"{len(picks):2d} channels, {name:15s}{snr:6.1f} dB")

# %%
# The published N-mode SVD keeps ten waveforms, and each burst is a new random one, so
# it catches little more than the largest few. Its factors show which segments those
# are.
mb.NModeSVD().fit(noisy).plot()

# %%
# Blinks are left in unless you ask. These are the recording's own.
cleaner = mb.MuscleCleaner(ocular=True)
cleaner.fit_transform(truth)
cleaner.plot()
