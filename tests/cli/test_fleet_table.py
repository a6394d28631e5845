from sncpeer import Fleet, PeerStatus
from sncpeer.cli.display.fleet_table import summary


def test_a_summary_names_ten_failures_and_counts_the_rest():
    same = {"zone": "", "version": 0, "done": 0, "total": 0, "rate": 0, "hook": ""}
    peers = [PeerStatus(name=f"n{i}", state="failed", reason="full", **same) for i in range(25)]
    lines = summary(Fleet(version=0, finished=0, peers=tuple(peers)))
    assert lines == [*(f"Failed: n{i}: full" for i in range(10)), "and 15 more"]
