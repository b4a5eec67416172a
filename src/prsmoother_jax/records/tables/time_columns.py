"""Finding the time among a table's columns, by their content first and their names second."""

import calendar
import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.forms import Column, Notes, Table, pick
from prsmoother_jax.records.names import is_identifier, listing, time_rank, words
from prsmoother_jax.records.options import ReadOptions, Wanted, option
from prsmoother_jax.records.time.axis import check_known, place_on_grid
from prsmoother_jax.records.time.dates import decode_dates, is_dated
from prsmoother_jax.records.time.text_dates import compact_dates, parse_dates
from prsmoother_jax.records.time.zones import Zoned, offset_in, with_offsets

_PARTS = {
    "year": "y|year|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o",
    "month": "m|month|mon|mo|mm|monat|mois|mes",
    "day": "d|day|dd|dy|da|tag|jour|d[ií]a|day of month",
    "doy": "doy|day ?of ?year|[jy]day|julian( day)?|day|ddd",
    "week": "(iso ?|epi ?)?week|wk",
    "quarter": "quarter|qtr",
    "hour": "hours?|hh|hr|stunde|heure|hora|hh ?mm|hhmmss|hr ?mn|hour minute|time",
    "minute": "minutes?|min|mn|mm|mi",
    "second": "seconds?|sec|ss",
}
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_SUMMER = re.compile(r"[A-Z]{1,2}DT|[CEW]EST|MESZ|BST")
_HOUR = np.timedelta64(1, "h")


class Clock(NamedTuple):
    """A table's times."""

    times: np.ndarray  # (row,)
    columns: list[Column]  # Those that they were made from.
    doubt: str | None = None
    zoned: Zoned | None = None

    @property
    def timing(self) -> dict[str, Any]:
        """The fields that it gives to a `Column` or to `Readings`."""
        return {"times": self.times, "zoned": self.zoned, "rounding": self.columns[0].rounding}

    def describe(self, notes: Notes) -> None:
        """Note where the times came from, and any doubt."""
        first = self.columns[0]
        notes.time = " + ".join(column.name or "(no name)" for column in self.columns)
        counter = re.fullmatch(r"(time ?)?steps?|row|index", words(first.name))
        row_labels = first.role == "index" and not first.name and self.times.dtype.kind in "iu"
        notes.counts_steps = bool(counter or row_labels)
        notes.doubts += filter(None, [self.doubt])


