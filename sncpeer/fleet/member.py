"""One peer of the fleet: what it tells its parent and its children, and when.

Statuses go up to the root, and down only toward those who watch. A channel's versions go every way.
Nothing is queued: each link notes what it has yet to be told, and is told the latest of that a few
times a second at most. So the cost for a peer does not grow with the fleet.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from msgspec import structs

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.fleet.roster import Roster
from sncpeer.fleet.tree import CONTACTS_SENT, FleetTree, TreeLink
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement
from sncpeer.protocol.fields import Message
from sncpeer.protocol.fleet_messages import (
    Announce,
    Greeting,
    Heard,
    Lineage,
    Status,
    Statuses,
    Tally,
    Watch,
)
from sncpeer.protocol.messages import KeepAlive, Peers
from sncpeer.swarm.neighbours.contacts import KnownPeer

KEEPALIVE_SECONDS, SILENCE_SECONDS = 2.0, 10.0
_GAP_SECONDS = 0.2  # between two turns to speak on a link
_PROGRESS_SECONDS = 2.0  # between statuses that differ only in their figures, and between tallies
_GRACE_SECONDS = 5.0  # for those behind a lost link to be heard of again
_FIGURES = {"sequence", "done", "rate"}


@dataclass(slots=True)
class _LinkState:
    """What one link knows, and what it has yet to be told."""

    moves: int
    version: int
    heard_at: float
    unsent: dict[bytes, None] = field(default_factory=dict)  # keys of statuses
    unheard: bool = False  # statuses are on their way
    watches: bool = False  # the child does; or, to the parent, we have said that we do
    whole: bool = False
    has_contacts: bool = True
    tally: Tally | None = None
    spoke_at: float = -math.inf
    messages: float = 0.0  # a leaky bucket


class Member:
    def __init__(
        self,
        tree: FleetTree,
        send: Callable[[TreeLink, Message], None],
        drop: Callable[[TreeLink], None],
        *,
        watches: bool,
        public_key: bytes | None = None,
    ) -> None:
        """`public_key` is the channel's, if this is one."""
        self.tree = tree
        self.roster = Roster()
        self.announcement: Announcement | None = None
        self.greeted = False  # by anybody
        self._send, self._drop = send, drop
        self._watches = watches
        self._public_key = public_key
        self._told: dict[TreeLink, _LinkState] = {}
        self._lost: deque[tuple[float, TreeLink]] = deque(maxlen=limits.MAX_FLEET)
        self._own: Status | None = None  # as it stands; the roster has it as it was last said
        self._own_at, self._own_moves = -math.inf, 0
        self._tally, self._tally_at = Tally(version=0, finished=0), -math.inf

    @property
    def version(self) -> int:
        return self.announcement.number if self.announcement else 0

    @property
    def _signed(self) -> bytes:
        return self.announcement.encoded if self.announcement else b""

    @property
    def named_finished(self) -> int:
        """How many peers in our own roster have the current version."""
        return self.roster.finished[self.version]

    @property
    def finished(self) -> int:
        """How many have it in all, as far as we or the root know."""
        from_root = self._tally.finished if self._tally.version == self.version else 0
        return max(self.named_finished, from_root * bool(self.tree.parent))

    @property
    def is_whole(self) -> bool:
        """Whether we have all that the root has."""
        return self.tree.parent is None or self._told[self.tree.parent].whole

    @property
    def may_leave(self) -> bool:
        """Whether all that we know is in other hands, or cannot be put there."""
        tree = self.tree
        if tree.parent is None and self.roster.statuses and not (tree.anchor or tree.closed):
            return not tree.has_hope
        return not any(told.unsent or told.unheard for told in self._told.values())

    def report(self, status: Status) -> None:
        """Our own. The first one's sequence must be higher than any of an earlier run's."""
        self._own = status

    def announce(self, announcement: Announcement) -> None:
        if announcement.number > self.version:
            self.announcement = announcement

    def leave(self) -> None:
        """Take no more from below, so that what we hand up is all."""
        self.tree.leave()
        if self._own:
            self._own = structs.replace(self._own, gone=True)
        for link in list(self.tree.children.values()):
            if not self._told[link].watches:
                self._dismiss(link, math.inf)

    # Links.

    def greeting(self, addresses: tuple[Address, ...], port: int, refusal: str = "") -> Greeting:
        return self.tree.greeting(addresses, port, refusal, self._signed)

    def greeted_by(
        self, dialler: Greeting, addresses: tuple[Address, ...], now: float
    ) -> TreeLink | str:
        """A link to a child, or the refusal for our answer. Raises ProtocolError."""
        self._hear_version(dialler.announcement)
        self.greeted |= dialler.peer_id != self.tree.peer_id
        if self.tree.parent and self.tree.yields_to(dialler):
            self._dismiss(self.tree.parent, now)
        link = self.tree.adopt(dialler, addresses, now)
        if isinstance(link, TreeLink):
            # The first children must know of each other, for when we are gone.
            for told in self._told.values() if len(self.tree.children) <= CONTACTS_SENT else ():
                told.has_contacts = False
            self._told[link] = _LinkState(self.tree.moves, self.version, now)
        return link

    def answered(self, answer: Greeting, entry: KnownPeer, now: float) -> TreeLink | None:
        """A link to our new parent, if it is to be that. Raises ProtocolError."""
        self._hear_version(answer.announcement)
        self.greeted |= answer.peer_id != self.tree.peer_id
        if not self.tree.is_better(answer, entry, now):
            return None
        if self.tree.parent:
            self._dismiss(self.tree.parent, now)
        link = self.tree.attach(answer, entry, now)
        # We may have heard of a version since we greeted it.
        is_current = answer.announcement == self._signed
        told = self._told[link] = _LinkState(0, self.version * is_current, now)
        told.unsent = dict.fromkeys(filter(self.roster.is_for_parent, self.roster.statuses))
        return link

    def lost(self, link: TreeLink, now: float) -> None:
        if self._told.pop(link, None):
            self.tree.remove(link, now)
            if not self.tree.leaving:
                self._lost.append((now + _GRACE_SECONDS, link))

    def _dismiss(self, link: TreeLink, now: float) -> None:
        self.lost(link, now)
        self._drop(link)

    # Listening.

    def receive(self, link: TreeLink, message: Message, now: float) -> None:
        """Raises ProtocolError if the link should be dropped."""
        if (told := self._told.get(link)) is None:
            return
        rested, told.heard_at = (now - told.heard_at) * limits.REQUESTS_PER_SECOND, now
        told.messages = max(0.0, told.messages - rested) + (not isinstance(message, KeepAlive))
        if told.messages > limits.REQUEST_BURST:
            raise ProtocolError("it sends too many messages")
        is_parent = link is self.tree.parent
        match message:
            case Statuses():
                self._spread(each.key for each in message.statuses if self.roster.merge(each, link))
                told.whole |= is_parent and message.whole and told.watches
                self._send(link, Heard())
            case Heard():
                told.unheard = False
            case Announce():
                self._hear_version(message.announcement)
            case Peers():
                self.tree.learn(message.contacts)
            case Watch() if not is_parent:
                told.watches, told.whole = message.on, False
                others = (key for key, source in self.roster.sources.items() if source is not link)
                told.unsent = dict.fromkeys(others if message.on else ())
            case Lineage() if is_parent:
                if not self.tree.follow(message):
                    self._dismiss(link, now)
            case Tally() if is_parent:
                self._tally = message
            case KeepAlive():
                pass
            case _:
                raise ProtocolError(f"it sent {type(message).__name__} out of turn")

    def _hear_version(self, signed: bytes) -> None:
        if signed and self._public_key and signed != self._signed:
            self.announce(Announcement.open(signed, self._public_key))

    def _spread(self, keys: Iterable[bytes]) -> None:
        parent = self.tree.parent
        takers = [
            (link, told) for link, told in self._told.items() if told.watches or link is parent
        ]
        for key in keys:
            for link, told in takers:
                wants = link is not parent or self.roster.is_for_parent(key)
                if wants and self.roster.sources[key] is not link:
                    told.unsent[key] = None

    # Speaking.

    def tick(self, now: float) -> float:
        """Call after anything has happened. Returns when to call it again, if nothing does."""
        while self._lost and self._lost[0][0] <= now:
            self._spread(self.roster.give_up(self._lost.popleft()[1]))
        due = [self._lost[0][0] if self._lost else math.inf, self._say_own(now), self._count(now)]
        watching = self._watches or any(self._told[t].watches for t in self.tree.children.values())
        for link, told in self._told.items():
            if now < told.spoke_at + _GAP_SECONDS and not self.tree.leaving:
                due.append(told.spoke_at + _GAP_SECONDS)
                continue
            for message in self._news(link, told, watching):
                self._send(link, message)
                told.spoke_at = now
        return min(due)

    def _say_own(self, now: float) -> float:
        if (own := self._own) is None:
            return math.inf
        said = self.roster.statuses.get(own.key) if self._own_at > -math.inf else None
        if said and self._own_moves == self.tree.moves:
            names = set(own.__struct_fields__) - {"sequence"}
            changed = {name for name in names if getattr(said, name) != getattr(own, name)}
            if not changed:
                return math.inf
            if changed <= _FIGURES and now < self._own_at + _PROGRESS_SECONDS:
                return self._own_at + _PROGRESS_SECONDS
        # After a move it is said again, as it may have been given up for gone.
        latest = self.roster.statuses.get(own.key, own)
        sequence = max(own.sequence, latest.sequence + 1)
        self.roster.merge(structs.replace(own, sequence=sequence), None)
        self._spread([own.key] if own.key in self.roster.statuses else [])
        self._own_at, self._own_moves = now, self.tree.moves
        return math.inf

    def _count(self, now: float) -> float:
        facts = self.version, self.named_finished
        if self.tree.parent or facts == (self._tally.version, self._tally.finished):
            return math.inf
        if now < self._tally_at + _PROGRESS_SECONDS:
            return self._tally_at + _PROGRESS_SECONDS
        self._tally, self._tally_at = Tally(version=facts[0], finished=facts[1]), now
        return math.inf

    def _news(self, link: TreeLink, told: _LinkState, watching: bool) -> Iterator[Message]:
        tree, is_child = self.tree, link is not self.tree.parent
        if self.announcement and told.version < self.version:
            told.version = self.version
            yield Announce(announcement=self.announcement.encoded)
        if is_child:
            if told.moves != tree.moves:
                told.moves = tree.moves
                yield Lineage(ancestors=tree.ancestors, anchored=tree.anchored)
            if not told.has_contacts:
                told.has_contacts = True
                yield Peers(contacts=tree.contacts())
            if told.tally is not self._tally and (told.tally or self._tally.finished):
                told.tally = self._tally
                yield self._tally
        elif told.watches != watching:
            told.watches, told.whole = watching, False
            yield Watch(on=watching)
        is_due_whole = is_child and told.watches and not told.whole and self.is_whole
        if not told.unheard and (told.unsent or is_due_whole):
            keys = list(islice(told.unsent, limits.MAX_STATUSES_SENT))
            for key in keys:
                del told.unsent[key]
            known, whole = self.roster.statuses, is_due_whole and not told.unsent
            told.unheard, told.whole = True, told.whole or whole
            statuses = tuple(known[key] for key in keys if key in known)
            yield Statuses(statuses=statuses, whole=whole)
