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
        "x,y,t,value\nm,m,s,K\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5",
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
        ("x,y,value\n\n1,1,hot", "row 3: the value 'hot' is not a finite number"),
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


@pytest.mark.parametrize(
    "text",
    [
        "x y t temp\n0.25 1 0 -1.5e-3\n0.5 0.125 2 20.5",
        "the x axis up\n# x y t temp\n# x and y differ\n0.25 1 0 -1.5e-3\n0.5 0.125 2 20.5",
        "x in m\nday 12 2020 run 4\nx,y,t,value\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5",
        "x,0.5\nrange,1,2\nx,y,t,value\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5",
        "x_m,y_m,time_s,T_K\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5",
        "x,y,t,value\n[m],[m],[s],[K]\n,,,Avg\n0.25,1,0,-1.5e-3\n0.5,0.125,2,20.5",
        "Reading,x,y,t,value\n1,0.25,1,0,-1.5e-3\n2,0.5,0.125,2,20.5",
        "id,x,y,t,reading\n1,0.25,1,0,-1.5e-3\n2,0.5,0.125,2,20.5",
        "% Dimension,2\n% x,y,T (K) @ t=0,T (K) @ t=2\n0.25,1,-1.5e-3,NaN\n0.5,0.125,NaN,20.5",
        "% Nodes: 2\n% x  y  T (K) @ t=0  T (K) @ t=2\n0.25 1 -1.5e-3 NaN\n0.5 0.125 NaN 20.5",
    ],
)
def test_headers_of_loggers_and_other_programs(text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize("row", ["1,1,1,", "1,1,1,NaN", "1,1,1,#N/A", "1,1,1,NA", "nan,nan,1,nan"])
def test_a_gap_is_skipped_with_a_notice(row, caplog):
    assert read(CLEAN + row) == EXPECTED
    assert "skipped 1 gap(s) in the values, from row 4" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Reading,x,y,t,Temperature\n1,0,0,1,750\n2,0,0,2,900", "one of Reading, Temperature"),
        ("Reading,x,y,T\n1,0,0,750\n2,0,0,900", "one of Reading, T"),
        ("id,x,y,value\nA,0,0,1\nTotal,0,0,1", "row 3: 'Total' sums up"),
        ("index,x,y\n1,0,0", "needs one column 'value'"),
        ("% x,y,T (K) @ t=1,u (m/s) @ t=1\n0,0,1,2", "one of T, u"),
        ("% x,y,T (K) @ t=1; k=2\n0,0,1", "export one solution"),
        ("x,y,value\n0,0,NaN", "every value is empty or NaN"),
        ("x,y,value\nNaN,0,1", "row 2: the x 'NaN'"),
    ],
)
def test_values_in_doubt_are_not_guessed(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("Reading,x,Temperature [K]", "temperature"),
        ("Reading,x,T", "T"),
        ("value,x,raw", "raw"),
        ("T [C],x,T [K]", "T [K]"),
        ("% u @ t=1,x,T (K) @ t=1", "T"),
    ],
)
def test_the_case_names_the_column(header, column):
    Path("s.csv").write_text(f"{header}\n1,0.5,750\n2,0.25,900")
    assert read_readings(Path("s.csv"), 1, column).columns["value"].tolist() == [750, 900]


def test_a_unit_that_is_not_converted_gets_a_notice(caplog):
    read("x_mm,y_mm,value\n1,2,3")
    assert "'mm' are not converted" in caplog.text
