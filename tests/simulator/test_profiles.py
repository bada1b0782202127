import re
from datetime import datetime

import numpy as np
import pytest

from gridmargin.grid.errors import InputError
from gridmargin.simulator import profiles
from gridmargin.simulator.profiles import load_profiles, read_series, to_seconds, to_time
from tests.simulator.day_files import LOAD_MW, WIND_MW, write_day


def seconds(text):
    return to_seconds(datetime.fromisoformat(text))


def test_periods_and_time_stamps_fall_on_one_clock(tmp_path):
    day = load_profiles(write_day(tmp_path))
    assert (day.start_s, day.end_s) == (seconds("2021-03-02"), seconds("2021-03-03"))
    at = seconds("2021-03-02 07:30")
    assert day.load.at(at) == pytest.approx((LOAD_MW[7] + LOAD_MW[8]) / 2)
    assert day.wind.at(at) == pytest.approx([WIND_MW[90]])
    assert dict(zip(day.commitment.names, day.generation.at(at), strict=True)) == {"BASE": 500, "PEAKER": 20}


@pytest.mark.parametrize(
    "text",
    [
        "time,A\n2021-03-13T12:00:00+01:00,1200.5\n2021-03-13T13:00:00+01:00,7\n",
        "Output\r\n\r\nTime;A;Remarks\r\n13.03.2021 13:00;7;checked\r\n;;\r\n13.03.2021 12:00;1.200,5;\r\n",
        '\ufeff"time","A"\n3/13/2021 12:00 PM,"1,200.5"\n3/13/2021 1:00 PM,7\n',
        "A\ttime\n1200.5\t13/3/2021 12:00\n# joined\nA\ttime\n7\t13 Mar 2021 13:00\n",
        "time,A\n44268.5,1200.5\n44268.5416666667,7\n",
    ],
)
def test_a_table_reads_the_same_however_a_spreadsheet_saved_it(tmp_path, text):
    (path := tmp_path / "a.csv").write_bytes(text.encode())
    series = read_series(path)
    assert [str(to_time(each)) for each in series.time_s] == ["2021-03-13 12:00:00", "2021-03-13 13:00:00"]
    assert (series.names, series.values.tolist()) == (("A",), [[1200.5], [7]])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("load", "Period", "Hour", "load.csv, line 1: no header row"),
        ("load", "Period,1,2", "Period,1,1", "line 1: there are two columns named '1'"),
        ("load", "2021,3,2,5,600.0", "2021,3,2,5,", "line 6: column '1' is empty"),
        ("load", "2021,3,2,5,600.0", "2021,3,2,5,600,5", "line 6: the row has 7 cells"),
        ("load", "2021,3,2,5,600.0", "2021,3,2,5,-6", "line 6: column '1' is -6, which is not between 0"),
        ("load", "2021,3,2,5,600.0", "2021,3,2,5,n/a", "line 6: 1 'n/a' is not a number"),
        ("load", "2021,3,2,5,", "2021,2,30,5,", "line 6: '2021-2-30' is not a date"),
        ("load", "2021,3,2,5,", "2021,3,2,4,", "line 6: this time is also on line 5"),
        ("load", "2021,3,2,5,", "2021,3,2,0,", "line 6: period 0 is not"),
        ("load", "2021,3,2,24,", "2021,3,2,25,", "line 25: the highest period is 25"),
        ("wind", "2021,", "2022,", "no time in common: load.csv covers 2021-03-02 00:00 to 2021-03-03"),
        ("commitment", "03:00:00,1", "03:00:00,2", "line 5: column 'BASE' is 2, which is not 1 or 0"),
        ("commitment", "2021-03-02 03:00:00", "Total", "line 5: time 'Total' is not a date"),
        ("commitment", "2021-03-02", "3/2/2021", "line 2: time '3/2/2021 00:00:00' may have the day or"),
        ("generation", "PEAKER", "OTHER", "commitment.csv: there is no column 'OTHER', which generation.csv"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, name, old, new, message):
    path = write_day(tmp_path) / f"{name}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=re.escape(message)):
        load_profiles(tmp_path)


def test_a_missing_or_doubled_file_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot be read as a folder"):
        load_profiles(tmp_path / "absent")
    (write_day(tmp_path) / "wind.csv").rename(tmp_path / "old_Load.csv")
    with pytest.raises(InputError, match=r"old_Load.csv both have 'load'.*\n.*no .csv file with 'wind'"):
        load_profiles(tmp_path)


@pytest.mark.parametrize("limit", ["LIMIT_BYTES", "MAX_CELLS", "MAX_SERIES"])
def test_a_file_over_a_limit_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(profiles, limit, 4)
    with pytest.raises(InputError, match="the limit of"):
        load_profiles(write_day(tmp_path))


def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path):
    random = np.random.default_rng(0)
    for path in sorted(write_day(tmp_path).glob("[cl]*.csv")):
        whole = np.frombuffer(path.read_bytes(), np.uint8)
        for _ in range(150):
            damaged = whole[: random.integers(20, 2 * len(whole))].copy()
            damaged[random.integers(len(damaged), size=2)] = random.choice(list(b',;"\n-9e. #:/\xff'), 2)
            path.write_bytes(damaged.tobytes())
            try:
                series = read_series(path)
            except InputError:
                continue
            assert np.isfinite(series.at(series.end_s)).all()
