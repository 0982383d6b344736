import logging
from unittest import mock

from casapurify.imaging.progress import Observer
from casapurify.run.forecast import Forecast


def test_the_forecast_follows_the_first_cycle_and_is_given_once(caplog):
    watch = mock.Mock(**{"report.side_effect": [{"total": 10.0}, {"total": 30.0}]})
    forecast = Forecast(Observer(), watch, solves=3)
    with caplog.at_level(logging.INFO, "casapurify"):
        for _ in range(2):
            forecast.finished_round("I", None)
    (message,) = caplog.messages
    assert message.startswith("Expect this run to take 2 min to 8 min in all, and up to ")
