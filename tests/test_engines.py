"""ducc0's wgridder makes what is delivered, and with engine='ducc0' everything."""

import logging

import numpy as np
import pytest
from casacore import tables
from test_islands import blob
from truth import GRID, SOURCES, dirty_image, observe, pixels, write_ms

from casapurify import tpolsara, tpurify
from casapurify.backends.facets.gridder import FacetGridder

SKY = {**SOURCES, **blob(44, 44, 3, 1.0, (0.2, 0.1, 0))}
OPTIONS = {**GRID, "normal": "toeplitz"}


@pytest.mark.parametrize(("task", "options"), [(tpurify, {"weighting": "briggs"}), (tpolsara, {"nterms": 2})])
def test_the_engines_give_one_image_and_ducc0_never_calls_the_facets(task, options, monkeypatch, caplog):
    vis = write_ms("a.ms", observe(SKY))
    with caplog.at_level(logging.INFO, "casapurify"):
        default = task(vis, "a", **OPTIONS, **options)
    assert "the facet gridder" in caplog.text
    monkeypatch.delattr(FacetGridder, "transform")
    ducc0 = task(vis, "b", engine="ducc0", **OPTIONS, **options)
    assert np.std(pixels(default, "image") - pixels(ducc0, "image")) < 0.1 * default["noise"]["I"]


class _Faulty:
    def __init__(self, transform):
        self.forward = lambda image: 1.02 * transform.forward(image)
        self.adjoint = transform.adjoint


def test_a_fault_in_the_facets_would_show_in_the_residual_and_not_in_the_predicted_data(monkeypatch):
    window, transform = observe(blob(44, 44, 3, 1.0)), FacetGridder.transform
    vis = write_ms("a.ms", window)
    monkeypatch.setattr(FacetGridder, "transform", lambda *arguments, **named: _Faulty(transform(*arguments, **named)))
    summary = tpurify(vis, "a", points=False, savemodel="modelcolumn", **OPTIONS)
    model = pixels(summary, "model")[0]
    predicted = observe({(y, x): (model[y, x], 0, 0, 0) for y, x in np.argwhere(model)}, sigma=0).data[..., 0]
    with tables.table(str(vis), ack=False) as table:
        np.testing.assert_allclose(table.getcol("MODEL_DATA")[..., 0], predicted, atol=1e-4)
    misfit = window.data[..., [0, 3]].mean(axis=-1) - predicted
    expected = dirty_image(window.uvw, window.frequencies, misfit, window.weight[..., 0])
    assert expected.max() > 2 * summary["noise"]["I"]
    np.testing.assert_allclose(pixels(summary, "residual")[0], expected, atol=0.02 * summary["noise"]["I"])
