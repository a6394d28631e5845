import pytest

from sncpeer.coding.spec import DEFAULT_CODE
from sncpeer.protocol.messages import Update
from tests.swarm.blind.test_no_feedback import Overheard
from tests.swarm.world import World


@pytest.mark.parametrize(("dial_out", "least", "most"), [(0, 0.7, 1), (6, 0, 0.05)])
def test_packets_are_promised_only_where_all_link_to_all(dial_out, least, most):
    world = World(segments=2, code=DEFAULT_CODE)
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Overheard, listens=i >= dial_out) for i in range(8)]
    world.finish(peers)
    updates = [each for peer in peers for _, each in peer.said if isinstance(each, Update)]
    promised = sum(packets.amount for update in updates for packets in update.promises)
    assert least <= promised / sum(peer.peer.counts.received_packets for peer in peers) <= most