class TimeFinder(NamedTuple):
    """Looks for the time in columns that nothing else has claimed."""

    table: Table
    wanted: Wanted
    options: ReadOptions
    groups: np.ndarray | None = None  # (row,) a code for each row's record, and its sensor if long

    @property
    def records(self) -> Any:
        """The `groups`, or 0 for all rows."""
        return 0 if self.groups is None else self.groups

    def find(self, columns: list[Column], spare: bool) -> Clock | None:
        """The times, if any. Unless a column is `spare`, plain numbers need a telling name."""
        if self.options.time is not None:
            return self._stated(columns)
        columns = sorted(columns, key=_preference)
        if (clock := self._from_dates(columns, spare) or self._by_name(columns, spare)) is None:
            return self._unnamed(columns, spare)
        times, written = clock.times, clock.columns[0].is_text and self.wanted.time_step is None
        if written and not is_dated(times) and times.min() > 30_000 and times.max() < 55_000:
            doubt = (
                "the times were kept as numbers; if they are a spreadsheet's serial dates, call "
                "the column date"
            )
            return clock._replace(doubt=doubt)
        return _in_stated_zone(clock, columns)

    def _from_dates(self, columns: list[Column], spare: bool) -> Clock | None:
        """Dates, whole or in parts, or else times of day."""
        stamps = [self._clock(c) for c in columns if self._is_stamp(c, spare, columns)]
        of_day = [clock for clock in stamps if clock.times.dtype.kind == "m"]
        if dates := [clock for clock in stamps if clock.times.dtype.kind != "m"]:
            return self._best([self._with_hours(date, of_day, columns) for date in dates])
        if days := self._from_parts(columns):
            return self._with_hours(days, of_day, columns)
        return self._from_headless_parts(columns) or self._best(list(map(_past_midnight, of_day)))

    def _by_name(self, columns: list[Column], spare: bool) -> Clock | None:
        named = [column for column in columns if _is_called_time(column, spare)]
        best = [column for column in named if time_rank(column.name) == time_rank(named[0].name)]
        return self._best(list(map(self._clock, best)))

    def _stated(self, columns: list[Column]) -> Clock | None:
        names = [str(name) for name in self.options.time]
        chosen = pick(columns, names, "time column")
        if len(chosen) < 2:
            return _in_stated_zone(self._clock(chosen[0]), columns) if chosen else None
        clock = self._replace(options=self.options._replace(time=None)).find(chosen, True)
        if clock is None or len(clock.columns) < len(chosen):
            raise InputError(f"the columns {listing(names)} do not make up a date and a time")
        return clock

    def _clock(self, column: Column) -> Clock:
        """One column as numbers or dates."""
        if column.is_text and column.kind != "number":
            times, zoned = parse_dates(column.cells, column.place, self.options)
            return Clock(times, [column], zoned=zoned)
        if is_dated(column.cells):
            check_known(column.cells, column.place)
            return Clock(column.cells, [column], zoned=column.zoned)
        return Clock(self._from_numbers(column), [column])

    def _from_numbers(self, column: Column) -> np.ndarray:
        numbers = column.numbers()[0]
        check_known(numbers, column.place)
        step = self.wanted.time_step
        if step is None or isinstance(step, str):
            if (dates := compact_dates(numbers)) is not None:
                return dates
            if (dates := self._counted_dates(column, numbers)) is not None:
                return dates
        if not column.is_text:
            return column.cells if column.cells.dtype.kind != "b" else numbers
        whole = np.abs(numbers).max() < 2**53 and not (numbers % 1).any()
        return numbers.astype(np.int64) if whole else numbers

    def _counted_dates(self, column: Column, numbers: np.ndarray) -> np.ndarray | None:
        """Counts from an origin: a stated one, a spreadsheet's, or 1970."""
        if is_dated(dates := decode_dates(numbers, {"units": column.unit})[0]):
            return dates
        low, high, name = numbers.min(), numbers.max(), words(column.name)
        dated = isinstance(self.wanted.time_step, str) or re.search("dat[eu]|stamp|epoch", name)
        if (dated or self.table.sheet) and low > 10_000 and high < 80_000:
            return np.datetime64(self.table.epoch) + np.rint(numbers * 86400).astype("m8[s]")
        for per_second in (1, 1e3):
            if dated and low / per_second > 1e8 and high / per_second < 5e9:
                return np.rint(numbers * (1e6 / per_second)).astype("M8[us]")
        return None

    def _is_stamp(self, column: Column, spare: bool, columns: list[Column]) -> bool:
        """Whether the column holds dates, or times of day."""
        hinted = time_rank(column.name) < 3 or column.role == "index"
        if column.kind == "date":
            return hinted or self._is_whole(column, columns)
        if column.kind != "number" or column.plain is None:
            return False
        likely = hinted or (spare and self._spells_dates(column, column.plain, columns))
        return likely and is_dated(self._from_numbers(column))

    def _is_whole(self, column: Column, columns: list[Column]) -> bool:
        """Whether dates are the only ones, or can all be read, unlike a remark with gaps."""
        try:
            return sum(c.kind == "date" for c in columns) == 1 or bool(self._clock(column))
        except InputError:
            return False

    def _spells_dates(self, column: Column, values: np.ndarray, columns: list[Column]) -> bool:
        """Whether numbers under no telling name are compact dates, or a sheet's serial ones."""
        if values.max() < 1e7 and any(time_rank(other.name) < 2 for other in columns):
            return False  # Six digits spell a month too easily to outweigh a name.
        if np.ptp(values) > 0 and compact_dates(values) is not None:
            return True
        serial = bool(self.table.sheet) and column is self.table.columns[0]
        return serial and self.positions(values) is not None

    def _count_distinct(self, times: np.ndarray) -> int:
        codes = np.unique(times, return_inverse=True)[1]
        return len(np.unique(codes if self.groups is None else codes + len(codes) * self.groups))

    def positions(self, times: np.ndarray) -> np.ndarray | None:
        """Each row's step, or None if these could not be the times."""
        if self._count_distinct(times) < len(times):
            return None
        distinct, rows = np.unique(times, return_inverse=True)
        try:
            return (
                rows if self.wanted.uneven else place_on_grid(distinct, None, str).positions[rows]
            )
        except InputError:
            return None

    def _best(self, clocks: list[Clock]) -> Clock | None:
        """The first of those that work, provided that they agree, as a start and an end do."""
        if len(clocks) < 2:
            return next(iter(clocks), None)
        placed = [(clock, self.positions(clock.times)) for clock in clocks]
        working = [(clock, steps) for clock, steps in placed if steps is not None]
        if not working:
            return max(clocks, key=lambda clock: self._count_distinct(clock.times))
        first, steps = working[0]
        rivals = [c for c, other in working if not np.array_equal(other, steps)]
        if rivals and _preference(rivals[0].columns[0]) == _preference(first.columns[0]):
            names = listing([clock.columns[0].name for clock in (first, *rivals)])
            raise InputError(f"several columns could be the time ({names}); set {option('time')}")
        return first

    def _from_parts(self, columns: list[Column]) -> Clock | None:
        """Dates from a year and its month, day, week or quarter; or days that have hours."""
        import pandas as pd

        used: list[Column] = []
        if (year := _part("year", columns, used, 0, 9999)) is None:
            return self._from_counted_days(columns)
        year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year).astype(int)
        years = (year - 1970).astype("M8[Y]")
        if (month := _part("month", columns, used, 1, 12)) is not None:
            start, span = years + (month - 1).astype("m8[M]"), "M8[M]"
            day = _part("day", columns, used, 1, 31)
        elif (day := _part("doy", columns, used, 1, 367)) is not None:
            start, span = years, "M8[Y]"
        elif (quarter := _part("quarter", columns, used, 1, 4)) is not None:
            return Clock((years + (3 * quarter - 3).astype("m8[M]")).astype("M8[s]"), used)
        elif (week := _part("week", columns, used, 1, 53)) is not None:
            fourth = years.astype("M8[D]") + 3  # It always lies in the first ISO week.
            monday = fourth - pd.DatetimeIndex(fourth).dayofweek.to_numpy()
            return Clock((monday + (7 * week - 7).astype("m8[D]")).astype("M8[s]"), used)
        else:
            return None
        dates = start.astype("M8[s]")
        if day is not None:
            dates = dates + np.rint((day - 1) * 86400).astype("m8[s]")
            if (wrong := dates.astype(span) != start).any():
                row = int(np.argmax(wrong))
                raise InputError(f"{used[0].place(row)}: {start[row]} has no day {day[row]:g}")
        return Clock(dates, used)

    def _from_counted_days(self, columns: list[Column]) -> Clock | None:
        """Days without a year, if each has several rows whose hours are given."""
        used: list[Column] = []
        day = _part("doy", columns, used, 0, 1e5)
        if day is None or self._count_distinct(day) == len(day) or (day % 1).any():
            return None
        clock = self._with_hours(Clock(day.astype("m8[D]"), used), [], columns)
        return clock if len(clock.columns) > 1 else None

    def _from_headless_parts(self, columns: list[Column]) -> Clock | None:
        """Without a header, the spare leading columns may be a year, a month and so on."""
        parts = columns[: len(columns) - (self.wanted.size or len(columns))]
        if not 2 <= len(parts) <= 6 or any(column.name for column in columns):
            return None
        roles = ("y", "month", "day", "hour", "minute", "second")
        named = [dataclasses.replace(c, name=role) for c, role in zip(parts, roles, strict=False)]
        days = self._from_parts(named)
        return days and self._with_hours(days, [], named)._replace(columns=parts)

    def _with_hours(self, days: Clock, of_day: list[Clock], columns: list[Column]) -> Clock:
        """Add the time of day, if the dates have none and other columns do."""
        kind = days.times.dtype.kind
        if kind == "O" or (days.times != days.times.astype(f"{kind}8[D]")).any():
            return days
        repeated = self._count_distinct(days.times) < len(days.times)
        for clock in of_day:
            if repeated or _is_written_clock(clock.columns[0]):
                return _added(days, clock)
        used = list(days.columns)
        hour = _part("hour", columns, used, 0, 240000)
        if hour is None or not (repeated or _surely_hours(hour, used)):
            return days
        seconds = _seconds_of_day(hour, columns, used)
        return Clock(days.times + np.rint(seconds * 1e3).astype("m8[ms]"), used)

    def _unnamed(self, columns: list[Column], spare: bool) -> Clock | None:
        """Plain numbers that behave as times do. Row numbers serve only if nothing else does."""
        indexes = [c for c in columns if c.role == "index" and c.kind == "number"]
        if telling := next(filter(_says_more_than_the_row, indexes), None):
            return self._clock(telling)
        found = filter(None, map(self._judged, self._spare(columns, indexes) if spare else ()))
        best = min(found, key=lambda entry: entry[0], default=None)
        if indexes and (best is None or best[0][:2] == (True, True)):
            return self._clock(indexes[0])
        return best[1] if best else None

    def _spare(self, columns: list[Column], indexes: list[Column]) -> list[Column]:
        """The columns of numbers that the sensors could do without."""
        numeric = [c for c in columns if c.plain is not None and c not in indexes]
        if self.wanted.sensors is not None or self.groups is not None:
            return numeric
        counters = list(filter(_is_counter, numeric))
        others = sum(c.kind == "number" for c in columns) - len(counters) - len(indexes)
        return counters if others <= (self.wanted.size or 1) else numeric

    def _judged(self, column: Column) -> tuple[tuple[int, ...], Clock] | None:
        """A rank for the column as the time, lowest first; None if it cannot be."""
        clock, leading = self._clock(column), column is self.table.columns[0]
        if len(values := clock.times) < 2:
            return ((), clock) if leading and self.wanted.shape else None
        hinted, steps = time_rank(column.name) < 3, self.positions(values)
        if self.groups is not None:  # Sensors share their times more often than their values.
            rank = (not hinted, len(np.unique(values)), not leading)
            return (rank, clock) if steps is not None or hinted else None
        if _never_falls(values) & hinted:
            steps = self.positions(values := np.unique(values))  # Rows may share a time.
        rising = float(np.mean(np.diff(values.astype(float)) > 0))
        accepted, guessed = self._verdict(values, steps, rising, hinted, leading)
        if guessed:
            clock = clock._replace(
                doubt=f"the column {column.name!r} was taken for the time; set {option('time')} to "
                "confirm that, or to none"
            )
        rank = (not hinted, _is_counter(column) or rising < 1, not leading)
        return (rank, clock) if accepted else None

    def _verdict(
        self, values: np.ndarray, steps: Any, rising: float, hinted: bool, leading: bool
    ) -> tuple[bool, bool]:
        """Whether numbers in a wide table are taken for the time, and whether that is a guess."""
        if self.wanted.shape is None:  # Without a model, any column may as well be a sensor.
            return leading and rising == 1 and steps is not None, False
        if hinted or leading:  # A flaw is then reported.
            guessed = self.wanted.uneven and not hinted and rising < 1
            return steps is not None or rising >= 0.75, guessed
        idle = np.array_equal(steps, np.arange(len(values)))
        return _are_dense(values, steps, rising), self.wanted.uneven or not idle


