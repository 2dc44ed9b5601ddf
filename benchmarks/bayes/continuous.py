"""BayesDenoiser on Raw: python -m benchmarks.bayes.continuous [PART ...].

The parts are peer, ablation, helmets and real; by default, all.
"""

import sys
from contextlib import nullcontext

import numpy as np

import mne_bcgica as mb
from benchmarks.common import motor_eeg, print_table, read
from tests.bayes import ongoing
from tests.bayes.ongoing import band_snr, best_tsss, fall, spike_heights

SEED = 1  # the constants were tuned on seed 0


def denoise(raw, **settings):
    return mb.BayesDenoiser(**settings).fit_transform(raw)


def peer():
    def row(size):
        raw, truth = mb.simulation.simulate_meg(30, interferer=size, random_state=SEED)
        ours, theirs = band_snr(denoise(raw), truth), best_tsss(raw, truth)
        return [size, band_snr(raw, truth), *theirs, ours, ours - theirs[1]]

    header = ["Interferer", "As it is", "tSSS", "tSSS and low-pass", "BayesDenoiser"]
    print_table([*header, "Lead"], map(row, (0, 10)))


def ablation():
    raw, truth = mb.simulation.simulate_meg(
        20,
        ongoing.neuromag(500.0),
        n_spikes=3,
        interferer=10,
        sensor_noise=3,
        random_state=SEED,
    )
    few, few_truth = ongoing.spikes_in_few_sensors(SEED)
    cases = [
        ("Defaults", nullcontext, {}),
        ("No multipoles", nullcontext, {"space": "components"}),
        ("No temporal projection", ongoing.without_projection, {}),
        ("No particles", nullcontext, {"model": "stationary"}),
    ]

    def row(name, switch, settings):
        with switch():
            out = denoise(raw, **settings)
        cells = [name, band_snr(out, truth), spike_heights(out, truth)]
        if "particles" not in name and name != "Defaults":
            return [*cells, "", ""]
        out = denoise(few, **settings)
        return [*cells, band_snr(out, few_truth), spike_heights(out, few_truth)]

    header = [
        "",
        "306 sensors: SNR",
        "Spikes' height",
        "3 sensors: SNR",
        "Spikes' height",
    ]
    print_table(header, (row(*case) for case in cases))


def helmets():
    def row(name, info, **sizes):
        raw, truth = mb.simulation.simulate_meg(20, info, random_state=SEED, **sizes)
        if "brain" in name:
            ongoing.add_dipole(raw, truth, (0.05, -0.03, 0.085), 10)
        theirs = best_tsss(raw, truth, bad_condition="ignore")[1]
        return [name, theirs, band_snr(denoise(raw), truth)]

    def rows():
        for name, file in ("KIT", "kit.con"), ("CTF", "ctf-grade3_raw.fif"):
            info = ongoing.at_rate(read(f"meg/{file}").info, 250.0)
            yield row(f"{name}, quiet room", info, room=0)
            yield row(f"{name}, room and interferer", info, interferer=10)
        yield row(
            "Neuromag, a brain source ten times the rest", ongoing.neuromag(250.0)
        )

    print_table(["Scene", "tSSS and low-pass", "BayesDenoiser"], rows())


def real():
    def filtered(raw, line):
        return raw.copy().filter(1, None, l_trans_bandwidth=0.5).notch_filter(line)

    def row(name, raw, line, method):
        out = denoise(raw) if method == "BayesDenoiser" else filtered(raw, line)
        falls = [
            fall(raw, out, *band) for band in ((0.05, 0.5), (line - 0.25, line + 0.25))
        ]
        kept = band_snr(out, raw, (2, 30)) if "eeg" in raw else ""
        cells = (f"{np.median(f):.0f} ({f.min():.0f})" for f in falls)
        return [name, method, *cells, kept]

    cases = [("Three-channel MEG", read("meg/three-channel_raw.fif").pick("meg"), 50)]
    cases += [(f"Motor EEG, run {run}", motor_eeg(run), 60) for run in (1, 3)]
    header = ["Recording", "Method", "Drift", "Mains", "SNR at 2–30 Hz"]
    methods = "BayesDenoiser", "High-pass and notch"
    print_table(header, (row(*case, how) for case in cases for how in methods))
    raw = read("meg/empty-room_raw.fif", allow_maxshield="yes").pick("meg")
    outs = {
        "As it is": raw,
        "`maxwell_filter`": ongoing.sss_of_empty_room(raw),
        "BayesDenoiser": denoise(raw),
    }
    print_table(
        ["Empty room", "Magnetometers (fT)", "Gradiometers (fT/cm)"],
        (
            [name, 1e15 * ongoing.level(out, "mag"), 1e13 * ongoing.level(out, "grad")]
            for name, out in outs.items()
        ),
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (peer, ablation, helmets, real)}
    for name in sys.argv[1:] or parts:
        parts[name]()
