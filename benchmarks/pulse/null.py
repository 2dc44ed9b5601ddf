"""What is taken for a pulse artifact in the EEG alone, and what is not.

Things that repeat like a pulse are modelled and added to real EEG. Each is tried as it
is, without the channels' names, on a few channels, and with a modelled pulse as large
as the EEG. Then come true pulses that are hard to tell from them.
"""

import warnings

import numpy as np

import mne_bcgica as mb
from benchmarks.common import have_scenes, print_table
from tests.pulse import impostors
from tests.pulse.restless import real_scan
from tests.pulse.scenes import (
    add_wavelets,
    best_hit_rate,
    plus,
    real_beats,
    real_eeg,
    scene,
)


def views(raw):
    return raw, impostors.unnamed(raw), raw.copy().pick(raw.ch_names[::4])


def outcome(raw):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        count = len(mb.find_heartbeats(raw, ecg=False, verbose="warning"))
    return "refused" if not count else "doubted" if caught else "taken"


def false_pulses(seed):
    eeg = impostors.background()
    beats = real_beats(36, eeg.duration)
    pulse = mb.simulation.add_pulse(eeg, beats, ratio_db=0, random_state=seed)
    for name in impostors.IMPOSTORS:
        raw = impostors.with_impostor(eeg, name, seed)
        found = mb.find_heartbeats(plus(raw, pulse.get_data() - eeg.get_data()))
        yield name, *map(outcome, views(raw)), f"{best_hit_rate(found, beats):.0%}"


def true_pulses(seed):
    yield "the real recording", real_scan()
    if have_scenes():
        yield "stored scene", scene()[0]
    eeg, rng = real_eeg(4, step=2), np.random.default_rng(seed)
    rhythms = {
        "sinus arrhythmia": real_beats(35, 124),
        "fibrillation": impostors.onsets(eeg, rng, 0.8, 0.2),
        "a pacemaker": np.arange(0.5, 124, 0.85),
        "150 a minute": mb.simulation.simulate_beats(124, 150, random_state=rng),
        "40 a minute": mb.simulation.simulate_beats(124, 40, random_state=rng),
    }
    for name, beats in rhythms.items():
        weak = mb.simulation.add_pulse(eeg, beats, ratio_db=0, random_state=rng)
        yield f"{name}, weak", weak
        yield f"{name}, wavelets", add_wavelets(eeg, beats, rng)


def main(seed=1):
    header = ["as it is", "no names", "every fourth channel"]
    print_table(["no pulse", *header, "beats of an added pulse"], false_pulses(seed))
    rows = ((name, *map(outcome, views(raw))) for name, raw in true_pulses(seed))
    print_table(["a true pulse", *header], rows)


if __name__ == "__main__":
    main()
