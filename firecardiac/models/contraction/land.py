"""The crossbridge model of Land et al., J Mol Cell Cardiol 106:68 (2017)."""

import math
from dataclasses import dataclass

import numpy as np

from firecardiac.models.contraction.law import PEAK_SIGNAL, Conditions, ContractionLaw
from firecardiac.models.declaration import State, States, Values, constant

# In ms. Parts of a step are no longer, which keeps a twitch within 0.1% of its peak.
_LONGEST_PART = 1.0
# Stretch beyond this adds no force.
_PLATEAU = 1.2
# Below this, filaments overlap and force falls twice as fast.
_KNEE = 0.87
_MOST_BLOCKING = 100.0

# For each state y, the a and b of dy/dt = a − b y.
_Linear = dict[str, tuple[Values, Values]]


@dataclass(frozen=True)
class Land(ContractionLaw):
    """Calcium on troponin (c) frees blocked sites (B), where bridges attach weakly (W), then strongly (S).

        dc/dt = kT ((Ca / Ca50)^nT (1 − c) − c)
        dB/dt = kb min(100, c^(−n/2)) U − ku c^(n/2) B
        dW/dt = kuw U − (kwu + kws + γw |ζw|) W
        dS/dt = kws W − (ksu + γs max(0, ζs, −1 − ζs)) S
        dζw/dt = A dλ/dt − cw ζw,   dζs/dt = A dλ/dt − cs ζs
        Ta = h Tref / rs ((1 + ζs) S + ζw W)

    Here U = 1 − B − W − S and λ* = min(λ, 1.2). Length acts through Ca50 = Ca50ref + β1 (λ* − 1) and
    h = (1 + β0 (λ* + min(λ*, 0.87) − 1.87))₊. The rates kb, kwu, ksu, cw and cs, and A, follow from the
    constants as in Land et al. (2017), whose whole-organ values are the defaults. Ca is in µM. Cells that
    have only a signal r give Ca = Ca_rest + (Ca_peak − Ca_rest) r / 0.8.
    """

    name = "land"
    in_micromolar = True
    states = (
        State("troponin", "1", "c, the share of troponin that has calcium"),
        State("blocked", "1", "B", initial=1.0),
        State("weak", "1", "W"),
        State("strong", "1", "S"),
        State("weak_distortion", "1", "ζw"),
        State("strong_distortion", "1", "ζs"),
    )

    Tref: Values = constant(120.0, "kPa", "Tension at full activation and λ = 1", at_least=0)
    Ca50ref: Values = constant(0.805, "µM", "Calcium that fills half the troponin at λ = 1", above=0)
    beta0: Values = constant(2.3, "1", "Rise of the greatest force with stretch", at_least=0)
    beta1: Values = constant(-2.4, "µM", "Change of Ca50 with stretch")
    kT: Values = constant(0.1, "1/ms", "Rate at which calcium leaves troponin", above=0)
    nT: Values = constant(2.0, "1", "Cooperativity of its binding", above=0)
    ku: Values = constant(1.0, "1/ms", "Rate of unblocking", above=0)
    n: Values = constant(5.0, "1", "Its cooperativity", above=0)
    T50: Values = constant(0.35, "1", "The c that unblocks half the sites", above=0, below=1)
    kuw: Values = constant(0.182, "1/ms", "Rate of weak attachment", above=0)
    kws: Values = constant(0.012, "1/ms", "Rate of the power stroke", above=0)
    rw: Values = constant(0.5, "1", "Steady W / (U + W)", above=0, below=1)
    rs: Values = constant(0.25, "1", "Steady S / (U + W + S)", above=0, below=1)
    gamma_w: Values = constant(0.615, "1/ms", "Detachment of distorted weak bridges", at_least=0)
    gamma_s: Values = constant(0.0085, "1/ms", "Detachment of distorted strong bridges", at_least=0)
    phi: Values = constant(2.23, "1", "Decay of distortion, over the rate of cycling", above=0)
    Aeff: Values = constant(25.0, "1", "Relative force for each unit of sudden stretch", at_least=0)
    Ca_rest: float = constant(0.15, "µM", "Calcium at a signal of 0", at_least=0, regional=False)
    Ca_peak: float = constant(0.6, "µM", "Calcium at a signal of 0.8", above=0, regional=False)

    def check(self) -> None:
        """Ca50 and kwu have to stay positive."""
        if np.any(self.Ca50ref + self.beta1 * (_PLATEAU - 1) <= 0):
            raise ValueError("Ca50 would fall to 0 at a stretch of 1.2. Raise Ca50ref, or beta1")
        if np.any(self.kuw * (1 / self.rw - 1) < self.kws):
            raise ValueError("weak bridges would detach at a negative rate. Raise kuw, or lower kws or rw")

    def micromolar(self, signal: np.ndarray) -> np.ndarray:
        """Ca_rest + (Ca_peak − Ca_rest) r / 0.8"""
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
        blocking = kb * np.minimum(1 / opening, _MOST_BLOCKING)

        weak_cycling = self.kuw * (1 / self.rw - 1)
        strong_cycling = self.kws * self.rw * (1 / self.rs - 1)
        weak_tearing = self.gamma_w * np.abs(state["weak_distortion"])
        strong_tearing = self.gamma_s * np.maximum(np.maximum(distortion, -1 - distortion), 0)
        pull = self.Aeff * self.rs / ((1 - self.rs) * self.rw + self.rs) * rate
        return {
            "troponin": (binding, binding + self.kT),
            "blocked": (blocking * (1 - weak - strong), blocking + self.ku * opening),
            "weak": (self.kuw * (1 - blocked - strong), self.kuw + weak_cycling + weak_tearing),
            "strong": (self.kws * weak, strong_cycling + strong_tearing),
            "weak_distortion": (pull, self.phi * weak_cycling),
            "strong_distortion": (pull, self.phi * strong_cycling),
        }

    def rates(self, state: States, at: Conditions) -> States:
        """The six derivatives, per ms."""
        terms = self._linear(state, at.calcium, at.stretch, at.stretch_rate)
        return {name: gain - loss * state[name] for name, (gain, loss) in terms.items()}

    def advance(self, state: States, at: Conditions, dt: float) -> States:
        """The exponential midpoint rule, which is of second order and stable however stiff B is."""
        parts = max(1, math.ceil(dt / _LONGEST_PART - 1e-9))
        part = dt / parts
        calcium = at.calcium
        for index in range(parts):
            stretch = at.stretch - (parts - index - 0.5) * part * at.stretch_rate
            middle = _relaxed(state, self._linear(state, calcium, stretch, at.stretch_rate), part / 2)
            state = _relaxed(state, self._linear(middle, calcium, stretch, at.stretch_rate), part)
        return state

    def level(self, state: States, at: Conditions) -> np.ndarray:
        """Ta in kPa."""
        stretch = np.minimum(at.stretch, _PLATEAU)
        overlap = np.maximum(1 + self.beta0 * (stretch - 1 + np.minimum(stretch, _KNEE) - _KNEE), 0)
        force = (1 + state["strong_distortion"]) * state["strong"] + state["weak_distortion"] * state["weak"]
        return overlap * self.Tref / self.rs * force


def _relaxed(state: States, terms: _Linear, dt: float) -> States:
    """Each state after dt of dy/dt = a − b y."""
    steady = {name: gain / loss for name, (gain, loss) in terms.items()}
    return {
        name: steady[name] + (state[name] - steady[name]) * np.exp(-dt * loss)
        for name, (_, loss) in terms.items()
    }
