"""The pulse cleaners, MNE's, and the paper's four algorithms on the real recording.

It has no truth. So each method cleans it twice, once with other real EEG added, and is
judged by the size that it leaves over the share of that EEG that it keeps.
"""

from functools import partial
from itertools import product

import numpy as np

import mne_bcgica as mb
from benchmarks.common import print_table
from benchmarks.pulse.common import ICA_METHODS, fit_ica, obs
from mne_bcgica.metrics import inps
from mne_bcgica.pulse.decimated import PULSE_BAND
from mne_bcgica.pulse.model.components import locked_shares
from mne_bcgica.pulse.model.regression import cycle_index, cycling_share
from mne_bcgica.pulse.model.separation import ALGORITHMS
from tests.pulse.restless import MOVEMENT, in_band, other_eeg, real_scan
from tests.pulse.scenes import plus

HEADER = ["left (µV)", "kept", "left / kept (µV)", "following the heart", "INPS (dB)"]
HEADER += ["fidelity (dB)"]


class Recording:
    """The recording as it is and with EEG added; the movement is marked and skipped.

    So are the ends, whose cut-off beats OBS leaves.
    """

    def __init__(self):
        raw = real_scan()
        self.sfreq, self.beats = raw.info["sfreq"], mb.find_heartbeats(raw)
        self.unmarked = raw.copy(), plus(raw, other_eeg(raw))
        start, stop = MOVEMENT[0] - 0.5, MOVEMENT[1] + 0.5
        self.good = (raw.times < start) | (raw.times > stop)
        self.good &= (raw.times > 1.5) & (raw.times < raw.times[-1] - 1.5)
        self.pair = [inst.copy() for inst in self.unmarked]
        for inst in self.pair:
            inst.annotations.append(start + raw.first_time, stop - start, "BAD_move")
        self.before = self.scored(raw)
        self.added = self.scored(self.pair[1]) - self.before

    def scored(self, raw):
        return in_band(raw.get_data(), self.sfreq, 1, 40)[:, self.good]

    def sizes(self, pair):
        """Give the median channel's µV, its share of the added EEG, and their ratio."""
        after, with_added = map(self.scored, pair)
        shared = ((with_added - after) * self.added).sum(axis=1)
        live = self.added.any(axis=1)
        kept = np.median(shared[live] / (self.added[live] ** 2).sum(axis=1))
        left = 1e6 * np.median(after.std(axis=1))
        return left, kept, left / kept

    def fidelity(self, pair):
        """Give the added EEG's power over all else that it changed, in dB."""
        after, with_added = map(self.scored, pair)
        live = self.added.any(axis=1)
        error = (with_added - after - self.added)[live].var(axis=1)
        with np.errstate(divide="ignore"):
            return 10 * np.log10(np.median(self.added[live].var(axis=1) / error))

    def best(self, trials, *floors):
        """Give, for each least share kept, the trial with the lowest ratio."""
        found = {}
        for setting, pair in trials:
            _, kept, ratio = self.sizes(pair)
            for floor in floors:
                if kept >= floor and ratio < found.get(floor, [np.inf])[0]:
                    found[floor] = ratio, setting, pair
        return [found[floor][1:] for floor in floors]

    def row(self, pair):
        left, kept, ratio = self.sizes(pair)
        index = cycle_index(self.sfreq, self.good, self.beats * self.sfreq)
        narrow = in_band(pair[0].get_data(), self.sfreq, *PULSE_BAND)
        rate = 1 / np.median(np.diff(self.beats))
        fall = inps(self.before, self.scored(pair[0]), rate, sfreq=self.sfreq)
        cycling = cycling_share(narrow, index)
        cells = f"{left:.1f} {kept:.0%} {ratio:.1f} {cycling:.0%} {fall:.1f}".split()
        return [*cells, f"{self.fidelity(pair):.1f}"]

    def through(self, step):
        return [step.fit_transform(inst) for inst in self.pair]

    def obs_results(self):
        # These beats are the middles of the artifact, about 0.3 s after R.
        # Those in the movement would bend the basis.
        moving = (self.beats > MOVEMENT[0]) & (self.beats < MOVEMENT[1])
        for shift, count in product((-0.2, 0, 0.1, 0.2), (1, 2, 3, 4)):
            clean = partial(obs, beats=self.beats[~moving] + shift, n_components=count)
            yield f"{count}, {shift:+g} s", list(map(clean, self.pair))

    def ica_results(self, pair):
        """Exclude ever more components: by their locking, or by what locks of them."""
        for name in ICA_METHODS:
            icas = [fit_ica(inst, name) for inst in pair]
            ranks = list(map(self.rankings, icas, pair))
            for way, count in product((0, 1), (*range(2, 12), *range(12, 22, 2))):
                results = [
                    ica.apply(inst.copy(), exclude=list(rank[way][:count]))
                    for ica, inst, rank in zip(icas, pair, ranks, strict=True)
                ]
                yield f"{name}, {count}", results

    def rankings(self, ica, raw):
        sources = in_band(ica.get_sources(raw).get_data(), self.sfreq, *PULSE_BAND)
        shares = locked_shares(sources, self.sfreq, self.good, self.beats * self.sfreq)
        sizes = sources[:, self.good].var(axis=1) * (ica.get_components() ** 2).sum(0)
        return np.argsort(-shares), np.argsort(-shares * sizes)


def against_mne(scan):
    yield "as it is", *scan.row(scan.pair)
    [(setting, after_obs)] = scan.best(scan.obs_results(), 0.5)
    yield f"OBS ({setting})", *scan.row(after_obs)
    for setting, results in scan.best(scan.ica_results(scan.pair), 0.85, 0.5):
        yield f"MNE's ICA ({setting})", *scan.row(results)
    for setting, results in scan.best(scan.ica_results(after_obs), 0.5):
        yield f"OBS, then ICA ({setting})", *scan.row(results)
    yield "AverageSubtraction()", *scan.row(scan.through(mb.AverageSubtraction()))
    for motion in (False, True):
        results = map(mb.BCGCleaner(motion=motion).fit_transform, scan.unmarked)
        yield f"BCGCleaner(motion={motion})", *scan.row(list(results))


def algorithms(scan):
    posts = {"NP": ("remove", 3), "HP3": ("highpass", 3), "HP4": ("highpass_notch", 3)}
    for algorithm, (name, post) in product(ALGORITHMS, (posts | {"auto": ()}).items()):
        step = mb.BCGICA(algorithm, *post)
        row = scan.row(scan.through(step))
        count = len(step.fit(scan.pair[0]).bcg_components_) if not post else None
        yield algorithm, f"{name} ({count})" if count else name, *row


def lags(scan):
    for algorithm, count in (("sobi", 75), ("complexity_pursuit", 25)):
        for max_lag in (None, count / 500, count / 1000):
            step = mb.BCGICA(algorithm, n_bcg=3, max_lag=max_lag)
            yield algorithm, str(max_lag), *scan.row(scan.through(step))


if __name__ == "__main__":
    scan = Recording()
    print_table(["method", *HEADER], against_mne(scan))
    print_table(["algorithm", "post", *HEADER], algorithms(scan))
    print_table(["algorithm", "max_lag (s)", *HEADER], lags(scan))
