"""A generated recording, written in each format without the package's own writers."""

from dataclasses import dataclass

import mne
import numpy as np
import pybv
from hypothesis import strategies as st
from scipy.io import savemat

NAMES = ["Cz", "Probe", "Status"]
# Each unit's size in the SI unit that MNE gives it, and its channel type and EDF name.
UNITS = {
    "µS": (1e-6, "gsr", "uS"),
    "°C": (1.0, "temperature", "degC"),
    "mV": (1e-3, "bio", "mV"),
}
LEVEL = 36.5  # of the probe, in its unit
PAUSE = 7  # s, where a format says how long a join was
WORDS = ["go", "a, b", "zurück", "Глаза закрыты", "闭眼", "R&D; 5%", "-ing", "x:y"]


def wave(times):
    """The EEG, in µV."""
    return 20 * np.sin(2 * np.pi * 3.1 * times)


@dataclass
class Lab:
    sfreq: int
    n_times: int
    unit: str
    markers: list  # of sample, length, name and the field "rt"
    join: int | None  # the first sample after it
    codes: list
    idle: int
    filters: tuple

    def samples(self):
        """Give the channels in µV, the probe's unit and codes."""
        status = np.full(self.n_times, self.idle)
        for index, code in enumerate(self.codes):
            start = round((0.2 + 0.3 * index) * self.sfreq)
            status[start : start + round(0.04 * self.sfreq)] += code
        eeg = wave(np.arange(self.n_times) / self.sfreq)
        return np.array([eeg, np.full(self.n_times, LEVEL), status])


