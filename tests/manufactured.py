"""Cases whose optimal state and adjoint are given, with source and target derived by SymPy."""

import sympy

x, y, z, t = sympy.symbols("x y z t")
BETA = sympy.Rational(1, 10)


def curl(stream):
    return sympy.Matrix([stream.diff(y), -stream.diff(x)])


def manufactured(equation, state, control, diffusion=1, wind=None, pressure=None, steady=False):
    """On the unit box up to t = 1. The control must vanish on the boundary and at the end."""
    state, control = (sympy.Matrix([field]) for field in (state, control))
    used = state.free_symbols | control.free_symbols
    axes = [x, y, z][: max(k + 1 for k, axis in enumerate((x, y, z)) if axis in used)]
    adjoint = BETA * control
    nothing = 0 * state

    def diffused(field):
        return -sum(((diffusion * field.diff(axis)).diff(axis) for axis in axes), nothing)

    forward = state.diff(t) + diffused(state)
    backward = -adjoint.diff(t) + diffused(adjoint)
    for speed, axis in zip(
        (state if equation == "navier-stokes" else wind) or (), axes, strict=False
    ):
        forward += speed * state.diff(axis)
        backward -= (speed * adjoint).diff(axis)
    if equation == "navier-stokes":
        backward += state.jacobian(axes).T @ adjoint
    if pressure is not None:
        forward += sympy.Matrix([pressure]).jacobian(axes).T

    def text(field):
        return [str(part) for part in field]

    case = {
        "problem": {
            "equation": equation,
            "diffusion": str(diffusion),
            "source": text(forward - control),
            "initial": text(state),
        },
        "boundary": [{"on": "all", "dirichlet": text(state)}],
        "objective": {"beta": float(BETA), "target": text(state + backward)},
        "exact": {"state": text(state), "control": text(control)},
    }
    if wind:
        case["problem"]["wind"] = text(wind)
    return case if steady else case | {"time": {"end": 1}}
