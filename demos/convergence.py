"""The paper's convergence table, by its own steady, monolithic method, which is not the one that cases use.

`firecardiac verify convergence` measures the orders of the solver itself.
"""

from typing import Any

from common import Demo

from firecardiac.output.figures.scene import figure
from firecardiac.verification.paper_table import FIELDS, last_orders, refinement_study

demo = Demo(__doc__)
degrees = demo.sized([0], [0, 1], [0, 1])
sheet, axes = figure(1, len(degrees), (5, 4))
numbers: dict[str, Any] = {}
for degree, panel in zip(degrees, axes):
    levels = refinement_study(degree, demo.sized(3, 6, 6))
    sizes = [level.h for level in levels]
    for name, order in last_orders(levels).items():
        panel.loglog(
            sizes, [level.errors[name] for level in levels], "o-", label=f"{name}, order {order:.2f}"
        )
    panel.set(
        title=f"The paper's monolithic test, l = {degree}",
        xlabel="h",
        ylabel="error (L² for stress and p, else H¹)",
    )
    panel.set_xticks(sizes, [f"{h:.2g}" for h in sizes])
    panel.set_xticks([], minor=True)
    panel.legend(fontsize=8)
    numbers[f"l = {degree}: unknowns"] = [level.unknowns for level in levels]
    numbers[f"l = {degree}: orders of {', '.join(FIELDS)}"] = list(last_orders(levels).values())
    numbers[f"l = {degree}: last errors"] = list(levels[-1].errors.values())
demo.finish(sheet, numbers)
