from functools import partial

from sncpeer.sim.swarm_cores import Process
from sncpeer.sim.swarm_network import Network


def two_cores():
    network, ends = Network(None, None, 0.0, 0), []
    network.cores.count = 2

    def run(process, seconds, name):
        network.cores.run(process, seconds, lambda: ends.append((name, network.now)))

    return network, run, ends


def test_a_light_process_does_not_wait_for_the_backlog_of_another():
    network, run, ends = two_cores()
    heavy, light = Process(), Process()
    for job in range(3):
        run(heavy, 4, job)
    network.at(1, partial(run, light, 2, "light"))
    network.run(10)
    assert ends == [(0, 2), ("light", 3), (1, 5), (2, 7)]
    assert (heavy.busy(10), light.busy(10)) == (7, 2)


def test_a_job_that_costs_nothing_waits_only_for_its_own_process():
    network, run, ends = two_cores()
    working, idle = Process(), Process()
    run(working, 4, "work")
    run(working, 0, "after the work")
    run(idle, 0, "at once")
    network.run(1)
    assert (working.busy(1), idle.busy(1)) == (1, 0)
    network.run(10)
    assert ends == [("at once", 0), ("work", 2), ("after the work", 2)]
