"""BCGCleaner on head movements and vibration.

Name parts (real, filters, restless, still, transients) to run only those.
``restless`` needs mne-denoise.
"""

import sys
import tempfile
from itertools import product

import mne
import numpy as np
from scipy.linalg import eigh

import mne_bcgica as mb
from benchmarks.common import have_scenes, print_table, read
from mne_bcgica.metrics import correlation, snr
from tests.pulse import restless as scenes
from tests.pulse.restless import cleaned, height_kept, marked, modelled, share_kept
from tests.pulse.scenes import NINE, add_wavelets, plus, real_beats, real_eeg, scene

NODS = [14, 33, 52, 71, 95, 110]


def command(raw, motion):
    with tempfile.TemporaryDirectory() as folder:
        raw.save(source := f"{folder}/in_raw.fif", fmt="double")
        outcome = mb.workflow.clean_file(source, f"{folder}/a_raw.fif", motion=motion)
        return mne.io.read_raw(outcome.output, preload=True)


def real():
    raw, rows = read(scenes.REAL), []
    mb.Transformer.add_to_report = lambda *_: None  # drawing takes most of the time
    for motion in (False, True):
        out = command(raw, motion)

        def kept(added, samples=slice(None), out=out, motion=motion):
            change = command(plus(raw, added), motion).get_data() - out.get_data()
            return share_kept(added[:, ::2], change, samples)

        row = [motion, scenes.gamma_rise(out)]
        for width in (45, 2):
            sources = scenes.gamma_sources(raw, 16 if motion else 2, width, seed=9)
            sizes = [kept(added, scenes.still_scanning(out)) for added in sources]
            row.append(f"{np.median(sizes):.2f} ({min(sizes):.2f})")
        row += [kept(scenes.other_eeg(raw)), scenes.movement_size(out)]
        rows.append([*row, 100 * marked(out).mean()])
    header = ["motion", "30-100 Hz rise (dB)", "35-80 Hz sources", "2 Hz wide sources"]
    print_table([*header, "real EEG kept", "movement", "marked (%)"], rows)


def filters():
    """Try fixed spatial filters on the real vibration, after the pulse is gone."""
    out = cleaned(scenes.real_scan(), motion=False)[0]
    data, scanning = out.get_data(), scenes.still_scanning(out)
    fast = scenes.in_band(data, out.info["sfreq"], 30, 100)
    scan, rest = (np.cov(fast[:, t]) for t in (scanning, out.times < scenes.UNSCANNED))
    identity = np.eye(len(data))

    def row(name, against, count):
        weights = eigh(scan, against)[1][:, -count:]
        keep = identity - against @ weights @ weights.T
        left = np.where(out.times > scenes.SCAN_START, keep @ data, data)
        cells = [name, count, scenes.gamma_rise(mne.io.RawArray(left, out.info))]
        for width in (45, 2):
            sources = scenes.gamma_sources(out, 16, width, seed=9)
            sizes = [share_kept(added, keep @ added) for added in sources]
            cells.append(f"{np.median(sizes):.2f} ({min(sizes):.2f})")
        return cells

    rows = [row("SSP", identity, count) for count in (1, 2, 3)]
    rows += [row("scan against rest", rest, count) for count in (6, 8, 10)]
    header = ["filter", "patterns", "30-100 Hz rise (dB)", "35-80 Hz sources"]
    print_table([*header, "2 Hz wide sources"], rows)


def best_asr(raw, truth):
    """ASR after the pulse is gone, on high-passed data, at its best setting."""
    from mne_denoise.asr import ASR

    fast = raw.copy().filter(0.5, None)
    scores = []
    for cutoff, window in product((2, 3, 5, 10, 20, 40), (0.5, 1.0)):
        step = ASR(cutoff=cutoff, window_length=window, verbose=False)
        scores.append((snr(step.fit_transform(fast), truth), cutoff, window))
    return "{:.1f} (cutoff {}, {} s)".format(*max(scores))


def restless():
    cases = {
        "six nods": modelled(10, nods=NODS),
        "pump and fan": modelled(11, pump_db=13),
        "scanner vibration": modelled(12, vibration_db=13, scanning=(10, 125)),
        "all three": modelled(13, nods=NODS, pump_db=10, vibration_db=13),
        "all three, 16 channels": modelled(
            14, 4, nods=NODS, pump_db=10, vibration_db=13
        ),
    }
    if have_scenes():
        cases |= {f"stored {k}": scenes.restless(k) for k in ("nods", "vibration")}
    rows = []
    for name, (raw, truth) in cases.items():
        pulse_alone, out = cleaned(raw, motion=False)[0], cleaned(raw)[0]
        scores = (f"{snr(x, truth):.1f}" for x in (raw, pulse_alone))
        ours = f"{snr(out, truth):.1f}", correlation(out, truth)
        peer = best_asr(pulse_alone, truth)
        rows.append([name, *scores, peer, *ours, f"{100 * marked(out).mean():.1f}"])
    header = ["case", "as it is", "motion=False", "then ASR", "BCGCleaner"]
    print_table([*header, "its correlation", "marked (%)"], rows)


def still():
    half = real_eeg(11, 2)
    cases = {
        "nine channels": [x.pick(NINE) for x in modelled(0, 1)],
        "wavelets": (add_wavelets(half, real_beats(35, 124), 1), half),
        "motor task": modelled(1, 1),
        "weak pulse": modelled(2, ratio_db=3),
    }
    for name, path in {
        "visual task": "visual/visual_raw.fif",
        "frequent blinks": "blinks/frequent-blinks.edf",
        "jaw clenches": "muscle/jaw-clenches_raw.fif",
        "speller": "p300/speller-1_raw.fif",
    }.items():
        truth = read(path).pick("eeg")
        cases[name] = mb.simulation.add_pulse(truth, random_state=5), truth
    if have_scenes():
        cases["stored scene"] = scene()[:2]
    rows = []
    for name, (raw, truth) in cases.items():
        out, step = cleaned(raw)
        gain = snr(out, truth) - snr(cleaned(raw, motion=False)[0], truth)
        share = 100 * marked(out).mean()
        rows.append([name, len(raw.ch_names), gain, len(step.motion_), share])
    print_table(
        ["head still", "channels", "change (dB)", "movements", "marked (%)"], rows
    )


def transients():
    rows = []
    for name, raw in {
        "real scan": scenes.real_scan(),
        "six nods": modelled(10, nods=NODS)[0],
        "all three": modelled(13, nods=[14, 70], pump_db=10, vibration_db=13)[0],
    }.items():
        front = max(raw.info["chs"], key=lambda channel: channel["loc"][1])["ch_name"]
        before = cleaned(raw)[0]
        sites = [("blink", front)] + [("spike", c) for c in raw.ch_names[2::7]]
        heights, outs = zip(*(height_kept(raw, before, *s) for s in sites), strict=True)
        more = max((marked(out) & ~marked(before)).mean() for out in outs)
        rows.append(
            [name, heights[0], np.median(heights[1:]), min(heights[1:]), 100 * more]
        )
    print_table(
        ["300 µV added to", "blinks", "spikes", "worst site", "newly marked (%)"], rows
    )


if __name__ == "__main__":
    for part in (real, filters, restless, still, transients):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
