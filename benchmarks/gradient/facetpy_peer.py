"""FACETpy's correction, run in an environment of its own.

    python facetpy_peer.py INPUT_raw.fif OUTPUT.npz SETTINGS REPEATS

These are the steps of FACETpy's standard pipeline without its 1 Hz high-pass, which
the score would count as an error. SETTINGS is JSON: the average's ``window``, the
arguments of its ``pca`` or null, and whether noise cancellation (``anc``) follows.
The CPU time is the best of REPEATS calls in one process, without reading and writing.
"""

import json
import sys
import time

import facet
import mne
import numpy as np


def correct(raw, window, pca, anc):
    steps = [
        facet.TriggerDetector(regex="Response/R128"),
        facet.CutAcquisitionWindow(),
        facet.UpSample(factor=10),
        facet.SliceAligner(ref_trigger_index=0),
        facet.SubsampleAligner(ref_trigger_index=0),
        facet.AASCorrection(window_size=window, correlation_threshold=0.975),
        *([facet.PCACorrection(**pca)] if pca else []),
        facet.DownSample(factor=10),
        facet.PasteAcquisitionWindow(),
        *([facet.LowPassFilter(freq=70.0), facet.ANCCorrection()] if anc else []),
    ]
    context = facet.ProcessingContext(raw)
    context.metadata.artifact_to_trigger_offset = -0.005
    for step in steps:
        context = step.execute(context)
    return context.get_raw()


source, target, settings, repeats = sys.argv[1:]
raw, seconds = mne.io.read_raw(source, preload=True, verbose="error"), []
for _ in range(int(repeats)):
    fresh = raw.copy()
    start = time.process_time()
    result = correct(fresh, **json.loads(settings))
    seconds.append(time.process_time() - start)
np.savez(target, data=result.get_data(), seconds=min(seconds))
