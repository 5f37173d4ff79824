"""The meshes under cases/meshes have the dimensions of their drawings."""

from math import pi

import pytest
from helpers import ROOT

from spacetime.fem.quadrature import cell_volumes, facet_blocks
from spacetime.fem.space import linear_space
from spacetime.mesh.files import read_mesh

# Measures of groups, and of the whole boundary, which grows if two parts do not fit together.
MEASURES = {
    "battery": {"roll": 0.1464 * 0.0254, "plate": 0.027, "boundary": 0.35},
    "chip": {"silicon": 5e-8, "glue": 5e-9, "copper": 1.8e-6, "sink": 9e-4, "boundary": 2.062e-3},
    "wafer": {"wafer": pi * 0.15**2, "rim": pi * 0.3, "boundary": pi * 0.3},
    "mould": {"heater3": pi * 0.006**2, "cavity": 0.18 + 0.01 * pi, "boundary": 0.86 + 0.034 * pi},
    "microchannel": {"electrodes": 3e-8, "inlet": 1e-4, "boundary": 2.2e-3 + 9e-5 * pi},
    "tumour": {"tumour": pi * 0.014**2, "artery": pi * 0.008, "boundary": 0.5194 + pi * 0.008},
    "room": {"zone": 1.44, "cleaner": 1.08, "inlet": 3, "boundary": 18 + 0.4 * pi},
    "cylinder": {"walls": 4.4, "cylinder": 0.1 * pi, "boundary": 5.22 + 0.1 * pi},
    "conductivity": {"pipes": 0.04 * pi, "top": 0.4, "boundary": 1.2 + 0.04 * pi},
}


@pytest.mark.parametrize("name", MEASURES)
def test_measures(name):
    mesh = read_mesh(ROOT / "cases/meshes" / f"{name}.msh")
    space = linear_space(mesh)
    surfaces = {group: mesh.selectable[mesh.facet_group_mask(group)] for group in mesh.facet_groups}
    measures = {group: cell_volumes(mesh)[cells].sum() for group, cells in mesh.cell_groups.items()}
    for group, facets in (surfaces | {"boundary": mesh.boundary}).items():
        measures[group] = sum(block.weights.sum() for block in facet_blocks(space, facets, 2))
    tolerance = 1e-10 if name in ("battery", "chip") else 0.03  # circles are polygons
    for group, expected in MEASURES[name].items():
        assert measures[group] == pytest.approx(expected, rel=tolerance, abs=0), group
