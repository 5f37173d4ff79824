"""Tiny cases, each of which uses one feature of the model or joins several.

Jumps lie on the edges of cells and coefficients are polynomials of low degree, so that the
discrete problem does not depend on the quadrature rule.
"""

from helpers import TESTS

READINGS = str(TESTS / "cases/readings.csv")
ROOM = {"room": {"file": str(TESTS / "cases/room.csv"), "column": "T"}}

HEAT = {
    "problem": {"equation": "heat", "diffusion": 0.3, "initial": "x*y"},
    "mesh": {"cells": [4, 4]},
    "time": {"end": 1, "steps": 6},
    "boundary": [{"on": "xmin", "dirichlet": "t*y"}],
    "objective": {"target": "1 + t*sin(3*x + y)", "beta": 1e-2},
}
CAVITY = {
    "problem": {"equation": "stokes", "diffusion": 0.2},
    "mesh": {"cells": [4, 3]},
    "time": {"end": 1, "steps": 3},
    "boundary": [
        {"on": "all", "dirichlet": [0, 0]},
        {"on": "ymax", "dirichlet": ["4*t*x*(1 - x)", 0]},
    ],
    "objective": {"target": ["y - 0.5", "x*t"], "beta": 1e-2},
}
CHANNEL = CAVITY | {
    "boundary": [
        {"on": ["ymin", "ymax"], "dirichlet": [0, 0]},
        {"on": "xmin", "dirichlet": ["6*y*y*(1 - y)", 0]},
    ],
}


def changed(case, **tables):
    """A table is merged with the case's own, None removes it, and a list replaces it."""
    case = dict(case)
    for name, table in tables.items():
        if table is None:
            del case[name]
        else:
            case[name] = case.get(name, {}) | table if isinstance(table, dict) else table
    return case


def heat(**tables):
    return changed(HEAT, **tables)


def observing(**term):
    return heat(objective=term)


def controlled(**control):
    return heat(control=control)


LAYERS = [
    {"region": "y > 0.5", "diffusion": [2, 0.1], "capacity": 3, "source": "1 + t*x"},
    {"region": "x > 0.75", "diffusion": 0.05, "capacity": 0.5, "reaction": 2},
]
FILM = {"on": "ymax", "robin": "where(x < 0.5, 1, 20)", "ambient": "1 + t*x*x"}
TERMS = [
    {"on": "ymax", "target": "t", "weight": 0.3, "terminal_weight": 0.2},
    {"quantity": "gradient", "region": "y < 0.5", "weight": 0.02},
    {"sensors": READINGS, "weight": 0.5},
]
EVERY_KIND = [
    {"name": "patch", "region": "x > 0.5", "reference": "y", "gradient_cost": 1e-3},
    {"name": "flux", "kind": "boundary", "on": "xmax", "beta": 0.1, "rate_cost": 1e-3},
    {"name": "wall", "kind": "dirichlet", "on": "ymin", "beta": 0.05},
    {"name": "start", "kind": "initial", "region": "x > 0.25", "beta": 0.02},
    {"name": "heater", "kind": "amplitude", "regions": ["y > 0.75"], "constant": True},
]
BOUNDED = [
    {"name": "patch", "region": "x > 0.5", "lower": 0, "upper": "1 + y"},
    {"name": "wall", "kind": "dirichlet", "on": "ymin", "upper": 1.2},
    {"name": "heater", "kind": "amplitude", "surfaces": ["ymax"], "lower": -0.3, "upper": 0.6},
]
STEADY_TERMS = [{k: v for k, v in term.items() if "terminal" not in k} for term in TERMS[:2]]
STEADY_KINDS = [{k: v for k, v in kind.items() if k != "rate_cost"} for kind in EVERY_KIND[:3]]
CUBIC = {"equation": "semilinear", "nonlinearity": "s**3"}
WALL = {"kind": "dirichlet", "on": "ymin", "gradient_cost": 1e-3}

