"""The stand-in's streams and events. Work is put off until something waits for it.

A clock says, for each stream, how many of its steps are known to have ended. Memory may be used by a step only if the
clock of that step has passed its last use, so a missing wait is an error whichever way the race would have gone.
"""

import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

Clock = Counter["Stream"]


class LaunchError(Exception):
    """What would have been garbage, a hang or a race on a card."""


class Step(NamedTuple):
    number: int
    after: Clock
    work: Callable[[], object]


class Timeline:
    """What the streams of a machine share."""

    def __init__(self) -> None:
        self.streams: list[Stream] = []
        self.known: Clock = Counter()  # to the host
        self.steps_run = 0
        self._lock, self._running = threading.RLock(), False

    def ends(self) -> Clock:
        return Counter({stream: stream._clock[stream] for stream in self.streams})

    def run_until(self, clock: Clock) -> None:
        """Do the least work that lets `clock` pass. After a failure, all that is left is dropped."""
        with self._lock:
            if self._running:  # The garbage collector has called a finaliser in the middle of a step.
                return
            self._running = True
            try:
                self._run(clock)
            except Exception:
                for stream in self.streams:
                    stream._steps.clear()
                raise
            finally:
                self._running = False

    def _run(self, clock: Clock) -> None:
        for stream, number in clock.items():
            while stream._steps and stream._steps[0].number <= number:
                self._run(stream._steps[0].after)
                stream._steps.popleft().work()
                self.steps_run += 1


class Stream:
    """None is ordered with another, except through events."""

    def __init__(self, machine: Any, card: int) -> None:
        self.ptr = id(self)
        self._machine, self.device_id = machine, card
        self._clock: Clock = Counter()
        self._steps: deque[Step] = deque()
        machine.timeline.streams.append(self)

    def _now(self) -> Clock:
        """What is sure to have ended before a step that is added now."""
        return self._clock | self._machine.timeline.known

    def _add(self, what: str, work: Callable[[], object], blocks: Iterable[Any]) -> None:
        self._machine.check_card(self.device_id, f"the stream of {what}")
        after, blocks = self._now(), list(blocks)
        for block in blocks:
            if after[block.user] < block.step:
                raise LaunchError(f"{what} uses memory without waiting for {block.use} on another stream")
        number = after.pop(self, 0) + 1
        self._steps.append(Step(number, after, work))
        self._clock[self] = number
        for block in blocks:
            block.user, block.step, block.use = self, number, what

    def __enter__(self) -> Stream:
        self._machine.check_card(self.device_id, "a stream")
        self._machine.card.streams.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        self._machine.cards[self.device_id].streams.pop()

    @property
    def done(self) -> bool:
        return not self._steps

    def synchronize(self) -> None:
        self._machine.wait_for(self._now())

    def record(self, event: Event) -> Event:
        self._machine.check_card(event._card, "an event")
        self._machine.check_card(self.device_id, "a stream")
        event._clock = self._now()
        return event

    def wait_event(self, event: Event) -> None:
        self._clock |= event._clock


class Event:
    """One that was never recorded has passed."""

    def __init__(self, machine: Any) -> None:
        self._machine, self._card = machine, machine.card.id
        self._clock: Clock = Counter()

    def synchronize(self) -> None:
        self._machine.wait_for(self._clock)
