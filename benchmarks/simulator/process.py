"""One launch, in a process and a folder of its own: the simulator loads one module, and its caches start cold."""

import ctypes
import json
import os
import sys
from pathlib import Path

import numpy as np

TO_DEVICE, TO_HOST, PTX_INPUT, M_PERTURB = 1, 2, 1, -6


def main(library: str) -> None:
    launch, sim = json.loads(Path("launch.json").read_text()), ctypes.CDLL(library)
    size, pointer = ctypes.c_size_t, ctypes.c_void_p
    libc = ctypes.CDLL(None)
    libc.mallopt(M_PERTURB, 255)  # It sets one byte of some options, and counts on new memory being zero.
    sim.cuLinkAddFile_v2(None, PTX_INPUT, b"kernel.ptx", 0, None, None)
    libc.mallopt(M_PERTURB, 0)
    context = sim["_Z13GPGPU_Contextv"]
    context.restype = pointer
    # This has ptxas count the registers, which decide how many blocks are resident.
    sim["_ZN13gpgpu_context33gpgpu_ptx_info_load_from_filenameEPKcj"](pointer(context()), b"kernel.ptx", 70)
    name = ctypes.create_string_buffer(launch["kernel"].encode())
    sim["__cudaRegisterFunction"](pointer(1), name, name, name, -1, None, None, None, None)

    arrays = [np.fromfile(f"{at}.bin", np.uint8) for at in range(launch["arrays"])]
    addresses = [pointer() for _ in arrays]
    for array, address in zip(arrays, addresses, strict=True):
        sim.cudaMalloc(ctypes.byref(address), size(array.nbytes + 1))
        sim.cudaMemcpy(address, array.ctypes, size(array.nbytes), TO_DEVICE)
    values = [
        addresses[value] if isinstance(value, int) else ctypes.create_string_buffer(bytes.fromhex(value))
        for value in launch["arguments"]
    ]
    arguments = (pointer * len(values))(*map(ctypes.addressof, values))
    sim.cuLaunchKernel(name, launch["blocks"], 1, 1, launch["block"], 1, 1, 0, None, arguments, None)
    sim.cudaDeviceSynchronize()
    for at in launch["written"]:
        sim.cudaMemcpy(arrays[at].ctypes, addresses[at], size(arrays[at].nbytes), TO_HOST)
        arrays[at].tofile(f"{at}.bin")
    libc.fflush(None)
    os._exit(0)  # Its own thread never ends.


if __name__ == "__main__":
    main(sys.argv[1])