@st.composite
def labs(draw, whole_seconds):
    sfreq = draw(st.sampled_from([1000, 250, 256, 512, 160, 5000]))
    rest = 0 if whole_seconds else draw(st.integers(0, sfreq - 1))
    marker = st.tuples(
        st.integers(1, 3 * sfreq),
        st.sampled_from([1, sfreq // 2]),
        st.sampled_from(WORDS),
        st.integers(1, 900),
    )
    return Lab(
        sfreq,
        sfreq * draw(st.integers(4, 6)) + rest,
        draw(st.sampled_from(list(UNITS))),
        sorted(
            draw(st.lists(marker, min_size=2, max_size=6, unique_by=lambda x: x[2]))
        ),
        draw(st.sampled_from([2 * sfreq, sfreq, None])),
        draw(st.lists(st.integers(1, 255), min_size=1, max_size=8)),
        draw(st.sampled_from([3840, 0])),
        draw(st.sampled_from([(0.5, 70.0), (0.016, 40.0)])),
    )


def to_fif(lab, path):
    size, kind, _ = UNITS[lab.unit]
    info = mne.create_info(NAMES, lab.sfreq, ["eeg", kind, "stim"])
    with info._unlock():
        info["highpass"], info["lowpass"] = lab.filters
    raw = mne.io.RawArray(lab.samples() * [[1e-6], [size], [1]], info)
    for sample, length, name, rt in lab.markers:
        # MNE reads back what is beyond Latin-1 only as references of six digits.
        name = "".join(x if x < "Ā" else f"&#{ord(x):06d};" for x in name)
        times = sample / lab.sfreq, length / lab.sfreq
        raw.annotations.append(*times, name, extras=[{"rt": rt}])
    if lab.join:
        raw.annotations.append(lab.join / lab.sfreq, 0, "EDGE boundary")
    raw.save(path)


def to_vhdr(lab, path):
    pybv.write_brainvision(
        data=lab.samples(),
        sfreq=lab.sfreq,
        ch_names=NAMES,
        fname_base=path.stem,
        folder_out=path.parent,
        resolution=1.0,
    )
    lab.samples().T.astype("<f4").tofile(path.with_suffix(".eeg"))
    header = path.read_text("utf-8")
    header = header.replace("Probe,,1,µV", f"Probe,,1,{lab.unit}")
    header = header.replace("Status,,1,µV", "Status,,1,n/a")
    header += "A m p l i f i e r  S e t u p\n\nChannels\n--------\n"
    header += (
        "#  Name  Phys. Chn.  Resolution / Unit  Low Cutoff [s]  High Cutoff [Hz]\n"
    )
    for number, name in enumerate(NAMES, start=1):
        cutoffs = f"{1 / (2 * np.pi * lab.filters[0])}  {lab.filters[1]}"
        header += f"{number}  {name}  {number}  1 µV  {cutoffs}\n"
    path.write_text(header, "utf-8")
    entries = [
        f"Comment,{name.replace(',', chr(92) + '1')},{sample + 1},{length},0"
        for sample, length, name, _ in lab.markers
    ]
    entries += [f"New Segment,,{lab.join + 1},1,0"] if lab.join else []
    with path.with_suffix(".vmrk").open("a", encoding="utf-8") as stream:
        stream.writelines(f"Mk{i + 1}={entry}\n" for i, entry in enumerate(entries))


def to_edf(lab, path):
    """Write EDF+ or BDF+ in records of a second; a join is a pause by the clock."""
    bdf, n_records = path.suffix == ".bdf", lab.n_times // lab.sfreq
    name, width = ("BDF", 3) if bdf else ("EDF", 2)
    filters = "HP:{}Hz LP:{}Hz".format(*lab.filters)
    signals = [
        ("Cz", "uV", -327.68, 327.67, filters, lab.sfreq),
        ("Probe", UNITS[lab.unit][2], -327.68, 327.67, filters, lab.sfreq),
        ("Status", "", -32768, 32767, filters, lab.sfreq),
        (f"{name} Annotations", "", -1, 1, "", 200),
    ]
    labels, units, lows, highs, prefilters, lengths = zip(*signals, strict=True)
    columns = [
        (["\xffBIOSEMI" if bdf else 0], 8),
        (["X X X X", "Startdate 04-MAR-2020 X X X"], 80),
        (["04.03.20", "05.06.07", 256 * 5], 8),
        ([name + ("+D" if lab.join else "+C")], 44),
        *(([n_records, 1], 8), ([4], 4), (labels, 16), ([""] * 4, 80)),
        ([*units, *lows, *highs, *[-32768] * 4, *[32767] * 4], 8),
        *((prefilters, 80), (lengths, 8), ([""] * 4, 32)),
    ]
    content = "".join(str(x).ljust(n) for cells, n in columns for x in cells)
    content = content.encode("latin-1")

    def clock(sample):
        return sample / lab.sfreq + PAUSE * (sample >= (lab.join or np.inf))

    levels = np.round(lab.samples() * [[100], [100], [1]]).astype("<i4")
    for start in range(0, lab.n_times, lab.sfreq):
        record = levels[:, start : start + lab.sfreq].copy()
        content += record.view("u1").reshape(-1, 4)[:, :width].tobytes()
        text = f"+{clock(start):g}\x14\x14\0"
        for sample, length, label, _ in lab.markers:
            if start <= sample < start + lab.sfreq:
                span = clock(sample + length - 1) + 1 / lab.sfreq - clock(sample)
                text += f"+{clock(sample):.7f}\x15{span:.7f}\x14{label}\x14\0"
        content += text.encode().ljust(200 * width, b"\0")
    path.write_bytes(content)


def to_set(lab, path):
    events = [(x[2], x[0] + 1.0, float(x[1]), float(x[3])) for x in lab.markers]
    if lab.join:
        events.append(("boundary", lab.join + 0.5, float(PAUSE * lab.sfreq), []))
    fields = [(key, object) for key in ("type", "latency", "duration", "rt")]
    places = [("Cz", "EEG"), ("Probe", "MISC"), ("Status", "STIM")]
    eeg = {
        **{"nbchan": 3.0, "pnts": float(lab.n_times), "srate": float(lab.sfreq)},
        **{"trials": 1.0, "xmin": 0.0, "data": lab.samples().astype("f4")},
        "event": np.array(events, fields),
        "chanlocs": np.array(places, [("labels", object), ("type", object)]),
    }
    savemat(path, {"EEG": eeg})


WRITERS = {"fif": to_fif, "vhdr": to_vhdr, "edf": to_edf, "bdf": to_edf, "set": to_set}
