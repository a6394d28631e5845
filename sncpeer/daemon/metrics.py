"""`/metrics` for Prometheus, and `/healthz`.

Anybody who can reach the port can read these, so swarms go by their keys: no id, no file name.
A channel's name and its labels do show.
"""

import asyncio
from collections.abc import Callable, Iterator

import h11
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sncpeer import __version__, gf, limits
from sncpeer.daemon.swarm import DaemonSwarm
from sncpeer.daemon.swarms import Swarms
from sncpeer.node.rollout.hooks import has_failed

_Reading = tuple[str, str, Callable[[DaemonSwarm], float]]
_GAUGES: list[_Reading] = [
    ("size_bytes", "The content's size, or 0 until it is known", lambda e: e.progress.total),
    ("held_bytes", "Content held, decoded or not", lambda e: e.progress.done),
    ("complete", "1 once the verified content is in place", lambda e: e.is_complete),
    ("failed", "1 if the swarm has stopped on an error", lambda e: e.error is not None),
    ("hook_failed", "1 if the last hook here has failed", lambda e: has_failed(e.progress.hook)),
    (
        "troubled_peers",
        "Fetchers that are blocked, or whose hooks failed",
        lambda e: len(e.troubles()),
    ),
    ("stalled", "1 while a fetch is making no progress", lambda e: bool(e.progress.stall)),
    ("peers", "Neighbours", lambda e: e.progress.peers),
    ("finished_peers", "Fetchers known to have finished", lambda e: e.finished_peers),
    ("overhead_ratio", "Received beyond what was needed", lambda e: e.progress.overhead),
]
_COUNTERS: list[_Reading] = [
    ("sent_bytes", "Data frames sent", lambda e: e.progress.sent_bytes),
    ("received_bytes", "Data frames received", lambda e: e.progress.received_bytes),
]


class Metrics(Collector):
    def __init__(self, swarms: Swarms) -> None:
        self._swarms = swarms
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(namespace="sncpeer", registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        swarms = self._swarms.by_key.values()
        info = GaugeMetricFamily("sncpeer_build_info", "Always 1", labels=["version", "kernel"])
        info.add_metric([__version__, gf.kernel()], 1)
        yield info
        yield GaugeMetricFamily("sncpeer_swarms", "Swarms in the daemon", len(swarms))
        for kind, readings in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for name, meaning, read in readings:
                family = kind(f"sncpeer_swarm_{name}", meaning, labels=["swarm"])
                for swarm in swarms:
                    family.add_metric([swarm.key], float(read(swarm)))
                yield family
        labels = ["swarm", "channel", "role", "version", "label", "published"]
        family = GaugeMetricFamily("sncpeer_swarm_version_info", "Always 1", labels=labels)
        for swarm in swarms:
            for role, (number, *texts) in swarm.versions().items():
                family.add_metric([swarm.key, swarm.channel, role, str(number), *texts], 1)
        yield family

    async def handle(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        http = h11.Connection(h11.SERVER, limits.MAX_REQUEST_BYTES)
        try:
            async with asyncio.timeout(limits.CLIENT_SECONDS):
                while (request := http.next_event()) is h11.NEED_DATA:
                    http.receive_data(await reader.read(limits.MAX_REQUEST_BYTES))
        except h11.RemoteProtocolError:
            return
        if not isinstance(request, h11.Request):
            return
        status, body = self._answer(request)
        headers = [
            ("Content-Type", "text/plain; version=0.0.4; charset=utf-8"),
            ("Content-Length", str(len(body))),
            ("Connection", "close"),
        ]
        writer.write(http.send(h11.Response(status_code=status, headers=headers)))
        if request.method != b"HEAD":
            writer.write(body)

    def _answer(self, request: h11.Request) -> tuple[int, bytes]:
        match request.method, request.target.partition(b"?")[0]:
            case b"GET" | b"HEAD", b"/metrics":
                return 200, generate_latest(self._registry)
            case b"GET" | b"HEAD", b"/healthz":
                return 200, b"ok\n"
        return 404, b"the routes are GET /metrics and GET /healthz\n"
