"""
Which ICA removes the pulse artifact best?
==========================================

Nakamura et al. compared four algorithms, and three things to do with the components
that carry the pulse. We repeat that on one minute of nine channels, as they did.

The EEG is real (PhysioNet's motor imagery data, Schalk et al., 2004). The pulse is
simulated, so we can score each method against the truth.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_bcgica as mb

mne.set_log_level("warning")
path = mne.datasets.eegbci.load_data(1, [7], update_path=False)[0]
truth = mne.io.read_raw(path, preload=True).crop(0, 60).filter(0.5, None)
mne.datasets.eegbci.standardize(truth)
truth.set_montage("colin27_1005").set_eeg_reference(["Cz"])
truth.pick(["F3", "F4", "C3", "C4", "Pz", "O1", "O2", "T9", "T10"])
raw = mb.simulation.add_pulse(truth, random_state=0)

# %%
# The components
# --------------
# ``n_bcg=3`` is the paper's setting. ``ica_`` is an ordinary MNE object, with the pulse
# components first.

step = mb.BCGICA(n_bcg=3).fit(raw)
sources = step.ica_.get_sources(raw).get_data(tmin=20, tmax=26)

fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
for number, source in enumerate(sources):
    color = "C3" if number in step.bcg_components_ else "0.3"
    times = 20 + np.arange(len(source)) / raw.info["sfreq"]
    ax.plot(times, number - source / 8, color=color, linewidth=0.7)
ax.set(xlabel="Time (s)", ylabel="Component", yticks=range(9), ylim=(9, -1))
ax.set_title("The three components taken as pulse are red")

# %%
# Algorithms and post-processings
# -------------------------------
# The components can be dropped (the paper's NP) or high-passed (HP3), and a fourth can
# lose the heart's fundamental as well (HP4). Beside them stand average subtraction,
# ICA with as many components as the data ask for, and the recommended cleaner.

algorithms = ["infomax", "fastica", "sobi", "complexity_pursuit"]
posts = {"NP": "remove", "HP3": "highpass", "HP4": "highpass_notch"}
others = [mb.AverageSubtraction(), mb.BCGICA(), mb.BCGCleaner()]


def score(step):
    """Give a step's SNR in dB."""
    return mb.metrics.snr(step.fit_transform(raw), truth)


fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
for offset, (name, post) in zip((-0.25, 0, 0.25), posts.items(), strict=True):
    scores = [score(mb.BCGICA(algorithm, post, n_bcg=3)) for algorithm in algorithms]
    ax.bar(np.arange(4) + offset, scores, 0.25, label=name)
ax.bar(np.arange(4, 7), [score(other) for other in others], 0.5, color="0.4")
names = [name.replace("_", "\n") for name in algorithms]
ax.set_xticks(range(7), [*names, "Average\nSubtraction()", "BCGICA()", "BCGCleaner()"])
ax.axhline(0, color="k", linewidth=0.5)
ax.set(
    ylabel="SNR (dB)", title=f"The recording has {mb.metrics.snr(raw, truth):.0f} dB"
)
ax.legend()

# %%
# This pulse has more than three spatial patterns, so the number of components matters
# more than what is done with them. Use :class:`~mne_bcgica.BCGICA` to follow the paper,
# and :class:`~mne_bcgica.BCGCleaner` for the cleanest data. The paper's own indices,
# over five recordings, are in the :doc:`benchmarks <../benchmarks>`.
