"""Tables as instruments and archives write them. Each must give the clean table's record."""

import bz2
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import decay_model

import prsmoother_jax as prs
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.sources import as_observations

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")

NAMED = Expected.of(decay_model(sensors=("temp", "wind")))
UNNAMED = Expected.of(decay_model())
ONE = Expected.of(decay_model(prior=prs.priors.Normal(0.0, 1.0, shape=(1,)), sensors=("temp",)))
HOURS = pd.date_range("2020-12-31 22:00", periods=5, freq="h")
VALUES = np.array([[1.5, 7], [2.25, 8.5], [np.nan, np.nan], [-0.5, 6.5], [3, 4.25]], np.float32)
ROWS = [(HOURS[i], *VALUES[i].tolist()) for i in (0, 1, 3, 4)]


def lines(head, form, foot=""):
    """`form` is a format for each row, of its time t, values a and b, and number n."""
    rows = (
        form.format(t=t, a=a, b=b, n=n, e=t + 1 * HOURS.freq) for n, (t, a, b) in enumerate(ROWS)
    )
    return "\n".join([head, *rows, foot]).lstrip("\n")


CLEAN = lines("time,temp,wind", "{t},{a},{b}")
FORMS = {
    "units": lines("time,temp,wind\nUTC,degC,m s-1", "{t:%Y-%m-%dT%H:%M:%SZ},{a},{b}"),
    "unknown units": lines("when,temp,wind\nUTC,degree_C,knots", "{t},{a},{b}"),
    "TOA5": lines(
        '"TOA5","Hill","CR1000","1234","Std.22","CPU:a.CR1","567","Hourly"\n'
        '"TIMESTAMP","RECORD","temp","wind"\n"TS","RN","Deg C","m/s"\n"","","Avg","Smp"',
        '"{t}",{n},{a},{b}',
    ),
    "RDB": lines(
        "# A survey's gauge\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\ttemp\ttemp_cd\twind\twind_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s",
        "ABC\t01646500\t{t:%Y-%m-%d %H:%M}\tEST\t{a}\tA\t{b}\tA",
    ),
    "buoy": lines(
        "#YY  MM DD hh mm TEMP  WIND\n#yr  mo dy hr mn degC  m/s", "{t:%Y %m %d %H %M}  {a} {b} "
    ),
    "blank line above a commented header": "\n" + lines("# time,temp,wind", "{t},{a},{b}"),
    "commented header": lines("# Made by hand\n# time,temp,wind", "{t},{a},{b}"),
    "date and time": lines("Time,temp,Date,wind", "{t:%H:%M},{a},{t:%d/%m/%Y},{b}"),
    "twelve hours": lines("day,clock,temp,wind", "{t:%m/%d/%y},{t:%I:%M %p},{a},{b}"),
    "parts": lines("year,month,day,hour,temp,wind", "{t.year},{t.month},{t.day},{t.hour},{a},{b}"),
    "day of year": lines("Year,DOY,HHMM,temp,wind", "{t:%Y,%j,%H%M},{a},{b}"),
    "date and hour": lines("date,hour,temp,wind", "{t:%Y%m%d,%H},{a},{b}"),
    "start and end": lines(
        "TIMESTAMP_END,TIMESTAMP_START,temp,temp_QC,wind", "{e:%Y%m%d%H%M},{t:%Y%m%d%H%M},{a},0,{b}"
    ),
    "units in names": lines(
        '"#","Date Time, GMT","Temp, °C (S/N: 1)",wind [m/s]', "{n},{t},{a},{b}"
    ),
    "unquoted unit": lines("time,Temp, °C,wind_m/s", "{t},{a},{b}"),
    "padded": lines(
        "STATIONS_ID;MESS_DATUM;  QN_9;  TEMP;  WIND;eor",
        "    44;{t:%Y%m%d%H};    3;  {a};  {b};eor",
    ),
    "time last": lines("id,temp,wind,datetime_utc", "{n},{a},{b},{t}"),
    "seconds since 1970": "timestamp,temp,wind\n"
    + "".join(f"{t.timestamp():.0f},{a},{b}\n" for t, a, b in ROWS),
    "preamble": lines("lat,lon,height\n52.5,13.4,38\n\nds,temp,wind", "{t},{a},{b}"),
    "footer": lines("time,temp,wind", "{t},{a},{b}", "Total,6.25,26.25\nEnd of file"),
    "joined files": CLEAN.replace("8.5\n", "8.5\ntime,temp,wind\n"),
    "buoy with a gap in its first row": lines(
        "#YY  MM DD hh mm TEMP  WIND\n#yr  mo dy hr mn degC  m/s", "{t:%Y %m %d %H %M}  {a} {b}"
    ).replace("m/s\n", "m/s\n2021 01 01 00 00 MM MM\n"),
    "digits for a clock": lines("date,time,temp,wind", "{t:%Y%m%d,%H%M%S},{a},{b}"),
    "long": lines("when,what,how_much", "{t},temp,{a}\n{t},wind,{b}"),
    "long with more": lines(
        "lat,reading,site,stamp,qc,unit", "50,{a},temp,{t},0,degC\n51,{b},wind,{t},0,m/s"
    ),
}


