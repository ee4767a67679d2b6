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


def _estimates():
    """From the simulated cycles of docs/gpu-speed.md, which are of a sixteenth of a V100 at 1132 MHz."""
    seconds, update, long_image = 1 / (16 * 1132e6), 6.6e6 / (344 * 344 * 127), 200 * 200 * 320
    subsets = {  # its views or blocks of events, the cycles of its projections, and its voxels
        "mMR, 12 views": (12, 35.0e6, 344 * 344 * 127),
        "long scanner, 19 timed views": (19, 19 * 150e6 / 33 * (33.7 + 41.7), long_image),
        "long scanner, 100 M events": (100e6 / 256, 100e6 * (20.3 + 39.3), long_image),
    }
    for name, (views, cycles, voxels) in subsets.items():
        for link in 1.25, 10:
            terms = views, cycles * seconds, update * voxels * seconds, 4 * voxels, link * 1e9, 12e9
            one, *more = (subset_seconds(cards, *terms) for cards in (1, 2, 4, 8, 16, 64))
            yield name, f"{link:g} GB/s", f"{1000 * one:.3g} ms", *(f"{one / own:.2g}" for own in more)


if __name__ == "__main__":
    for row in _estimates():
        print("|", " | ".join(row), "|")
