"""The firecardiac command. Each module holds one subcommand, and imports the solver only when it runs."""

import io
import sys
import time
import traceback
from typing import NoReturn

import typer

from firecardiac import __version__
from firecardiac.cli import (
    calibrate,
    cell,
    check,
    converge,
    ecg,
    example,
    fit,
    gradient,
    init,
    loop,
    mesh,
    mesh_build,
    report,
    run,
    solvers,
    submit,
    sweep,
    verify,
)
from firecardiac.core.parallel import PATIENCE, failures_of_all, launcher_rank, started_world
from firecardiac.errors import FirecardiacError, OutputError, Stopped

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(run.run)
app.command()(check.check)
app.command()(verify.verify)
app.command()(init.init)
app.command()(example.example)
app.command()(cell.cell)
app.command()(converge.converge)
app.command()(calibrate.calibrate)
app.command()(gradient.gradient)
app.command()(fit.fit)
app.command()(loop.loop)
app.command()(ecg.ecg)
app.command()(report.report)
app.command()(submit.submit)
app.command()(sweep.sweep)
mesh.app.command()(mesh_build.build)
app.add_typer(mesh.app, name="mesh")
app.add_typer(solvers.app, name="solvers")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"firecardiac {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version."),
) -> None:
    """Cardiac electromechanics on Firedrake and PETSc. Units are mm, ms and kPa.

    Exit status: 0 success, 1 a verification or calibration is outside its tolerance, 2 bad input, 3 the
    solver failed, 74 results could not be written, 75 stopped early and resumable.
    """


def main() -> None:
    """Run the command line, and turn each kind of failure into its message and exit status."""
    arguments = sys.argv[1:]
    sys.argv = sys.argv[:1]  # PETSc would take our options for its own
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch job may have an ASCII locale
    try:
        app(arguments, prog_name="firecardiac")
    except FirecardiacError as error:
        _end_with(error)
    except OSError as error:
        _end_all_ranks(f"error: {error}", OutputError.exit_status)
    except MemoryError:
        _end_all_ranks("error: out of memory. Use a coarser mesh, or more machines.", 70)
    except Exception:
        _end_all_ranks(traceback.format_exc(), 70)


def _end_with(error: FirecardiacError) -> NoReturn:
    """Print an error once if every rank has it. Otherwise print it and abort all ranks."""
    message = str(error) if isinstance(error, Stopped) else f"error: {error}"
    comm = started_world()
    if comm is None:
        if launcher_rank() > 0:
            # If rank 0 has failed too, it prints the message, and the launcher then ends this rank.
            time.sleep(PATIENCE)
        _end_all_ranks(message, error.exit_status)
    messages = failures_of_all(comm, message)
    if messages is None:
        _end_all_ranks(f"{message}\n(on rank {comm.rank}, and not on all)", error.exit_status)
    if comm.rank == 0:
        print(*dict.fromkeys(messages), sep="\n", file=sys.stderr, flush=True)
    sys.exit(error.exit_status)


def _end_all_ranks(message: str, status: int) -> NoReturn:
    """Print a message and abort all ranks, since the others would otherwise wait for ever."""
    print(message, file=sys.stderr, flush=True)
    comm = started_world()
    if comm is not None and comm.size > 1:
        comm.Abort(status)
    sys.exit(status)
