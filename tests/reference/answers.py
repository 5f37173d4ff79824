"""Recompute the known answers: `python -m reference.answers [NAME]... [--write]`, from tests/.

Without --write it only compares, and its exit status says whether all agree.
"""

import argparse
import json
import math
import re
import sys
import tomllib
from pathlib import Path

from reference import solve

OWN = Path(__file__).parents[1] / "cases"
SHIPPED = Path(__file__).parents[2] / "cases"
MAX_NODES = 20_000  # in space and time; beyond this the factors take minutes
_BEYOND = re.compile(r"^(\[\[limit|sparsity|on = .*\nnonlinearity)", re.MULTILINE)
AGREEMENT = 1e-7  # the answers have nine digits or more


def read(name):
    """The case of an answer and its folder, or None if it is out of the reference's reach."""
    paths = [OWN / name, SHIPPED / name.replace("-small", "")]
    path = next(filter(Path.exists, paths), None)
    if path is None:
        return None
    case = tomllib.loads(path.read_text())
    if "cells" not in case["mesh"] or _BEYOND.search(path.read_text()):
        return None
    nodes = math.prod(n + 1 for n in case["mesh"]["cells"]) * case.get("time", {}).get("steps", 1)
    return (case, path.parent) if nodes <= MAX_NODES else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="keys of answers.json; default: all")
    parser.add_argument("--write", action="store_true", help="store the new values")
    arguments = parser.parse_args()
    answers = json.loads((OWN / "answers.json").read_text())
    worst = 0.0
    for name in arguments.names or answers:
        found = read(name)
        if found is None:
            print(f"{name}: kept, as it is out of the reference's reach")
            continue
        solution = solve(*found)
        new = {
            key: float(f"{getattr(solution, key):.10e}") for key in ("objective", "control_cost")
        }
        change = max(abs(value / answers.get(name, new)[key] - 1) for key, value in new.items())
        print(f"{name}: {new}, a relative change of {change:.1e}", flush=True)
        worst = max(worst, change)
        answers[name] = new
    if arguments.write:
        rows = [f"  {json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items()]
        (OWN / "answers.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    return int(worst > AGREEMENT and not arguments.write)


if __name__ == "__main__":
    sys.exit(main())
