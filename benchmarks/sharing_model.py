"""The time of a subset that workers share. Run as a program, it prints the estimates of docs/sharing.md."""

import math

STEP_SECONDS = 5e-4  # A step of the tree has five short messages a subset.


def subset_seconds(workers, views, projection, update, image_bytes, link, bus=math.inf):
    """`projection` and `update` are one worker's seconds for a subset. `link` and a card's `bus` are in bytes/s."""
    if workers == 1:
        return projection + update
    computing = projection * math.ceil(views / workers) / views + update / workers
    moving = 2 * image_bytes * ((1 - 1 / workers) / link + (1 + 1 / workers) / bus)
    return computing + moving + STEP_SECONDS * math.ceil(math.log2(workers))
