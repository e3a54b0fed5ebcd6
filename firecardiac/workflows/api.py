"""What `firecardiac run` and `check` do, for Python. Under MPI, call these on every rank."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firecardiac.case.loading import CaseLike, Overrides, load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.installation import check_firedrake
from firecardiac.core.parallel import Comm, world
from firecardiac.core.signals import StopRequests, seconds_in
from firecardiac.errors import InputError, located
from firecardiac.solvers.presets import WAVE_PHYSICS, load_preset

if TYPE_CHECKING:
    from firecardiac.mesh.fibres import Fibres
    from firecardiac.mesh.meshdata import MeshData
    from firecardiac.output.results import Results
    from firecardiac.simulation import Simulation


Options = Mapping[str, Any] | None


def prepared(
    source: CaseLike, overrides: Overrides = (), solver: str | Path | None = None, petsc: Options = None
) -> Case:
    """The case with its presets checked. `solver` goes to the physics that it was written for.

    `petsc` options go to the mechanics, unless there is none or their names begin with ep_.
    """
    case = load_case(source, overrides)
    if solver is not None:
        for_waves = not case.mechanics or load_preset(solver).setting("physics") in WAVE_PHYSICS
        name = str(Path(solver).resolve()) if Path(solver).is_file() else str(solver)
        physics = "electrophysiology" if for_waves and case.electrophysiology else "mechanics"
        case = load_case(case, {f"{physics}.solver": name})
    for key, value in (petsc or {}).items():
        physics = "electrophysiology" if key.startswith("ep_") or not case.mechanics else "mechanics"
        if not case.given(physics):
            raise InputError(f"--petsc {key}: the case has no [{physics}] section.")
        case = load_case(case, {f"{physics}.options.{key.removeprefix('ep_')}": value})
    for physics in case.given("mechanics", "electrophysiology"):
        section = getattr(case, physics)
        with located(case.source), located(f"{physics}.solver"):
            kind = getattr(section, "physics", physics)
            load_preset(load_preset(section.solver, kind).with_options(section.options), kind)
    return case


def build(
    case: CaseLike,
    overrides: Overrides = (),
    *,
    solver: str | Path | None = None,
    petsc: Options = None,
    mesh: "MeshData | None" = None,
    fibres: "Fibres | None" = None,
    comm: Comm | None = None,
    divided: bool = False,
) -> "Simulation":
    """A Simulation at t = 0, to step yourself. `mesh` and `fibres` replace those of the case.

    Every rank has the whole mesh as `domain.data`. If `divided`, each has only its piece, as in a `run`.
    """
    case = prepared(case, overrides, solver, petsc)
    check_firedrake()
    from firecardiac.case.build.simulation import build_simulation

    with located(case.source):
        return build_simulation(case, comm or world(), mesh, fibres, divided=divided and not (mesh or fibres))


def check(
    case: CaseLike, overrides: Overrides = (), *, solver: str | Path | None = None, petsc: Options = None
) -> dict[str, Any]:
    """Set a case up without running it. Returns its sizes, solvers and warnings, or raises InputError."""
    simulation = build(case, overrides, solver=solver, petsc=petsc, divided=True)
    from firecardiac.output.recording.summary import describe

    return describe(simulation)


def run(
    case: CaseLike,
    output: str | Path | None = None,
    overrides: Overrides = (),
    *,
    solver: str | Path | None = None,
    petsc: Options = None,
    overwrite: bool = False,
    resume: bool = False,
    max_wall_time: float | str | None = None,
    quiet: bool = False,
    mesh: "MeshData | None" = None,
    fibres: "Fibres | None" = None,
    comm: Comm | None = None,
    progress: Callable[[str], None] | None = None,
) -> "Results":
    """Run a case into a folder, by default results/NAME, and return its results.

    A signal or `max_wall_time` (seconds, or text such as "12h") raises Stopped once a checkpoint is written.
    If `progress` is given, rank 0 calls it with each line of progress, even when `quiet`.
    """
    with located("--max-wall-time"):
        wall_time = None if max_wall_time is None else seconds_in(max_wall_time)
    with StopRequests(wall_time) as stops:
        loaded = prepared(case, overrides, solver, petsc)
        folder = Path(output) if output else Path("results", loaded.source.stem if loaded.source else "run")
        check_firedrake()
        from firecardiac.workflows.run import Run

        job = Run(loaded, folder, comm or world(), quiet, stops, progress)
        stops.listen()
        return job.execute(mesh, fibres, overwrite, resume)
