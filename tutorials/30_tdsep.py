"""
Find a dipole in one unfiltered MEG trial
=========================================

Can a source be located from a single trial, with no filter and no averaging, under
interference ten times its size? :class:`~mne_bcgica.TDSEP` separates sources by how
they unfold in time. We repeat the phantom experiment of Ikeda and Murata ("MEG data
analysis using ICA"). The sensors are a real Neuromag array; the data are simulated.
"""

# %%
# A dipole in a sphere carries a 20 Hz triangular current for two seconds. Drift, mains
# and room noise are each ten times its size, and no sensor shows it.
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_bcgica as mb

mne.set_log_level("warning")
trial, truth = mb.simulation.simulate_phantom(random_state=0)
trial.average().plot(picks="mag", ylim={"mag": (-7000, 7000)})

# %%
# TDSEP counts the sources itself and labels them. Mains takes two components, a
# quarter of a cycle apart. The weakest component is the phantom.
tdsep = mb.TDSEP().fit(trial)
print(tdsep.labels_)
tdsep.plot()

# %%
# ``ica_`` is an ordinary MNE object, so it gives the time courses. We take the one with
# the most power at 20 Hz, and project it back on the sensors. Its corners are round
# because the triangle's third harmonic falls on the 60 Hz mains, and goes with it.
sources = tdsep.ica_.get_sources(trial).get_data()[0]
phantom = np.abs(sources @ np.exp(2j * np.pi * 20 * trial.times)).argmax()
field = tdsep.back_project(trial, phantom).get_data("mag")[0]
correlation = abs(np.corrcoef(sources[phantom], truth.amplitude)[0, 1])

fig, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.plot(trial.times[:300], 1e15 * field[:, :300].T, color="C0", linewidth=0.3)
ax.set(xlabel="Time (s)", ylabel="Field (fT)")
ax.set_title(f"Component {phantom}: correlation {correlation:.3f} with the current")

# %%
# Its map is all that a dipole fit needs.
dipole = tdsep.fit_dipoles(phantom, bem=mne.make_sphere_model((0, 0, 0), None))
error = 1000 * np.linalg.norm(dipole.pos[0] - truth.pos[0])
print(f"{error:.1f} mm from the truth; goodness of fit {dipole.gof[0]:.1f}%")

# %%
# To clean a recording rather than take it apart, use ``transform`` or ``apply``. They
# remove drift and mains; ``TDSEP(exclude=["auto", "cardiac"])`` would remove the heart
# too. Here the room noise stays, since nothing marks it as an artifact.
cleaned = tdsep.transform(trial)
cleaned.average().plot(picks="mag", ylim={"mag": (-7000, 7000)})
