"""Which sncpeer is timed: a package on a kernel. It is asked in the way that its peers are run."""

import argparse
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from swarmbench.process import PYTHON, BenchError, environment

COMMAND = [*PYTHON, "-m", "sncpeer"]
BEST, FALLBACK = "best", "galois"


@dataclass(frozen=True)
class Program:
    label: str
    version: str  # with the package's folder
    flags: frozenset[str]  # those of `seed`; an earlier release lacks some
    env: dict[str, str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--kernels",
        nargs="+",
        default=[os.environ.get("SNCPEER_KERNEL") or BEST],
        metavar="NAME",
        help=f"time sncpeer on each, as in `{BEST} avx2`; default: $SNCPEER_KERNEL, or {BEST}",
    )
    parser.add_argument(
        "--packages",
        nargs="+",
        type=Path,
        default=[None],
        metavar="DIR",
        help="time the sncpeer of each built checkout; default: the one that Python finds",
    )


def chosen(options: argparse.Namespace) -> list[Program]:
    """Each package on each kernel, once even if two names mean the same kernel."""
    found = [_find(package, kernel) for package in options.packages for kernel in options.kernels]
    return list({program.version: program for program in found}.values())


def _find(package: Path | None, wanted: str) -> Program:
    # The command sets this for itself, but the benchmark imports NumPy before the command runs.
    env = {"OPENBLAS_NUM_THREADS": "1"}
    if package:
        env["PYTHONPATH"] = str(package.resolve())
    if wanted != BEST:
        env["SNCPEER_KERNEL"] = wanted
    folder = Path(_ask([*PYTHON, "-c", "import sncpeer; print(sncpeer.__path__[0])"], env))
    if package and folder.parent != package.resolve():
        raise BenchError(f"{package} holds no sncpeer; name the root of a checkout")
    version = _ask([*COMMAND, "--version"], env)
    kernel = re.findall(r"kernel: ([\w-]+)", version)[0]
    if kernel == FALLBACK != wanted:
        raise BenchError(
            f"{folder} has only the slow fallback kernel; build it with "
            f"`python setup.py build_ext --inplace`, or ask with --kernels {FALLBACK}"
        )
    flags = frozenset(re.findall(r"--[\w-]+", _ask([*COMMAND, "seed", "--help"], env)))
    label = f"sncpeer ({package.resolve()}, {kernel})" if package else f"sncpeer ({kernel})"
    return Program(label, f"{version} from {folder}", flags, env)


def _ask(command: list[str], env: dict[str, str]) -> str:
    done = subprocess.run(command, env=environment(env), capture_output=True, text=True)
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2]
        raise BenchError(f"sncpeer does not run: {reason}")
    return done.stdout.strip()
