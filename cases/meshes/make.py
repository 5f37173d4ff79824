"""Generate the meshes of the shipped cases with Gmsh (pip install gmsh).

    python cases/meshes/make.py [NAME ...]

Each is written beside this script, in metres and with named groups. Most are half as fine as their
case needs, to keep the files small; the case refines them once.
"""

import argparse
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import gmsh

CURVE = 1
SURFACE = 2
VOLUME = 3
geo = gmsh.model.geo
occ = gmsh.model.occ
Point = tuple[float, float]


def name_groups(dimension: int, groups: dict[str, Iterable[int]]) -> None:
    """Make a physical group of each list of entities."""
    for name, entities in groups.items():
        gmsh.model.addPhysicalGroup(dimension, sorted(entities), name=name)


def rectangle(left: float, bottom: float, right: float, top: float, radius: float = 0) -> int:
    """Add a rectangle, whose corners may be rounded, and return its tag."""
    return occ.addRectangle(left, bottom, 0, right - left, top - bottom, roundedRadius=radius)


def disk(centre: Point, radius: float) -> int:
    """Add a disk and return its tag."""
    return occ.addDisk(*centre, 0, radius, radius)


def overlay(shapes: Sequence[tuple[str | None, int]]) -> dict[str, set[int]]:
    """Join named surfaces so that their meshes fit, and return the pieces under each name.

    A later shape covers the earlier ones, and one without a name is a hole. Whatever lies outside
    the first shape is cut off.
    """
    surfaces = [(SURFACE, tag) for _, tag in shapes]
    _, pieces = occ.fragment(surfaces[:1], surfaces[1:])
    owners: dict[tuple[int, int], str | None] = {}
    for (name, _), own in zip(shapes, pieces, strict=True):
        owners |= {piece: name if piece in pieces[0] else None for piece in own}
    occ.remove([piece for piece, name in owners.items() if name is None], recursive=True)
    occ.synchronize()
    return {
        name: {tag for (_, tag), owner in owners.items() if owner == name}
        for name, _ in shapes
        if name
    }


def outline(surfaces: Iterable[int] | None = None) -> set[int]:
    """Return the curves that bound the union of some surfaces, by default of all."""
    entities = gmsh.model.getEntities(SURFACE)
    chosen = entities if surfaces is None else [(SURFACE, tag) for tag in surfaces]
    return {tag for _, tag in gmsh.model.getBoundary(chosen, oriented=False)}


def boundary_where(condition: Callable[[float, float], bool]) -> set[int]:
    """Return the boundary curves whose centre of mass (x, y) meets a condition."""
    return {tag for tag in outline() if condition(*occ.getCenterOfMass(CURVE, tag)[:2])}


def boundary_at(x: float) -> set[int]:
    """Return the boundary curves whose centre of mass has this x."""
    return boundary_where(lambda centre, _: math.isclose(centre, x, abs_tol=1e-9))


def circles_around(centres: Sequence[Point]) -> set[int]:
    """Return the boundary circles that have these centres."""
    return boundary_where(lambda x, y: any(math.dist((x, y), c) < 1e-9 for c in centres))


def grade(curves: Iterable[int], near: float, far: float, distance: float) -> None:
    """Let the size of the cells grow from ``near`` at the curves to ``far`` at a distance."""
    fields = gmsh.model.mesh.field
    to_curves = fields.add("Distance")
    fields.setNumbers(to_curves, "CurvesList", sorted(curves))
    fields.setNumber(to_curves, "Sampling", 200)
    size = fields.add("Threshold")
    fields.setNumber(size, "InField", to_curves)
    fields.setNumber(size, "SizeMin", near)
    fields.setNumber(size, "SizeMax", far)
    fields.setNumber(size, "DistMin", 0)
    fields.setNumber(size, "DistMax", distance)
    fields.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


def battery() -> None:
    """The section of a prismatic cell, 148 by 27 mm: a roll in a can of 0.8 mm, in rectangles."""
    xs = [0, 0.0008, 0.1472, 0.148]
    ys = [0, 0.0008, 0.0262, 0.027]
    grid = itertools.product(range(4), repeat=2)
    points = {(i, j): geo.addPoint(xs[i], ys[j], 0) for i, j in grid}
    along_x = {}
    along_y = {}
    for k, other in itertools.product(range(3), range(4)):
        along_x[k, other] = geo.addLine(points[k, other], points[k + 1, other])
        along_y[other, k] = geo.addLine(points[other, k], points[other, k + 1])
        for line, nodes in ((along_x[k, other], 26), (along_y[other, k], 21)):
            if k == 1:  # the roll, finer towards the can
                geo.mesh.setTransfiniteCurve(line, nodes, "Bump", 0.1)
            else:
                geo.mesh.setTransfiniteCurve(line, 3)
    patches = {}
    for i, j in itertools.product(range(3), repeat=2):
        sides = [along_x[i, j], along_y[i + 1, j], -along_x[i, j + 1], -along_y[i, j]]
        patches[i, j] = geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.mesh.setTransfiniteSurface(patches[i, j])
        geo.mesh.setRecombine(SURFACE, patches[i, j])
    geo.synchronize()
    roll = patches.pop((1, 1))
    name_groups(SURFACE, {"can": patches.values(), "roll": [roll]})
    name_groups(CURVE, {"plate": [along_y[0, j] for j in range(3)]})