def read(tmp_path, content, expected=NAMED, name="data.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return as_observations(expected, prs.read(tmp_path / name, **options))


def assert_clean(record):
    np.testing.assert_array_equal(record.values[0], VALUES)
    np.testing.assert_array_equal(record.time(0), HOURS)
    assert [name.lower() for name in record.sensors] == ["temp", "wind"]


@pytest.mark.parametrize("expected", [NAMED, UNNAMED], ids=["named", "unnamed"])
@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_record(tmp_path, content, expected):
    assert_clean(read(tmp_path, content, expected))


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_is_understood_without_a_model(tmp_path, content):
    (tmp_path / "data").write_text(content, "utf-8")
    found = prs.read(tmp_path / "data").describe().lower().splitlines()
    assert "spacing    1h, 5 steps" in found
    assert [line.split()[1].strip(":") for line in found if line[:7] == "sensor "] == [
        "temp",
        "wind",
    ]


def test_units_are_kept(tmp_path):
    for form, unit in (("units in names", "°C"), ("TOA5", "Deg C"), ("long with more", "degC")):
        assert read(tmp_path, FORMS[form]).units == (unit, "m/s")


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_compressed_files(tmp_path):
    assert_clean(read(tmp_path, gzip.compress(CLEAN.encode())))
    assert_clean(read(tmp_path, bz2.compress(CLEAN.encode(), 1)))
    assert_clean(
        read(tmp_path, zipped({"README.txt": "Hello", "a/b.txt": CLEAN, "__MACOSX/b": ""}))
    )
    two = zipped({"a.csv": "1,2", "b.csv": CLEAN})
    assert_clean(read(tmp_path, two, sheet="b.csv"))
    with pytest.raises(prs.InputError, match=r"a.csv, b.csv.*--sheet"):
        read(tmp_path, two)
    with pytest.raises(prs.InputError, match="truncated"):
        read(tmp_path, gzip.compress(CLEAN.encode())[:-9])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize("expected", [NAMED, UNNAMED], ids=["named", "unnamed"])
@pytest.mark.parametrize("serial", [False, True])
def test_a_workbook_with_a_title_and_a_cover_sheet(tmp_path, serial, expected):
    def stamp(time):
        days = (time - datetime.datetime(1899, 12, 30)) / datetime.timedelta(1)
        return days if serial else time.to_pydatetime()

    rows = [[None, "Hill station"], [], [None, "when", "temp", "wind"]]
    rows += [[None, stamp(t), a, b] for t, a, b in ROWS]
    data = workbook(About=[["Height", 38], ["Latitude", 52.5]], Empty=[], Data=rows)
    assert_clean(read(tmp_path, data, expected, "data.xlsx"))


def test_sheets_that_both_fit_need_an_option(tmp_path):
    rows = [["time", "temp", "wind"], *map(list, ROWS)]
    data = workbook(Old=rows[:3], New=rows)
    with pytest.raises(prs.InputError, match=r"New, Old could each.*--sheet"):
        read(tmp_path, data)
    assert_clean(read(tmp_path, data, sheet="new"))
    assert_clean(read(tmp_path, workbook(A=[r[:2] for r in rows], B=[r[::2] for r in rows])))


@pytest.mark.parametrize("sentinel", ["-9999", "999.0", "99.00", "-99.9", "1e20"])
def test_an_evident_sentinel_is_missing_but_never_in_silence(tmp_path, sentinel):
    content = CLEAN + f"2021-01-01 00:00:00,{sentinel},\n"
    with pytest.warns(prs.TrustWarning, match="in 'temp'.*taken as missing"):
        assert_clean(read(tmp_path, content))
    assert_clean(read(tmp_path, content, missing=sentinel))
    kept = read(tmp_path, content, keep=float(sentinel))
    assert kept.values[0, 2, 0] == np.float32(sentinel)


def test_a_reading_that_only_resembles_a_sentinel_is_kept(tmp_path):
    assert read(tmp_path, "temp\n1003\n999.0\n996\n1001", ONE).values[0, 1] == 999
    with pytest.warns(prs.TrustWarning, match="kept as a reading"):
        assert read(tmp_path, "temp\n0\n3\n11\n40\n99", ONE).values[0, -1] == 99
    with pytest.warns(prs.TrustWarning, match="-9999 in the observations"):
        as_observations(ONE, np.array([1.0, -9999.0, 2.0]))


def test_flags_remove_readings_only_when_told_which_are_good(tmp_path):
    content = "temp_qc,temp\n1,5\n4,6\n2.0,7"
    with pytest.warns(prs.TrustWarning, match=r"flags \(1, 2, 4\).*good_flags"):
        assert read(tmp_path, content, ONE).values.ravel().tolist() == [5, 6, 7]
    found = read(tmp_path, content, ONE, good_flags=[1, 2]).values.ravel()
    np.testing.assert_array_equal(found, [5, np.nan, 7])
    with pytest.raises(prs.InputError, match="2 sensors, but the data have 1"):
        read(tmp_path, content, UNNAMED)


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("temp,ds", "{0},2020-01-0{0}"),
        ("temp,ds", "{0},{0}"),
        ("id,datetime_utc,temp", "{1},2020-01-0{0} 00:00,{0}"),
        ("temp,created,quand", "{0},2021-05-05,{0} Jan 2020"),
    ],
)
def test_the_time_is_found_by_its_content(tmp_path, head, form):
    content = "\n".join([head, *(form.format(day, n) for n, day in enumerate((5, 2, 1)))])
    for data in (
        read(tmp_path, content, ONE),
        as_observations(ONE, pd.read_csv(io.StringIO(content))),
    ):
        np.testing.assert_array_equal(data.values.ravel(), [1, 2, np.nan, np.nan, 5])


