import json
import math
from dataclasses import replace

import pytest

from sncpeer.sim.swarm import Scenario, simulate

SMALL = Scenario(peers=12, size=64 << 20)


def test_a_seed_fixes_the_run():
    scenario = replace(SMALL, peers=6, size=8 << 20, deaths=1, join_over=1)
    assert simulate(scenario) == simulate(scenario) != simulate(replace(scenario, seed=1))


@pytest.mark.parametrize(
    ("change", "slowest", "most_overhead"),
    [
        ({}, 1.2, 0.12),
        ({"peers": 2}, 1.06, 0.05),
        ({"deaths": 3}, 1.35, 0.25),
        ({"holders": (0.25,)}, 1.15, 0.3),
        ({"peers": 1, "holders": (0.4, 0.8, 1.2, 1.6)}, 1.15, 0.05),
        ({"origin_leaves_after": 1.1}, 1.25, 0.12),
    ],
)
def test_swarms_finish_near_the_fluid_bound_and_never_before_it(change, slowest, most_overhead):
    report = simulate(replace(SMALL, **change))
    assert 1 < report.last < slowest
    assert 0 <= report.overhead < most_overhead


def test_a_few_bytes_take_a_few_round_trips():
    assert simulate(replace(SMALL, peers=4, size=16)).times[-1] < 2


def test_a_swarm_that_cannot_finish_is_reported():
    report = simulate(replace(SMALL, peers=3, origin_leaves_after=0.5))
    assert (report.unfinished, report.last) == (3, math.inf)


def test_the_command(run, tmp_path):
    small = ("simulate", "swarm", "--peers", "4", "--size", "4MiB")
    table, as_json = run(*small), run(*small, "--json", "--plot", "swarm.png")
    run(*small, "--deaths", "4").fails(2, "fewer deaths")
    run(*small, "--uplinks", "fast").fails(2, "--uplinks")
    assert f"{json.loads(as_json.wait().out)['last']:.3f} x the bound" in table.wait().out
    assert (tmp_path / "swarm.png").read_bytes().startswith(b"\x89PNG")
