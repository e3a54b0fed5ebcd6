"""Settings of a closed loop that are each valid, but hardly meant together."""

from collections.abc import Iterator

from firecardiac.case.schema import Case
from firecardiac.circulation.closed_loop import ClosedLoop


def period_doubts(case: Case, loop: ClosedLoop) -> Iterator[str]:
    """Where the ventricles are activated at another rate than the loop's."""
    periods = {f"stimulus.{index}": pulse.period for index, pulse in enumerate(case.stimulus)}
    wave = case.electrophysiology
    if case.purkinje and case.purkinje.count != 0:
        periods = {"purkinje": case.purkinje.period} | periods
    if wave and wave.has_a_front and wave.eikonal and wave.eikonal.times:
        periods["electrophysiology.eikonal.times"] = wave.eikonal.times.period
    if case.calcium and not wave:
        periods = {"calcium": case.calcium.period}
    if periods and loop.period not in periods.values():
        yield (
            f"{next(iter(periods))}.period: should be the circulation's, {loop.period:g} ms, "
            "or the atria and the ventricles drift apart."
        )


def heart_warnings(case: Case) -> Iterator[str]:
    """For each closed loop of a case."""
    for index, section in enumerate(case.circulation):
        loop = section.law()
        if not isinstance(loop, ClosedLoop):
            continue
        assert case.mechanics
        if case.time.end > loop.period:
            yield from period_doubts(case, loop)
        steps = loop.period / case.mechanics.dt
        if loop.settling_beats and not case.mechanics.adaptive and abs(steps - round(steps)) > 1e-6:
            yield "mechanics.dt: does not divide the loop's period, so settling may miss by a step's flow."
        if {("lv", "rv"), ("rv", "lv")} & set(zip(loop.chambers, map(str, section.surfaces))):
            yield f"circulation.{index}.on: gives one ventricle the other's boundary. Exchange them."
