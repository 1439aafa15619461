"""The ``xwomble`` command."""

import sys
import warnings
from collections.abc import Sequence

import click

from xwomble.cli.boundaries import boundaries
from xwomble.cli.commands import commands
from xwomble.cli.demo import demo
from xwomble.cli.functional import functional
from xwomble.cli.landforms import landforms
from xwomble.io.remote.secrets import with_public_urls

for _command in (boundaries, demo, functional, landforms):
    commands.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Each warning and error is one line on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            commands.main(arguments, "xwomble", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(2)
        except click.ClickException as error:
            _complain("error", error.format_message())
            sys.exit(error.exit_code)
        except click.Abort as error:
            _complain("error", f"interrupted; no file was left half written. {_notes(error)}")
            sys.exit(130)
        except MemoryError:
            _complain("error", "out of memory; use fewer draws, quantities or observations")
            sys.exit(1)
        except (ValueError, OSError, FloatingPointError, ImportError) as error:
            _complain("error", f"{error}. {notes}" if (notes := _notes(error)) else error)
            sys.exit(1)


def _notes(error: BaseException) -> str:
    """Such as that the job can be resumed. Click raises its own error from an interruption."""
    return " ".join(getattr(error.__cause__ or error, "__notes__", getattr(error, "__notes__", [])))


def _complain(kind: str, message: object) -> None:
    line = with_public_urls(" ".join(str(message).split()))  # click repeats a wrong argument
    click.echo(f"xwomble: {kind}: {line}", err=True)
