"""Files: one format a module, behind `images` and `scans`."""

from .images import read_image, write_image
from .scan import Scan
from .scans import read_geometry, read_scan, write_scan

__all__ = ["Scan", "read_geometry", "read_image", "read_scan", "write_image", "write_scan"]
