"""The constitutive laws, evaluated point by point."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

from firecardiac.models.contraction.activation import ActiveStrain, ActiveStress
from firecardiac.models.materials.guccione import Guccione
from firecardiac.models.materials.holzapfel_ogden import HolzapfelOgden
from firecardiac.models.materials.kelvin_voigt import KelvinVoigt
from firecardiac.models.materials.law import passive_stress

MATERIALS = [
    HolzapfelOgden(),
    Guccione(),
    HolzapfelOgden(isochoric=True, switch_slope=30.0),
    Guccione(isochoric=True),
]
seeds, dimensions = st.integers(0, 10**6), st.sampled_from([2, 3])


def value(expression):
    expression = ufl.algorithms.expand_derivatives(expression)
    known = {}

    def at(index):
        return float(expression.evaluate((), known, index, ufl.utils.stacks.StackDict()))

    return np.array([at(index) for index in np.ndindex(expression.ufl_shape)]).reshape(expression.ufl_shape)


def tensor(array):
    return ufl.as_tensor(array.tolist())


class Evaluated:
    """Gives a material plain numbers, since UFL evaluates nested expressions very slowly."""

    def __init__(self, material):
        self.kirchhoff = lambda F, frame: material.kirchhoff(tensor(value(F)), frame)


def random_state(seed, dimension):
    rng = np.random.default_rng(seed)
    axes, turn = (np.linalg.qr(rng.normal(size=(dimension, dimension)))[0] for _ in range(2))
    turn[:, 0] *= np.linalg.det(turn)
    return np.eye(dimension) + 0.08 * rng.normal(size=(dimension, dimension)), [tensor(a) for a in axes], turn


def differenced_stress(energy, F):
    steps = 1e-6 * np.eye(F.size).reshape(-1, *F.shape)
    slopes = [value(energy(tensor(F + step))) - value(energy(tensor(F - step))) for step in steps]
    return np.reshape(slopes, F.shape) / 2e-6 @ F.T


def close(a, b):
    return np.abs(a - b).max() <= 1e-6 * np.abs(b).max()


@pytest.mark.parametrize("material", MATERIALS)
@settings(max_examples=8)
@given(seed=seeds, dimension=dimensions)
def test_stress_is_the_derivative_of_the_energy(material, seed, dimension):
    F, frame, _ = random_state(seed, dimension)
    assert close(
        value(material.kirchhoff(tensor(F), frame)),
        differenced_stress(lambda F: material.energy(F, frame), F),
    )


@pytest.mark.parametrize("material", MATERIALS)
@pytest.mark.parametrize("dimension", [2, 3])
def test_active_strain_keeps_volume_and_derives_from_the_elastic_energy(material, dimension):
    (F, frame, _), law = random_state(1, dimension), ActiveStrain()
    elastic = value(law.elastic_part(tensor(F), frame, -0.04))
    assert np.linalg.det(elastic) == pytest.approx(np.linalg.det(F))
    assert elastic @ value(frame[0]) == pytest.approx(F @ value(frame[0]) / 0.96)
    expected = differenced_stress(
        lambda F: material.energy(tensor(value(law.elastic_part(F, frame, -0.04))), frame), F
    )
    assert close(value(law.stress(Evaluated(material), tensor(F), frame, -0.04)), expected)


@pytest.mark.parametrize(
    ("material", "law"),
    [
        *((material, None) for material in MATERIALS),
        (MATERIALS[1], ActiveStrain()),
        (MATERIALS[0], ActiveStress()),
        (MATERIALS[0], ActiveStress(second_piola=True)),
    ],
)
@pytest.mark.parametrize("dimension", [2, 3])
def test_stresses_are_symmetric_and_objective(material, law, dimension):
    F, frame, turn = random_state(2, dimension)
    level = -0.03 if isinstance(law, ActiveStrain) else 20.0

    def stress(F):
        return value(
            law.stress(Evaluated(material), tensor(F), frame, level)
            if law
            else passive_stress(material, tensor(F), frame)
        )

    plain = stress(F)
    assert close(plain, plain.T) and close(stress(turn @ F), turn @ plain @ turn.T)


def test_viscous_stress_turns_with_a_steady_observer():
    F, _, turn = random_state(3, 3)
    rate = 0.01 * (F @ F.T - np.eye(3))
    plain, turned = (
        value(KelvinVoigt().stress(tensor(Q @ F), tensor(Q @ rate @ Q.T), None)) for Q in (np.eye(3), turn)
    )
    assert close(turned, turn @ plain @ turn.T)


def test_active_stress_at_rest_has_the_stated_components():
    stress = value(
        ActiveStress(0.6, 0.03).active_part(tensor(np.eye(3)), [tensor(e) for e in np.eye(3)], 10.0)
    )
    assert stress == pytest.approx(np.array([[10, 0, 0], [0, 0, 3], [0, 3, 0.3]]))


AXES = [tensor(axis) for axis in np.eye(3)]


def test_active_stress_under_stretch_has_the_stated_components():
    stress = value(ActiveStress(0.6, 0.03).active_part(tensor(np.diag([0.8, 1.5, 1.1])), AXES, 10.0))
    assert stress == pytest.approx(np.array([[8, 0, 0], [0, 0, 3], [0, 3, 0.33]]))


@pytest.mark.parametrize(
    ("stretches", "fibre", "sheet"), [((1.1, 0.9, 1), 0.21, 0), ((0.9, 1.1, 1), 0, 0.21)]
)
def test_fibres_and_sheets_resist_extension_alone(stretches, fibre, sheet):
    B = np.square(stretches)
    expected = 2.36 * np.exp(10.81 * (B.sum() - 3)) * B
    expected[0] += 2 * 11.6 * fibre * np.exp(14.15 * fibre**2) * B[0]
    expected[1] += 2 * 37.24 * sheet * np.exp(5.165 * sheet**2) * B[1]
    assert value(HolzapfelOgden().kirchhoff(tensor(np.diag(stretches)), AXES)) == pytest.approx(
        np.diag(expected)
    )
