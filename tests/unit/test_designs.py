"""Sampled designs and their sensitivity indices."""

import numpy as np
import pytest

from firecardiac import InputError
from firecardiac.workflows.sweep.designs import Design, Range


def columns(design):
    return np.array([list(own.values()) for own in design.settings()]).T


def test_a_latin_hypercube_has_one_sample_in_each_stratum():
    ranges = [Range.parse("a=2:12"), Range.parse("b=1e-3:1e7:log")]
    a, b = columns(Design("lhs", ranges, 10))
    assert sorted(np.floor(a)) == list(range(2, 12)) and sorted(np.floor(np.log10(b))) == list(range(-3, 7))
    assert Design("lhs", ranges, 10, seed=1).settings() != Design("lhs", ranges, 10).settings()


def test_rank_correlations_find_the_key_that_matters():
    design = Design("lhs", [Range("a", 0, 1), Range("b", 0, 1)], 64)
    found = design.indices(np.exp(-5 * columns(design)[0]))
    assert found["a"]["rank_correlation"] == pytest.approx(-1) and found["b"]["p_value"] > 0.05


def test_the_sobol_indices_of_ishigamis_function():
    design = Design("sobol", [Range(name, -np.pi, np.pi) for name in "abc"], 1024)
    a, b, c = columns(design)
    found = design.indices(100 + np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a))
    for name, exact in (("first_order", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        assert [own[name] for own in found.values()] == pytest.approx(exact, abs=0.03)
        assert all(
            own[f"{name}_low"] < value < own[f"{name}_high"] for own, value in zip(found.values(), exact)
        )


def test_doubling_a_sobol_design_keeps_its_members():
    small, large = (
        Design("sobol", [Range("a", 0, 1), Range("b", 0, 1)], count).settings() for count in (4, 8)
    )
    assert all(own in large for own in small)


@pytest.mark.parametrize("text", ["a", "a=1", "a=2:1", "a=0:1:log", "a=1:2:3", "=1:2", "a=1:inf", "a=1,2"])
def test_a_bad_range_is_refused(text):
    with pytest.raises(InputError, match="--sample"):
        Range.parse(text)


def test_a_sobol_design_needs_a_power_of_two():
    with pytest.raises(InputError, match="such as 32"):
        Design("sobol", [Range("a", 0, 1)], 20)
