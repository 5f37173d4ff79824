"""Seeded small cases with a plant's rules, in any units, which can always be met."""

import numpy as np


def _time(random, second):
    table = [
        {"end": second, "steps": 6},
        {"end": [0.2 * second, second], "steps": [4, 3]},
        {"times": [second * t for t in (0.1, 0.15, 0.4, 0.5, 0.9, 1.0)]},
    ][random.integers(3)]
    return table | {"periodic": bool(random.random() < 0.3)}


def _control(random, kind, metre, second, power, is_periodic):
    """With the control at zero, all that it draws is met."""
    places = {
        "amplitude": {"regions": [f"x < {0.4 * metre}", f"y > {0.7 * metre}"]},
        "boundary": {"on": "ymin"},
        "distributed": {"region": f"x < {0.4 * metre}"},
    }
    dimensions = {"amplitude": 0, "boundary": 1, "distributed": 2}[kind]
    unit = power / metre**dimensions
    entry = {"name": kind, "kind": kind, **places[kind]}
    entry["beta"] = 10 ** random.uniform(-3, -1) * metre ** (2 - dimensions) / unit**2
    options = [
        {"lower": -0.2 * unit, "upper": 1.5 * unit},
        {"max_rate": 4 * unit / second},
        {"rate_cost": 0.01 * entry["beta"] * second**2},
        {"price": f"{entry['beta'] * unit}*sin(7*t/{second})"},
        {} if is_periodic else {"before": 0},
    ]
    for option in options:
        entry |= option if random.random() < 0.4 else {}
    if not entry.keys() & {"max_rate", "rate_cost", "before"} and random.random() < 0.2:
        entry["constant"] = True
    return entry


def random_plant(seed, metre=1.0, second=1.0, kelvin=1.0, zero=0.0, watt=1.0, kinds=None):
    """The objective is `metre² · second · kelvin²` times that in plain units."""
    random = np.random.default_rng(seed)
    time = _time(random, second)
    drawn = random.choice(
        ["amplitude", "boundary", "distributed"], random.integers(1, 3), replace=False
    )
    controls = [
        _control(random, str(kind), metre, second, watt, time["periodic"])
        for kind in kinds or drawn
    ]
    for entry in controls:
        for key in entry.keys() & {"beta", "rate_cost"}:
            entry[key] *= kelvin**2
        if "price" in entry:
            entry["price"] += f"*{kelvin**2}"
    conductivity = 0.3 * watt / kelvin
    limits = [
        {"region": f"y < {0.5 * metre}", "upper": zero + 0.4 * kelvin},
        {"quantity": "mean", "on": "xmax", "upper": f"{zero} + {kelvin}*(0.2 + 0.1*t/{second})"},
        {"quantity": "rate", "lower": -kelvin / second, "upper": 1.5 * kelvin / second},
    ]
    budgets = [{"upper": 0.8 * watt}, {"over": "run", "upper": 0.5 * watt * second}]
    case = {
        "problem": {
            "equation": "heat",
            "diffusion": conductivity,
            "capacity": watt * second / (kelvin * metre**2),
            "initial": zero,
        },
        "mesh": {"cells": [5, 4], "upper": [metre, metre]},
        "time": time,
        "boundary": [
            {"on": "xmin", "dirichlet": zero}
            if random.random() < 0.5
            else {"on": "xmin", "robin": 2 * conductivity / metre, "ambient": zero}
        ],
        "objective": {"target": f"{zero} + {kelvin}*(0.6 + 0.4*sin(5*t/{second} + 2*x/{metre}))"},
        "control": controls,
        "limit": [entry for entry in limits if random.random() < 0.3],
        "budget": [entry for entry in budgets if random.random() < 0.3],
    }
    return {key: value for key, value in case.items() if value}
