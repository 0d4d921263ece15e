"""The command line. It only parses arguments, and imports the rest when a command needs it."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ._version import __version__

app = typer.Typer(
    help="Measurement uncertainty for microwave metrology.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"muf {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="The study file.")],
    out: Annotated[
        Path | None, typer.Option(help="Folder for the results; by default beside the study, of its name.")
    ] = None,
    samples: Annotated[int | None, typer.Option(help="Monte Carlo samples; 0 for first order alone.")] = None,
    seed: Annotated[int | None, typer.Option(help="Seed of the random draws.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="threads, processes, sync, or a Dask scheduler's address.")
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write no HTML report.")] = False,
) -> None:
    """Run a study: calibrate, correct, fit and simulate, with uncertainty."""
    from .study import console, runner

    folder = out or study.parent / (study.stem if study.suffix else f"{study.name}_results")
    with console.progress_bar() as progress:
        found = runner.run_study(
            study, folder, samples=samples, seed=seed, scheduler=scheduler, report=not no_report, progress=progress
        )
    console.show(found)
    typer.echo(f"Results are in {folder}" + ("" if no_report else f"; open {folder / 'report.html'}"))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Which example; with none, they are listed.")] = None,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Where to write it; by default, its name.")
    ] = None,
) -> None:
    """Write an example study, with simulated measurements."""
    from .study import examples

    if name is None:
        for known, entry in examples.EXAMPLES.items():
            typer.echo(f"{known:<12}{entry.summary}")
    else:
        typer.echo(f"Run it with: muf run {examples.write_example(name, folder or Path(name))}")


@app.command()
def kit(
    name: Annotated[str | None, typer.Argument(help="A kit's name or file; with none, the kits are listed.")] = None,
    copy: Annotated[Path | None, typer.Option(help="Write the kit's file here, to edit it.")] = None,
) -> None:
    """List the calibration kits that come with muf, or show a kit's values and their sources."""
    from .study import kits

    typer.echo(kits.listing() if name is None else kits.describe(name) if copy is None else kits.copy(name, copy))


def main() -> None:
    """Exit status: 0 done, 2 bad input, 1 anything else."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="muf")
    except (ValueError, OSError, MemoryError) as error:
        from .engine.errors import InputError

        if isinstance(error, ValueError) and not isinstance(error, InputError):
            raise
        typer.echo(f"error: {str(error) or 'out of memory'}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
