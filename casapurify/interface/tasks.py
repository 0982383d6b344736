"""The public tasks."""

from collections.abc import Callable
from typing import Any

from casapurify.interface import imaging_parameters, measurement_task, simulation_task, tclean
from casapurify.interface.declaration import Declaration, Values
from casapurify.interface.messages import task_messages

Task = Callable[..., dict[str, Any]]


def _image(values: Values, given: Values) -> dict[str, Any]:
    from casapurify.interface.imaging_task import image  # Loads the numerics.

    return image(values, given)


_SUMMARY = "The summary, as a plain dict; it is also written to <imagename>.summary.json."
DECLARATIONS = {
    declaration.name: declaration
    for declaration in (
        Declaration(
            "tpurify", "Image Stokes parameters one at a time with a sparse prior.", _SUMMARY,
            imaging_parameters.TPURIFY, 2, _image, imaging_parameters.FOREIGN, tclean.adapt,
        ),
        Declaration(
            "tpolsara", "Image the Stokes parameters together, with I ≥ |P| in every pixel.", _SUMMARY,
            imaging_parameters.TPOLSARA, 2, _image, imaging_parameters.FOREIGN, tclean.adapt,
        ),
        Declaration(
            "tsimulate", "Observe a sky image with noise, and write a Measurement Set.",
            "A dict of vis, the imsize and cell of the sky, sigma in Jy, and rows.",
            simulation_task.PARAMETERS, 2, simulation_task.simulate,
        ),
        Declaration(
            "tmeasure", "Measure a ring and its polarization in a Stokes cube.",
            "A dict of diameter, diameter_scatter, width and the centre's east and north, all in its unit; orientation "
            "in degrees east of north, asymmetry, central_brightness and flux; and with Q and U, m_avg, m_net and "
            "beta2_amplitude as fractions, and evpa_net and beta2_phase in degrees.",
            measurement_task.PARAMETERS, 1, measurement_task.measure,
        ),
    )
}  # fmt: skip


def _task(name: str) -> Task:
    declaration = DECLARATIONS[name]

    def task(*arguments: Any, **keywords: Any) -> dict[str, Any]:
        keywords, ignored = declaration.adapt(keywords)
        given = declaration.bind(arguments, keywords)
        with task_messages(name, parallel=given.get("parallel") is True):
            return declaration.run({**declaration.parse(given), "task": name, "ignored": ignored}, given)

    task.__name__ = task.__qualname__ = name
    task.__module__, task.__doc__ = "casapurify", declaration.help()
    task.__signature__ = declaration.signature()  # type: ignore[attr-defined]
    return task


tpurify = _task("tpurify")
tpolsara = _task("tpolsara")
tsimulate = _task("tsimulate")
tmeasure = _task("tmeasure")
TASKS = {task.__name__: task for task in (tpurify, tpolsara, tsimulate, tmeasure)}
