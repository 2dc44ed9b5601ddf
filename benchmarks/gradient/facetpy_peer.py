"""FACETpy's aligned average subtraction, run in an environment of its own.

    python facetpy_peer.py INPUT_raw.fif OUTPUT.npz

These are the correction steps of FACETpy's standard pipeline at their defaults,
without its filters, PCA and noise cancellation. Reading and writing are not timed.
"""

import sys
import time

import facet
import mne
import numpy as np

raw = mne.io.read_raw(sys.argv[1], preload=True, verbose="error")
steps = [
    facet.TriggerDetector(regex="Response/R128"),
    facet.CutAcquisitionWindow(),
    facet.UpSample(factor=10),
    facet.SliceAligner(ref_trigger_index=0),
    facet.SubsampleAligner(ref_trigger_index=0),
    facet.AASCorrection(window_size=30, correlation_threshold=0.975),
    facet.DownSample(factor=10),
    facet.PasteAcquisitionWindow(),
]
context = facet.ProcessingContext(raw)
context.metadata.artifact_to_trigger_offset = -0.005
start = time.perf_counter()
for step in steps:
    context = step.execute(context)
seconds = time.perf_counter() - start
np.savez(sys.argv[2], data=context.get_raw().get_data(), seconds=seconds)
