"""The public tasks."""

from collections.abc import Callable
from threading import RLock
from typing import Any

import numpy as np

from casapurify.interface import simulation_task, tclean
from casapurify.interface.analysis_tasks import measurement_task, plot_task, statistics_task
from casapurify.interface.declaration import Declaration, Values
from casapurify.interface.messages import task_messages
from casapurify.interface.parameters import imaging

Task = Callable[..., Any]

# A task takes over the logger, BLAS's threads and casacore, of which a process has one each.
_ONE_AT_A_TIME = RLock()
# NumPy's defaults, whatever the caller has set: the tails of beams and tapers underflow, harmlessly.
_FLOAT_ERRORS: dict[str, Any] = {"all": "warn", "under": "ignore"}


def _image(values: Values, given: Values) -> dict[str, Any]:
    from casapurify.interface.imaging_task import image  # Loads the numerics.

    return image(values, given)


_SUMMARY = "The summary, as a plain dict; it is also written to <imagename>.summary.json."
_TPURIFY = Declaration(
    "tpurify",
    summary="Image Stokes parameters one at a time with a sparse prior.",
    returns=_SUMMARY,
    groups=imaging.TPURIFY,
    positional=2,
    run=_image,
    foreign=imaging.FOREIGN,
    adapt=tclean.adapt,
)
_TPOLSARA = Declaration(
    "tpolsara",
    summary="Image the Stokes parameters together, with I ≥ |P| in every pixel.",
    returns=_SUMMARY,
    groups=imaging.TPOLSARA,
    positional=2,
    run=_image,
    foreign=imaging.FOREIGN,
    adapt=tclean.adapt,
)
_TSIMULATE = Declaration(
    "tsimulate",
    summary="Observe a sky image with noise, and write a Measurement Set.",
    returns="A dict of `vis`, the sky's `imsize` and `cell`, the noise `sigma` in Jy, and the number of `rows`.",
    groups=simulation_task.GROUPS,
    positional=2,
    run=simulation_task.simulate,
)
_TMEASURE = Declaration(
    "tmeasure",
    summary="Measure a ring and its polarization in a Stokes cube.",
    returns="A dict. `ring` says whether there is one; if not, what describes it is NaN. Its `diameter`, "
    "`diameter_scatter`, `width` and the centre's `east` and `north` are angles in its `unit`. It also has "
    "`orientation` in degrees east of north, `asymmetry`, `central_brightness` and `flux`. With Q and U it has the "
    "fractions `m_avg`, `m_net` and `beta2_amplitude`, and `evpa_net` and `beta2_phase` in degrees. Errors end in "
    "`_error`.",
    groups=measurement_task.GROUPS,
    positional=1,
    run=measurement_task.measure,
)
_TPLOT = Declaration(
    "tplot",
    summary="Draw a figure from stored outputs, or from any Stokes cube.",
    returns="The matplotlib figure.",
    groups=plot_task.GROUPS,
    positional=2,
    run=plot_task.plot,
)
_TSTAT = Declaration(
    "tstat",
    summary="Measure the flux, polarization, spectral index and RM of regions.",
    returns="A dict for a region, or a list of them for several. As in the source list, it has `I`, `Q`, `U`, `V`, "
    "`P`, `FRACTION`, `EVPA`, `ALPHA` and `RM` as far as the images go, each with an error under `E_`, and `FREQ`. "
    "What is not detected has an upper limit, such as `P_LIMIT`.",
    groups=statistics_task.GROUPS,
    positional=2,
    run=statistics_task.measure,
)
DECLARATIONS = {each.name: each for each in (_TPURIFY, _TPOLSARA, _TSIMULATE, _TMEASURE, _TPLOT, _TSTAT)}


def _task(name: str) -> Task:
    declaration = DECLARATIONS[name]

    def task(*arguments: Any, **keywords: Any) -> Any:
        keywords, ignored = declaration.adapt(keywords)
        given = declaration.bind(arguments, keywords)
        with _ONE_AT_A_TIME, np.errstate(**_FLOAT_ERRORS), task_messages(name, parallel=given.get("parallel") is True):
            return declaration.run({**declaration.parse(given), "task": name, "ignored": ignored}, given)

    task.__name__ = name
    task.__qualname__ = name
    task.__module__ = "casapurify"
    task.__doc__ = declaration.help()
    task.__signature__ = declaration.signature()  # type: ignore[attr-defined]
    return task


tpurify = _task("tpurify")
tpolsara = _task("tpolsara")
tsimulate = _task("tsimulate")
tmeasure = _task("tmeasure")
tplot = _task("tplot")
tstat = _task("tstat")
TASKS = {task.__name__: task for task in (tpurify, tpolsara, tsimulate, tmeasure, tplot, tstat)}
