"""The blind schedule as a peer calls it: subscriptions, the window, and whose turn it is."""

from itertools import islice

from sncpeer import limits
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import MAX_PROGRESS, Data, max_burst
from sncpeer.protocol.messages import Terms, pack_bits, unpack_bits
from sncpeer.protocol.reasons import Reason
from sncpeer.swarm.abuse import AbuseLimits
from sncpeer.swarm.blind import paper
from sncpeer.swarm.blind.balanced import Balanced
from sncpeer.swarm.blind.neighbour import BlindNeighbour
from sncpeer.swarm.encoder import Outgoing
from sncpeer.swarm.link import Link
from sncpeer.swarm.schedule import Context, Schedule

_COPIES = 2  # of a first-hand packet, that a relay in a crowd passes on as it came
_QUIET_SECONDS = 2 * limits.STALL_SECONDS


class BlindSchedule(Schedule[BlindNeighbour]):
    def __init__(self, context: Context, is_paper: bool) -> None:
        super().__init__(context, [])
        self._is_paper = is_paper
        self._balanced = Balanced(context, self.neighbours)
        self._told_done = bytearray(self._holdings.done)
        self._hung_up_at = self._driver.now()

    def connect(self, link: Link) -> BlindNeighbour:
        layout, stored = self._layout, bytes(self._holdings.done)
        neighbour = BlindNeighbour(link, AbuseLimits(layout), layout=layout, stored=stored)
        self.neighbours.append(neighbour)
        return neighbour

    def disconnect(self, neighbour: BlindNeighbour) -> None:
        self.neighbours.remove(neighbour)
        self._balanced.links_changed()
        self._review_terms()
        self.wake()

    def wake(self) -> None:
        for neighbour in self.neighbours:
            neighbour.idle = False

    def stalled(self, since: float, now: float) -> None:
        """Nothing new has come for seconds.

        Without feedback, a sender's window may have left ours. A link that is merely slow is kept,
        or its frames would never arrive.
        """
        self.wake()
        if not self._membership.mute or now - max(since, self._hung_up_at) <= _QUIET_SECONDS:
            return
        astray, quiet = [], []
        for each in self.neighbours:
            if (index := each.last_segment) is None:
                continue
            if self._holdings.done[index] or not self._window.takes(index):
                astray.append(each.link)
            elif now - each.last_frame_at > _QUIET_SECONDS:
                quiet.append(each.link)
        quiet.sort(key=lambda link: (not link.holder, link.opened_at))
        for link in astray + quiet[:1]:
            self._hung_up_at = now
            self._start_afresh(link)

    def _start_afresh(self, link: Link) -> None:
        """A new link is the only way that a mute peer has to say where it stands."""
        self._membership.dismiss(link, Reason("starting afresh"), self._driver.now())

    # What we say.

    def _say(self, neighbour: BlindNeighbour, message: Message) -> None:
        if neighbour.greeted and not self._membership.mute:
            self._driver.send(neighbour.link, message)

    def subscribe(self, neighbour: BlindNeighbour) -> None:
        holdings = self._holdings
        # A segment that is only determined may need checksums, and a holder would send us away.
        self._told_done = bytearray(holdings.done)
        unfinished = (index for index, done in enumerate(holdings.done) if not done)
        maps = ((index, self._held(index)) for index in unfinished)
        held = islice(((index, bits) for index, bits in maps if bits), limits.MAX_PARTIAL_SEGMENTS)
        done, neighbour.terms_told = pack_bits(self._told_done), self._terms(neighbour)
        subscription = messages.Subscribe(
            done=done,
            held=tuple(held),
            terms=neighbour.terms_told,
            skipped=done if holdings.streams else pack_bits(holdings.skipped),
            streams=holdings.streams,
        )
        self._driver.send(neighbour.link, subscription)
        self._review_terms()

    def _held(self, index: int) -> bytes:
        blocks = self._layout.blocks_of(index)
        return pack_bits(self._holdings.verified[blocks.start : blocks.stop])

    def _terms(self, neighbour: BlindNeighbour) -> Terms:
        """One holder deals, and all other links share alike."""
        links = [link for link in self._membership.links.values() if link.ready]
        if len(links) <= 1 and not self._membership.mute:  # which could not take it back
            return Terms(share=1, sole=True)
        holders = [link for link in links if link.holder]
        crowd = len(links) - len(holders) + 1 >= len(holders)
        deals = crowd and holders[:1] == [neighbour.link]
        return Terms(share=1 / max(1, len(links)), dealers=int(deals))

    def _review_terms(self) -> None:
        receiving = bool(self._holdings.wanted)
        self._window.in_order = receiving and bool(self.neighbours)
        for neighbour in self.neighbours if receiving else ():
            if neighbour.greeted and (terms := self._terms(neighbour)) != neighbour.terms_told:
                neighbour.terms_told = terms
                self._say(neighbour, terms)

    def _resubscribe(self, neighbour: BlindNeighbour, index: int, polluted: bool = False) -> None:
        """Packets were thrown away, so the link's ledger of the segment is wrong."""
        neighbour.discarded.discard(index)
        if self._holdings.done[index]:
            return
        if self._membership.mute:
            self._start_afresh(neighbour.link)
        held = self._held(index)
        self._say(neighbour, messages.Resubscribe(segment=index, held=held, polluted=polluted))

    def warn(self, neighbour: BlindNeighbour, segment: int) -> None:
        self._resubscribe(neighbour, segment, polluted=True)

    def ask_again(self) -> None:
        """For whatever was thrown away of the segments that there is room for now."""
        for neighbour in list(self.neighbours):
            for index in sorted(neighbour.discarded):
                if self._holdings.done[index] or self._window.takes(index):
                    self._resubscribe(neighbour, index)

    # What we hear.

    def hear(self, neighbour: BlindNeighbour, message: Message) -> None:
        match message:
            case messages.Subscribe():
                segments = self._layout.segments
                neighbour.done = unpack_bits(message.done, segments)
                skipped = unpack_bits(message.skipped, segments)
                neighbour.kept = bytearray(
                    a > b for a, b in zip(neighbour.done, skipped, strict=True)
                )
                neighbour.finished = bytearray(neighbour.done)
                neighbour.terms, neighbour.streams = message.terms, message.streams
                neighbour.held = dict(message.held)
                neighbour.slide()
                neighbour.reached = neighbour.window[0] if neighbour.window else segments
            case Terms():
                neighbour.terms = message
            case messages.Unsubscribe():
                neighbour.done[message.segment] = 1
                neighbour.kept[message.segment] = not neighbour.streams
                neighbour.held.pop(message.segment, None)
                neighbour.mark(message.segment, True)
                for block in self._layout.blocks_of(message.segment):
                    self.release(block)
            case messages.Resubscribe():
                index = message.segment
                neighbour.done[index] = neighbour.kept[index] = 0
                if len(neighbour.held) < 2 * limits.MAX_PARTIAL_SEGMENTS or index in neighbour.held:
                    neighbour.held[index] = message.held
                neighbour.mark(index, False)
            case _:
                return
        neighbour.link.complete = 0 not in neighbour.done
        self.wake()

    def release(self, block: int) -> None:
        index = block // self._code.blocks
        is_spent = all(each.subscribed and each.done[index] for each in self.neighbours)
        if is_spent and self._has_all_links:
            self._holdings.release(block)

    def asked_at(self, neighbour: BlindNeighbour, data: Data) -> float:
        """Nothing shows when it heard us, but a live link is never silent for this long."""
        return self._driver.now() - limits.STALL_SECONDS

    def received(self, neighbour: BlindNeighbour, data: Data, gained: int | None) -> None:
        index, burst, code = data.segment, data.burst, self._code
        neighbour.last_segment, neighbour.last_frame_at = index, self._driver.now()
        is_late = self._holdings.done[index] and self._membership.mute and self._holdings.wanted
        neighbour.too_late = neighbour.too_late + burst.count if is_late else 0
        if neighbour.too_late > code.block_size:  # it is far behind, and fills our downlink
            self._start_afresh(neighbour.link)
        if gained is None and len(neighbour.discarded) < limits.MAX_PARTIAL_SEGMENTS:
            neighbour.discarded.add(index)
        if not neighbour.subscribed:
            return
        if data.progress:
            self._overhear(neighbour, index - limits.WINDOW + data.progress)
        if gained is not None and neighbour.may_take(index):
            neighbour.ledger(index).note(burst)
        if gained and burst.coefficients and burst.class_index < code.blocks and not data.checked:
            self._balanced.gets_mixes = True
        passes_on = gained and data.first_hand and burst.coefficients is None
        if passes_on and burst.class_index < code.blocks and not self._is_paper:
            run = index * code.blocks + burst.class_index, burst.first, burst.count
            others = [e for e in self.neighbours if e is not neighbour and not e.link.complete]
            if self._membership.crowded:  # where they reach the rest inside mixes
                others = self._random.sample(others, min(len(others), _COPIES))
            for each in others:
                each.first_hand.append(run)

    def _overhear(self, neighbour: BlindNeighbour, reached: int) -> None:
        """Its packets show that it has finished all segments before that one."""
        neighbour.shows_progress = True
        reached = min(reached, self._layout.segments)
        if (first := neighbour.done.find(0, 0, max(0, reached))) >= 0:
            for index in range(first, reached):
                neighbour.done[index] = neighbour.finished[index] = 1
                neighbour.ledgers.pop(index, None)
            neighbour.link.complete = 0 not in neighbour.done
            neighbour.slide()

    # What we gain and lose.

    def changed(self, segment: int, class_index: int) -> None:
        self.wake()
        if self._holdings.done[segment]:
            self.unsubscribe(segment)

    def unsubscribe(self, segment: int) -> None:
        if not self._told_done[segment]:
            self._told_done[segment] = 1
            for neighbour in self.neighbours:
                self._say(neighbour, messages.Unsubscribe(segment=segment))

    def retracted(self, segment: int) -> None:
        """What we sent may have been bad, and what we were sent is gone, so no ledger holds."""
        self._told_done[segment] = self._holdings.done[segment]
        for neighbour in self.neighbours:
            neighbour.discarded.add(segment)
            if neighbour.subscribed:
                neighbour.mark(segment, bool(neighbour.done[segment]))
        self.ask_again()

    # Sending.

    def next_frame(self) -> tuple[BlindNeighbour, Outgoing] | None:
        # Links take turns, but one that is known to be behind goes first.
        for neighbour in sorted(self.neighbours, key=self._reached):
            if (
                neighbour.subscribed
                and neighbour.greeted
                and not (neighbour.sending or neighbour.idle)
            ):
                if frame := self._next_frame(neighbour):
                    self.neighbours.remove(neighbour)
                    self.neighbours.append(neighbour)
                    reached = self._holdings.unfinished(1) or [self._layout.segments]
                    progress = reached[0] - frame.segment + limits.WINDOW
                    frame.progress = min(max(0, progress), MAX_PROGRESS)
                    return neighbour, frame
                neighbour.idle = True
        return None

    def _reached(self, neighbour: BlindNeighbour) -> int:
        ours = self._holdings.done.find(0)
        theirs = neighbour.window[0] if neighbour.shows_progress and neighbour.window else ours
        return min(0, theirs - ours) if ours > 0 and not self._is_paper else 0

    def _next_frame(self, neighbour: BlindNeighbour) -> Outgoing | None:
        while full := [i for i in neighbour.window if not neighbour.ledger(i).lacking]:
            neighbour.mark(full[0], True)
        if self._is_paper:
            return paper.next_frame(self._holdings, neighbour, self._random)
        frame = min(self._window.frame, max_burst(self._layout, 0))
        return self._balanced.next_frame(neighbour, frame)

    def drained(self, neighbour: BlindNeighbour) -> None:
        neighbour.idle = False

    def owes(self, neighbour: BlindNeighbour) -> bool:
        return bool(neighbour.first_hand or neighbour.sending)

    def act(self) -> None:
        if self.neighbours and any(neighbour.discarded for neighbour in self.neighbours):
            self.ask_again()