def test_a_guess_at_plain_numbers_is_announced_and_can_be_undone(tmp_path):
    content = "temp,k\n5,5\n2,2\n1,1"
    with pytest.warns(prs.TrustWarning, match="'k' was taken for the time"):
        assert read(tmp_path, content, ONE).lengths == [5]
    assert read(tmp_path, content, ONE, time="k").lengths == [5]
    assert read(tmp_path, content, ONE, time=False).values.ravel().tolist() == [5, 2, 1]
    assert read(tmp_path, "rain,temp\n0.3,5\n0,2\n0,1\n7,3", ONE).time(0) is None
    with pytest.raises(prs.InputError, match=r"could be the time \(sown, cut\)"):
        read(tmp_path, "sown,cut,temp\n2020-01-01,2020-03-02,1\n2020-01-02,2020-03-01,2", ONE)


@pytest.mark.parametrize(
    ("stamps", "first", "frequency"),
    [
        ([202011, 202012, 202101], "2020-11-01", "MS"),
        ([2020010122, 2020010123, 2020010200], "2020-01-01 22:00", "h"),
        ([2020010122, 2020010123, 2020010124], "2020-01-01 22:00", "h"),
        ([20200130, 20200131, 20200201], "2020-01-30", "D"),
        ([2020365, 2020366, 2021001], "2020-12-30", "D"),
        (["2020Q3", "2020Q4", "2021Q1"], "2020-07-01", "QS"),
        (["2020-W52", "2020-W53", "2021-W01"], "2020-12-21", "7D"),
        (["Nov-20", "Dec-20", "Jan-21"], "2020-11-01", "MS"),
        ([f"2021-03-{d}T00:00+0{z}:00" for d, z in ((27, 1), (28, 1), (29, 2))], "2021-03-27", "D"),
    ],
)
def test_compact_dates_are_consecutive(tmp_path, stamps, first, frequency):
    frame = pd.DataFrame({"temp": [1.0, 2.0, 4.0], "when": stamps})
    indexed = frame.set_index("when")
    records = [as_observations(ONE, data) for data in (frame, indexed, indexed.to_xarray())]
    for record in (*records, read(tmp_path, frame.to_csv(index=False), ONE)):
        np.testing.assert_array_equal(
            record.time(0), pd.date_range(first, periods=3, freq=frequency)
        )


