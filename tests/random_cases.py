"""Seeded small cases whose units, prices, Robin coefficients and cell shapes range widely."""

import numpy as np

CONTROLS = ["distributed", "region", "boundary", "dirichlet", "amplitude", "initial", "constant"]
TERMS = ["everywhere", "region", "facets", "terminal", "gradient"]
EQUATIONS = ["heat", "heat", "heat", "semilinear", "stokes", "heat", "convection-diffusion"]


def random_case(seed, units=None, equation=None):
    """The same seed with other `units` (length, time, state, capacity) is the same problem."""
    rng = np.random.default_rng(seed)

    def power(low, high):
        return float(10 ** rng.uniform(low, high))

    drawn = power(-5, 2), power(-3, 4), power(-6, 3), power(-2, 7)
    L, T, Y, C = units or drawn
    equation = equation or EQUATIONS[seed % len(EQUATIONS)]
    is_flow = equation == "stokes"
    is_steady = rng.random() < 0.2
    height = power(-1, 0) if is_flow else power(-2.5, 0.5)
    k = power(-3, 1)
    robin = power(-2, 8) if rng.random() < 0.5 else 0.0
    kind = CONTROLS[rng.integers(5 if is_steady else len(CONTROLS))]
    term = TERMS[rng.integers(len(TERMS))]
    x = f"(x/{L!r})"
    y = f"(y/{L * height!r})"
    t = "1" if is_steady else f"(t/{T!r})"

    def field(text, scale=Y):
        value = f"{scale!r}*({text})"
        return [value, f"{scale!r}*{x}*{y}*(1 - {y})"] if is_flow else value

    boundary = [{"on": "xmin", "dirichlet": field(f"{t}*{y}*(1 - {y})")}]
    if is_flow:
        boundary.append({"on": "ymin", "dirichlet": [0, 0]})
    if robin:
        boundary.append({"on": "xmax", "robin": robin * k * C * L / T})
    # The size of a control that moves the state by about Y, and the measure of where it acts.
    size, measure = {
        "boundary": (Y * C * L / T * (1 + robin * k), L * T),
        "dirichlet": (Y, L * T),
        "amplitude": (Y * C / T, T),
        "initial": (Y, L * L),
    }.get(kind, (Y * C / T, L * L * T))
    control = {
        "distributed": {},
        "region": {"region": f"{x} < 0.5"},
        "boundary": {"kind": "boundary", "on": "xmax"},
        "dirichlet": {"kind": "dirichlet", "on": "ymax"},
        "amplitude": {"kind": "amplitude", "shapes": [field(x, 1.0), field(f"{y}*{y}", 1.0)]},
        "initial": {"kind": "initial"},
        "constant": {"constant": True},
    }[kind]
    if rng.random() < 0.35:
        control |= {"lower": -power(-1, 1) * size, "upper": power(-1, 1) * size}
    objective = {"target": field(f"1 + {t}*sin(3*{x} + {y})")} | {
        "everywhere": {},
        "region": {"region": f"{x} > 0.25"},
        "facets": {"on": "ymax", "weight": L * height},
        "terminal": {} if is_steady else {"weight": 0, "terminal_weight": T},
        "gradient": {"quantity": "gradient", "weight": (L * min(height, 1)) ** 2},
    }[term]
    if is_steady and kind == "initial":
        measure *= T
    objective["beta"] = power(-7, 1) * Y * Y * L * L * T * height / (size * size * measure)
    problem = {"equation": equation, "diffusion": k * C * L * L / T, "capacity": C}
    if equation == "semilinear":
        problem["nonlinearity"] = f"{C * Y / T!r}*(s/{Y!r})**3"
    if equation == "convection-diffusion":
        problem["wind"] = [L / T, 0.3 * L * height / T]
        control.pop("lower", None)
        control.pop("upper", None)
    case = {
        "problem": problem,
        "mesh": {"cells": [4, 2] if is_flow else [8, 6], "upper": [L, L * height]},
        "boundary": boundary,
        "objective": objective,
        "control": control,
    }
    if not is_steady:
        steps = int(rng.integers(3, 9))
        case["time"] = {"end": T, "steps": steps}
        case["solver"] = {"slabs": int(rng.integers(1, 4))}
    return case
