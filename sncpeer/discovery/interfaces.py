"""Which of this machine's addresses others are likely to reach. Nothing is sent to find out."""

import fcntl
import ipaddress
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

import ifaddr

# Bridges of containers and virtual machines. They have the same addresses on many hosts.
_HOST_ONLY = ("docker", "br-", "virbr", "vboxnet", "vmnet", "lxcbr", "lxdbr", "podman", "cni")

_SIOCGIFFLAGS = 0x8913
_IFF_RUNNING = 0x40
_INTERFACE_REQUEST = struct.Struct("16sH22x")


def local_hosts(ipv4: bool, ipv6: bool) -> list[str]:
    """The addresses worth advertising, best first. Loopback only if there is nothing else."""
    routed = _interfaces_with_default_route()
    ranked, loopback = [], []
    for adapter in ifaddr.get_adapters():
        running = _is_running(adapter.name)
        for entry in adapter.ips:
            ip = ipaddress.ip_address(entry.ip if isinstance(entry.ip, str) else entry.ip[0])
            # A link-local IPv6 address needs a zone, which means nothing on another machine.
            if not (ipv4 if ip.version == 4 else ipv6 and not ip.is_link_local):
                continue
            if ip.is_loopback:
                loopback.append(str(ip))
            else:
                host_only = adapter.name.startswith(_HOST_ONLY)
                rank = not running, ip.is_link_local, adapter.name not in routed, host_only
                ranked.append((rank, ip.version, str(ip)))
    ranked.sort(key=lambda item: item[:2])
    return list(dict.fromkeys(host for *_, host in ranked)) or loopback


def _interfaces_with_default_route() -> set[str]:
    """Linux lists its routes as text. Elsewhere the system's order of interfaces stands."""
    names = {row[0] for row in _rows("/proc/net/route") if row[7] == "00000000"}
    names |= {row[9] for row in _rows("/proc/net/ipv6_route") if row[1] == "00"}
    return names - {"lo"}  # where the kernel sends what has no route


def _rows(path: str) -> list[list[str]]:
    try:
        lines = Path(path).read_text(errors="replace").splitlines()
    except OSError:
        return []
    return [row for line in lines if len(row := line.split()) >= 10]


def _is_running(name: str) -> bool:
    """False for an interface that is known to be down or unplugged."""
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_UNIX) as any_socket:
            reply = fcntl.ioctl(
                any_socket, _SIOCGIFFLAGS, _INTERFACE_REQUEST.pack(name.encode(), 0)
            )
            return bool(_INTERFACE_REQUEST.unpack(reply)[1] & _IFF_RUNNING)
    return True
