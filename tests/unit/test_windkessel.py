"""The Windkessel and its valves alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firecardiac.models.circulation.cardiac_cycle import CavityState
from firecardiac.models.circulation.windkessel import Windkessel


def floats(low, high):
    # PyOP2's kernels, once loaded, make the processor flush subnormal numbers to zero.
    return st.floats(low, high, allow_subnormal=False)


@given(surplus=floats(-1e4, 1e4), wall=floats(1e-3, 1e3), arterial=floats(0, 20))
def test_the_balancing_pressure_balances(surplus, wall, arterial):
    p = Windkessel().balancing_pressure(surplus, wall, arterial, 2.0)
    assert surplus + wall * p == pytest.approx(
        2.0 * np.subtract(*Windkessel().flows(p, arterial, 2.0)), abs=1e-5
    )


def test_a_closed_artery_decays_with_RC_and_an_open_one_divides_the_pressure():
    windkessel, state = Windkessel(), CavityState(1e5, 13.0)
    for _ in range(1000):
        state.advance(windkessel, 2.0, 1e5, 1.0)
    assert state.arterial == pytest.approx(0.5 + 12.5 * np.exp(-1000 / (0.14 * 12000)), rel=1e-3)
    state.advance(windkessel, 15.0, 1e5, 1e12)
    assert state.arterial == pytest.approx(0.5 + 14.5 * 0.14 / (0.14 + windkessel.impedance))