FEATURES = {
    "capacity": heat(problem={"capacity": "2 + x", "source": "x*t"}),
    "diagonal tensor": heat(problem={"diffusion": [1, "0.05 + 0.1*x"]}),
    "full tensor": heat(problem={"diffusion": [["1 + t", 0.4], [0.4, "0.3 + y"]]}),
    "tensor in 3d": heat(
        problem={"diffusion": [[1, 0.2, 0], [0.2, 0.5, -0.1], [0, -0.1, 0.3]]},
        mesh={"cells": [2, 3, 2]},
        control={"kind": "boundary", "on": ["xmax", "zmin"], "gradient_cost": 1e-3},
    ),
    "materials": heat(problem={"source": "y*y"}, material=LAYERS[:1]),
    "a later material wins": heat(material=[LAYERS[0], LAYERS[0] | LAYERS[1]]),
    "ambient": heat(boundary=[*HEAT["boundary"], FILM]),
    "series": heat(
        series=ROOM,
        time={"end": 1800},
        problem={"capacity": 1000, "source": "room - 290"},
        boundary=[{"on": "ymax", "robin": 2, "ambient": "room - 293"}],
        objective={"target": "room/100"},
    ),
    "jumps": heat(
        parameters={"right": "x > 0.5"},
        problem={"source": "3*right*y*y"},
        boundary=[{"on": "ymax", "neumann": "where(x < 0.25, 2, -t)"}],
        control={"kind": "amplitude", "shapes": ["y < 0.5", "x*x"]},
    ),
    "a jump in time is interpolated": heat(problem={"source": "9*x*x*(t > 0.4)"}),
    "reference": controlled(reference="1 + x*t", region="y < 0.75"),
    "gradient cost": controlled(gradient_cost=1e-2, reference="x"),
    "rate cost": controlled(rate_cost=1e-2, reference="t"),
    "tangential gradient": controlled(kind="boundary", on=["xmax", "ymax"], gradient_cost=1e-2),
    "constant": controlled(constant=True, reference="x"),
    "constant within bounds": controlled(constant=True, lower=0, upper=3),
    "dirichlet control": controlled(kind="dirichlet", on="xmax"),
    "dirichlet control at a fixed corner": controlled(**WALL, reference=0.5),
    "dirichlet control replaces entries": heat(
        boundary=[{"on": "all", "dirichlet": "t"}], control=WALL | {"rate_cost": 1e-3}
    ),
    "initial state": controlled(kind="initial", region="x > 0.25", gradient_cost=1e-4),
    "initial state within bounds": controlled(kind="initial", region="x > 0.25", upper=2),
    "watts": controlled(
        kind="amplitude", shapes=["x*y"], regions=["y < 0.25", "x > 0.5"], surfaces=["ymax"]
    ),
    "equal bounds": heat(control=[EVERY_KIND[0] | {"lower": 1, "upper": 1}, EVERY_KIND[1]]),
    "facets": observing(on=["xmax", "ymax"], terminal_weight=0.5, terminal_target="x"),
    "sensors": HEAT | {"objective": {"sensors": READINGS, "weight": 3, "beta": 1e-2}},
    "gradient": observing(quantity="gradient", region="x > 0.25"),
    "flux": observing(quantity="flux", on="xmin"),
    "several terms": heat(term=TERMS),
    "trapezoid": heat(time={"weights": "trapezoid"}, term=TERMS, control=EVERY_KIND[:3]),
    "steady": heat(time=None, material=LAYERS[:1], term=STEADY_TERMS, control=STEADY_KINDS),
    "everything": heat(
        material=LAYERS[:1], boundary=[*HEAT["boundary"], FILM], term=TERMS, control=EVERY_KIND
    ),
    "everything bounded": heat(material=LAYERS[:1], term=TERMS, control=BOUNDED),
    "semilinear": heat(problem=CUBIC, material=LAYERS[:1], term=TERMS, control=EVERY_KIND),
    "semilinear and bounded": heat(problem=CUBIC, term=TERMS[2:], control=BOUNDED),
    "vorticity": changed(CHANNEL, objective={"quantity": "vorticity", "region": "x > 0.5"}),
    "dissipation": changed(CHANNEL, objective={"quantity": "dissipation", "target": [0, 0]}),
    "two fluids": changed(
        CHANNEL,
        material=[{"region": "x > 0.5", "diffusion": 1, "capacity": 4}],
        objective={"on": "xmax"},
        control=WALL,
    ),
    "enclosed flow": changed(CAVITY, control=WALL),
    "enclosed flow with an inlet": changed(
        CAVITY,
        boundary=[CAVITY["boundary"][0], {"on": "xmin", "dirichlet": ["t*y*(1 - y)", 0]}],
        control=WALL,
    ),
    "navier-stokes": changed(
        CHANNEL,
        problem={"equation": "navier-stokes", "capacity": 1.5},
        term=[{"quantity": "vorticity", "weight": 0.05}],
        control=[WALL | {"name": "wall"}, {"name": "force", "region": "x > 0.5", "beta": 0.1}],
    ),
}


def in_units(length, duration, state, capacity):
    """One problem, whose objective has the same value whatever these scales are."""
    source = capacity * state / duration
    flux = source * length
    power = flux * length
    area = length**2
    return {
        "parameters": {"X": f"x/{length}", "Y": f"y/{length}", "T": f"t/{duration}"},
        "problem": {
            "equation": "heat",
            "capacity": capacity,
            "diffusion": 0.3 * capacity * area / duration,
            "initial": f"{state}*X*Y",
        },
        "material": [{"region": "Y > 0.5", "capacity": 3 * capacity, "source": f"{source}*T"}],
        "mesh": {"cells": [4, 4], "upper": [length, length]},
        "time": {"end": duration, "steps": 6},
        "boundary": [{"on": "xmin", "robin": 2 * flux / state, "ambient": f"{state}*T"}],
        "objective": {
            "target": f"{state}*(1 + T*sin(3*X + Y))",
            "weight": 1 / (state**2 * area * duration),
            "beta": 1e-2 / (source**2 * area * duration),
        },
        "term": [{"on": "ymax", "weight": 0.2 / (state**2 * length * duration)}],
        "control": [
            {"name": "patch", "region": "X > 0.5", "lower": 0, "upper": 2 * source},
            {
                "name": "wall",
                "kind": "dirichlet",
                "on": "ymin",
                "beta": 0.05 / (state**2 * length * duration),
            },
            {
                "name": "heater",
                "kind": "amplitude",
                "surfaces": ["xmax"],
                "beta": 1e-2 / (power**2 * duration),
                "upper": 0.5 * power,
            },
        ],
    }


UNITS = {
    "unit scales": in_units(1, 1, 1, 1),
    "a chip": in_units(2e-5, 1e-6, 50, 1.6e6),
    "an aquifer": in_units(3e3, 3e8, 1e5, 1e-9),
}
