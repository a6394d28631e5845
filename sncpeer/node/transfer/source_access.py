"""How this machine reads a URL that its user has named."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from sncpeer.errors import SncpeerError
from sncpeer.node.options import Options
from sncpeer.node.tasks import detached
from sncpeer.remote.pinned import Pinned, open_remote, pin
from sncpeer.remote.remote import Remote
from sncpeer.remote.url import Url
from sncpeer.storage.state.home import given_key


@dataclass
class SourceAccess:
    url: Url
    scratch: Path  # a folder on the disk that the content goes to
    patience: float  # seconds, for which a request is made again
    only: Sequence[str] = ()
    exclude: Sequence[str] = ()
    code: str | None = None
    reads_all: bool = False  # we seed it, and so share the reading with nobody
    remote: Remote | None = field(default=None, init=False)
    pinned: Pinned | None = field(default=None, init=False)
    failure: SncpeerError | None = field(default=None, init=False)  # of the last try

    async def pin(self) -> Pinned:
        """The version that is there now, unless one has been pinned already."""
        try:
            if not self.pinned:
                self.close()
                self.remote = await detached(self._open)
                job = partial(pin, self.remote, self.only, self.exclude, self.code)
                self.pinned, self.failure = await detached(job), None
        except SncpeerError as error:
            self.failure = error
            raise
        return self.pinned

    @property
    def trouble(self) -> str:
        """Without the next step."""
        failure = str(self.failure).partition("; ")[0] if self.failure else ""
        return failure or (self.remote.trouble if self.remote else "")

    def close(self) -> None:
        if self.remote:
            self.remote.close()
        self.remote = self.pinned = None

    def _open(self) -> Remote:
        place = self.scratch.absolute()
        folder = next(each for each in (place, *place.parents) if each.is_dir())
        return open_remote(self.url, self.patience, folder)


def expects_company(options: Options) -> bool:
    """Whether other machines may be fetching the same URL with us."""
    return bool(given_key() or options.peers or options.trackers or options.dht)
