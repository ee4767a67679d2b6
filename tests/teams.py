"""Teams whose members are threads, joined by the links that workers use."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from gpurecon.backends.team import within
from gpurecon.batch.sharing.links import Links, listener_on
from gpurecon.batch.sharing.tree import TreeTeam, partners_of


def in_a_team(size, function, kept=None):
    """What `function(team)` returns or raises in each member."""
    listeners = [listener_on("127.0.0.1") for _ in range(size)]
    places = [own.getsockname() for own in listeners]

    def member(rank):
        with closing(Links(lambda: False)) as links, listeners[rank]:
            links.connect(rank, partners_of(rank, size), places, listeners[rank], 32 * "s")
            with within(team := TreeTeam(rank, size, links, kept[rank] if kept else {})):
                return function(team)

    with ThreadPoolExecutor(size) as threads:
        futures = [threads.submit(member, rank) for rank in range(size)]
    return [future.exception() or future.result() for future in futures]


def led(size, function, kept=None):
    """The leader's result, where no member may fail."""
    results = in_a_team(size, function, kept)
    errors = [own for own in results if isinstance(own, BaseException)]
    if errors:
        raise max(errors, key=lambda error: len(str(error)))
    return results[0]
