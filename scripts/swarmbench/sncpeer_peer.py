"""One sncpeer peer: `python -m swarmbench.sncpeer_peer ARGUMENT...`.

It says when everything is imported. Then it runs the command line, after it has read a line to put
in the place of the word LINE, if there is one.

This file imports nothing of the benchmark's, because its memory is measured.
"""

import importlib
import sys
from contextlib import suppress
from pathlib import Path

# What a command loads only once it runs. Not every release has them all.
LATE_IMPORTS = [
    "sncpeer.node.settings",
    "sncpeer.net.tls_native",
    "sncpeer.net.channel_native",
    "sncpeer.remote.web",
    "uvloop",
    "difflib",
    "encodings.idna",
]


def main(argv: list[str]) -> object:
    importlib.import_module("sncpeer.api")
    for name in LATE_IMPORTS:
        with suppress(ImportError):
            importlib.import_module(name)
    program = importlib.import_module("sncpeer.cli")
    if argv[0] == "polluter":
        # Last on the path: the checkout provides the tests, and must not hide the timed package.
        sys.path.append(str(Path(__file__).resolve().parents[2]))
        program = importlib.import_module("tests.rogues")
    print("ready", flush=True)
    return program.main([input() if word == "LINE" else word for word in argv])


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