def _never_falls(values: np.ndarray) -> bool:
    changes = np.diff(values.astype(float))
    return bool((changes >= 0).all() and changes.any())


def _are_dense(values: np.ndarray, steps: np.ndarray | None, rising: float) -> bool:
    """Whether rising or whole numbers fill a quarter or more of their grid."""
    orderly = rising == 1 or values.dtype.kind in "iu"
    return steps is not None and steps.max() < 4 * len(steps) and orderly


def _is_written_clock(column: Column) -> bool:
    return column.is_text and (time_rank(column.name) < 3 or not column.name)


def _is_counter(column: Column) -> bool:
    return bool(column.name) and is_identifier(column.name)


def _says_more_than_the_row(index: Column) -> bool:
    return bool(index.name) or not np.array_equal(index.plain, np.arange(len(index.cells)))  # type: ignore[arg-type]


def _surely_hours(hour: np.ndarray, used: list[Column]) -> bool:
    """Whether they follow a date in parts, and are not digits of a clock or a reading."""
    return len(used) != 2 and hour.max() <= 24


def _seconds_of_day(hour: np.ndarray, columns: list[Column], used: list[Column]) -> np.ndarray:
    if hour.max() > 2400:  # As in 093000.
        return hour // 10000 * 3600 + hour // 100 % 100 * 60 + hour % 100
    if hour.max() > 24:
        return hour // 100 * 3600 + hour % 100 * 60
    if (minute := _part("minute", columns, used, 0, 59)) is None:
        return hour * 3600
    second = _part("second", columns, used, 0, 60)
    return hour * 3600 + minute * 60 + (0 if second is None else second)


