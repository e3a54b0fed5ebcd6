"""The `loop` command."""

from pathlib import Path
from typing import Annotated

import typer

from firecardiac.cli.common import AsJson, Settings, say, say_json, say_table
from firecardiac.errors import InputError, located


def loop(
    case: Annotated[
        Path | None, typer.Argument(metavar="[CASE]", help="A case that gives the circulation's constants.")
    ] = None,
    beats: Annotated[int, typer.Option(min=1, max=10_000, help="The number of beats.")] = 60,
    settings: Settings = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="CSV", help="Write the last beat to this file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the closed-loop circulation alone, with elastance ventricles. --set takes keys such as R_sa."""
    from firecardiac.case.loading import load_case, parse_override, validated
    from firecardiac.case.schema.circulation import CirculationSection
    from firecardiac.cli.mesh import check_target
    from firecardiac.core.files import FORMAT
    from firecardiac.models.circulation.lumped import beats_alone
    from firecardiac.output.clinical.normal_ranges import reading_table
    from firecardiac.output.clinical.readings import lumped_readings
    from firecardiac.output.tables import GrowingTable

    if output:
        check_target(output, overwrite=False)
    constants = {}
    if case:
        loops = [section for section in load_case(case).circulation if section.model == "closed_loop"]
        if not loops:
            raise InputError(
                f'{case}: circulation: has none with model = "closed_loop". Add one, or give no case.'
            )
        constants = loops[0].settings
    constants |= {key.rpartition(".")[2]: value for key, value in map(parse_override, settings or ())}
    with located("--set"):
        law = validated(
            CirculationSection, constants | {"model": "closed_loop", "in_3d": "lv"}, Path.cwd()
        ).law()
    last = beats_alone(law, beats)[-1].columns
    heart = lumped_readings(last)
    if output:
        table = GrowingTable(output)
        for row in zip(*last.values()):
            table.add(dict(zip(last, row)))
        table.flush()
    if as_json:
        return say_json({"format": FORMAT, "heart": heart})
    say(f"Beat {beats}")
    say_table(reading_table(heart))
    for ventricle in sorted({"lv", "rv"} - set(heart)):
        say(f"warning: {ventricle} completed no beat. Constants are in kPa, mm³ and ms: check their units.")
