"""The stand-in's cards and their memory, and pinned memory on the host."""

import ctypes
import weakref
from typing import Any

import numpy as np

from .streams import Stream


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class Block:
    """An allocation and its last use. It comes from the pool with the work of its stream so far still to be done."""

    def __init__(self, stream: Stream) -> None:
        self.owner = self.user = stream
        self.step, self.use = stream._clock[stream], "the work that had it before the pool did"


class Card:
    """The pool is only counted: each array is a fresh allocation of the host's, whose ends the sanitisers know."""

    def __init__(self, machine: Any, number: int) -> None:
        self.machine, self.id = machine, number
        self.used = self.pooled = 0
        self.streams = [Stream(machine, number)]  # The last is the current one.

    def unclaimed(self) -> int:
        return self.machine.memory - self.used - self.pooled

    def allocate(self, size: int) -> Block:
        if size <= self.pooled:
            self.pooled -= size
        elif size > self.unclaimed():
            self.empty_pool()
            if size > self.unclaimed():
                raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.used += size
        block = Block(self.streams[-1])
        weakref.finalize(block, self._free, vars(block), size)
        return block

    def _free(self, block: dict[str, Any], size: int) -> None:
        self.used, self.pooled = self.used - size, self.pooled + size
        if block["owner"]._now()[block["user"]] < block["step"]:
            self.machine.faults.append(f"memory goes back to the pool before {block['use']} on another stream ends")

    def empty_pool(self) -> None:
        self.machine.counts.pool_frees += 1
        if self.pooled:
            self.pooled = 0
            self.machine.wait_for(self.machine.timeline.ends())


class PinnedMemory:
    def __init__(self, machine: Any, size: int) -> None:
        if size + sum(memory.size for memory in machine.pinned) > machine.pinnable:
            raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        self._bytes = np.full(size, 0xFF, np.uint8)
        self.size, self.ptr = size, self._bytes.ctypes.data
        machine.contexts.add(machine.current)
        machine.pinned.add(self)


def pinned_pointer(memory: PinnedMemory, offset: int) -> Any:
    """A buffer that keeps its memory alive."""
    pointer = (ctypes.c_byte * (memory.size - offset)).from_buffer(memory._bytes, offset)
    pointer.mem = memory
    return pointer
