"""Ways to find peers. Each is a coroutine that runs until it is cancelled.

They report addresses through a callback, repeats included, and never raise for network trouble.
None of them is given the swarm's secret. An address is only a hint: TLS decides who is a member.
"""

import logging
from collections.abc import Callable

from sncpeer.protocol.address import Address

Found = Callable[[Address], None]

log = logging.getLogger("sncpeer.discovery")
