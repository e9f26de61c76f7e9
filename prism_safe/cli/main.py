"""The entry point: picks the command, shows notices, and turns each way of ending into an exit code."""

from __future__ import annotations

import difflib
import errno
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import click

from prism_safe.cli.process import BAD_INPUT, BROKEN_PIPE, INTERRUPTED, STOPPED, run_as_process
from prism_safe.support.errors import OUT_OF_MEMORY, Error, LimitReached
from prism_safe.support.limits import memory_is_capped, signals_as_interrupts
from prism_safe.support.wording import for_shell

# The commands are described here so that --help imports none of their modules.
COMMANDS = {
    "learn": "Learn the best safe scheduler while costs are unknown (the default).",
    "solve": "Compute the best safe scheduler from known costs.",
    "shield": "Compute only a shield: the choices that are safe to allow.",
    "check": "Model-check an MDP or DTMC, or show its sizes.",
    "verify": "Re-check an exported scheduler or shield against the model.",
    "sweep": "Run learn or solve over ranges of constants and seeds.",
}


class _Commands(click.Group):
    """The group of commands, which imports a command's module only when the command is used."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = "optimising" if cmd_name in ("learn", "solve") else cmd_name
        return getattr(importlib.import_module(f"prism_safe.cli.{module}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


def _version(context: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked:
        from prism_safe.support.resources import version

        click.echo(f"prism-safe {version()}")
        context.exit()


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    subcommand_metavar="[COMMAND] MODEL [PROPS]",
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and exit.",
)
def program() -> None:
    """Safe reinforcement learning on MDPs in the PRISM language, JANI or DRN.

    Try `prism-safe janitor.prism`, which runs a bundled model. Each command has its own --help.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line and exit. A command's return value is its exit code."""
    if arguments is None:
        run_as_process(lambda: _exit_code(sys.argv[1:]))
    sys.exit(_exit_code(list(arguments)))


def _exit_code(arguments: list[str]) -> int:
    """Run a command with its notices on stderr, and return its exit code however it ends."""
    notices = logging.StreamHandler(sys.stderr)
    notices.setFormatter(logging.Formatter("notice: %(message)s"))
    logging.getLogger("prism_safe").addHandler(notices)
    try:
        with signals_as_interrupts(), for_shell():
            code = _run(arguments)
            sys.stdout.flush()
    except OSError as error:
        # What is still buffered for stdout would fail again as Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = BROKEN_PIPE if isinstance(error, BrokenPipeError) else report_failure(error)
    except (Exception, KeyboardInterrupt) as error:
        code = report_failure(error)
    finally:
        logging.getLogger("prism_safe").removeHandler(notices)
    return code


def _with_command(arguments: list[str]) -> list[str]:
    """Return the arguments with the default command in front if they name none, and with `help` as `--help`."""
    if not arguments or arguments[0] in (*COMMANDS, "-h", "--help", "--version"):
        return arguments
    if arguments[0] == "help" and not Path("help").exists():
        return [*(name for name in arguments[1:2] if name in COMMANDS), "--help"]
    close = difflib.get_close_matches(arguments[0], COMMANDS, n=1, cutoff=0.75)
    if close and arguments[0].isalpha() and not Path(arguments[0]).exists():
        raise Error(f"{arguments[0]}: this is neither a command nor a file; did you mean '{close[0]}'?")
    return ["learn", *arguments]


def _with_owners(error: click.NoSuchOption) -> click.UsageError:
    """Return an error that names the commands that do have the option, or the given error if none has.

    Such an option is no typing mistake, so click's suggestion of a similar one would mislead.
    """
    context = click.Context(program)
    commands = {name: program.get_command(context, name) for name in COMMANDS}
    owners = [
        name
        for name, command in commands.items()
        if command and any(error.option_name in parameter.opts for parameter in command.params)
    ]
    if not owners:
        return error
    return click.UsageError(f"{error.option_name} is only for {', '.join(owners)}.", error.ctx)


def _run(arguments: list[str]) -> int:
    try:
        with program.make_context("prism-safe", _with_command(arguments)) as context:
            return program.invoke(context) or 0
    except click.exceptions.Exit as end:
        return end.exit_code
    except click.NoSuchOption as error:
        _with_owners(error).show()
        return BAD_INPUT
    except click.ClickException as error:
        error.show()
        return BAD_INPUT


def report_failure(error: BaseException) -> int:
    """Say what ended a command, and return its exit code. That is never 1, which is a verdict."""
    message, code = _failure(error)
    click.echo(message, err=True)
    return code


def _failure(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit code for an exception."""
    # numba makes a SystemError of a Ctrl-C that comes as a kernel returns.
    while isinstance(error, SystemError) and (cause := error.__cause__ or error.__context__):
        error = cause
    if isinstance(error, KeyboardInterrupt | click.Abort):
        return "interrupted", INTERRUPTED
    if isinstance(error, LimitReached):
        return f"stopped: {error}", STOPPED
    if isinstance(error, Error):
        return str(error), BAD_INPUT
    if isinstance(error, OSError) and error.errno not in (None, errno.ENOMEM):
        return f"error: {error}", BAD_INPUT
    # Under a cap on memory, libraries that cannot be loaded fail in many ways.
    if isinstance(error, MemoryError) or memory_is_capped():
        return f"stopped: {OUT_OF_MEMORY}", STOPPED
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"internal error: {type(error).__name__} in {Path(place.filename).name}:{place.lineno}: {error}; "
        "please report this as a bug, with the model and the command"
    ), BAD_INPUT
