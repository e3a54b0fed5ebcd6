"""The crossbridge model of Land et al., J Mol Cell Cardiol 106:68 (2017)."""

import math
from dataclasses import dataclass

import numpy as np

from firecardiac.models.contraction.law import PEAK_SIGNAL, Conditions, ContractionLaw
from firecardiac.models.declaration import State, States, Values, constant

# The maximum sub-step in ms, which keeps the error of a twitch within 0.1% of its peak.
_MAX_SUB_STEP = 1.0
# Stretch beyond this adds no force.
_PLATEAU = 1.2
# Below this stretch, the filaments overlap and force falls twice as fast.
_KNEE = 0.87
# The cap on c^(−n/2) in the rate of blocking.
_MAX_BLOCKING = 100.0

# For each state y, the a and b of dy/dt = a − b y.
_Linear = dict[str, tuple[Values, Values]]


@dataclass(frozen=True)
class Land(ContractionLaw):
    """The crossbridge model of active tension of Land et al. (2017).

    Calcium binds to troponin (c) and frees blocked binding sites (B). Crossbridges attach to those weakly
    (W), and then strongly (S). Their distortions are ζw and ζs, and λ is the fibre stretch.

        dc/dt = kT ((Ca / Ca50)^nT (1 − c) − c)
        dB/dt = kb min(100, c^(−n/2)) U − ku c^(n/2) B
        dW/dt = kuw U − (kwu + kws + γw |ζw|) W
        dS/dt = kws W − (ksu + γs max(0, ζs, −1 − ζs)) S
        dζw/dt = A dλ/dt − cw ζw,   dζs/dt = A dλ/dt − cs ζs
        Ta = h Tref / rs ((1 + ζs) S + ζw W)

    Here U = 1 − B − W − S and λ* = min(λ, 1.2). Length dependence enters through Ca50 = Ca50ref + β1 (λ* − 1)
    and h = (1 + β0 (λ* + min(λ*, 0.87) − 1.87))₊. The rates kb, kwu, ksu, cw and cs, and A, follow from the
    constants as in Land et al. (2017), whose whole-organ values are the defaults. Ca is in µM. An ionic model
    that has only a dimensionless calcium signal r gives Ca = Ca_rest + (Ca_peak − Ca_rest) r / 0.8.
    """

    name = "land"
    in_micromolar = True
    states = (
        State("troponin", "1", "Fraction c of troponin with calcium bound"),
        State("blocked", "1", "Fraction B of binding sites that are blocked", initial=1.0),
        State("weak", "1", "Fraction W of weakly bound crossbridges"),
        State("strong", "1", "Fraction S of strongly bound crossbridges"),
        State("weak_distortion", "1", "Distortion ζw of weakly bound crossbridges"),
        State("strong_distortion", "1", "Distortion ζs of strongly bound crossbridges"),
    )

    Tref: Values = constant(120.0, "kPa", "Active tension at full activation and λ = 1", at_least=0)
    Ca50ref: Values = constant(0.805, "µM", "Calcium for half saturation of troponin at λ = 1", above=0)
    beta0: Values = constant(2.3, "1", "Length dependence β0 of the maximum tension", at_least=0)
    beta1: Values = constant(-2.4, "µM", "Length dependence β1 of Ca50")
    kT: Values = constant(0.1, "1/ms", "Rate of calcium unbinding from troponin", above=0)
    nT: Values = constant(2.0, "1", "Cooperativity of calcium binding to troponin", above=0)
    ku: Values = constant(1.0, "1/ms", "Rate of unblocking", above=0)
    n: Values = constant(5.0, "1", "Cooperativity of unblocking", above=0)
    T50: Values = constant(0.35, "1", "Value of c at which half the sites are unblocked", above=0, below=1)
    kuw: Values = constant(0.182, "1/ms", "Rate of weak attachment", above=0)
    kws: Values = constant(0.012, "1/ms", "Rate of the power stroke", above=0)
    rw: Values = constant(0.5, "1", "Steady-state ratio W / (U + W)", above=0, below=1)
    rs: Values = constant(0.25, "1", "Steady-state duty ratio S / (U + W + S)", above=0, below=1)
    gamma_w: Values = constant(0.615, "1/ms", "Detachment rate γw of distorted weak crossbridges", at_least=0)
    gamma_s: Values = constant(
        0.0085, "1/ms", "Detachment rate γs of distorted strong crossbridges", at_least=0
    )
    phi: Values = constant(2.23, "1", "Decay rate of distortion, relative to the cycling rate", above=0)
    Aeff: Values = constant(
        25.0, "1", "Relative change of tension per unit of instantaneous stretch", at_least=0
    )
    Ca_rest: float = constant(
        0.15, "µM", "Concentration at a calcium signal of 0", at_least=0, regional=False
    )
    Ca_peak: float = constant(0.6, "µM", "Concentration at a calcium signal of 0.8", above=0, regional=False)

    def check(self) -> None:
        """Raise ValueError if the constants would make Ca50 vanish or kwu negative."""
        if np.any(self.Ca50ref + self.beta1 * (_PLATEAU - 1) <= 0):
            raise ValueError("Ca50 would fall to 0 at a stretch of 1.2. Raise Ca50ref, or beta1")
        if np.any(self.kuw * (1 / self.rw - 1) < self.kws):
            raise ValueError("weak bridges would detach at a negative rate. Raise kuw, or lower kws or rw")

    def micromolar(self, signal: np.ndarray) -> np.ndarray:
        """Convert the calcium signal r to µM, as Ca_rest + (Ca_peak − Ca_rest) r / 0.8."""
        return self.Ca_rest + (self.Ca_peak - self.Ca_rest) * signal / PEAK_SIGNAL

    def _linear(self, state: States, calcium: np.ndarray, stretch: np.ndarray, rate: np.ndarray) -> _Linear:
        blocked = state["blocked"]
        weak = state["weak"]
        strong = state["strong"]
        distortion = state["strong_distortion"]

        # Ca50 rises with stretch if β1 > 0, and then must not vanish in shortening.
        Ca50 = np.maximum(self.Ca50ref + self.beta1 * (np.minimum(stretch, _PLATEAU) - 1), 1e-3)
        binding = self.kT * (calcium / Ca50) ** self.nT
        opening = np.maximum(state["troponin"], 1e-12) ** (self.n / 2)
        kb = self.ku * self.T50**self.n / ((1 - self.rs) * (1 - self.rw))
        blocking = kb * np.minimum(1 / opening, _MAX_BLOCKING)

        weak_cycling = self.kuw * (1 / self.rw - 1)
        strong_cycling = self.kws * self.rw * (1 / self.rs - 1)
        weak_detachment = self.gamma_w * np.abs(state["weak_distortion"])
        strong_detachment = self.gamma_s * np.maximum(np.maximum(distortion, -1 - distortion), 0)
        pull = self.Aeff * self.rs / ((1 - self.rs) * self.rw + self.rs) * rate
        return {
            "troponin": (binding, binding + self.kT),
            "blocked": (blocking * (1 - weak - strong), blocking + self.ku * opening),
            "weak": (self.kuw * (1 - blocked - strong), self.kuw + weak_cycling + weak_detachment),
            "strong": (self.kws * weak, strong_cycling + strong_detachment),
            "weak_distortion": (pull, self.phi * weak_cycling),
            "strong_distortion": (pull, self.phi * strong_cycling),
        }

    def rates(self, state: States, at: Conditions) -> States:
        """Return the time derivatives of the six states, per ms."""
        terms = self._linear(state, at.calcium, at.stretch, at.stretch_rate)
        return {name: gain - loss * state[name] for name, (gain, loss) in terms.items()}

    def advance(self, state: States, at: Conditions, dt: float) -> States:
        """Advance the states by dt ms with the exponential midpoint rule.

        The rule is second-order accurate, and stable however stiff the equation for B is.
        """
        parts = max(1, math.ceil(dt / _MAX_SUB_STEP - 1e-9))
        part = dt / parts
        calcium = at.calcium
        for index in range(parts):
            stretch = at.stretch - (parts - index - 0.5) * part * at.stretch_rate
            middle = _relaxed(state, self._linear(state, calcium, stretch, at.stretch_rate), part / 2)
            state = _relaxed(state, self._linear(middle, calcium, stretch, at.stretch_rate), part)
        return state

    def level(self, state: States, at: Conditions) -> np.ndarray:
        """Return the active tension Ta, in kPa."""
        stretch = np.minimum(at.stretch, _PLATEAU)
        overlap = np.maximum(1 + self.beta0 * (stretch - 1 + np.minimum(stretch, _KNEE) - _KNEE), 0)
        force = (1 + state["strong_distortion"]) * state["strong"] + state["weak_distortion"] * state["weak"]
        return overlap * self.Tref / self.rs * force


def _relaxed(state: States, terms: _Linear, dt: float) -> States:
    """Return each state after integrating dy/dt = a − b y exactly over dt."""
    steady = {name: gain / loss for name, (gain, loss) in terms.items()}
    return {
        name: steady[name] + (state[name] - steady[name]) * np.exp(-dt * loss)
        for name, (_, loss) in terms.items()
    }
