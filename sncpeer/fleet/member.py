"""One peer of the fleet: what it tells its parent and its children, and when.

Statuses go up to the root, and down only toward those who watch. A channel's versions go every way.
Nothing is queued: each link notes what it has yet to be told, and is told the latest of that a few
times a second at most. So the cost for a peer does not grow with the fleet.

A channel's root also tells a few children everybody's status, and they hand that up to their next
parent. So the machines are remembered even by a publisher that starts with no state.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from msgspec import structs

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.fleet.channel_state import ChannelState
from sncpeer.fleet.roster import MEMORY, Roster, as_remembered
from sncpeer.fleet.tree import CONTACTS_SENT, FleetTree, TreeLink
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import History
from sncpeer.protocol.fields import Message
from sncpeer.protocol.fleet_messages import (
    DONE,
    HELD,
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
_BACKUPS = 3  # children of a channel's root that are told all statuses
_FIGURES = {"sequence", "done", "rate"}


@dataclass(slots=True)
class _LinkState:
    """What one link knows, and what it has yet to be told."""

    moves: int
    history: History | None
    heard_at: float
    unsent: dict[bytes, None] = field(default_factory=dict)  # keys of statuses
    unheard: bool = False  # statuses are on their way
    watches: bool = False  # the child does; or, to the parent, we have said that we do
    whole: bool = False
    may_back_up: bool = False  # the child stays, and would know what to do with all statuses
    backs_up: bool = False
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
        uptime: Callable[[], float] = lambda: 0.0,
    ) -> None:
        """`public_key` and `uptime` are as for `ChannelState`."""
        self.tree = tree
        self.roster = Roster()
        self.channel = ChannelState(public_key, uptime)
        self.greeted = False  # by anybody
        self._send, self._drop = send, drop
        self._watches = watches
        self._is_channel = public_key is not None
        self._told: dict[TreeLink, _LinkState] = {}
        self._lost: deque[tuple[float, TreeLink]] = deque(maxlen=limits.MAX_FLEET)
        self._own: Status | None = None  # as it stands; the roster has it as it was last said
        self._own_at, self._own_moves = -math.inf, 0
        self._corrected_at_move = -1
        self._tally, self._tally_at = Tally(version=0, finished=0), -math.inf

    @property
    def history(self) -> History:
        return self.channel.history

    @property
    def version(self) -> int:
        """The number of the one that is being sent out."""
        return self.history.newest.number if self.history.newest else 0

    @property
    def named_finished(self) -> int:
        """How many peers in our own roster have that version."""
        counts, version = self.roster.counts, self.version
        return counts[version, DONE] + counts[version, HELD] * bool(self.history.held)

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
        """Our own. If an earlier run's had a higher sequence, we are told so and go above it."""
        self._own = status

    def remember(self, statuses: Iterable[Status]) -> None:
        remembered = map(as_remembered, statuses)
        self._spread([each.key for each in remembered if self.roster.merge(each, MEMORY)])

    def forget(self, status: Status) -> None:
        self.remember([structs.replace(status, forgotten=True, sequence=status.sequence + 1)])

    def leave(self) -> None:
        """Take no more from below, so that what we hand up is all."""
        self.tree.leave()
        if self._own:
            self._own = structs.replace(self._own, gone=True)
        for link in list(self.tree.children.values()):
            if not (self._told[link].watches or self._told[link].backs_up):
                self._dismiss(link, math.inf)

    # Links.

    def greeting(self, addresses: tuple[Address, ...], port: int, refusal: str = "") -> Greeting:
        greeting, news = self.tree.greeting(addresses, port, refusal), self.channel.message()
        if self.channel.publication and not self.greeted:
            # A publisher listens first, as its history would take the place of the other's.
            news = Announce(b"", age=math.inf)
        return structs.replace(greeting, **structs.asdict(news))

    def greeted_by(
        self, dialler: Greeting, addresses: tuple[Address, ...], now: float
    ) -> TreeLink | str:
        """A link to a child, or the refusal for our answer. Raises ProtocolError."""
        self.channel.hear(_news_in(dialler), is_news=False)
        self.greeted |= dialler.peer_id != self.tree.peer_id
        if self.tree.parent and self.tree.yields_to(dialler):
            self._dismiss(self.tree.parent, now)
        link = self.tree.adopt(dialler, addresses, now)
        if isinstance(link, TreeLink):
            # The first children must know of each other, for when we are gone.
            for told in self._told.values() if len(self.tree.children) <= CONTACTS_SENT else ():
                told.has_contacts = False
            stays = self._is_channel and bool(addresses) and dialler.age is not None
            self._told[link] = _LinkState(self.tree.moves, self.history, now, may_back_up=stays)
        return link

    def answered(self, answer: Greeting, entry: KnownPeer, now: float) -> TreeLink | None:
        """A link to our new parent, if it is to be that. Raises ProtocolError."""
        self.channel.hear(_news_in(answer), is_news=False)
        self.greeted |= answer.peer_id != self.tree.peer_id
        if not self.tree.is_better(answer, entry, now):
            return None
        if self.tree.parent:
            self._dismiss(self.tree.parent, now)
        link = self.tree.attach(answer, entry, now)
        # We may have heard of a version since we greeted it.
        is_current = self.channel.is_ours(_news_in(answer))
        told = self._told[link] = _LinkState(0, self.history if is_current else None, now)
        told.unsent = dict.fromkeys(filter(self._is_for_parent, self.roster.statuses))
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
                for status in message.statuses:
                    self._hear_status(status, link)
                told.whole |= is_parent and message.whole and told.watches
                self._send(link, Heard())
            case Heard():
                told.unheard = False
            case Announce():
                self.channel.hear(message, is_news=True)
            case Peers():
                self.tree.learn(message.contacts)
            case Watch() if not is_parent:
                told.watches, told.whole = message.on, False
                told.unsent = self._not_from(link) if message.on else {}
            case Lineage() if is_parent:
                if not self.tree.follow(message):
                    self._dismiss(link, now)
            case Tally() if is_parent:
                self._tally = message
            case KeepAlive():
                pass
            case _:
                raise ProtocolError(f"it sent {type(message).__name__} out of turn")

    def _hear_status(self, status: Status, link: TreeLink) -> None:
        """A peer whose sequence has gone back, as with its clock, is told of its earlier one."""
        key, roster = status.key, self.roster
        old, came_by = roster.statuses.get(key), roster.sources.get(key)
        if roster.merge(status, link):
            self._spread([key])
            if link.entry and came_by and came_by is not link and came_by in self._told:
                self._told[came_by].unsent[key] = None
        elif old and came_by is None:
            # Once for each place in the tree, or two peers of one name would never stop.
            is_ahead = status.sequence > old.sequence or status.forgotten
            if is_ahead and self._corrected_at_move != self.tree.moves:
                self._own_moves, self._corrected_at_move = -1, self.tree.moves
                roster.merge(structs.replace(old, sequence=status.sequence), None)
        elif old and not link.entry and old != status:
            is_behind = status.sequence < old.sequence and not status.gone
            if is_behind or old.forgotten:
                self._told[link].unsent[key] = None

    def _not_from(self, link: TreeLink) -> dict[bytes, None]:
        return {key: None for key, source in self.roster.sources.items() if source is not link}

    def _is_for_parent(self, key: bytes) -> bool:
        """What came from above stays below, except that no finish and no follower is ever lost."""
        is_lasting = self._is_channel or self.roster.statuses[key].state == DONE
        return is_lasting or not self.roster.is_from_above(key)

    def _spread(self, keys: list[bytes]) -> None:
        parent = self.tree.parent
        for link, told in self._told.items():
            for key in keys if told.watches or told.backs_up or link is parent else ():
                wants = link is not parent or self._is_for_parent(key)
                if wants and self.roster.sources[key] is not link:
                    told.unsent[key] = None

    def _choose_backups(self) -> None:
        able = [(link, told) for link, told in self._told.items() if told.may_back_up]
        for place, (link, told) in enumerate(able):
            is_one = place < _BACKUPS and not self.tree.parent
            if is_one and not told.backs_up:
                told.unsent |= self._not_from(link)
            told.backs_up = is_one

    # Speaking.

    def tick(self, now: float) -> float:
        """Call after anything has happened. Returns when to call it again, if nothing does."""
        while self._lost and self._lost[0][0] <= now:
            self._spread(self.roster.give_up(self._lost.popleft()[1]))
        self._choose_backups()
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
        if self.history.versions and told.history is not self.history:
            told.history = self.history
            yield self.channel.message()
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
            yield Statuses(tuple(self._as_told(k, is_child) for k in keys if k in known), whole)

    def _as_told(self, key: bytes, to_child: bool) -> Status:
        """What an earlier parent told us may no longer be so."""
        status = self.roster.statuses[key]
        return status if to_child or not self.roster.is_from_above(key) else as_remembered(status)


def _news_in(greeting: Greeting) -> Announce:
    return Announce(greeting.announcement, greeting.history, greeting.age)
