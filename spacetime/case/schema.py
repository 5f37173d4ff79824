"""The tables and keys of a case. docs/case-file.md describes each of them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from spacetime.case.expression import Expression
from spacetime.case.table import KeyFault, Table, normal_key
from spacetime.case.values import (
    ANY_LETTER_CASE,
    ONE_OR_MANY,
    Bound,
    Components,
    File,
    OfState,
    Real,
    Scalar,
    Selectors,
    Whole,
    as_typed,
    components,
)

Positive = Annotated[Real, Field(gt=0)]
Fraction = Annotated[Real, Field(gt=0, lt=1)]
NotNegative = Annotated[Real, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1, le=10**12)]
ZERO: Any = 0.0
ONE: Any = 1.0
EMPTY: Any = {}


class Boundary(Table):
    on: Selectors
    dirichlet: Components | None = None
    neumann: Components | None = None
    robin: Scalar | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        is_natural = self.neumann is not None or self.robin is not None
        if is_natural == (self.dirichlet is not None):
            raise ValueError("give either dirichlet, or neumann and/or robin")
        return self


Boundaries = Annotated[tuple[Boundary, ...], ONE_OR_MANY]


class SteadyTarget(Table):
    steady: Boundaries


class StoredData(Table):
    file: File
    field: str | None = None
    time: Real | None = None
    times: tuple[Real, ...] | None = None


def _data(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, Mapping):
        return components(given, info)
    if "steady" not in map(normal_key, given):
        return StoredData.model_validate(given, context=info.context)
    if not (info.field_name or "").endswith("target"):
        raise ValueError("only a target can be a steady solution")
    return SteadyTarget.model_validate(given, context=info.context)


def _dump_data(value: Any, info: SerializationInfo) -> Any:
    return (
        value.model_dump(exclude_none=info.exclude_none)
        if isinstance(value, Table)
        else as_typed(value)
    )


Data = Annotated[
    tuple[Expression, ...] | SteadyTarget | StoredData,
    PlainValidator(_data),
    PlainSerializer(_dump_data),
]


class Problem(Table):
    equation: Annotated[
        Literal["heat", "stokes", "convection-diffusion", "semilinear", "burgers", "navier-stokes"],
        ANY_LETTER_CASE,
    ]
    diffusion: Scalar = ONE
    reaction: Scalar = ZERO
    wind: Components | None = None
    source: Data = ZERO
    initial: Data = ZERO
    nonlinearity: OfState | None = None

    @property
    def is_flow(self) -> bool:
        return self.equation in ("stokes", "navier-stokes")

    @property
    def is_linear(self) -> bool:
        return self.equation in ("heat", "stokes", "convection-diffusion")

    @model_validator(mode="after")
    def _keys_suit_equation(self) -> Self:
        if (self.nonlinearity is None) == (self.equation == "semilinear"):
            fault = "needs" if self.nonlinearity else "is required for"
            raise KeyFault("nonlinearity", f'{fault} equation = "semilinear"')
        if self.wind is not None and self.equation != "convection-diffusion":
            raise KeyFault("wind", 'needs equation = "convection-diffusion"')
        return self


class MeshTable(Table):
    cells: Annotated[tuple[Count, ...], ONE_OR_MANY] | None = None
    lower: Annotated[tuple[Real, ...], ONE_OR_MANY] | None = None
    upper: Annotated[tuple[Real, ...], ONE_OR_MANY] | None = None
    file: File | None = None
    refine: Annotated[Whole, Field(ge=0, le=30)] = 0

    @property
    def corners(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        dimension = len(self.cells or ())
        return self.lower or (0.0,) * dimension, self.upper or (1.0,) * dimension

    @model_validator(mode="after")
    def _is_a_box_or_a_file(self) -> Self:
        if self.file and (self.cells or self.lower or self.upper):
            raise KeyFault("file", "does not go with cells, lower or upper, which describe a box")
        if self.file:
            return self
        if self.cells is None:
            raise KeyFault("cells", "is required, unless there is a mesh.file")
        if not 1 <= len(self.cells) <= 3:
            raise KeyFault("cells", f"needs 1, 2 or 3 numbers, not {len(self.cells)}")
        for key, corner in zip(("lower", "upper"), self.corners, strict=True):
            if len(corner) != len(self.cells):
                raise KeyFault(key, f"needs {len(self.cells)} numbers, as mesh.cells has")
        if any(low >= high for low, high in zip(*self.corners, strict=True)):
            raise KeyFault("upper", "must exceed mesh.lower in every direction")
        return self


class Time(Table):
    end: Positive
    steps: Count
    weights: Annotated[Literal["rectangle", "trapezoid"], ANY_LETTER_CASE] = "rectangle"
    scheme: Annotated[Literal["backward-euler", "crank-nicolson"], ANY_LETTER_CASE] = (
        "backward-euler"
    )

    @model_validator(mode="after")
    def _weights_suit_scheme(self) -> Self:
        if self.scheme == "crank-nicolson" and self.weights == "trapezoid":
            raise KeyFault("weights", "crank-nicolson has second-order weights of its own")
        return self


class Objective(Table):
    beta: Positive
    target: Data = ZERO
    region: Selectors | None = None
    weight: NotNegative = 1.0
    terminal_weight: NotNegative = 0.0
    terminal_target: Data | None = None

    @model_validator(mode="after")
    def _observes_something(self) -> Self:
        if self.weight == 0 and self.terminal_weight == 0:
            raise KeyFault("weight", "is 0 and so is terminal_weight: nothing is observed")
        return self


class Control(Table):
    kind: Annotated[Literal["distributed", "boundary", "amplitude"], ANY_LETTER_CASE] = (
        "distributed"
    )
    region: Selectors | None = None
    on: Selectors | None = None
    shapes: Annotated[tuple[Components, ...], ONE_OR_MANY, Field(min_length=1)] | None = None
    lower: Bound | None = None
    upper: Bound | None = None

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        for key, kind in (("region", "distributed"), ("on", "boundary"), ("shapes", "amplitude")):
            is_given = getattr(self, key) is not None
            if is_given and self.kind != kind:
                raise KeyFault(key, f'needs kind = "{kind}"')
            if not is_given and self.kind == kind != "distributed":
                raise KeyFault(key, f'is required for kind = "{kind}"')
        if any("t" in part.variables for shape in self.shapes or () for part in shape):
            raise KeyFault("shapes", "a shape cannot depend on t")
        for key in ("lower", "upper") if self.kind == "amplitude" else ():
            if any(part.variables - {"t"} for part in getattr(self, key) or ()):
                raise KeyFault(key, "the bound of an amplitude can depend only on t")
        return self


class Exact(Table):
    state: Components | None = None
    control: Components | None = None


class Solver(Table):
    rtol: Fraction = 1e-6
    max_iterations: Count | None = None
    slabs: Count | None = None
    overlap: Annotated[Whole, Field(ge=0)] = 2
    slab_solver: Annotated[Literal["auto", "once", "minres"], ANY_LETTER_CASE] = "auto"
    coarse: bool = True
    backend: Annotated[Literal["native", "petsc"], ANY_LETTER_CASE] | None = None
    space_ranks: Count = 1
    petsc_options: str = ""
    optimizer: Annotated[Literal["lnks", "sqp", "lcl", "rsqp"], ANY_LETTER_CASE] | None = None
    preconditioner: Annotated[Literal["schwarz", "reduced-space"], ANY_LETTER_CASE] = "schwarz"
    linear_rtol: Fraction = 1e-2
    solve_rtols: tuple[Fraction, Fraction, Fraction, Fraction] = (1e-3, 1e-3, 1e-4, 1e-4)
    reduced_steps: Count = 2
    history: Count = 10

    @property
    def uses_petsc(self) -> bool:
        return self.backend == "petsc" or self.space_ranks > 1

    @model_validator(mode="after")
    def _suits_backend(self) -> Self:
        if self.space_ranks > 1 and self.backend == "native":
            raise KeyFault("space_ranks", 'needs backend = "petsc"')
        return self


class Estimate(Table):
    coefficient: Annotated[Literal["diffusion", "wind"], ANY_LETTER_CASE]
    truth: Components | None = None
    sensors: File | None = None
    sources: Components | None = None
    times: Annotated[tuple[Positive, ...], ONE_OR_MANY, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _times_go_with_dense_data(self) -> Self:
        if self.sensors and self.times:
            raise KeyFault("times", "does not go with sensors, whose file has the times")
        return self


class CheckpointTable(Table):
    seconds: NotNegative = 300.0


class Case(Table):
    """A validated control problem and how to solve it. Make one with ``load_case``."""

    parameters: dict[str, Any] = EMPTY
    problem: Problem
    mesh: MeshTable
    time: Time | None = None
    boundary: Boundaries = ()
    objective: Objective
    control: Control = EMPTY
    estimate: Estimate | None = None
    exact: Exact = EMPTY
    solver: Solver = EMPTY
    checkpoint: CheckpointTable = EMPTY

    @property
    def steps(self) -> int:
        return self.time.steps if self.time else 1

    @property
    def optimizer(self) -> str | None:
        """None if the linear solver takes the problem."""
        return self.solver.optimizer or (
            "lcl" if self.estimate else None if self.problem.is_linear else "lnks"
        )

    @classmethod
    def hint(cls, key: str) -> str:
        tables = Problem, MeshTable, Time, Objective, Control, Solver
        for table in tables:
            if normal_key(key) in table.model_fields:
                return f"it belongs under [{table.__name__.lower().removesuffix('table')}]"
        return super().hint(key)

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if self.solver.slabs and self.solver.slabs > self.steps:
            raise KeyFault("solver.slabs", f"cannot exceed the {self.steps} time step(s)")
        if self.control.is_bounded and self.solver.space_ranks > 1:
            raise KeyFault("solver.space_ranks", "is not supported with bounds on the control")
        if self.time is None and self.objective.terminal_weight:
            raise KeyFault("objective.terminal_weight", "needs a [time] table")
        return self

    @model_validator(mode="after")
    def _optimizer_supports_all(self) -> Self:
        is_steady = any(
            isinstance(t, SteadyTarget)
            for t in (self.objective.target, self.objective.terminal_target)
        )
        is_averaged = self.time is not None and self.time.scheme == "crank-nicolson"
        is_nonlinear = not self.problem.is_linear or self.estimate is not None
        unsupported = {
            "control.lower" if self.control.lower else "control.upper": (
                self.control.is_bounded,
                "bounds on the control",
            ),
            "solver.backend": (self.solver.uses_petsc, "the PETSc backend"),
            "time.scheme": (is_averaged and is_nonlinear, "crank-nicolson for a nonlinear problem"),
            "objective.target": (is_steady and is_nonlinear, "a steady target"),
        }
        for key, (is_asked, what) in unsupported.items():
            if is_asked and self.optimizer:
                raise KeyFault(key, f"the optimizer '{self.optimizer}' does not support {what}")
        return self

    @model_validator(mode="after")
    def _estimate_fits(self) -> Self:
        if self.estimate is None:
            return self
        objective, estimate = self.objective, self.estimate
        faults = {
            "problem.equation": (self.problem.equation != "heat", 'must be "heat"'),
            "solver.optimizer": (
                self.optimizer not in ("lcl", "rsqp"),
                f"'{self.optimizer}' needs Hessians; use lcl",
            ),
            "control": (bool(self.control.model_fields_set), "must be left out"),
            "exact": (bool(self.exact.model_fields_set), "must be left out"),
            "objective.terminal_weight": (
                objective.terminal_weight > 0,
                "must be left out; use estimate.times",
            ),
            "estimate.sources": (bool(estimate.sources and self.time), "needs a steady problem"),
            "estimate.times": (bool(estimate.times and not self.time), "needs a [time] table"),
            "estimate.coefficient": (
                estimate.coefficient == "wind" and not self.time,
                "a wind needs a [time] table",
            ),
        }
        for key, (is_wrong, cause) in faults.items():
            if is_wrong:
                raise KeyFault(key, f"with [estimate], {cause}")
        return self
