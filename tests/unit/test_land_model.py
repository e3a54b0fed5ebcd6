"""Land's model alone, against stiff integrations of its published equations."""

import numpy as np
import pytest

from firecardiac.models.contraction.land import Land
from firecardiac.models.contraction.law import Conditions

SKINNED = Land(Ca50ref=2.5, n=2.2, kuw=0.026, kws=0.004, Tref=40.5)
STRETCHES = np.array([0.9, 1.0, 1.1])


def twitch_calcium(t):
    return 0.15 + 0.45 * (np.exp(-t / 130) - np.exp(-t / 60)) / 0.277545


def held(law, calcium, stretch, rate=0.0):
    """The steady state, and its tension. The stretch stays as it is, whatever the rate."""
    calcium, stretch, rate = np.broadcast_arrays(calcium, stretch, rate)
    at = Conditions(0.0, calcium, stretch, rate)
    state = {declared.name: np.full(calcium.shape, declared.initial) for declared in law.states}
    for _ in range(3000):
        state = law.advance(state, Conditions(0.0, calcium, stretch + rate / 2, rate), 1.0)
    return state, law.level(state, at)


def test_steady_tension():
    whole_organ = [
        [3.785, 32.506, 76.335, 91.890],
        [28.978, 88.567, 112.798, 119.353],
        [111.699, 138.654, 144.566, 146.817],
    ]
    skinned = [[2.593, 15.474, 25.323], [4.625, 22.663, 33.607], [7.883, 31.001, 42.121]]
    assert held(Land(), [0.5, 0.7, 1, 10], STRETCHES[:, None])[1] == pytest.approx(
        np.array(whole_organ), rel=1e-3
    )
    assert held(SKINNED, [1, 2, 4], STRETCHES[:, None])[1] == pytest.approx(np.array(skinned), rel=1e-3)


def test_full_activation_gives_the_published_length_dependence():
    """h = 1 + β0 (λ + min(λ, 0.87) − 1.87), which falls twice as steeply below the knee."""
    stretches = np.array([[0.75], [0.8], [0.9], [1.0]])
    tensions = held(Land(), [1000], stretches)[1].ravel()
    assert tensions / tensions[-1] == pytest.approx([0.149, 0.379, 0.77, 1], rel=1e-3)


def test_the_isometric_twitch():
    law = Land()
    state, _ = held(law, 0.15, STRETCHES)
    dt = 0.25
    tensions = []
    for time in np.arange(dt, 600, dt):
        at = Conditions(time, np.full(3, twitch_calcium(time - dt / 2)), STRETCHES, np.zeros(3))
        state = law.advance(state, at, dt)
        tensions.append(law.level(state, at))
    expected = [[9.203, 143.5, 81.9, 248.4], [47.802, 149.8, 91.7, 245.8], [118.474, 165.4, 129.2, 291.6]]
    for tension, figures in zip(np.transpose(tensions), expected):
        peak = tension.argmax()
        relaxed = [dt * np.argmax(tension[peak:] < share * tension[peak]) for share in (0.5, 0.05)]
        assert [tension[peak], dt * (peak + 1), *relaxed] == pytest.approx(figures, rel=0.005)


def test_tension_falls_with_the_speed_of_shortening():
    law = Land()
    state, _ = held(law, [1.0], 1.1)
    tensions = []
    for start, end in ((0, 10), (10, 50), (50, 100)):
        at = Conditions(end, np.ones(1), np.array([1.1 - 0.001 * end]), np.array([-0.001]))
        state = law.advance(state, at, end - start)
        tensions.append(law.level(state, at)[0])
    assert tensions == pytest.approx([124.750, 95.654, 80.653], rel=1e-3)
    steady = held(law, 1.0, 1.0, [-0.0005, -0.001, -0.002, -0.003495])[1]
    assert steady == pytest.approx([95.031, 77.854, 45.156, 0], rel=1e-3, abs=0.02)
