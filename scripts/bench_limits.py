#!/usr/bin/env python3
"""How closely rate limits hold, on loopback. Run it from a checkout."""

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
from tests.processes import Processes, make_file

SECONDS = 5


def measure(flag: str, rate: int) -> float:
    """The fetcher's bytes a second, over the whole fetch."""
    with tempfile.TemporaryDirectory() as place:
        run, env = Processes(Path(place)), {"SNCPEER_HOME": place}
        limit = [f"{flag}={rate}"]
        source = make_file(Path(place, "source"), rate * SECONDS)
        try:
            _, swarm_id = run.seed(source, *limit * ("upload" in flag), code=None, env=env)
            result = run.fetch(swarm_id, "copy", *limit * ("download" in flag), env=env).result()
        finally:
            run.close()
    return result["received_bytes"] / result["seconds"]


if __name__ == "__main__":
    for flag in ("--upload-limit", "--download-limit"):
        for rate in (200_000, 5_000_000, 50_000_000):
            print(f"{flag} {rate / 1e6:g}MB: {measure(flag, rate) / rate:.1%} of the limit")
