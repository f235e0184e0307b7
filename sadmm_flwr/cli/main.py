"""The entry point, which turns every expected failure into one line and an exit code."""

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

# A command that works on local files should not call home unless it is told to.
_ENVIRONMENT = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps Ray on loopback
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"warning: {printable(record.getMessage())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # labels must survive whatever the locale
    arguments = parse(argv)
    arguments.line = shlex.join(["sadmm", *(sys.argv[1:] if argv is None else argv)])
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    logger, handler = logging.getLogger("sadmm_flwr"), _Warnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        remote = arguments.command in ("serve", "join", "status", "allow")
        module = "federation" if remote else "commands"
        commands = import_module(f"sadmm_flwr.cli.{module}")  # slow, and --help does not need it
        return int(getattr(commands, arguments.command)(arguments))
    except KeyboardInterrupt:
        resumable = arguments.command == "fit" and arguments.out
        print(
            "interrupted" + ("; --resume goes on from here" if resumable else ""), file=sys.stderr
        )
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except FormulaError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (SADMMError, OSError, MemoryError, UnicodeError) as error:
        print(f"error: {printable(str(error) or 'out of memory')}", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
