"""The `sncpeer` command, and the one place where a failure becomes a line and an exit code."""

import gc
import os
import sys
from typing import NoReturn

import click

from sncpeer import __version__, errors
from sncpeer.cli import (
    add_remove,
    daemon_status,
    fetch,
    info,
    peers,
    seed,
    simulate_code,
    simulate_swarm,
    versions,
)
from sncpeer.cli.display import messages, shutdown, streams
from sncpeer.cli.event_loop import Interrupted
from sncpeer.errors import SncpeerError
from sncpeer.text import printable

_USAGE, _DISK = 2, 4
_EXIT_CODES = {errors.UsageError: _USAGE, errors.NetworkError: 3, errors.DiskError: _DISK}
_EXIT_CODES |= {errors.IntegrityError: 5, errors.HookError: 6}


def _version(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not context.resilient_parsing:
        from sncpeer import gf
        from sncpeer.net import tls_factory

        parts = f"kernel: {gf.kernel()}, links: {tls_factory.kind()}"
        slow = gf.kernel() == "galois" or tls_factory.kind() == "python"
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


for _command in (seed.seed, fetch.fetch, info.info, peers.peers):
    sncpeer.add_command(_command)
for _command in (versions.versions, versions.promote, versions.rollback):
    sncpeer.add_command(_command)
for _command in (daemon_status.daemon, daemon_status.status, add_remove.add, add_remove.remove):
    sncpeer.add_command(_command)
for _command in (simulate_code.code, simulate_code.paper, simulate_swarm.swarm):
    simulate.add_command(_command)


def main(argv: list[str] | None = None) -> NoReturn:
    # NumPy's BLAS is never used here, and starting its threads takes longer than a small transfer.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # until a command runs: collecting would slow the imports by a fifth
    streams.install()
    shutdown.leave(_run(argv), _DISK)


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
        messages.error(f"{cause[:1].lower()}{cause[1:]}; see `{command} --help`")
        return _USAGE
    except SncpeerError as error:
        messages.error(printable(str(error)))
        return next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), 1)
    except Interrupted as interrupted:
        return 128 + interrupted.signal
    except (click.Abort, KeyboardInterrupt):
        return 130
    except OSError as error:
        messages.error(f"{printable(str(error))}; mend that, and run the same command again")
        return _DISK
    except SystemExit as exiting:  # click's, after a completion
        return int(exiting.code or 0)
    except Exception:
        sys.excepthook(*sys.exc_info())  # now, while its queue will still be written out
        return 1