def chip() -> None:
    """A die of 10 by 10 by 0.5 mm, on 50 µm of glue, on a spreader of 30 by 30 by 2 mm."""

    def square(half: float, size: float) -> int:
        signs = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
        points = [geo.addPoint(half * a, half * b, 0, size) for a, b in signs]
        return geo.addCurveLoop([geo.addLine(points[k - 1], points[k]) for k in range(4)])

    def extrude(surface: int, height: float, layers: int) -> tuple[int, int]:
        """Return the far surface and the volume."""
        far, volume, *_ = geo.extrude([(SURFACE, surface)], 0, 0, height, [layers])
        return far[1], volume[1]

    edge = square(0.005, 0.0017)
    footprint = geo.addPlaneSurface([edge])
    surround = geo.addPlaneSurface([square(0.015, 0.005), edge])
    spreader = [extrude(surface, -0.002, 2) for surface in (footprint, surround)]
    underside, glue = extrude(footprint, 50e-6, 1)
    _, die = extrude(underside, 500e-6, 2)
    geo.synchronize()
    copper = [volume for _, volume in spreader]
    name_groups(VOLUME, {"copper": copper, "glue": [glue], "silicon": [die]})
    name_groups(SURFACE, {"sink": [bottom for bottom, _ in spreader]})


def wafer() -> None:
    """A wafer of 300 mm, finer at its rim."""
    surface = disk((0, 0), 0.15)
    occ.synchronize()
    name_groups(SURFACE, {"wafer": [surface]})
    name_groups(CURVE, {"rim": outline()})
    grade(outline(), near=0.006, far=0.016, distance=0.03)


def mould() -> None:
    """The section of a mould, 300 by 120 mm, with a cavity, four heaters and two oil channels."""
    centres = [(0.045, 0.075), (0.115, 0.06), (0.185, 0.06), (0.255, 0.075)]
    heaters = [(f"heater{k}", disk(centre, 0.006)) for k, centre in enumerate(centres, 1)]
    channels = [(0.1, 0.02), (0.2, 0.02)]
    regions = overlay(
        [
            ("steel", rectangle(0, 0, 0.3, 0.12)),
            ("skin", rectangle(0.068, 0.088, 0.232, 0.15, radius=0.012)),
            (None, rectangle(0.07, 0.09, 0.23, 0.148, radius=0.01)),
            *heaters,
            *[(None, disk(centre, 0.006)) for centre in channels],
        ]
    )
    oil = circles_around(channels)
    cavity = boundary_where(lambda x, y: 0.069 < x < 0.231 and 0.089 < y < 0.119)
    name_groups(SURFACE, dict(regions))
    name_groups(CURVE, {"outside": outline() - oil - cavity, "oil": oil, "cavity": cavity})
    around_heaters = outline(tag for name, _ in heaters for tag in regions[name])
    grade(oil | cavity | around_heaters, near=0.0025, far=0.016, distance=0.028)


def microchannel() -> None:
    """A channel of 1 by 0.1 mm with three posts, and an electrode zone behind them.

    It is drawn in millimetres, since the geometry kernel has an absolute tolerance of 1e-7.
    """
    centres = [(0.15, 0.05), (0.23, 0.035), (0.31, 0.065)]
    regions = overlay(
        [
            ("water", rectangle(0, 0, 1, 0.1)),
            ("electrodes", rectangle(0.45, 0, 0.75, 0.1)),
            *[(None, disk(centre, 0.015)) for centre in centres],
        ]
    )
    inlet = boundary_at(0)
    outlet = boundary_at(1)
    name_groups(SURFACE, dict(regions))
    name_groups(CURVE, {"inlet": inlet, "walls": outline() - inlet - outlet, "outlet": outlet})
    grade(circles_around(centres), near=0.006, far=0.018, distance=0.03)
    gmsh.option.setNumber("Mesh.ScalingFactor", 1e-3)


