"""The commands and their options. The work is in the module that each one imports."""

import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from jnbf_bridges.cli.session import Session
from jnbf_bridges.cli.terminal import Report

app = typer.Typer(
    help="Prove that a control loop with a neural-network controller is safe, or find how it fails.",
    epilog="Exit codes: 0 certified, 2 bad input, 3 unsafe or refuted, 4 unknown.",
    add_completion=False,
    no_args_is_help=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def dispatch(arguments: list[str], session: Session) -> Report | None:
    """Parse the arguments and run the command that they name. `--help` and `--version` have no report."""
    outcome = typer.main.get_command(app).main(arguments, "jnbf", standalone_mode=False, obj=session)
    if outcome == 130:  # How Typer returns an interrupt.
        raise KeyboardInterrupt
    return outcome if isinstance(outcome, Report) else None


def _begin(context: typer.Context, timeout: float | None = None) -> Session:
    """From here on, whatever a library prints goes to standard error."""
    context.with_resource(redirect_stdout(sys.stderr))
    context.obj.limit_start_up(timeout)
    return context.obj


def _option(flag: str, value: str | None, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=value, help=text, show_default=False)


Problem = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A problem file, or the name of a bundled example.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")]
Out = Annotated[Path | None, _option("--out", "DIR", "Where to save. Default: a new folder in jnbf-results.")]
Method = Annotated[str, _option("--method", "NAME", "auto (default), tube, cells, barrier or invariant.")]
Seed = Annotated[
    int | None,
    typer.Option("--seed", metavar="N", min=0, max=2**32 - 1, help="The seed; a sweep's first. Default: 0."),
]
Timeout = Annotated[float | None, _option("--timeout", "SECONDS", "Give up after this long. Default: 600.")]
Verifier = Annotated[str | None, _option("--verifier", "NAME", "native (default), highs, gurobi or abcrown.")]
NoFineTune = Annotated[bool, _option("--no-fine-tune", None, "Only train and verify.")]
Preset = Annotated[str | None, _option("--preset", "NAME", "'paper' starts from the paper's settings.")]
Assignments = Annotated[
    list[str] | None, _option("--set", "KEY=VALUE", "Change a setting; 'jnbf settings' lists them.")
]
Resume = Annotated[bool, _option("--resume", None, "Go on from the checkpoint in --out, or the latest run.")]
Force = Annotated[bool, _option("--force", None, "Overwrite what is there.")]
Json = Annotated[bool, _option("--json", None, "Print one JSON object, and nothing else, on stdout.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"jnbf {version('jnbf')}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _jnbf(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    if context.invoked_subcommand is None:
        typer.echo(context.get_help(), err=True)
        context.fail("Give a command.")


@app.command()
def prove(
    context: typer.Context,
    problem: Problem,
    method: Method = "auto",
    out: Out = None,
    seed: Seed = None,
    timeout: Timeout = None,
    verifier: Verifier = None,
    no_fine_tune: NoFineTune = False,
    preset: Preset = None,
    assignments: Assignments = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Prove a problem by a tube or a barrier, or find an unsafe trajectory."""
    session = _begin(context, timeout)
    from jnbf_bridges.cli import proving, request

    changes = request.parse_changes(assignments, timeout, verifier, no_fine_tune)
    return proving.prove(session, request.Request(problem, out, seed, preset, changes, resume, force), method)


@app.command()
def certify(
    context: typer.Context,
    problem: Problem,
    out: Out = None,
    seed: Seed = None,
    timeout: Timeout = None,
    verifier: Verifier = None,
    no_fine_tune: NoFineTune = False,
    preset: Preset = None,
    assignments: Assignments = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Learn a neural barrier and prove it, or find an unsafe trajectory."""
    options = (out, seed, timeout, verifier, no_fine_tune, preset, assignments, resume, force, as_json)
    return prove(context, problem, "barrier", *options)


@app.command()
def margin(
    context: typer.Context,
    problem: Problem,
    scale: Annotated[
        str, _option("--scale", "WHAT", "disturbances, parameters, initial, or names with commas between.")
    ],
    method: Method = "auto",
    out: Out = None,
    seed: Seed = None,
    timeout: Timeout = None,
    verifier: Verifier = None,
    no_fine_tune: NoFineTune = False,
    preset: Preset = None,
    assignments: Assignments = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Find how far some ranges may be stretched: the largest factor proved, and the least shown unsafe."""
    session = _begin(context, timeout)
    import jnbf
    from jnbf_bridges.cli import improving, request

    changes = request.parse_changes(assignments, timeout, verifier, no_fine_tune)
    wanted = request.Request(problem, out, seed, preset, changes, resume, force)
    return improving.improve(session, wanted, method, partial(jnbf.margin, scale=scale), "margin", "Scaling")


@app.command()
def repair(
    context: typer.Context,
    problem: Problem,
    seeds: Annotated[
        int, typer.Option("--seeds", metavar="N", min=1, max=64, help="How many seeds train side by side.")
    ] = 1,
    method: Method = "auto",
    out: Out = None,
    seed: Seed = None,
    timeout: Timeout = None,
    verifier: Verifier = None,
    no_fine_tune: NoFineTune = False,
    preset: Preset = None,
    assignments: Assignments = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Find new weights for the controller, with actions close to the old ones, and prove them."""
    session = _begin(context, timeout)
    import jnbf
    from jnbf_bridges import write_weights
    from jnbf_bridges.cli import improving, request

    changes = request.parse_changes(assignments, timeout, verifier, no_fine_tune)
    wanted = request.Request(problem, out, seed, preset, changes, resume, force)
    search = partial(jnbf.repair, seeds=seeds, write=write_weights)
    return improving.improve(session, wanted, method, search, "repair", "Repairing")


@app.command()
def region(
    context: typer.Context,
    problem: Problem,
    within: Annotated[str, _option("--within", "SET", "workspace (default) or initial.")] = "workspace",
    method: Method = "auto",
    out: Out = None,
    seed: Seed = None,
    timeout: Timeout = None,
    verifier: Verifier = None,
    no_fine_tune: NoFineTune = False,
    preset: Preset = None,
    assignments: Assignments = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Find as large a set of safe starts as can be proved, and write a monitor for it."""
    session = _begin(context, timeout)
    import jnbf
    from jnbf_bridges.cli import improving, request

    changes = request.parse_changes(assignments, timeout, verifier, no_fine_tune)
    wanted = request.Request(problem, out, seed, preset, changes, resume, force)
    search = partial(jnbf.find_region, within=within)
    return improving.improve(session, wanted, method, search, "region", "Seeking a region for")


@app.command()
def check(
    context: typer.Context,
    folder: Folder,
    problem: Annotated[
        str | None, _option("--problem", "PROBLEM", "Check the certificate against this problem instead.")
    ] = None,
    verifier: Verifier = None,
    timeout: Timeout = None,
    assignments: Annotated[
        list[str] | None, _option("--set", "KEY=VALUE", "Change a verifier's setting, such as mip_bounds.")
    ] = None,
    as_json: Json = False,
) -> Report:
    """Prove a saved result again, trusting nothing that it claims."""
    session = _begin(context, timeout)
    from jnbf_bridges.cli import checking, request

    return checking.check(session, folder, problem, request.parse_changes(assignments, timeout, verifier))


@app.command()
def sweep(
    context: typer.Context,
    problem: Problem,
    seeds: Annotated[int, typer.Option("--seeds", metavar="N", min=1, max=100_000, help="How many seeds.")],
    method: Annotated[
        str | None, _option("--method", "NAME", "As for prove. Default: barrier where it applies, else auto.")
    ] = None,
    out: Out = None,
    vary: Annotated[
        list[str] | None, _option("--vary", "KEY=A,B,...", "Run every seed with each value of a setting.")
    ] = None,
    cluster: Annotated[str | None, _option("--cluster", "ADDRESS", "Run on this Dask scheduler.")] = None,
    chunk_size: Annotated[
        int, typer.Option("--chunk-size", metavar="N", min=1, help="How many seeds train together.")
    ] = 8,
    seed: Seed = None,
    timeout: Annotated[
        float | None, _option("--timeout", "SECONDS", "End the sweep after this long. Default: 600 a chunk.")
    ] = None,
    verifier: Verifier = None,
    no_fine_tune: NoFineTune = False,
    preset: Preset = None,
    assignments: Assignments = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Run many seeds at once, and summarise."""
    session = _begin(context, timeout)
    from jnbf_bridges.cli import request, sweeping

    # `--timeout` limits the whole sweep, and also each chunk unless `--set timeout=` does.
    changes = request.parse_changes(None, timeout, verifier, no_fine_tune) | request.parse_changes(
        assignments
    )
    wanted = request.Request(problem, out, seed, preset, changes, resume, force)
    plan = sweeping.Plan(seeds, method, vary or [], cluster, chunk_size, timeout)
    return sweeping.sweep(session, wanted, plan)


@app.command()
def export(
    context: typer.Context,
    folder: Folder,
    out: Annotated[Path | None, _option("--out", "DIR", "Where to write. Default: DIR/export.")] = None,
    monitor: Annotated[
        bool, _option("--monitor", None, "Write monitor.onnx instead: the barrier's test, to deploy.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Write each of a barrier's conditions as ONNX and VNN-LIB, for any verifier."""
    session = _begin(context)
    from jnbf_bridges.cli import exporting

    with session.watchdog.interruptible():
        return exporting.export(folder, out, force, monitor)


@app.command()
def plot(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder, or a sweep's.")],
    out: Annotated[
        Path | None, _option("--out", "FILE", "A .png, .svg or .pdf file. Default: DIR/plot.png.")
    ] = None,
    planes: Annotated[
        list[str] | None, _option("--states", "X,Y", "The two states of a panel; repeat it for more panels.")
    ] = None,
    through: Annotated[
        list[str] | None, _option("--at", "STATE=VALUE", "Above two states, the point to slice through.")
    ] = None,
    as_json: Json = False,
) -> Report:
    """Draw a result, or a sweep's times."""
    session = _begin(context)
    from jnbf_bridges.cli import plotting

    with session.watchdog.interruptible():
        return plotting.plot(folder, out, planes or [], through or [])


@app.command()
def init(
    example: Annotated[str | None, typer.Argument(metavar="[EXAMPLE]", help="Omit it to list them.")] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="Default: ./EXAMPLE.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> Report:
    """Copy a bundled example to edit, or list them."""
    from jnbf_bridges.cli import catalogue

    return catalogue.list_examples() if example is None else catalogue.copy_example(example, folder, force)


@app.command()
def settings(as_json: Json = False) -> Report:
    """List what --set takes, with the defaults."""
    from jnbf_bridges.cli import catalogue

    return catalogue.list_settings()
