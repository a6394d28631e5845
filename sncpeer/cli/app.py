"""The `sncpeer` command, and the one place where a failure becomes a line and an exit code."""

import gc
import os
import sys
from typing import NoReturn

import click

from sncpeer import __version__
from sncpeer.cli import (
    leaving,
    looking,
    managing,
    output,
    simulate_code,
    simulate_swarm,
    streams,
    transfer,
)
from sncpeer.cli.running import Interrupted
from sncpeer.errors import (
    DiskError,
    HookError,
    IntegrityError,
    NetworkError,
    SncpeerError,
    UsageError,
)
from sncpeer.text import printable

EXIT_CODES = {UsageError: 2, NetworkError: 3, DiskError: 4, IntegrityError: 5, HookError: 6}


def _version(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not context.resilient_parsing:
        from sncpeer import gf
        from sncpeer.net import channels

        parts = f"kernel: {gf.kernel()}, links: {channels.kind()}"
        slow = gf.kernel() == "galois" or channels.kind() == "python"
        note = "; slow, as a C extension is not in use" if slow else ""
        click.echo(f"sncpeer {__version__} ({parts}{note})")
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and the arithmetic kernel in use.",
)
def sncpeer() -> None:
    """Send big files and folders to many machines at once.

    Run `sncpeer seed PATH` on one machine, and the command that it shows on all the others.
    """


@sncpeer.group()
def simulate() -> None:
    """Try a code or a swarm without a network."""


@sncpeer.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a shell's completion script.

    For bash, put this in ~/.bashrc: eval "$(sncpeer completion bash)"
    """
    from click.shell_completion import shell_complete

    shell_complete(sncpeer, {}, "sncpeer", "_SNCPEER_COMPLETE", f"{shell}_source")


for _command in (
    transfer.seed,
    transfer.fetch,
    looking.info,
    looking.peers,
    managing.daemon,
    managing.add,
    managing.status,
    managing.remove,
):
    sncpeer.add_command(_command)
for _command in (simulate_code.code, simulate_code.paper, simulate_swarm.swarm):
    simulate.add_command(_command)


def main(argv: list[str] | None = None) -> NoReturn:
    # NumPy's BLAS is never used here, and starting its threads takes longer than a small transfer.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # until a command runs: collecting would slow the imports by a fifth
    streams.install()
    leaving.leave(_run(argv), EXIT_CODES[DiskError])


def _run(argv: list[str] | None) -> int:
    try:
        return int(sncpeer.main(argv, "sncpeer", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "sncpeer"
        cause = printable(" ".join(error.format_message().split())).rstrip(".")
        output.error(f"{cause[:1].lower()}{cause[1:]}; see `{command} --help`")
        return EXIT_CODES[UsageError]
    except SncpeerError as error:
        output.error(printable(str(error)))
        return next((code for kind, code in EXIT_CODES.items() if isinstance(error, kind)), 1)
    except Interrupted as interrupted:
        return 128 + interrupted.signal
    except (click.Abort, KeyboardInterrupt):
        return 130
    except OSError as error:
        output.error(f"{printable(str(error))}; mend that, and run the same command again")
        return EXIT_CODES[DiskError]
    except SystemExit as exiting:  # click's, after a completion
        return int(exiting.code or 0)
    except Exception:
        sys.excepthook(*sys.exc_info())  # now, while its queue will still be written out
        return 1