def tumour() -> None:
    """The section of a thigh, 180 by 150 mm, with bone, an artery and a tumour in its margin."""
    centre = (0.012, 0.03)
    regions = overlay(
        [
            ("fat", occ.addDisk(0, 0, 0, 0.09, 0.075)),
            ("muscle", occ.addDisk(0, 0, 0, 0.08, 0.065)),
            ("bone", disk((-0.02, -0.005), 0.015)),
            ("margin", disk((0.04, 0.01), 0.022)),
            ("tumour", disk((0.04, 0.01), 0.014)),
            (None, disk(centre, 0.004)),
        ]
    )
    artery = circles_around([centre])
    name_groups(SURFACE, dict(regions))
    name_groups(CURVE, {"skin": outline() - artery, "artery": artery})
    grade(artery | outline(regions["tumour"]), near=0.0018, far=0.008, distance=0.028)


def room() -> None:
    """The plan of a room, 6 by 3 m, with a round duct between an air cleaner and a work place."""
    centre = (3, 1.5)
    regions = overlay(
        [
            ("air", rectangle(0, 0, 6, 3)),
            ("cleaner", rectangle(1.8, 0.4, 2.4, 2.2)),
            ("zone", rectangle(4.2, 0.8, 5.4, 2)),
            (None, disk(centre, 0.2)),
        ]
    )
    duct = circles_around([centre])
    name_groups(SURFACE, dict(regions))
    name_groups(CURVE, {"inlet": boundary_at(0), "outlet": boundary_at(6), "duct": duct})
    grade(duct | outline(regions["cleaner"]), near=0.1, far=0.28, distance=1)


def cylinder() -> None:
    """A channel of 2.2 by 0.41 m with a cylinder of 0.1 m, as fine as its case needs."""
    centre = (0.2, 0.2)
    regions = overlay([("fluid", rectangle(0, 0, 2.2, 0.41)), (None, disk(centre, 0.05))])
    circle = circles_around([centre])
    inlet = boundary_at(0)
    outlet = boundary_at(2.2)
    walls = outline() - circle - inlet - outlet
    name_groups(SURFACE, dict(regions))
    name_groups(CURVE, {"cylinder": circle, "walls": walls, "inlet": inlet, "outlet": outlet})
    grade(circle, near=0.012, far=0.05, distance=0.4)


def conductivity() -> None:
    """The section of a concrete floor, 400 by 200 mm, with two heating pipes of 20 mm."""
    centres = [(0.1, 0.04), (0.3, 0.04)]
    holes = [(None, disk(centre, 0.01)) for centre in centres]
    regions = overlay([("concrete", rectangle(0, 0, 0.4, 0.2)), *holes])
    pipes = circles_around(centres)
    top = boundary_where(lambda _, y: math.isclose(y, 0.2))
    name_groups(SURFACE, dict(regions))
    name_groups(CURVE, {"pipes": pipes, "top": top})
    grade(pipes, near=0.004, far=0.015, distance=0.05)


def obstacle() -> None:
    """A duct of 8 by 4 by 1 diameters, which a cylinder crosses 2 diameters behind its inlet."""
    duct = occ.addBox(-2, -2, 0, 8, 4, 1)
    halves = [occ.addCylinder(0, 0, 0, 0, 0, 1, 0.5, angle=math.pi) for _ in range(2)]
    for half, turns in zip(halves, (0.5, -0.5), strict=True):
        occ.rotate([(VOLUME, half)], 0, 0, 0, 0, 0, 1, turns * math.pi)
    fluid, _ = occ.cut([(VOLUME, duct)], [(VOLUME, half) for half in halves])
    occ.synchronize()
    sides: dict[str, list[int]] = {}
    for _, tag in gmsh.model.getEntities(SURFACE):
        x, y, z = occ.getCenterOfMass(SURFACE, tag)
        name = {-2: "inlet", 6: "outlet"}.get(round(x, 6), "walls")
        if math.hypot(x, y) < 0.5 and math.isclose(z, 0.5):
            name = "rear" if x > 0 else "front"
        sides.setdefault(name, []).append(tag)
    name_groups(VOLUME, {"fluid": [tag for _, tag in fluid]})
    name_groups(SURFACE, dict(sides))
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, *___: min(0.1 + 0.35 * math.hypot(x, y), 0.9)
    )


GEOMETRIES = {
    draw.__name__: draw
    for draw in (
        battery,
        chip,
        wafer,
        mould,
        microchannel,
        tumour,
        room,
        cylinder,
        conductivity,
        obstacle,
    )
}


def write(name: str) -> None:
    """Draw and mesh one geometry in a Gmsh session of its own, and write ``NAME.msh``."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)  # warnings and errors
        GEOMETRIES[name]()
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    finally:
        gmsh.finalize()


def main() -> None:
    """Write the meshes that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description="Generate the meshes of the shipped cases.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(GEOMETRIES))
    names = parser.parse_args().names or list(GEOMETRIES)
    for name in names:
        if name not in GEOMETRIES:
            parser.error(f"no mesh is called '{name}'; expected one of: {', '.join(GEOMETRIES)}")
    for name in names:
        write(name)


if __name__ == "__main__":
    main()