def test_clocks_run_past_midnight_and_through_a_change_of_zone(tmp_path):
    found = read(tmp_path, "time,temp\n23:00,1\n23:30,2\n00:00,3", ONE)
    assert found.values.ravel().tolist() == [1, 2, 3]
    rows = ("00:00,EDT,1", "01:00,EDT,2", "01:00,EST,3", "02:00,EST,4")
    content = "datetime,tz_cd,temp\n" + "".join(f"2020-11-01 {row}\n" for row in rows)
    assert read(tmp_path, content, ONE).values.ravel().tolist() == [1, 2, 3, 4]


def test_a_header_of_depths(tmp_path):
    three = {"prior": prs.priors.Normal(0.0, 1.0, shape=(3,))}
    depths = Expected.of(decay_model(**three, sensors=("20", "10", "5")))
    unnamed = Expected.of(decay_model(**three))
    content = "5,10,20\n12.5,11.2,9.1\n12.7,11.3,9.0\n"
    timed = "time,5,10,20\n0,12.5,11.2,9.1\n1,12.7,11.3,9.0\n"
    rows = np.array([[12.5, 11.2, 9.1], [12.7, 11.3, 9]], np.float32)
    for text in (
        content,
        timed,
        timed.replace("time", ""),
        timed.replace("5,10,20", "5 m,10 m,20 m"),
    ):
        np.testing.assert_array_equal(read(tmp_path, text, depths).values[0], rows[:, ::-1])
    with pytest.raises(prs.InputError, match=r"line 1 .* header or data.*--header"):
        read(tmp_path, content, unnamed)
    np.testing.assert_array_equal(read(tmp_path, timed, unnamed).values[0], rows)
    np.testing.assert_array_equal(read(tmp_path, content, unnamed, header=1).values[0], rows)
    assert read(tmp_path, content, unnamed, header=0).lengths == [3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "ERR"), "line 2, column 'temp' holds 'ERR'"),
        ("temp,wind\nERR,1\n2,3\n4,5", "line 2, column 'temp' holds 'ERR'"),
        (CLEAN.replace("2020-12-31 22:00:00", ""), "line 2 has no time"),
        (CLEAN.replace("2021-01-01 01", "2021-13-01 01"), "line 4 has the time"),
        (CLEAN.replace("2020-12-31 22", "2020-1x-31 22"), "line 2 has the time"),
        (FORMS["parts"].replace("2020,12,31,23", "2020,11,31,23"), "line 3: 2020-11 has no day 31"),
        (FORMS["long"] + "2020-12-31 22:00:00,wind,3", "duplicate time.*line 3 and line 10"),
        (FORMS["long"].replace("wind", "rain"), "'wind' is missing.*temp, rain"),
        (lines("t,site,a,b", "{t},temp,{a},{b}\n{t},wind,{b},{a}"), "could be in a, b.*--variable"),
        ("date,temp,wind\n24-01-11,1,2\n24-01-12,1,2", "year could be first or last"),
    ],
)
def test_a_bad_row_is_never_taken_for_a_heading(tmp_path, content, message):
    with pytest.raises(prs.InputError, match=message):
        read(tmp_path, content)


