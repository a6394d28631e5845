import json
import math
import statistics
from dataclasses import replace
from random import Random

import pytest

from sncpeer.sim import swarm_cores
from sncpeer.sim.swarm import Scenario, simulate
from tests.swarm.table import LINKS, TABLE

SMALL = Scenario(peers=8, size=64 << 20)


def test_a_seed_fixes_the_run():
    scenario = replace(SMALL, peers=6, size=8 << 20, deaths=1, join_over=1)
    assert simulate(scenario) == simulate(scenario) != simulate(replace(scenario, seed=1))


LARGER = {"size": 128 << 20}
SLOW_DOWNLINKS = (0.1, 0.1, *[math.inf] * 6)


@pytest.mark.parametrize(
    ("change", "slowest"),
    [
        ({}, 1.06),
        ({"peers": 2}, 1.04),
        ({"deaths": 2}, 1.15),
        ({"holders": (0.25,)}, 1.05),
        ({"holders": (1, 1), **LARGER}, 1.15),
        ({"holders": (1, 0.1), **LARGER}, 1.4),
        ({"uplinks": (0.25,)}, 1.05),
        ({"uplinks": (0.4, 1.6)}, 1.15),
        ({"peers": 1, "size": 128 << 20, "holders": (0.4, 0.8, 1.2, 1.6)}, 1.15),
        ({"origin_leaves_after": 1.02}, 1.06),
        ({"dial_out": 6, **LARGER}, 1.2),
        ({"feedback": False}, 1.06),
    ],
)
def test_swarms_finish_near_the_fluid_bound_and_waste_little(change, slowest):
    report = simulate(replace(SMALL, **change))
    assert 1 < report.last < slowest
    assert 0 <= report.overhead < 0.03


@pytest.mark.parametrize(
    "lag",
    [
        {"cpu": 3e6},
        {"delay": 0.4},
        {"holders": (0.002,), "size": 200_000},
        {"downlinks": (0.3, 0.05, math.inf), "size": 32 << 20},
    ],
)
def test_lag_costs_time_and_no_bytes(lag):
    report = simulate(replace(SMALL, peers=6, **lag))
    assert not report.unfinished
    assert report.overhead < 0.03


def test_latecomers_are_useful_at_once_and_slow_nobody_down():
    report = simulate(replace(SMALL, size=256 << 20, join_over=37))
    assert report.last < 1.15
    assert statistics.mean(report.times) < 0.9 * report.bound
    assert report.overhead < 0.03


def test_a_crowd_that_is_short_of_cores_stops_mixing():
    crowd = Scenario(peers=20, size=128 << 20, rate=1e9, delay=1e-4)
    roomy, short = simulate(replace(crowd, size=32 << 20)), simulate(replace(crowd, cores=2))
    assert short.coded < 0.1 < 0.8 < roomy.coded
    moving_bytes = 2 * crowd.peers * crowd.size * swarm_cores.BYTE / 2
    assert moving_bytes < short.times[-1] < 1.63 * moving_bytes  # this seed gives 1.62
    assert short.overhead < 0.03


def test_slow_receivers_hold_nobody_back():
    report = simulate(replace(SMALL, downlinks=SLOW_DOWNLINKS, **LARGER))
    assert report.times[5] < 1.08 * report.bound


@pytest.mark.parametrize("zones", [2, 3])
def test_about_one_copy_enters_each_zone(zones):
    report = simulate(replace(SMALL, zones=zones, **LARGER | {"peers": 4 * zones}))
    assert zones - 1 <= report.crossed_copies < 1.1 * (zones - 1)
    assert report.last < 1.15 * (2 + zones) / 4  # a relay of the first zone feeds each other one


def test_a_far_zone_does_not_wait_behind_the_near_one():
    report = simulate(Scenario(peers=26, zones=2, rate=1.25e8, delay=2e-4, **LARGER))
    assert report.last < 1.15
    assert report.coded > 0.8


def test_the_window_grows_to_fill_ten_gigabits_over_a_round_trip_of_50_ms():
    long = replace(SMALL, peers=3, size=4 << 30, rate=1.25e9, delay=0.025)
    assert simulate(long).last < 1.15 < simulate(replace(long, window=3)).last


@pytest.mark.parametrize("seed", range(8))
def test_no_clock_decides_what_is_sent(seed):
    random = Random(seed)
    slow = Scenario(
        peers=random.randint(6, 20),  # with fewer, rounding alone moves a run by more
        size=random.randint(24, 48) << 20,
        rate=random.choice([1.25e6, 5e6]),
        delay=random.choice([0.002, 0.02]),
        uplinks=random.choice([(1.0,), (0.4, 1.6)]),
        holders=random.choice([(1.0,), (1.0, 1.0)]),
        feedback=seed % 4 > 0,
        seed=seed,
    )
    fast = replace(slow, rate=100 * slow.rate, delay=slow.delay / 100)
    assert simulate(fast).last == pytest.approx(simulate(slow).last, rel=0.03)


@pytest.mark.parametrize(
    ("name", "link"), [("8 peers, 32 MiB", 2), ("34 peers, 64 MiB", 1), ("8 peers, 512 MiB", 0)]
)
def test_quick_cells_of_the_table(name, link):
    row = next(row for row in TABLE if row.name == name)
    report = simulate(row.scenario(*LINKS[link], seed=0))
    assert report.last < row.most
    assert report.overhead < 0.03
    assert (report.coded > 0.9) if "34" in name else (report.coded == 0)


def test_in_a_crowd_latecomers_do_not_hold_up_those_that_began_first():
    row = next(row for row in TABLE if row.spread)
    assert simulate(replace(row, mib=256).scenario(*LINKS[1], seed=0)).last < row.most


@pytest.mark.parametrize(("delay", "seed"), [(0.025, 5), (0.04, 2)])
def test_where_all_uplinks_are_thin_none_idles_and_most_peers_finish_early(delay, seed):
    thin = replace(SMALL, rate=7.5e6, uplinks=(0.25,), delay=delay, seed=seed, **LARGER)
    report = simulate(thin)
    assert report.last < 1.05
    assert statistics.mean(report.times) < 0.9 * report.bound


def test_a_peer_that_has_drawn_only_thin_neighbours_finds_others():
    uneven = Scenario(peers=30, uplinks=(0.2, 0.2, 0.2, 4), rate=1.25e8, delay=2e-4, **LARGER)
    report = simulate(uneven)
    assert report.last < 1.2  # with the links that it began with, one peer takes 1.43
    assert report.overhead < 0.03


def test_a_thin_uplink_is_not_filled_with_promises():
    thin = Scenario(peers=3, size=64 << 20, rate=7.5e6, uplinks=(1 / 60, 1, 1), delay=0.025)
    assert simulate(thin).origin_copies < 1.2


def test_one_thin_uplink_holds_nobody_back():
    report = simulate(replace(SMALL, peers=3, rate=7.5e6, uplinks=(1 / 60, 1, 1), delay=0.001))
    assert report.last < 1.15
    assert report.origin_copies < 1.15


def test_without_feedback_nobody_hangs_up_on_an_origin_that_is_only_slow():
    slow = Scenario(peers=40, size=2 << 20, rate=125e3, feedback=False)
    assert simulate(slow).last < 2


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
