"""python kernel_times.py ARGUMENTS: `gpurecon ARGUMENTS`, and then each kernel's CPU seconds as JSON.

It imports nothing more than the command does, and works with any release. The backend must have one thread.
"""

import collections
import json
import sys
import time

import gpurecon.cli
from gpurecon.backends.cpu import CpuBackend

untimed, spent = CpuBackend.run, collections.Counter()


def timed(backend, kernel, *arguments, **options):
    started = time.thread_time()  # The process's would count what other threads do meanwhile.
    untimed(backend, kernel, *arguments, **options)
    spent[kernel] += time.thread_time() - started


if __name__ == "__main__":
    CpuBackend.run = timed
    status = gpurecon.cli.main(sys.argv[1:])
    print(json.dumps(dict(package=gpurecon.__file__, kernels=spent)))
    sys.exit(status)
