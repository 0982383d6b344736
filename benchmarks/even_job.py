"""A job that divides perfectly, which shows the most that two ranks can gain on this machine.

It starts as a task does, and grids two equal facets in each of its passes. The ranks meet after each pass and share
no data. It takes about as long as `survey`.
"""

import numpy as np

import casapurify.interface.tasks  # noqa: F401 (a task's start-up)
from casapurify.core.grid import Grid
from casapurify.core.memory import keep_freed_memory
from casapurify.core.ranks import ALONE, launched_size, world
from casapurify.model.measurement import Fourier

ROWS, CHANNELS, PASSES, FACETS = 160_000, 4, 150, 2

keep_freed_memory()
ranks = world() if launched_size() > 1 else ALONE
uvw = np.random.default_rng(0).normal(size=(ROWS, 3)) * [2000, 2000, 300]
fourier = Fourier(Grid(1024, 1024, 6e-6, 6e-6), uvw, np.linspace(1.4e9, 1.5e9, CHANNELS), accuracy=2e-3)
values = np.ones((1, ROWS, CHANNELS), np.complex64)
for _ in range(PASSES):
    for _ in range(ranks.rank, FACETS, ranks.size):
        fourier.adjoint(values)
    ranks.collect(None)
