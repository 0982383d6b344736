"""The command line's process."""

import gc
import os
import signal
import sys


def run() -> None:
    interrupts = []

    def interrupt(number: int, _: object) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    # The tasks run BLAS on one thread; starting its pool would only burn a core while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries make half a million objects as they load, and none is garbage. Searching them takes 0.5 s.
    gc.set_threshold(1_000_000)
    try:
        from casapurify.interface.command_line import main

        status = main()
    except (KeyboardInterrupt, ImportError) as error:
        # Extension modules report an interrupt while they load as a failure to import.
        if isinstance(error, ImportError) and not interrupts:
            raise
        print("casapurify: interrupted.", file=sys.stderr)
        status = 130
    # Python would otherwise search the libraries' objects for garbage as it exits, which takes 0.2 s or more.
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
