"""Inputs past a limit are refused at once, and those below it cost what their size does."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import script, tables

from spacetime import InputError, load_case
from spacetime.case.readings import read_readings
from spacetime.case.series import read_series


@pytest.mark.parametrize("part", ["state", '"a b" ', " 'a'"])
def test_a_deep_key(part):
    Path("c.toml").write_text("[exact]\n" + ".".join([part] * 2000) + " = 1")
    with pytest.raises(InputError, match=r"line 2: .* limit of 32"):
        load_case("c.toml")


def test_a_deep_override():
    with pytest.raises(InputError, match="limit of 32"):
        load_case(tables("heat-data"), {"exact" + ".state" * 2000: 1})


@pytest.mark.parametrize(("read", "limit"), [(load_case, 2), (lambda p: read_readings(p, 1), 250)])
def test_a_huge_file(read, limit):
    with open("huge", "wb") as file:
        file.truncate(limit * 10**6 + 1)
    with pytest.raises(InputError, match=f"limit of {limit} MB"):
        read(Path("huge"))


@pytest.mark.parametrize(
    ("line", "count", "cause"), [("x,value\n", 20_000, "10,000 lines"), ("1,", 10**6, "characters")]
)
def test_a_file_that_is_no_table(line, count, cause):
    Path("s.csv").write_text(line * count)
    with pytest.raises(InputError, match=cause):
        read_readings(Path("s.csv"), 1)


def test_a_long_log_keeps_its_rows_and_takes_little_memory():
    values = np.arange(200_000) + 0.5
    lines = ["x,t,value", *(f"0.25,{k},{value}" for k, value in enumerate(values))]
    lines[100_001] = "0.25,100000,"
    Path("s.csv").write_text("\n".join(lines))
    tracemalloc.start()
    readings = read_readings(Path("s.csv"), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(readings.columns["value"], np.delete(values, 100_000))
    np.testing.assert_array_equal(readings.rows, readings.columns["t"] + 2)
    assert peak < 6 * Path("s.csv").stat().st_size
    assert read_series(Path("s.csv"), "value")(100_000) == 100_000.5


def test_a_table_beyond_the_address_space_limit():
    Path("s.csv").write_text("x,value\n" + "1,2\n" * 5_000_000)
    done = script("""
        import resource, pathlib, psutil
        from spacetime.case.readings import read_readings
        limit = psutil.Process().memory_info().vms + 30 * 10**6
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        read_readings(pathlib.Path("s.csv"), 1)
    """)
    assert "InputError: is too large for the memory" in done.stderr
