"""The entry point: finds the command, and turns errors into messages and exit statuses."""

import gc
import logging
import os
import sys
import threading
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import bidcast
from bidcast.broadcast.errors import TransferError
from bidcast.cli.terminal import NoticeHandler, notice
from bidcast.model.errors import InputError, InternalError, LimitError

COMMANDS = (
    *("solve", "rounds", "shortest", "generate", "import", "schema", "compile"),
    *("verify", "audit", "explain", "compare", "bound", "reproduce", "sweep", "simulate"),
    *("serve", "fetch", "sign", "activate", "rollback", "status", "promote", "forget"),
    *("ledger", "credentials", "demo"),
)
# These run from units and timers, so their options may come from the environment.
_DEPLOYED = "serve", "fetch", "activate"
_OTHER_VARIABLES = (
    "BIDCAST_THREADS",
    "BIDCAST_FOLDER_CACHE",
    "BIDCAST_RELEASE_ID",
    "BIDCAST_RELEASE_NAME",
    "BIDCAST_RELEASE_DIR",
    "BIDCAST_PREVIOUS_ID",
)

_PIPE_CLOSED = 141  # what a shell reports for SIGPIPE


def _show_version(asked: bool) -> None:
    if asked:
        print(f"bidcast {bidcast.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Truthful auctions over a broadcast link.

    Exit status: 0 done; 1 a check found a violation or a transfer failed; 2 bad input; 3 a time or
    size limit was reached; 70 a fault in bidcast itself.
    """


class _Command(TyperCommand):
    """A command that refuses an empty path, and that may take options from ``BIDCAST_*``."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        for parameter in self.params if self.name in _DEPLOYED else ():
            word = parameter.opts[0].lstrip("-").replace("-", "_").upper()
            parameter.envvar = [f"BIDCAST_{str(self.name).upper()}_{word}", f"BIDCAST_{word}"]
            if (self.name, word) == ("activate", "RELEASE"):
                del parameter.envvar[1]  # that pins a follower, and must not lift a hold each night
            parameter.show_envvar = False  # type: ignore[attr-defined]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if self.name in _DEPLOYED:
            self._check_variables()
        # Python would take an empty path for the working folder.
        if "" in args or any(arg.endswith("=") for arg in args):
            given, _, _ = self.make_parser(ctx).parse_args(list(args))
            for parameter in self.params:
                value, name = given.get(parameter.name or ""), parameter.metavar or ""
                is_path = parameter.type.name == "path" or "FILE" in name or name.endswith(".json")
                if is_path and "" in (value if isinstance(value, list | tuple) else [value]):
                    label = name if parameter.param_type_name == "argument" else parameter.opts[0]
                    raise InputError(f"{label} is an empty path; is a variable unset?")
        return super().parse_args(ctx, args)

    @property
    def variables(self) -> dict[str, Any]:
        """The parameter that each variable stands for."""
        return {name: parameter for parameter in self.params for name in parameter.envvar or ()}

    def _check_variables(self) -> None:
        """Refuse a slip in an environment file, which could turn off a check without a word."""
        ours = self.variables
        for name, value in sorted(os.environ.items()):
            if name in ours and not value and ours[name].type.name == "path":
                raise InputError(f"{name} is an empty path")
            if name.startswith("BIDCAST_") and name not in {*ours, *_OTHER_VARIABLES}:
                from difflib import get_close_matches

                commands: Any = typer.main.get_command(build_app())
                known = [known for each in _DEPLOYED for known in commands.commands[each].variables]
                if name in known:
                    continue
                if close := get_close_matches(name, known, 1, 0.9):
                    raise InputError(f"there is no variable {name}; is it {close[0]}?")
                notice(f"warning: the variable {name} means nothing to bidcast")


def build_app(first_word: str | None = None) -> typer.Typer:
    """The Typer application. Given the command to run, it loads no other."""
    app = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,  # Rich alone would double the time that --help takes
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in [first_word] if first_word in COMMANDS else COMMANDS:
        module = import_module(f"bidcast.cli.{'import_' if name == 'import' else name}")
        app.command(name, cls=_Command)(module.command)
    return app


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("bidcast").addHandler(NoticeHandler())
    warnings.showwarning = lambda message, *_, **__: notice(f"warning: {message}")
    # Numba would import all of scipy.linalg to look for a BLAS, which no kernel of ours uses.
    sys.modules.setdefault("scipy.linalg.cython_blas", None)  # type: ignore[arg-type]
    status = _run()
    gc.freeze()  # or exiting would scan every object once more
    if isinstance(status, int) and any(t.name == "bidcast-solve" for t in threading.enumerate()):
        # Abandoned work that is still compiling or reading would crash an orderly shutdown.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def _run() -> int | str | None:
    try:
        try:
            build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="bidcast")
        finally:
            sys.stdout.flush()
    except SystemExit as ending:
        # Typer itself turns a closed pipe into status 1, which here means a failed check.
        return _PIPE_CLOSED if isinstance(ending.__context__, BrokenPipeError) else ending.code
    except TransferError as error:
        notice(f"error: {error}")
        return 1
    except InputError as error:
        notice(f"error: {error}")
        return 2
    except LimitError as error:
        notice(f"error: {error}")
        return 3
    except InternalError as error:
        notice(str(error))
        return 70
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("numba", "llvmlite", "highspy"):
            raise
        notice("error: this needs the solvers, which are not installed; install all of bidcast")
        return 2
    except MemoryError:
        notice("error: out of memory; the input is too large for this machine")
        return 3
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        # What is still buffered would fail again as Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        notice(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
        return 1
    return 0
