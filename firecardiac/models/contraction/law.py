"""The interface of a contraction law, which gives active tension or strain from calcium and fibre stretch."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np

from firecardiac.errors import InputError
from firecardiac.models.contraction.activation import ACTIVATIONS
from firecardiac.models.declaration import Law, States, check_names

# The relative tolerance of the default integrator, far below the splitting error of the staggered scheme.
INTEGRATION_TOLERANCE = 1e-7
# A law that needs more sub-steps than this in one mechanics step is too stiff for that integrator.
MAX_SUB_STEPS = 2000
# The approximate peak of the dimensionless calcium signal.
PEAK_SIGNAL = 0.8


@dataclass(frozen=True)
class Conditions:
    """The inputs of a contraction law. Each array has a value for each point at which the law is evaluated.

    Attributes:
        time: The time, in ms.
        drive: The calcium signal, transformed by the law's `drive` method and averaged over the step.
        stretch: The fibre stretch λ = |F f0|.
        stretch_rate: The mean of dλ/dt over the step, in 1/ms.
    """

    time: float
    drive: np.ndarray
    stretch: np.ndarray
    stretch_rate: np.ndarray

    @property
    def calcium(self) -> np.ndarray:
        """The calcium signal `drive`, clipped below at zero.

        Unless the law takes it in µM, it is 0 at rest and about 0.8 at its peak.
        """
        return np.maximum(self.drive, 0)


class ContractionIntegrator(Protocol):
    """The interface of the object that integrates a contraction law in time for one `Mechanics`.

    It may also have `finish()`, `stiffens` and `variables()`.
    """

    def aim(self, drive: np.ndarray, dt: float, u: np.ndarray) -> None:
        """Set the activation that the mechanics is to reach in a step of dt ms.

        `drive` is the calcium signal, and `u` is the displacement predicted for the end of the step.
        """


class ContractileTissue(Protocol):
    """The part of the interface of `Mechanics` that a contraction law needs."""

    def excited_by(self, law: "ContractionLaw") -> ContractionIntegrator:
        """Return an integrator of the contraction law in this tissue."""


class ContractionLaw(Law):
    """The base class of contraction laws, which a case selects with `mechanics.active.model`.

    A law is evaluated pointwise, on NumPy arrays. A subclass declares `states`, and defines their `rates` and
    the activation `level` (active tension or strain) that follows from them. The solver stabilises a tension
    that increases with stretch or with stretch rate.
    """

    kind = "contraction"
    # "stress" if `level` gives an active tension Ta in kPa, and "strain" if it gives an active strain ξ.
    activation: ClassVar[Literal["stress", "strain"]] = "stress"
    # False skips computing the fibre stretch, which the law then sees as 1.
    feels_stretch: ClassVar[bool] = True
    # False lets a law that depends on time alone run without electrophysiology.
    needs_calcium: ClassVar[bool] = True
    # True gives the law cytosolic calcium in µM, in place of the dimensionless signal. The ionic model must
    # then have a concentration, unless the law overrides `micromolar`.
    in_micromolar: ClassVar[bool] = False

    def drive(self, r3: np.ndarray) -> np.ndarray:
        """Return the function of the calcium signal r3 that the law depends on: by default, r3 itself.

        It is evaluated on the fine mesh and then averaged, and reaches the law as `Conditions.drive`.
        """
        return r3

    def micromolar(self, signal: np.ndarray) -> np.ndarray:
        """Convert the dimensionless calcium signal to µM.

        A law that is `in_micromolar` overrides this to work with ionic models that have no calcium
        concentration. The default raises InputError.
        """
        raise InputError(
            "mechanics.active.model: this law needs calcium in µM, and the ionic model does not have it. "
            "Use a cellml model whose calcium has a unit."
        )

    def rates(self, state: States, at: Conditions) -> States:
        """Return the time derivative of each declared state, per ms."""
        return {}

    @abstractmethod
    def level(self, state: States, at: Conditions) -> np.ndarray:
        """Return the activation: the active tension Ta in kPa, or the active strain ξ."""

    def advance(self, state: States, at: Conditions, dt: float) -> States:
        """Integrate the states over one time step.

        The default integrates `rates` by an adaptive Runge-Kutta method. Override it for an exact or an
        implicit step.

        Args:
            state: The states at the start of the step. `state["level"]` is the activation at that time.
            at: The calcium and the stretch. `at.time` is the end of the step.
            dt: The length of the step, in ms.

        Returns:
            The states at `at.time`, which are NaN if the integration fails.
        """
        from scipy.integrate import RK45

        names = [declared.name for declared in self.states]
        if not names:
            return {}
        start = np.array([state[name] for name in names])

        def slope(elapsed: float, flat: np.ndarray) -> np.ndarray:
            left = dt - elapsed
            stretch = at.stretch - left * at.stretch_rate
            now = Conditions(at.time - left, at.drive.copy(), stretch, at.stretch_rate.copy())
            # A copy, since a law may do its arithmetic in place.
            rates = self.rates(dict(zip(names, flat.reshape(start.shape).copy())), now)
            check_names(self, "rates", rates, names)
            return np.ravel([np.broadcast_to(rates[name], start.shape[1:]) for name in names])

        integrator = RK45(slope, 0, start.ravel(), dt, first_step=dt, rtol=INTEGRATION_TOLERANCE, atol=1e-10)
        for _ in range(MAX_SUB_STEPS):
            if integrator.status != "running":
                break
            integrator.step()
        end = integrator.y if integrator.status == "finished" else np.full(start.size, np.nan)
        return dict(zip(names, end.reshape(start.shape)))

    def bind(self, mechanics: ContractileTissue) -> ContractionIntegrator:
        """Return an integrator of this law in a `Mechanics`, with every state at its initial value."""
        return mechanics.excited_by(self)

    @classmethod
    def in_tissue(cls, values: Mapping[str, Any], D0: float) -> Self:
        """Build the law from its case keys. The few laws that need it also get the diffusivity D0
        (mm²/ms).
        """
        return cls.from_case(values)

    @classmethod
    def check_definition(cls) -> None:
        """Also check `activation`, and that no state or key has a name that is reserved."""
        super().check_definition()
        if cls.activation not in ("stress", "strain"):
            raise InputError(f'{cls.__name__}.activation should be "stress" or "strain".')
        taken = {key.name for key in ACTIVATIONS[cls.activation].case_keys()}
        for name in taken & {key.name for key in cls.case_keys()}:
            raise InputError(f"{cls.__name__}: the active {cls.activation} has the key '{name}'. Rename it.")
        if "level" in [state.name for state in cls.states]:
            raise InputError(f"{cls.__name__}.states: 'level' is the law's result. Rename that state.")
