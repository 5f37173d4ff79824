"""Sensor files as people save them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spacetime import InputError
from spacetime.case.readings import read_readings

EXPECTED = {"x": [0.25, 0.5], "y": [1, 0.125], "t": [0, 2], "value": [-1.5e-3, 20.5]}
CLEAN = "x,y,t,value\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5\n"


def read(text, encoding="utf-8"):
    Path("s.csv").write_bytes(text.encode(encoding))
    return {name: list(c) for name, c in read_readings(Path("s.csv"), 2).columns.items()}


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "|", ", "]),
    decimal_comma=st.booleans(),
    quoted=st.booleans(),
    upper=st.booleans(),
    title=st.sampled_from(["", "Probe run, x axis; 20 °C\n", "# x and y in m\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_way_to_save_it(separator, decimal_comma, quoted, upper, title, newline, encoding):
    quote = '"' * ((quoted or (decimal_comma and "," in separator)) and separator != " ")
    text = CLEAN.upper() if upper else CLEAN
    rows = (
        separator.join(quote + c.replace(".", ".,"[decimal_comma]) + quote for c in line.split(","))
        for line in text.splitlines()
    )
    assert read((title + "\n".join(rows)).replace("\n", newline), encoding) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "Time [s];X (m);Y (m);Temperature [K]\n0;0,25;1;−1,5E-03\n;;;\n2;0,5;0,125;20,5",
        "sep=;\nname;x;y;t;value;\nA;.25;1;0;-0.0015;\nB;0.5;0.125;2;+20.5;",
        "# x y t value\n0.25  1  0  -1.5e-3\n# a remark\n0.5 0.125 2 20.5",
        "x [m]  y [m]  t [s]  T [K]\n0.25 1 0 -1.5e-3 # cold\n0.5 0.125 2 20.5",
        "x/m,y/m,time/s,T\n0.25,1,0,-1.5e-3 # cold, as expected\n0.5,0.125,2,20.5",
        "X,Y,T,TEMP\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5",
    ],
)
def test_headers_with_units_names_and_comments(text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1,0.2,3", "no row names the columns"),
        ("x,value\n1,2", "row 1: needs one column 'y'"),
        ("x,y,a,b\n1,2,3,4", "row 1: needs one column 'value', and has 0; rename one of a, b"),
        ("sensor,x,y,T\n1,2,3,4", "rename one of sensor, T"),
        ("x,y,X,value\n1,2,3,4", "row 1: needs one column 'x', and has 2"),
        ("title\nx,y,value\n", "no readings below its header in row 2"),
        ("x,y,value\n1,1,1\n0,5,0,5,2", "row 3: has 5 cells"),
        ("x;y;value\n0,5;1;1\n0.5;1;1", "row 2: '0,5' has a comma, and '0.5' in row 3"),
        ("x;y;value\n0;1;1,500", "row 2: the comma in '1,500' may mark"),
        ("x,y,value\n\n1,1,n/a", "row 3: the value 'n/a' is not a finite number"),
        ("x,y,value\n1,,2", "row 2: the y '' is not"),
        ("x,y,value\n1,1,1e999", "row 2: the value"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_row(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#¡VALOR!", "#####"])
def test_a_spreadsheet_error_is_not_a_comment(error):
    Path("s.csv").write_text(f"x,value\n0.5,1\n{error},2\n", "utf-8")
    with pytest.raises(InputError, match="row 3: the x '#"):
        read_readings(Path("s.csv"), 1)


def test_numbered_sensors_are_not_comments():
    Path("s.csv").write_text("sensor,x,value\n#1,0.5,1\n# 2,0.6,9\n#3,0.7,3\n")
    assert read_readings(Path("s.csv"), 1).columns["value"].tolist() == [1, 3]


@pytest.mark.parametrize("header", ["x,y,T", "X,Y,T [K]"])
def test_a_lone_capital_t_is_the_temperature(header):
    assert read(f"{header}\n0.5,1,293") == {"x": [0.5], "y": [1], "value": [293]}
