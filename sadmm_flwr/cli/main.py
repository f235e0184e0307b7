"""Starts the `sadmm` command, and turns every expected failure into a line and an exit code."""

import io
import logging
import os
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module

from sadmm_flwr.cli.arguments import parse
from sadmm_flwr.common.errors import FormulaError, SADMMError
from sadmm_flwr.common.text import printable

# The command turns off Flower's and Ray's telemetry, unless the user's environment turns it on.
_ENVIRONMENT = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On any system, this keeps Ray on loopback.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
# For each subcommand, this names the module of `sadmm_flwr.cli` that has a function of its name.
# It is imported only when needed, because that is slow and `--help` can do without.
_MODULES = {
    "demo": "examples",
    "reproduce": "examples",
    "describe": "commands",
    "curves": "commands",
    "fit": "commands",
    "predict": "predict",
    "serve": "federation",
    "join": "federation",
    "status": "federation",
    "allow": "federation",
}


class _WarningPrinter(logging.Handler):
    """Prints each logged message on stderr, as one line that begins with "warning:"."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"warning: {printable(record.getMessage())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `sadmm` command with `argv`, or else with `sys.argv`, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # Labels must survive in any locale.
    arguments = parse(argv)
    arguments.command_line = shlex.join(["sadmm", *(sys.argv[1:] if argv is None else argv)])
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    logger = logging.getLogger("sadmm_flwr")
    handler = _WarningPrinter(logging.WARNING)
    logger.addHandler(handler)
    try:
        module = import_module(f"sadmm_flwr.cli.{_MODULES[arguments.command]}")
        return int(getattr(module, arguments.command)(arguments))
    except KeyboardInterrupt:
        resumable = arguments.command == "fit" and arguments.out
        remedy = "; --resume goes on from here" if resumable else ""
        print(f"interrupted{remedy}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The program that reads the output, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except FormulaError as error:  # Its further lines point to the fault in the formula.
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (SADMMError, OSError, MemoryError, UnicodeError) as error:
        print(f"error: {printable(str(error) or 'out of memory')}", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
