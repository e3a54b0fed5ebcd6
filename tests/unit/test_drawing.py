"""Few triangles and many are drawn in different ways, to the same picture."""

import numpy as np
import pytest

from firecardiac.output.figures import drawing


@pytest.mark.parametrize("most_polygons", [0, 10])
def test_the_nearer_triangle_is_seen_and_fills_the_view(most_polygons, monkeypatch):
    monkeypatch.setattr(drawing, "_MOST_POLYGONS", most_polygons)
    positions = np.array([[x, y, z] for z in (1.0, 0.0) for x, y in ((20, 20), (40, 20), (30, 40))])
    red_then_blue = np.array([[1.0, 0, 0, 1], [0, 0, 1, 1]])
    sheet, (axes,) = drawing.figure()
    drawing.paint(axes, positions, np.arange(6).reshape(2, 3), red_then_blue)
    sheet.canvas.draw()
    pixels = np.asarray(sheet.canvas.buffer_rgba())
    red, green, blue, _ = pixels[pixels.shape[0] // 2, pixels.shape[1] // 2]
    assert red > 128 and green == blue == 0
