"""Band power, bad spans and heart rate as regressors for an fMRI model."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import ndimage, signal

from ..core.channels import BRAIN, channel_roles, pick_channels
from ..core.data import check_finite, continuous_spans, good_samples, true_runs
from ..core.log import Verbose, log_level, warn
from ..core.transformer import Transformer
from .clock import Clock
from .stored import Series, check_slice_time_ref, is_list, stored_series
from .volumes import Session, as_seconds, read_session

BANDS = MappingProxyType(
    {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30)}
)
_WINDOW = 2.0  # s: two cycles of the slowest band, and brief beside the response
_HOPS = 4  # a window; squared Hann windows then weigh every sample alike
_BLOCK = 2**21  # values that are read at a time
_HRF_SECONDS = 32.0  # the length of nilearn's haemodynamic responses
_PIER = 4  # windows on either side of a gap, whose mean its bridge rests on
_MOST_BAD = 0.25  # share of a run that is bridged without a warning
_HEART_RATES = (30, 180)  # beats a minute
_NEAR_BEATS = 9  # intervals whose median is the usual one
_USUAL_INTERVALS = (0.6, 1.6)  # of the usual; a missed beat gives 2, an extra one 0.5
_BEAT_MARGIN = 2.0  # s that a list of beats may run past its recording


def fmri_regressors(
    raw: mne.io.BaseRaw,
    volumes: Any,
    bands: Mapping[str, tuple[float, float]] = BANDS,
    picks: Any = None,
    *,
    beats: Any = None,
    image: Any = None,
    n_volumes: Any = None,
    n_dummies: Any = None,
    run: int | None = None,
    slice_time_ref: float = 0.0,
    hrf_model: Any = "glover",
    log: bool = False,
    standardize: bool = True,
    verbose: Verbose = None,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Give band power, convolved with the haemodynamic response, at each stored volume.

    This needs nilearn: ``pip install "mne-bcgica[fmri]"``.

    Parameters
    ----------
    raw : mne.io.Raw
        The cleaned recording, which may have been cropped or resampled. It need not
        be loaded.
    volumes : GradientCleaner | str | path-like | array
        A fitted gradient step, the name of the volume marker, the file from
        ``mne-bcgica clean --events``, or seconds on ``raw.times``.
    bands : dict
        The name of each column, and its lowest and highest frequency in Hz. By default
        delta is 1 to 4, theta 4 to 8, alpha 8 to 13, and beta 13 to 30.
    picks : str | list | slice | None
        The channels whose power is averaged, as in MNE, all of one type. By default
        the good EEG channels.
    beats : pulse step | str | array | None
        A fitted pulse step, a marker's name, or seconds on ``raw.times``. By default
        the heartbeats in the file that is given as ``volumes``, if any.
    image : path-like | nibabel image | list | None
        The fMRI series, or one for each run, to check the count of volumes against.
    n_volumes : int | list of int | None
        Its number of volumes, in place of ``image``.
    n_dummies : int | list of int | None
        How many of a run's ``volumes`` come before the image's first. By default,
        those before the first marker.
    run : int | None
        The one run that is wanted, counted from 1.
    slice_time_ref : float
        The share of the TR, from 0 to 1, that slices were corrected to. Power is
        sampled that late in each volume.
    hrf_model : str | callable | None
        One of nilearn's models, such as ``"spm"``. Derivatives add columns, and
        ``None`` leaves the power unconvolved.
    log : bool
        Whether to take the power's logarithm first, which bursts sway less.
    standardize : bool
        Whether to give each band's column a mean of 0 and a variance of 1. Otherwise
        it is the departure from the mean power, in the data's unit squared.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    pandas.DataFrame | list of pandas.DataFrame
        A row a volume, and a column a band. If some of the run is in a ``BAD`` span or
        was not recorded, ``bad_share`` is that share of each volume. With beats,
        ``heart_rate`` is in beats a minute. Neither is convolved. Several runs, or a
        list of images, give a list with a table a run.

    Notes
    -----
    Fit these with ``FirstLevelModel(noise_model="ar4")``. With nilearn's default,
    ``"ar1"``, unrelated images gave a false finding far more often than they should.
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"raw must be Raw, but got {type(raw).__name__}.")
    check_slice_time_ref(slice_time_ref)
    convolve = _convolver(hrf_model)
    with log_level(verbose):
        clock = Clock.of_raw(raw)
        session = read_session(volumes, clock)
        every = stored_series(session, image, n_volumes, n_dummies, run)
        beats = session.beats if beats is None else _beat_times(beats, clock, session)
        picks, bins = _channels(raw.info, picks), _bins(bands, raw.info["sfreq"])
        good = good_samples(raw)
        for start, stop in _samples(raw, session.bad).clip(0):
            good[start:stop] = False

        tables = []
        for series in every:
            times, power = _band_power(raw, picks, bins, good, series)
            frames = series.tr * (np.arange(series.n_volumes) + slice_time_ref)
            columns: dict[str, np.ndarray] = {}
            for name, values in zip(
                bands, np.log(power) if log else power, strict=True
            ):
                columns |= convolve(str(name), times, _bridged(values), frames)
            table = pd.DataFrame(columns, index=range(series.n_volumes))
            if standardize:
                table = (table - table.mean()) / table.std(ddof=0).replace(0, 1)
            if (shares := _bad_shares(raw, good, series)).any():
                table["bad_share"] = shares
            if beats is not None:
                table["heart_rate"] = _heart_rate(beats, series)
            tables.append(table)
    return (
        tables if len(tables) > 1 or is_list(image) or is_list(n_volumes) else tables[0]
    )


def _convolver(hrf_model: Any) -> Callable[..., dict[str, np.ndarray]]:
    """Give a function from evenly spaced values to their regressors, by name."""
    try:
        from nilearn.glm.first_level import compute_regressor
    except ImportError as error:
        raise ImportError(
            "fmri_regressors takes its haemodynamic models from nilearn. Install it "
            'with: pip install "mne-bcgica[fmri]"'
        ) from error
    if hrf_model == "fir":
        raise ValueError("For a FIR model, pass hrf_model=None and shift the columns.")

    def convolve(
        name: str, times: np.ndarray, values: np.ndarray, frames: np.ndarray
    ) -> dict[str, np.ndarray]:
        step = times[1] - times[0]
        boxes = times - step / 2, np.full(len(times), step), values
        regressors, names = compute_regressor(
            boxes, hrf_model, frames, name, min_onset=times[0] - step - frames[0]
        )
        return dict(zip(names, regressors.T, strict=True))

    return convolve


def _channels(info: mne.Info, picks: Any) -> np.ndarray:
    roles = channel_roles(info)
    chosen = pick_channels(info, picks, BRAIN)
    if picks is None and "eeg" in roles[chosen]:
        chosen = chosen[roles[chosen] == "eeg"]
    elif picks is not None and not len(chosen):  # such as a source's time course
        chosen = pick_channels(info, picks, set(roles))
    if len(kinds := set(roles[chosen])) != 1:
        raise ValueError(
            "picks must give good channels of one type, but gives "
            f"{' and '.join(sorted(kinds)) or 'none'}. Check picks and info['bads']."
        )
    return chosen


def _window_length(sfreq: float) -> int:
    return _HOPS * round(_WINDOW * sfreq / _HOPS)


def _bins(bands: Any, sfreq: float) -> np.ndarray:
    """Give the Hz that each band takes from each bin of a window's spectrum."""
    try:
        edges = np.array(list(bands.values()), dtype=float).reshape(len(bands), 2)
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"bands must be a dict such as {{'alpha': (8, 13)}}; got {bands!r}."
        ) from None
    for name, (low, high) in zip(bands, edges, strict=True):
        if not 0 <= low < high <= sfreq / 2:
            raise ValueError(
                f"The band {name!r} must rise from 0 Hz or more to {sfreq / 2:g} Hz at "
                f"most, half the sampling rate; got {low:g} to {high:g}."
            )
    freqs = np.fft.rfftfreq(_window_length(sfreq), 1 / sfreq)
    lows, highs = freqs - freqs[1] / 2, freqs + freqs[1] / 2
    return (np.minimum(edges[:, 1:], highs) - np.maximum(edges[:, :1], lows)).clip(0)


