"""The Python interface to `firecardiac run` and `firecardiac check`. Under MPI, call it on every rank."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firecardiac.case.loading import CaseLike, Overrides, load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.installation import check_firedrake
from firecardiac.core.parallel import Comm, world
from firecardiac.core.signals import StopRequests, seconds_in
from firecardiac.errors import InputError, located
from firecardiac.solvers.presets import ELECTROPHYSIOLOGY_KINDS, load_preset

if TYPE_CHECKING:
    from firecardiac.mesh.fibres import Fibres
    from firecardiac.mesh.meshdata import MeshData
    from firecardiac.output.results import Results
    from firecardiac.simulation import Simulation


Options = Mapping[str, Any] | None


def prepared(
    source: CaseLike, overrides: Overrides = (), solver: str | Path | None = None, petsc: Options = None
) -> Case:
    """Load a case, apply the solver choices, and check its presets.

    `solver` is applied to the physics for which the preset was written. The `petsc` options are applied to
    the mechanics, unless the case has no mechanics or an option's name begins with ep_.
    """
    case = load_case(source, overrides)
    if solver is not None:
        for_electrophysiology = (
            not case.mechanics or load_preset(solver).setting("physics") in ELECTROPHYSIOLOGY_KINDS
        )
        name = str(Path(solver).resolve()) if Path(solver).is_file() else str(solver)
        physics = "electrophysiology" if for_electrophysiology and case.electrophysiology else "mechanics"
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
    """Build a Simulation of a case at t = 0, for the caller to advance.

    Args:
        case: The case, in any form that `load_case` accepts.
        overrides: Changes to dotted case keys, as for `load_case`.
        solver: A solver preset, by name or path. It is applied to the physics for which it was written.
        petsc: PETSc options for the mechanics, or for the electrophysiology if their names begin with ep_ or
            the case has no mechanics.
        mesh: A mesh that replaces the case's own.
        fibres: A fibre field that replaces the case's own.
        comm: The MPI communicator. The default is the world communicator.
        divided: Whether `domain.data` holds only each rank's local mesh, as in `run`. By default, and
            whenever `mesh` or `fibres` is given, every rank holds the whole mesh.

    Raises:
        InputError: If the case is invalid.
    """
    case = prepared(case, overrides, solver, petsc)
    check_firedrake()
    from firecardiac.case.build.simulation import build_simulation

    with located(case.source):
        return build_simulation(case, comm or world(), mesh, fibres, divided=divided and not (mesh or fibres))


def check(
    case: CaseLike, overrides: Overrides = (), *, solver: str | Path | None = None, petsc: Options = None
) -> dict[str, Any]:
    """Set up a case without running it. The arguments are as for `build`.

    Returns:
        A description of the case's sizes, solvers and warnings.

    Raises:
        InputError: If the case is invalid.
    """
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
    prepare: "Callable[[Simulation], None] | None" = None,
    after_step: "Callable[[Simulation], None] | None" = None,
) -> "Results":
    """Run a case, write its output to a folder, and return its results.

    Args:
        case: The case, in any form that `load_case` accepts.
        output: The results folder. The default is results/NAME, after the case file's name.
        overrides: Changes to dotted case keys, as for `load_case`.
        solver: A solver preset, as for `build`.
        petsc: PETSc options, as for `build`.
        overwrite: Whether to replace existing results in the folder.
        resume: Whether to continue from the folder's checkpoint.
        max_wall_time: The time after which to stop, in seconds or as text such as "12h".
        quiet: Whether to suppress printed progress.
        mesh: A mesh that replaces the case's own.
        fibres: A fibre field that replaces the case's own.
        comm: The MPI communicator. The default is the world communicator.
        progress: A function that rank 0 calls with each line of progress, even when `quiet`.
        prepare: A function that every rank calls with the new Simulation, to add outputs with `add_output`.
        after_step: A function that every rank calls with the Simulation after each step. It may set the
            simulation's `parameters`.

    Raises:
        InputError: If the case or the folder is unusable.
        SolverError: If a solver fails. The results up to that time are kept.
        Stopped: If a signal or `max_wall_time` stops the run. A checkpoint is written first.
    """
    with located("--max-wall-time"):
        wall_time = None if max_wall_time is None else seconds_in(max_wall_time)
    with StopRequests(wall_time) as stops:
        loaded = prepared(case, overrides, solver, petsc)
        folder = Path(output) if output else Path("results", loaded.source.stem if loaded.source else "run")
        check_firedrake()
        from firecardiac.workflows.run import Run

        job = Run(loaded, folder, comm or world(), quiet, stops, progress, prepare, after_step)
        stops.listen()
        return job.execute(mesh, fibres, overwrite, resume)
