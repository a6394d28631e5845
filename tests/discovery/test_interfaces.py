from sncpeer.discovery.interfaces import local_hosts
from tests.discovery.helpers import in_namespace, need_ipv6

MANY = """
add() { ip link add $1 type veth peer name $1p; ip addr add $2 dev $1; ip link set $1 up; }
add unplugged 10.0.0.1/24
add docker0 172.17.0.1/16; ip link set docker0p up
add second 10.2.0.1/24; ip link set secondp up
add routed 10.3.0.1/24; ip link set routedp up; ip addr add fd00::1/64 dev routed nodad
ip route add default via 10.3.0.9
for name in docker0 second routed; do
    until ip link show $name | grep -q 'state UP'; do sleep 0.05; done
done
"""


def show(ipv4, ipv6):
    print(*local_hosts(ipv4, ipv6), end="")


def test_the_best_come_first():
    need_ipv6()
    assert in_namespace(MANY, show, True, True) == "10.3.0.1 fd00::1 10.2.0.1 172.17.0.1 10.0.0.1"
    assert in_namespace(MANY, show, False, True) == "fd00::1"


def test_loopback_when_there_is_nothing_else():
    assert in_namespace("", show, True, False) == "127.0.0.1"
