"""Plot the displacements of the Aróstica benchmark's two points. Only --full has its mesh size."""

from common import Demo

from firecardiac.output.figures.scene import figure
from firecardiac.verification.arostica import SPACING, displacements

demo = Demo(__doc__)
u = displacements(*demo.sized((20.0, 3), (10.0, 1000), (SPACING, 1000)))
sheet, axes = figure(1, 2, sharey=True)
for point, panel in enumerate(axes):
    panel.plot(u[:, 3 * point : 3 * point + 3], label=["x", "y", "z"])
    panel.set(title=f"p{point}", xlabel="time (ms)", ylabel="displacement (mm)")
axes[0].legend()
demo.finish(sheet, {"largest displacements (mm)": abs(u).max(axis=0)})