def test_long_tables_with_numbers_for_times_and_stations():
    frame = pd.DataFrame(
        {"k": [3, 0, 0, 1, 1, 3], "who": [7, 7, 9, 9, 7, 9], "y": [0, 0.5, 1, 1.5, 2, 7.25]}
    )
    numbered = Expected.of(decay_model(sensors=("9", "7")))
    wide = np.array([[1, 0.5], [1.5, 2], [np.nan, np.nan], [7.25, 0]])
    for data in (frame, frame.set_index(["k", "who"])["y"], frame.pivot(index="k", columns="who")):
        np.testing.assert_array_equal(as_observations(numbered, data).values[0], wide)
    found = as_observations(UNNAMED, frame)
    np.testing.assert_array_equal(found.values[0], wide[:, ::-1])
    assert found.sensors == ("7", "9")


@pytest.mark.parametrize("expected", [NAMED, UNNAMED], ids=["named", "unnamed"])
def test_a_long_tables_time_is_the_column_that_sensors_share(tmp_path, expected):
    content = "q,ort,zp\n1,temp,0\n2,wind,0\n3,temp,1\n4,wind,1\n5,wind,2\n6,temp,2"
    assert read(tmp_path, content, expected).values[0].tolist() == [[1, 2], [3, 4], [6, 5]]


@pytest.mark.parametrize("names", ["NO,NO2", "site 1,site 2", "steps,days", "T,S"])
def test_sensors_may_be_named_like_other_things(tmp_path, names):
    record = read(tmp_path, f"{names}\n1,2\n5,4\n2,1", UNNAMED)
    assert record.values[0].tolist() == [[1, 2], [5, 4], [2, 1]]


def test_model_calendars_in_text(tmp_path):
    days = "date,temp\n2020-02-28,1\n{}2020-03-01,2\n2020-03-02,3"
    assert read(tmp_path, days.format(""), ONE).lengths == [4]
    assert read(tmp_path, days.format(""), ONE, calendar="noleap").lengths == [3]
    assert read(tmp_path, days.format("2020-02-30,5\n"), ONE).lengths == [5]


def test_what_is_passed_over_is_announced(tmp_path):
    with pytest.warns(prs.TrustWarning, match="serial dates"):
        assert read(tmp_path, "time,temp\n45360,1\n45361,2", ONE).time(0)[0] == 45360
    assert read(tmp_path, "date,temp\n45360,1", ONE).time(0)[0] == np.datetime64("2024-03-09")
    with pytest.warns(prs.TrustWarning, match="not dates that can be read"):
        read(tmp_path, "quand,temp\n1er août 2020,5\n3 août 2020,6", ONE)


def test_bad_options_are_refused_by_name():
    for options, message in (
        ({"sheat": 1}, "no reading option 'sheat'"),
        ({"decimal": ";"}, "decimal"),
    ):
        with pytest.raises(prs.InputError, match=message):
            prs.read("data.csv", **options)
