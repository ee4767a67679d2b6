"""Whether counts are few enough to be listed."""

import math

import numpy as np

from ...backends.costs import most_listed
from ...backends.entries import entries_of
from ...backends.inputs import Summary, joint_summary, summarise
from ...backends.storage import Source
from ...geometry import RingGeometry
from ...projectors.pet import ring_model
from ...projectors.system import System
from ..measured import counts_type
from .occupied import Occupied, sorted_parts

_SAMPLE = 1 << 14  # bins
_DOUBT = 1.3  # A sample must look this much too full before the rest is left unread.


def _sampled_share(counts: np.ndarray) -> float:
    places = np.random.default_rng(0).integers(counts.size, size=min(_SAMPLE, counts.size))
    return np.count_nonzero(counts[np.unravel_index(places, counts.shape)]) / len(places) / _DOUBT


def occupied_bins(system: System, counts: Source, views: np.ndarray) -> Occupied | None:
    """Those of some views, or None if the whole sinogram would be about as quick. Free memory has no say in this."""
    geometry = system.geometry
    if not isinstance(geometry, RingGeometry) or system.settings.view_mixing is not None:
        return None
    share = most_listed(system.backend, ring_model(geometry, system.grid, system.settings))
    if share <= 0:
        return None
    # An array on the host is read just once, for its bins and then its summary. A histogram knows only its total.
    summary = None if isinstance(counts, np.ndarray) else summarise("counts", counts)
    if summary is None:
        expected = _sampled_share(np.asarray(counts))
    else:
        expected = max(summary.nonzero, summary.total * getattr(counts, "slow", False)) / math.prod(counts.shape)
    if expected > share:
        return None
    parts = sorted_parts(system, entries_of(counts, views), int(share * len(views) * system.view_size))
    if parts is None:
        return None
    if summary is None:
        summary = joint_summary([Summary(0, 0, 0), *(summarise("counts", part.counts) for part in parts)])
    return Occupied(system, parts, counts_type(counts.dtype, summary.most), summary)
