"""The command line. Internal, except for the commands themselves.

Modules here import the rest of the package only inside their commands, which keeps `--help` quick.
"""

from sncpeer.cli.app import main

__all__ = ["main"]
