"""`verify tank` on a made-up recording whose answer is known."""

import numpy as np
import pytest
import trimesh

from firecardiac.verification.torso_tank import tank_errors


def test_a_dipolar_cage_in_an_insulated_sphere_converges_to_the_closed_form():
    """φ = (r + R³ / 2r²) cos θ, which is 250 cos θ at r = 50 and 150 cos θ at R = 100."""
    sphere = trimesh.creation.icosphere(3)
    course = np.outer(sphere.vertices[:, 2], np.linspace(0, 1, 160))
    np.savez(
        "tank.npz",
        cage_points=50 * sphere.vertices,
        tank_points=100 * sphere.vertices,
        cage_triangles=sphere.faces,
        tank_triangles=sphere.faces,
        electrode_nodes=np.arange(0, len(course), 5),
        cage_potentials=250 * course,
        tank_potentials=150 * course[::5],
    )
    (coarse, _), (fine, correlation) = tank_errors("tank.npz", spacing=16), tank_errors("tank.npz")
    assert coarse / fine == pytest.approx(4, rel=0.3)
    assert fine < 0.02 and correlation > 0.999
