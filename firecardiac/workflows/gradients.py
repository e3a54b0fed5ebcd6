"""The Python interface to `firecardiac gradient`. Under MPI, call it on every rank."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from firecardiac.case.loading import CaseLike, Overrides
from firecardiac.case.schema.case import Case
from firecardiac.core.autodiff import NotTraceable, Number, is_traced, value_of
from firecardiac.core.installation import check_firedrake
from firecardiac.core.parallel import Comm, world
from firecardiac.core.signals import StopRequests
from firecardiac.errors import InputError, Stopped, located
from firecardiac.output.recording.progress import ProgressLines
from firecardiac.workflows.api import Options, prepared

if TYPE_CHECKING:
    from firedrake.petsc import PETSc

    from firecardiac.adjoint.controls import Control, Controls
    from firecardiac.adjoint.trajectory import Trajectory
    from firecardiac.simulation import Simulation


class SweepWatcher:
    """A follower of the sweeps of a run that ends at `end` ms. It reports progress, and stops when asked."""

    def __init__(
        self, end: float, comm: Comm, say: Callable[[str], None] | None, stops: StopRequests | None = None
    ) -> None:
        self._end = end
        self._comm = comm
        self._say = say if comm.rank == 0 else None
        self._stops = stops
        self._last = ("", np.inf)

    def __call__(self, sweep: str, time: float) -> None:
        say = self._say
        if self._stops and (reason := self._stops.reason(self._comm)):
            raise Stopped(f"stopped by {reason}.")
        if say and sweep == "rebuilt":
            say("Replayed the run with a perturbed model")
        elif say:
            if sweep != self._last[0] or time < self._last[1]:
                label = "Forward" if sweep == "forward" else "Adjoint"
                self._lines = ProgressLines(0, self._end, lambda line: say(f"{label}: {line}"))
            self._lines(time)
        self._last = (sweep, time)


def _differentiable(case: Case, controls: "Sequence[str | Control]", *for_a_beat: Any) -> Any:
    """Return a case's beat, or else its activation, after checking that the adjoint covers it."""
    from firecardiac.adjoint.beat import DifferentiableBeat
    from firecardiac.adjoint.eikonal import DifferentiableActivation

    model = (
        DifferentiableBeat(case, controls, *for_a_beat)
        if case.mechanics
        else DifferentiableActivation(case, controls)
    )
    model.check_adjoint()
    return model


