"""libparallelproj's CUDA kernels in the simulator. PARALLELPROJ_PTX names a folder with their PTX for sm_70."""

import ctypes

import numpy as np
from simulator import card, ptx

from .parallelproj import Parallelproj

_BLOCK = 64  # the library's default


class SimulatedParallelproj(Parallelproj):
    """The kernels take the C interface's arguments, less the card and the block's size."""

    def __init__(self, workload) -> None:
        super().__init__(None, workload)
        folder = card.named_path("PARALLELPROJ_PTX", "a folder with the .ptx of libparallelproj's src/joseph3d*.cu")
        self.modules = [path.read_text() for path in sorted(folder.glob("*.ptx"))]

    def _call(self, direction: str, image: np.ndarray, sinogram: np.ndarray) -> card.Counts:
        wanted = f"{self.family}_{direction}_kernel"
        found = [(module, name) for module in self.modules for name in ptx.entries(module) if wanted in name]
        if not found:
            raise card.SimulatorError(f"no .ptx file in PARALLELPROJ_PTX has {wanted}")
        arguments = [
            np.ctypeslib.as_array(own)[()] if isinstance(own, ctypes._SimpleCData) else own
            for own in (*self.rays, image, *self.grid, sinogram, *self.rest)
        ]
        blocks = -(-self.rays[0].size // 3 // _BLOCK)
        return card.launch(*found[0], blocks, _BLOCK, 0, arguments, [sinogram if direction == "fwd" else image])