def _is_called_time(column: Column, spare: bool) -> bool:
    """By its name. One such as "day" may be a sensor's, and a capital T is often a temperature."""
    rank, heat = time_rank(column.name), re.match(r"T\b", column.name)
    if rank != 1 or column.role or (spare and not heat):
        return rank < 2 and bool(column.kind)
    if (values := column.plain) is None:
        return False
    counted = not (heat or words(column.name).endswith("s") or (values % 1).any())
    return counted or bool((np.diff(values) > 0).all())


def _preference(column: Column) -> tuple[int, ...]:
    name = words(column.name).split()
    ends = bool({"end", "stop", "ende"} & set(name))
    return "utc" not in name, min(time_rank(column.name), 1 if column.role == "index" else 3), ends


def _part(
    role: str, columns: list[Column], used: list[Column], low: float, high: float
) -> np.ndarray | None:
    """The values of the first unused column that is named for `role`, which joins `used`."""
    for column in columns:
        if column in used or not re.fullmatch(_PARTS[role], name := words(column.name)):
            continue
        if (values := _values_as(role, name, column)) is None:
            continue
        valid = (values >= low) & (values <= high)
        valid &= (values % 1 == 0) | (role in ("doy", "hour", "second"))
        if valid.all():
            used.append(column)
            return values
        if name == role and role in ("month", "day") and valid.mean() > 0.5:
            row = int(np.argmin(valid))
            raise InputError(f"{column.place(row)} has the {role} {column.cells[row]}")
    return None