def _samples(raw: mne.io.BaseRaw, times: Any) -> np.ndarray:
    return np.round((times - raw.first_time) * raw.info["sfreq"]).astype(int)


def _band_power(
    raw: mne.io.BaseRaw,
    picks: np.ndarray,
    bins: np.ndarray,
    good: np.ndarray,
    series: Series,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the middle of each window from time 0, and the power as (bands, windows).

    A window that touches a bad span, a join or an end of the recording has NaN.
    """
    sfreq = raw.info["sfreq"]
    length = _window_length(sfreq)
    hop = length // _HOPS
    first, last = _samples(raw, np.array([series.start - _HRF_SECONDS, series.stop]))
    starts = np.arange(first, last, hop) - length // 2
    power = np.full((len(bins), len(starts)), np.nan)
    names = [raw.ch_names[pick] for pick in picks]
    most = max(1, _BLOCK // (len(picks) * length))
    for begin, end in continuous_spans(raw):
        for low, high in begin + np.reshape(true_runs(good[begin:end]), (-1, 2)):
            inside = np.flatnonzero((starts >= low) & (starts + length <= high))
            for block in (inside[i : i + most] for i in range(0, len(inside), most)):
                data = raw.get_data(picks, starts[block[0]], starts[block[-1]] + length)
                check_finite(data, names)
                spectra = signal.spectrogram(
                    data, sfreq, "hann", length, length - hop, detrend="linear"
                )[2]
                power[:, block] = bins @ spectra.mean(axis=0)
    times = (starts + length // 2) / sfreq + raw.first_time - series.start
    power[:, (power <= 0).any(axis=0)] = np.nan  # a pause that was filled with zeros
    _check_gaps(np.isnan(power[:, times >= 0]).any(axis=0).mean(), series)
    return times, power


def _check_gaps(share: float, series: Series) -> None:
    if share == 1:
        raise ValueError(
            f"Run {series.number} has no {_WINDOW:g} s of signal: it is flat, marked "
            "as bad, or outside the recording. Check the annotations, and that raw and "
            "volumes are of one recording; or choose another run."
        )
    if share > _MOST_BAD:
        warn(
            f"{share:.0%} of run {series.number} is in or beside a bad span, or "
            "outside the recording. Its band power there is interpolated."
        )


def _bridged(values: np.ndarray) -> np.ndarray:
    """Fill each gap with a straight line, and take out the mean."""
    known = np.flatnonzero(~np.isnan(values))
    filled = values.copy()
    for start, stop in true_runs(np.isnan(values)):
        split = int(np.searchsorted(known, start))
        sides = known[max(split - _PIER, 0) : split], known[split : split + _PIER]
        piers = [values[side].mean() for side in sides if len(side)]
        filled[start:stop] = np.linspace(piers[0], piers[-1], stop - start)
    return filled - values[known].mean()


def _bad_shares(raw: mne.io.BaseRaw, good: np.ndarray, series: Series) -> np.ndarray:
    edges = _samples(raw, series.start + series.tr * np.arange(series.n_volumes + 1))
    kept = [good[start:stop].sum() for start, stop in pairwise(edges.clip(0))]
    shares = 1 - kept / np.diff(edges)
    # Volumes are timed more finely than samples, so the last may overrun by one.
    return shares if (np.diff(edges) - kept).sum() > 1 else 0 * shares


def _beat_times(beats: Any, clock: Clock, session: Session) -> np.ndarray:
    if isinstance(beats, str):
        return clock.markers(beats)
    if is_step := isinstance(beats, Transformer):
        if not hasattr(beats, "beats_"):
            raise ValueError(
                f"beats must be a fitted pulse step, but this {type(beats).__name__} "
                "has found no heartbeats. Apply a BCGCleaner to the recording first."
            )
        beats = beats.beats_
    times = as_seconds(beats, "beats")
    if not len(times) or clock.start + times[-1] < clock.stop + _BEAT_MARGIN:
        return clock.start + times
    # The step saw a longer recording: the one that the volumes were found in.
    if is_step and (session.clock.start < clock.start or not clock.start):
        return session.clock.start + times
    raise ValueError(
        f"The beats run to {times[-1]:.0f} s, but the recording lasts "
        f"{clock.stop - clock.start:.0f} s. Give seconds on raw.times, after any crop."
    )


def _heart_rate(beats: np.ndarray, series: Series) -> np.ndarray:
    """Give the mean rate in each volume, bridging beats that were missed or doubled."""
    intervals = np.diff(beats)
    during = (beats[1:] > series.start) & (beats[:-1] < series.stop)
    slowest, fastest = 60 / np.array(_HEART_RATES)
    if not during.any() or not fastest <= np.median(intervals[during]) <= slowest:
        raise ValueError(
            f"The beats give no heart rate of {_HEART_RATES[0]} to {_HEART_RATES[1]} a "
            f"minute during run {series.number}. Give them in seconds on raw.times."
        )
    usual = ndimage.median_filter(intervals, _NEAR_BEATS, mode="mirror")
    low, high = _USUAL_INTERVALS
    sound = (intervals > low * usual) & (intervals < high * usual)
    # An extra beat spoils both parts of its interval, though one may look sound.
    sound &= ~ndimage.binary_dilation(intervals <= low * usual)
    middles = beats[:-1] + intervals / 2
    within = (np.arange(_NEAR_BEATS) + 0.5) / _NEAR_BEATS
    times = series.start + series.tr * (np.arange(series.n_volumes)[:, None] + within)
    return np.interp(times, middles[sound], 60 / intervals[sound]).mean(axis=1)
