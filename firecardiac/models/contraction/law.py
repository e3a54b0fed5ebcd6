"""What a contraction law is: from calcium and the fibres' stretch to a level of activation."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np

from firecardiac.errors import InputError
from firecardiac.models.contraction.activation import ACTIVATIONS
from firecardiac.models.declaration import Law, States, check_names

# The relative error that the built-in integrator allows in a step, far below that of the staggering.
INTEGRATION_TOLERANCE = 1e-7
# A law that needs more steps than this in one of the mechanics is too stiff for that integrator.
MOST_SUB_STEPS = 2000
# About the greatest value of the scaled calcium signal.
PEAK_SIGNAL = 0.8


@dataclass(frozen=True)
class Conditions:
    """What the fibres feel at `time`, in ms. Each array has a value for each site.

    `drive` is the law's own `drive` of the calcium signal, averaged over the step. `stretch` is λ = |F f0|,
    and `stretch_rate` is its mean rate over the step, in 1/ms.
    """

    time: float
    drive: np.ndarray
    stretch: np.ndarray
    stretch_rate: np.ndarray

    @property
    def calcium(self) -> np.ndarray:
        """`drive`, but never negative. Unless it is in µM, it is 0 at rest and about 0.8 at its peak."""
        return np.maximum(self.drive, 0)


class ContractionIntegrator(Protocol):
    """A law at work in one `Mechanics`. It may also have `finish()`, `stiffens` and `variables()`."""

    def aim(self, drive: np.ndarray, dt: float, u: np.ndarray) -> None:
        """Set the level that the mechanics is to reach in a step of dt, assuming that it ends at `u`."""


class ContractileTissue(Protocol):
    """The mechanics, as far as a law needs to know it."""

    def excited_by(self, law: "ContractionLaw") -> ContractionIntegrator:
        """The law at work in this tissue."""


class ContractionLaw(Law):
    """A contraction law that a case can name as `mechanics.active.model`.

    It acts point by point, on NumPy arrays. Declare `states`, and define their `rates` and the `level` that
    they give. A tension that rises with stretch or its rate is stabilised for you.
    """

    kind = "contraction"
    # "stress" if the level is a tension Ta in kPa, and "strain" if it is a strain ξ.
    activation: ClassVar[Literal["stress", "strain"]] = "stress"
    # False saves measuring the stretch, which the law then sees as 1.
    feels_stretch: ClassVar[bool] = True
    # False lets a law that goes by the time alone run with no electrophysiology.
    needs_calcium: ClassVar[bool] = True
    # True gives it cytosolic calcium in µM, in place of the scaled signal. The cells have to know that,
    # unless the law has a `micromolar`.
    in_micromolar: ClassVar[bool] = False

    def drive(self, r3: np.ndarray) -> np.ndarray:
        """What the law takes from the calcium signal. It is evaluated on the fine mesh, and then averaged."""
        return r3

    def micromolar(self, signal: np.ndarray) -> np.ndarray:
        """For a law that is `in_micromolar`: calcium in µM, from cells that have only the scaled signal."""
        raise InputError(
            "mechanics.active.model: this law needs calcium in µM, and the cells do not have it. "
            "Use a cellml model whose calcium has a unit."
        )

    def rates(self, state: States, at: Conditions) -> States:
        """The time derivative of each declared state, per ms."""
        return {}

    @abstractmethod
    def level(self, state: States, at: Conditions) -> np.ndarray:
        """The tension Ta in kPa, or the strain ξ."""

    def advance(self, state: States, at: Conditions, dt: float) -> States:
        """The states at `at.time`, from those dt earlier. `state["level"]` is the level at that earlier time.

        It integrates `rates` by an adaptive Runge-Kutta method, and gives NaN if that fails. Override it
        for an exact or an implicit step.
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
        for _ in range(MOST_SUB_STEPS):
            if integrator.status != "running":
                break
            integrator.step()
        end = integrator.y if integrator.status == "finished" else np.full(start.size, np.nan)
        return dict(zip(names, end.reshape(start.shape)))

    def bind(self, mechanics: ContractileTissue) -> ContractionIntegrator:
        """The law at work in a `Mechanics`, with every state at its initial value."""
        return mechanics.excited_by(self)

    @classmethod
    def in_tissue(cls, values: Mapping[str, Any], D0: float) -> Self:
        """The law from its case keys, where the tissue's diffusivity is D0 in mm²/ms. Few laws need that."""
        return cls.from_case(values)

    @classmethod
    def check_definition(cls) -> None:
        """Also checks `activation`, and that neither `level` nor a key of the activation is taken."""
        super().check_definition()
        if cls.activation not in ("stress", "strain"):
            raise InputError(f'{cls.__name__}.activation should be "stress" or "strain".')
        taken = {key.name for key in ACTIVATIONS[cls.activation].case_keys()}
        for name in taken & {key.name for key in cls.case_keys()}:
            raise InputError(f"{cls.__name__}: the active {cls.activation} has the key '{name}'. Rename it.")
        if "level" in [state.name for state in cls.states]:
            raise InputError(f"{cls.__name__}.states: 'level' is the law's result. Rename that state.")