def _values_as(role: str, name: str, column: Column) -> np.ndarray | None:
    values = column.plain
    if role == "month" and column.kind == "text":
        return np.array([_MONTHS.get(cell[:3].lower(), 0) for cell in column.cells], float)
    if values is None and name == role and column.kind == "number":
        check_known(column.numbers()[0], column.place)
    return None if values is None or (name == "y" and values.min() < 1750) else values


def _added(days: Clock, of_day: Clock) -> Clock:
    """Dates and times of day as one clock."""
    columns = days.columns + of_day.columns
    if of_day.zoned is None or days.times.dtype.kind != "M":
        return Clock(days.times + of_day.times, columns)
    zoned = Zoned(days.times + of_day.zoned.utc, days.times + of_day.zoned.local)
    return Clock(zoned.times, columns, zoned=zoned)


def _past_midnight(clock: Clock) -> Clock:
    """Written times of day that run on into the next."""
    days = np.append(0, np.cumsum(np.diff(clock.times) < -12 * _HOUR))
    unwrapped = clock.times + 24 * _HOUR * days
    of_day = clock.columns[0].is_text and clock.times.max() <= 24 * _HOUR
    in_order = (np.diff(unwrapped) >= 0 * _HOUR).all()
    return Clock(unwrapped if of_day and in_order else clock.times, clock.columns)


def _in_stated_zone(clock: Clock, columns: list[Column]) -> Clock:
    """Apply the zone that the header states, or that a column of zones does."""
    if clock.zoned or clock.times.dtype.kind != "M":
        return clock
    header = " ".join(f"{column.name} {column.unit}" for column in clock.columns)
    if (minutes := offset_in(header)) is not None:
        zoned = with_offsets(clock.times, minutes)
        return clock._replace(times=zoned.times, zoned=zoned)
    for column in columns:
        if column.is_text and (found := _by_zone_column(clock, column)):
            return found
    return clock


def _by_zone_column(clock: Clock, column: Column) -> Clock | None:
    """By offsets such as UTC+9; or in standard time, by a pair of names such as EST and EDT."""
    if not re.search(r"\btz\b|zone|utc offset", words(column.name)):
        return None
    offsets, used = {zone: offset_in(zone) for zone in set(column.cells)}, [*clock.columns, column]
    if None not in offsets.values():
        zoned = with_offsets(clock.times, [offsets[zone] for zone in column.cells])
        return Clock(zoned.times, used, zoned=zoned)
    if (
        len(offsets) != 2
        or column.kind != "text"
        or (clock.times == clock.times.astype("M8[D]")).all()
    ):
        return None
    summer = np.isin(column.cells, list(filter(_SUMMER.fullmatch, offsets)))
    return Clock(clock.times - summer * _HOUR, used)