class ReducedFunctional:
    """One number from a run, as a function of some of its parameters, with its gradient by the adjoint.

    The gradient costs about as much for a parameter in every cell as for a single one. With SciPy:

        J = ReducedFunctional(case, misfit, ["mechanics.active.Tref"])
        minimize(J.value_and_gradient, J.initial, jac=True)

    Args:
        case: The case, in any form that `load_case` accepts.
        objective: A dotted path in summary.json, or a function that is written with NumPy. It gets a
            Trajectory, or an ActivationMap if the case is an eikonal model without mechanics.
        controls: Dotted case keys, or Controls. Their variables are joined into one vector.
        overrides: Changes to dotted case keys, as for `load_case`.
        points: Material points in mm, whose positions the Trajectory is to have.
        prepare: A function that is called with each new Simulation. The integrals that it adds with
            `add_output` are columns of the Trajectory's history, unless they involve the stress or the
            pressure.
        solver: A solver preset, as for `build`.
        comm: The MPI communicator. The default is the world communicator.
        progress: A function that rank 0 calls with each line of progress.

    Attributes:
        initial: The variables' values in the case.

    Raises:
        InputError: If the case is invalid, or the adjoint does not cover it or a control.
    """

    def __init__(
        self,
        case: CaseLike,
        objective: "str | Callable[[Trajectory], Number]",
        controls: "Sequence[str | Control]",
        overrides: Overrides = (),
        *,
        points: np.ndarray | None = None,
        prepare: "Callable[[Simulation], None] | None" = None,
        solver: str | Path | None = None,
        comm: Comm | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        loaded = prepared(case, overrides, solver)
        check_firedrake()
        comm = comm or world()
        self._objective = objective
        with located(loaded.source):
            self._model = _differentiable(
                loaded, controls, comm, SweepWatcher(loaded.time.end, comm, progress), points, prepare
            )
        self.initial = self._model.initial.copy()
        self._variables = np.empty(0)
        self._gradient: np.ndarray | None = None

    def settings(self, variables: np.ndarray) -> dict[str, Any]:
        """Return the overrides that give a case these variables, for `run` or `load_case`."""
        return self._model.settings(variables)

    def __call__(self, variables: Sequence[float] | np.ndarray) -> float:
        """Run with these variables, and return the objective."""
        given = np.array(variables, dtype=float).ravel()
        if given.shape != self.initial.shape:
            raise InputError(f"the controls have {len(self.initial)} variables, but {len(given)} were given.")
        if not np.array_equal(given, self._variables):
            self._variables = np.empty(0)
            self._traced = self._model.run(given)
            self._output = _evaluated(self._objective, self._traced)
            self._variables, self._gradient = given, None
        return float(value_of(self._output))

    def gradient(self, variables: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the gradient. It reuses the latest run, if that had the same variables."""
        self(variables)
        if self._gradient is None:
            self._gradient = self._model.gradients(self._traced, [(self._output, 1.0)])[0]
        return self._gradient.copy()

    def value_and_gradient(self, variables: Sequence[float] | np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective and its gradient, as SciPy's `minimize` takes them with jac=True."""
        return self(variables), self.gradient(variables)

    def for_tao(self, tao: "PETSc.TAO", variables: "PETSc.Vec", gradient: "PETSc.Vec") -> float:
        """The callback for TAO's `setObjectiveGradient`. Under MPI, each rank has a TAO on COMM_SELF."""
        value, gradient.array = self.value_and_gradient(variables.array_r)
        return value

    def annotated(self, *variables: Any) -> Any:
        """Return the objective as an AdjFloat on pyadjoint's tape, given an AdjFloat for each variable."""
        from firecardiac.adjoint.pyadjoint_block import annotated

        return annotated(self, self.gradient, variables)


def _evaluated(objective: "str | Callable[[Trajectory], Number]", traced: "Trajectory") -> Number:
    name = objective if isinstance(objective, str) else "the objective"
    try:
        output = traced.output(objective) if isinstance(objective, str) else objective(traced)
    except NotTraceable as error:
        raise InputError(f"{name}: cannot be differentiated: {error}.") from None
    if np.shape(output) != ():
        raise InputError(f"{name}: should be one number, but has the shape {np.shape(output)}.")
    if not is_traced(output):
        raise InputError(
            f"{name}: has no derivative, since it is a constant, a name or a whole number of time steps."
        )
    return output


def gradient(
    case: CaseLike,
    of: str | Sequence[str],
    wrt: "str | Sequence[str | Control]",
    overrides: Overrides = (),
    *,
    by: Literal["segments", "cells"] | None = None,
    solver: str | Path | None = None,
    petsc: Options = None,
    comm: Comm | None = None,
    progress: Callable[[str], None] | None = None,
) -> dict[str, Any]:
    """Run a case, and differentiate some of its results with respect to some of its keys, by the adjoint.

    Args:
        case: The case, in any form that `load_case` accepts.
        of: Dotted paths in summary.json, such as "heart.lv.ejection_fraction".
        wrt: Dotted case keys, such as "mechanics.active.Tref", or Controls.
        overrides: Changes to dotted case keys, as for `load_case`.
        by: "segments" or "cells", for a derivative with respect to each key's value in each of those.
        solver: A solver preset, as for `build`. Its preconditioner also serves the adjoint solves.
        petsc: PETSc options, as for `build`.
        comm: The MPI communicator. The default is the world communicator.
        progress: A function that rank 0 calls with each line of progress.

    Returns:
        A dictionary with `values[OUTPUT]`, `parameters[KEY]` and `gradients[OUTPUT][KEY]`. The last two are
        numbers, or arrays for a list or a field. A derivative is in the output's unit per unit of the key.

    Raises:
        InputError: If the case is invalid, or the adjoint does not cover it, an output or a key.
        SolverError: If a solve fails.
        Stopped: If a signal stops the run.
    """
    outputs = [of] if isinstance(of, str) else list(of)
    keys = [wrt] if isinstance(wrt, str) else list(wrt)
    if not (outputs and keys):
        raise InputError("give at least one output with --of, and one key with --wrt.")
    with StopRequests() as stops:
        loaded = prepared(case, overrides, solver, petsc)
        check_firedrake()
        from firecardiac.adjoint.controls import Control

        stops.listen()
        comm = comm or world()
        controls = {
            getattr(key, "key", key): Control(key, by) if isinstance(key, str) else key for key in keys
        }
        with located(loaded.source):
            model = _differentiable(
                loaded, list(controls.values()), comm, SweepWatcher(loaded.time.end, comm, progress, stops)
            )
            model.check_outputs(outputs)
            stops.begin_stepping()
            traced = model.run(model.initial)
            values = {name: _evaluated(name, traced) for name in outputs}
            gradients = model.gradients(traced, [(value, 1.0) for value in values.values()])
    return {
        "format": 1,
        "values": {name: float(value_of(value)) for name, value in values.items()},
        "parameters": _by_key(model, list(controls), model.initial),
        "gradients": {name: _by_key(model, list(controls), own) for name, own in zip(values, gradients)},
    }


def _by_key(model: "Controls", keys: Sequence[Any], vector: np.ndarray) -> dict[str, float | np.ndarray]:
    parts = zip(keys, model.controls, model.split(vector))
    return {key: float(part[0]) if control.is_scalar else part for key, control, part in parts}
