"""
Clean files and whole studies, with reports
===========================================

How do you clean a folder of EEG-fMRI recordings, and know which results to look at
first? We clean one file and read its verdict, then run a small BIDS study in which one
recording is damaged and one has a loose electrode. All the data are simulated.
"""

# %%
# One file
# --------
# :func:`~mne_bcgica.workflow.clean_file` is the command ``mne-bcgica clean``. It finds
# the volumes and the heartbeats, removes both artifacts, and writes a report.
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import mne_bids
import numpy as np
import pandas as pd

import mne_bcgica as mb
from mne_bcgica.workflow import clean_file

mne.set_log_level("error")
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
raw, truth = mb.simulation.simulate_scan(duration=60, random_state=0)
raw.save(folder / "scan_raw.fif")

outcome = clean_file(folder / "scan_raw.fif", folder / "clean_raw.fif")
print(outcome.verdict, *outcome.findings, sep="\n")

# %%
# The report, ``outcome.report``, opens with these lines and then shows the evidence.
# The last line needs no truth: a known signal was added to this very recording, which
# was then cleaned again. Here we do have the truth, so we can compare.
cleaned = mne.io.read_raw(outcome.output, preload=True)
truth.resample(cleaned.info["sfreq"])
fig, ax = plt.subplots(figsize=(8, 3), layout="constrained")
for name, data, width in (("true EEG", truth, 2.5), ("cleaned", cleaned, 1)):
    trace, times = data.get_data("O1", tmin=30, tmax=34, units="uV", return_times=True)
    ax.plot(times, trace[0], linewidth=width, label=name)
ax.set(xlabel="Time (s)", ylabel="O1 (µV)")
ax.set_title(f"During the scan; SNR {mb.metrics.snr(cleaned, truth):.1f} dB overall")
ax.margins(y=0.2)
ax.legend(loc="upper left", ncols=2)

# %%
# A study
# -------
# We write three participants in BIDS. The second has a loose electrode, and the third's
# data file was cut off while it was being copied.
root, derivatives = folder / "bids", folder / "derivatives"
for subject in ("01", "02", "03"):
    scan = raw.copy()
    if subject == "02":
        noise = 1e-3 * np.random.default_rng(0).standard_normal(scan.n_times)
        scan["T7"] = scan.get_data("T7") + noise
    path = mne_bids.BIDSPath(subject, task="rest", datatype="eeg", root=root)
    path = mne_bids.write_raw_bids(scan, path, format="BrainVision", allow_preload=True)
os.truncate(path.fpath.with_suffix(".eeg"), 1_000_001)

# %%
# ``mne-bcgica study`` cleans them side by side. The damaged recording does not stop the
# others, but it sets the exit status. In a script of your own you can call
# :func:`~mne_bcgica.workflow.clean_study` instead, under
# ``if __name__ == "__main__":``.
command = [sys.executable, "-m", "mne_bcgica", "study", root, derivatives]
print("Exit status:", subprocess.run(command, capture_output=True).returncode)

# %%
# ``group.tsv``, and the page ``group.html`` with its links to the reports, put the
# recordings that need a look first. Once you have copied the file again and marked
# ``T7`` as bad in ``channels.tsv``, the same command redoes only those two.
table = pd.read_csv(derivatives / "group.tsv", sep="\t", keep_default_na=False)
for row in table.itertuples():
    message = row.messages.replace(f"{root.resolve()}{os.sep}", "").replace("n/a", "")
    print(f"{row.recording[:6]}  {row.status:<9}{message}")

# %%
# The outputs are BIDS derivatives, which mne-bids reads.
path = mne_bids.BIDSPath(
    "01", task="rest", description="clean", datatype="eeg", root=derivatives
)
print(mne_bids.read_raw_bids(path))
scratch.cleanup()
