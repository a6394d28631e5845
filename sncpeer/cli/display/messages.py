"""Everything for people goes to stderr: as plain lines, or with --log-format json as JSON lines."""

import logging
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from sncpeer.cli.display import streams

log = logging.getLogger("sncpeer")


class _Handler(logging.Handler):
    """Renders records through structlog, which is imported only when there is one to render."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        if self.formatter is None:
            self.formatter = _formatter(self.as_json)
        _write(self.format(record))


def set_up(level: str, log_format: str) -> None:
    root = logging.getLogger()
    root.handlers = [_Handler(log_format == "json")]
    log.setLevel(level.upper())
    # zeroconf warns of every interface that cannot multicast, which is nothing to act on.
    for library in ("botocore", "hf_xet", "httpcore", "httpcore2", "httpx", "httpx2", "urllib3"):
        logging.getLogger(library).setLevel("CRITICAL")  # their lines have URLs with signatures
    logging.getLogger("zeroconf").setLevel("WARNING" if level == "debug" else "CRITICAL")


def is_json() -> bool:
    return any(getattr(handler, "as_json", False) for handler in logging.getLogger().handlers)


def is_quiet() -> bool:
    return log.level > logging.INFO


def say(text: str, event: str, **facts: Any) -> None:
    """Tell the user. Only `event` and `facts` go to JSON logs, so `text` may hold the id."""
    if is_json():
        log.info(event, extra={"facts": facts})
    elif not is_quiet():
        _write(text)


def warn(text: str, level: int = logging.WARNING) -> None:
    if is_json():
        log.log(level, text)
    else:
        _write(f"{logging.getLevelName(level).lower()}: {text}")


def warn_of_content(skipped: Iterable[Sequence[str]], warnings: Iterable[str]) -> None:
    for name, reason in skipped:
        warn(f"skipped {name}: {reason}")
    for line in warnings:
        warn(line)


def error(text: str) -> None:
    warn(text, logging.ERROR)


def _write(line: str) -> None:
    sys.stderr.write(line + "\n")
    if streams.err and streams.err.dropped and streams.err.has_room:
        dropped, streams.err.dropped = streams.err.dropped, 0
        warn(f"standard error was blocked, and {dropped:,} messages were dropped")


def _formatter(as_json: bool) -> logging.Formatter:
    import structlog
    from structlog.typing import EventDict

    from sncpeer.text import printable

    def flatten(_: object, __: str, event: EventDict) -> EventDict:
        event.update(event.pop("facts", {}))
        return {k: printable(v) if isinstance(v, str) else v for k, v in event.items()}

    render = (
        structlog.processors.JSONRenderer()
        if as_json
        else structlog.dev.ConsoleRenderer(colors=False, pad_level=False)
    )
    return structlog.stdlib.ProcessorFormatter(
        foreign_pre_chain=[
            structlog.stdlib.ExtraAdder(),
            structlog.stdlib.add_log_level,
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
        ],
        processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, flatten, render],
    )
