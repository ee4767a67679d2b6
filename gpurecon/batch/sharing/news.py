"""What the leader of a team tells the client as it goes: its log, its progress, and the files that it reads."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log = logging.getLogger("gpurecon")

_SECONDS_BETWEEN_STEPS = 0.2
_REPEATED = 100


class News:
    """Items are numbered. The `latest` also go with the answer, which may overtake them."""

    def __init__(self, send: Callable[[str], object] | None) -> None:
        self.send, self.count = send, 0
        self.latest: deque[str] = deque(maxlen=_REPEATED)
        self.stage, self.reported = "", 0.0

    def post(self, kind: str, *values: object) -> None:
        if self.send:
            self.latest.append(json.dumps([self.count, kind, values]))
            self.send(self.latest[-1])
            self.count += 1

    def progress(self, stage: str, done: int, total: int) -> None:
        if stage != self.stage or done in (0, total) or time.monotonic() > self.reported + _SECONDS_BETWEEN_STEPS:
            self.stage, self.reported = stage, time.monotonic()
            self.post("progress", stage, int(done), int(total))


_news: ContextVar[News | None] = ContextVar("news", default=None)


def _diverted(record: logging.LogRecord) -> bool:
    if news := _news.get():
        news.post("log", record.levelno, record.getMessage())
    return news is None


@contextmanager
def logged_to(news: News, level: int) -> Iterator[None]:
    """What this thread logs from `level` up goes there, and not to the worker's own log."""
    _log.addFilter(_diverted)
    if not _log.isEnabledFor(level):
        _log.setLevel(level)
    token = _news.set(news)
    try:
        yield
    finally:
        _news.reset(token)
