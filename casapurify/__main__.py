"""The command line's process."""

import gc
import os
import sys


def run() -> None:
    # The tasks run BLAS on one thread; starting its pool would only burn a core while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading libraries makes many objects and no garbage.
    gc.set_threshold(100_000)
    from casapurify.interface.command_line import main

    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
