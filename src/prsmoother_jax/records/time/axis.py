"""Placing time stamps on the model's regular grid."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.limits import check_record_size
from prsmoother_jax.records.time.dates import is_calendar, is_dated, shown

_TOLERANCE = 0.02  # Of a step: room for rounded stamps and a logger's jitter.
_SECOND = np.timedelta64(1, "s")


class Grid(NamedTuple):
    """Where rows belong."""

    positions: np.ndarray  # (row,) each row's step
    time: np.ndarray  # (step,) the whole axis, gaps included
    step: float | str | None  # In the form of `Model.time_step`; None for a single row.


def place_on_grid(
    times: np.ndarray, step: float | str | None, row_name: Callable[[int], str], rounding: float = 0
) -> Grid:
    """Place numbers or dates, given in any order.

    `rounding` is the stamps' own precision, in their units or in seconds.
    """
    check_known(times, row_name)
    order = np.argsort(times, kind="stable")
    times = times[order]
    if (repeated := times[1:] == times[:-1]).any():
        at = int(np.argmax(repeated))
        raise InputError(
            f"duplicate time {shown(times[at])}: "
            f"{row_name(order[at])} and {row_name(order[at + 1])}"
        )
    _check_kind(step, dated := is_dated(times))
    offsets, size, monthly = _as_offsets(times, step)
    if times.dtype.kind == "f":
        rounding = max(rounding, float(np.spacing(np.abs(times).max())))
    rounding = 0 if monthly else rounding
    if len(times) == 1:
        return Grid(np.zeros(1, int), times, step)
    positions, size, off = _fitted(offsets, size, rounding)
    label = f"{size:.0f}MS" if monthly else f"{size:.9g}s" if dated else float(f"{size:.9g}")
    if off.any():
        at = int(np.argmax(off))
        at -= at == 1 and len(off) > 2 and not off[2]  # One bad gap at the start: the first row.
        raise InputError(
            f"{row_name(order[at])} has the time {shown(times[at])}, which is off the grid of "
            f"step {step or label}; correct it, or set the model's time_step"
        )
    axis = extend_axis(times[:1], label, positions[-1], include_last=True)
    axis[positions] = times
    return Grid(positions[np.argsort(order)], axis, label)


def place_repeating(
    times: np.ndarray, step: float | str | None, row_name: Callable[[int], str], rounding: float = 0
) -> Grid:
    """`place_on_grid`, for rows that may share a time."""
    check_known(times, row_name)
    distinct, first, rows = np.unique(times, return_index=True, return_inverse=True)
    grid = place_on_grid(distinct, step, lambda at: row_name(first[at]), rounding)
    return grid._replace(positions=grid.positions[rows])


def own_times(times: np.ndarray, unit: float | str | None, row_name: Callable[[int], str]) -> Grid:
    """The distinct times as the axis, for a model in continuous time."""
    check_known(times, row_name)
    if is_dated(times) and not isinstance(unit, str | None):
        raise InputError('the times are dates, so time_step must be a unit such as "1h"')
    time, positions = np.unique(times, return_inverse=True)
    return Grid(positions, time, None)


def _check_kind(step: float | str | None, dated: bool) -> None:
    if step is not None and dated != isinstance(step, str):
        kinds = ("dates", 'a string such as "1h"') if dated else ("numbers", "a number")
        raise InputError(f"the times are {kinds[0]}, so time_step must be {kinds[1]}, not {step!r}")
    if not isinstance(step, str | None) and not step > 0:
        raise InputError(f"time_step must be positive, not {step}")


def _fitted(
    offsets: np.ndarray, stated: float | None, rounding: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The steps of sorted offsets, the size of a step, and which offsets lie off that grid."""
    size = stated or _usual_gap(np.diff(offsets), rounding)
    slack = min(_TOLERANCE + 2 * rounding / size, 0.3)
    gaps = np.diff(offsets) / size
    check_record_size(int(min(gaps.sum(), 1e18)) + 1, 1)
    positions = np.append(0, np.cumsum(np.rint(gaps))).astype(int)
    off = np.append(False, (np.abs(gaps - np.rint(gaps)) > 2 * slack) | (gaps < 0.5))
    if not off.any():
        size = stated or offsets[-1] / positions[-1]
        drift = offsets / size - positions
        off = np.abs(drift - np.median(drift)) > slack + bool(stated) * 1e-5 * positions
    return positions, size, off


def check_known(times: np.ndarray, row_name: Callable[[int], str]) -> None:
    """Refuse a row without a time."""
    if not is_calendar(times) and (unknown := ~np.isfinite(times)).any():
        raise InputError(f"{row_name(int(np.argmax(unknown)))} has no time")


def _seconds(spans: np.ndarray) -> np.ndarray:
    return (spans.astype("m8[us]") if spans.dtype == object else spans) / _SECOND


