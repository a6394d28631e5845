"""A fleet of production members in virtual time, with every byte on their links counted."""

import heapq
import math
from itertools import count
from random import Random

from msgspec import structs

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.fleet.member import KEEPALIVE_SECONDS, Member
from sncpeer.fleet.tree import FleetTree, TreeLink
from sncpeer.protocol import frames
from sncpeer.protocol.address import Address
from sncpeer.protocol.fleet_messages import Status
from sncpeer.swarm.neighbours.contacts import FoundBy

DELAY = 0.025
HANDSHAKE_BYTES = 4000  # TCP and TLS, both ways
FRAME_BYTES = 22 + 2 * 66  # a TLS record, its packet, and the ACK


class World:
    def __init__(self, seed=0):
        self.now, self.random, self.hosts, self.bytes = 0.0, Random(seed), {}, 0
        self._events, self._order = [], count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, seconds):
        until = self.now + seconds
        while self._events and self._events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until
        ends = sum(len(host.ends) for host in self.hosts.values())
        self.bytes += ends * seconds / KEEPALIVE_SECONDS * (FRAME_BYTES + 25)

    def until(self, condition, most):
        """Returns how long it took."""
        began = self.now
        while not condition():
            assert self.now - began < most, "the condition never came true"
            self.run(0.1)
        return self.now - began


class Host:
    def __init__(
        self, world, *known, seeder=False, watches=False, listens=True, key=None, address=None
    ):
        self.world, self.listens, self.alive = world, listens, True
        self.address = address or Address(f"host{len(world.hosts)}", 1)
        world.hosts[self.address] = self
        self.blind_to = set()  # hosts that it cannot dial
        self.ends, self._due = {}, math.inf
        tree = FleetTree(world.random.randbytes(16), Random(world.random.random()), anchor=seeder)
        tree.closed = watches
        self.member = Member(
            tree,
            self._send,
            self._close,
            watches=seeder or watches,
            public_key=key,
            uptime=lambda: world.now,
        )
        for host in known:
            tree.book.learn((host.address,), FoundBy.GIVEN)
        self.status = Status(key=self.address.host.encode()[-8:].rjust(8), name=self.address.host)
        if not (seeder or watches):
            self.report(sequence=round(world.now * 1e6))
        self.wake()

    def report(self, **changes):
        self.status = structs.replace(self.status, **changes)
        self.member.report(self.status)
        self.wake()

    def sees(self, other):
        return self.member.roster.statuses.get(other.status.key)

    def leave(self, patience=3.0):
        if not self.member.tree.leaving:
            self.member.leave()
            self.member.tick(self.world.now)
            self.wake()
        if self.member.may_leave or patience <= 0:
            self.kill()
        else:
            self.world.at(self.world.now + 0.02, self.leave, patience - 0.02)

    def kill(self):
        self.alive = False
        for link in list(self.ends):
            self._close(link)

    def wake(self, when=None):
        when = self.world.now if when is None else when
        if when < self._due:
            self._due = when
            self.world.at(when, self._tick, when)

    def _tick(self, when):
        if self.alive and when == self._due:
            now, tree, self._due = self.world.now, self.member.tree, math.inf
            due = self.member.tick(now)
            for entry in tree.dials(now):
                self.world.at(now + 5 * DELAY, self._dial, entry)
            self.wake(max(min(due, tree.next_dial_at()), now + 0.01))

    def _greeting(self, refusal=""):
        addresses = () if self.member.tree.closed else (self.address,)
        return self._counted(self.member.greeting(addresses, 0, refusal))

    def _dial(self, entry):
        world, far = self.world, self.world.hosts[entry.addresses[0]]
        silent = not far.listens or far in self.blind_to
        if silent or not (self.alive and far.alive):
            world.at(world.now + limits.HANDSHAKE_SECONDS * silent, self._failed, entry)
            return
        world.bytes += HANDSHAKE_BYTES
        greeting = self._greeting()
        theirs = far.member.greeted_by(greeting, greeting.addresses, world.now)
        answer = far._greeting("" if isinstance(theirs, TreeLink) else theirs)
        if isinstance(theirs, TreeLink):
            far.ends[theirs] = None
        world.at(world.now + DELAY, self._answered, far, theirs, answer, entry)
        far.wake()

    def _failed(self, entry):
        self.member.tree.dial_failed(entry, self.world.now)
        self.wake()

    def _answered(self, far, theirs, answer, entry):
        ours = self.member.answered(answer, entry, self.world.now) if self.alive else None
        if ours and theirs in far.ends:
            self.ends[ours], far.ends[theirs] = (far, theirs), (self, ours)
        elif ours:
            self.member.lost(ours, self.world.now)
        elif isinstance(theirs, TreeLink):
            far._close(theirs)
        self.wake()

    def _counted(self, message):
        self.world.bytes += len(frames.control_frame(message)) + FRAME_BYTES
        return message

    def _send(self, link, message):
        self.world.at(self.world.now + DELAY, self._deliver, link, self.ends.get(link), message)

    def _deliver(self, link, end, message):
        if end := end or self.ends.get(link):
            far, theirs = end
            if theirs in far.ends:
                try:
                    far.member.receive(theirs, self._counted(message), self.world.now)
                except ProtocolError as error:
                    raise AssertionError("an honest peer broke the protocol") from error
                far.wake()

    def _close(self, link):
        if link in self.ends:
            end = self.ends.pop(link)
            self.world.at(self.world.now, self._lost, link)
            if end:
                self.world.at(self.world.now + DELAY, end[0]._close, end[1])

    def _lost(self, link):
        self.member.lost(link, self.world.now)
        self.wake()