def _place_in_month(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each date's month as a count, and the seconds of that month before and after it."""
    if not is_calendar(times):
        months = times.astype("datetime64[M]")
        return (
            months.astype(np.int64),
            _seconds(times - months),
            _seconds(months + np.timedelta64(1, "M") - times),
        )
    fields = [(t.year, t.month, t.day, t.hour, t.minute, t.second, t.daysinmonth) for t in times]
    year, month, day, hour, minute, second, days = np.array(fields).T
    into = 86400 * (day - 1) + 3600 * hour + 60 * minute + second
    return 12 * year + month - 1, into, 86400 * days - into


def _as_offsets(times: np.ndarray, step: Any) -> tuple[np.ndarray, float | None, bool]:
    """Offsets from the first time and the step, as numbers, and whether they count months."""
    if not is_dated(times):
        return times.astype(np.float64) - np.float64(times[0]), step, False
    size, monthly = (None, None) if step is None else _parse_step(step)
    seconds = _seconds(times - times[0])
    if times.dtype.kind == "m" or monthly is False:
        return seconds, size, False
    months, into, left = _place_in_month(times)
    # Calendar months are uneven, so they count as months if stamps keep their place in the month.
    drift = np.minimum(np.abs(into - np.median(into)), np.abs(left - np.median(left))) / 86400
    by_month = drift.max() <= 2 and np.all(months[1:] > months[:-1])
    if monthly or (by_month and not _in_whole_days(seconds, into, left)):
        return (months - months[0]).astype(np.float64) + 0.4 * (drift > 2), size, True
    return seconds, size, False


def _in_whole_days(seconds: np.ndarray, into: np.ndarray, left: np.ndarray) -> bool:
    """Whether stamps are evenly so many days apart, and keep to neither end of their months."""
    even = len(seconds) > 2 and np.ptp(np.diff(seconds)) == 0 and seconds[1] % 86400 == 0
    return bool(even and np.ptp(into) > 0 < np.ptp(left))


def _parse_step(step: str) -> tuple[float, bool]:
    """A step in seconds, or in months if the flag is set."""
    import pandas as pd

    try:
        if not re.search(r"([MQY][SE]|W)(-\w+)?$", step):
            if (
                seconds := pd.Timedelta(step if step[0].isdigit() else f"1{step}").total_seconds()
            ) > 0:
                return seconds, False
            raise ValueError(step)
        offset = pd.tseries.frequencies.to_offset(step)
        if offset.rule_code[0] == "W":
            return offset.n * 7 * 86400, False
        return offset.n * {"M": 1, "Q": 3, "Y": 12}[offset.rule_code[0]], True
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(
            f'time_step {step!r} is not an interval like "1h", "1D" or "1MS"'
        ) from error


def is_under_a_day(step: float | str | None) -> bool:
    """Whether a step is one of dates, and shorter than a day."""
    if not isinstance(step, str):
        return False
    size, monthly = _parse_step(step)
    return not monthly and size < 86400


def _usual_gap(gaps: np.ndarray, rounding: float) -> float:
    """The most common gap, or a smaller one that is also frequent and divides it."""
    gaps = np.sort(gaps)
    ends = np.searchsorted(gaps, gaps * (1 + 4 * _TOLERANCE) + 2 * rounding, "right")
    counts = ends - np.arange(len(gaps))
    frequent = counts >= min(counts.max(), max(3, 0.3 * counts.max()))
    start = int(np.argmax(frequent))
    start += int(np.argmax(counts[start : ends[start]]))
    return float(gaps[start : ends[start]].mean())


def extend_axis(
    time: np.ndarray, step: float | str, count: int, *, include_last: bool = False
) -> np.ndarray:
    """The `count` times that follow the axis `time`."""
    last, steps = time[-1], np.arange(0 if include_last else 1, count + 1)
    if not isinstance(step, str):
        whole = time.dtype.kind in "iu" and float(step).is_integer()
        return last + steps * int(step) if whole else np.float64(last) + steps * step
    size, monthly = _parse_step(step)
    if not monthly:
        spans = np.rint(steps * size * 1e6).astype("m8[us]")
        return last + (spans.astype(object) if is_calendar(time) else spans)
    months, into, left = _place_in_month(time[-3:])
    months = months[-1] + steps * int(size)
    if is_calendar(time):
        midnight = last.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        starts = np.array([midnight.replace(year=m // 12, month=m % 12 + 1) for m in months])
    else:
        starts = months.astype("datetime64[M]").astype(np.promote_types(time.dtype, "M8[s]"))
    last_day = _place_in_month(starts)[2] - 86400
    day, clock = into[-1] - into[-1] % 86400, into[-1] % 86400
    day = last_day if (left <= 86400).all() else np.minimum(day, last_day)
    spans = (day + clock).astype(np.int64).astype("m8[s]")
    return starts + (spans.astype(object) if is_calendar(time) else spans)


def shortest_gap(times: np.ndarray) -> float:
    """In seconds for dates, and zero if there is only one time."""
    gaps = np.diff(np.unique(model_times(times, "1s")))
    return float(gaps.min()) if gaps.size else 0.0


def model_times(time: np.ndarray, unit: float | str | None) -> np.ndarray:
    """Times as a model sees them: numbers as given, and dates as `unit`s since 1970."""
    if not is_dated(time):
        return time.astype(np.float64)
    size, monthly = _parse_step(unit if isinstance(unit, str) else "1D")
    if is_calendar(time):
        time = time - time[0].replace(
            year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
        )
    elif time.dtype.kind == "M":
        time = time - np.datetime64("1970-01-01")
    return _seconds(time) / (size * 365.25 / 12 * 86400 if monthly else size)
