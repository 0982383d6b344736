"""The second rank draws the picture, while the first writes the images."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from casapurify.core.ranks import Ranks
from casapurify.products.background_writer import Order, carry_out

_DRAWER = 1


class RankWriter:
    """The picture comes back as bytes, as that rank may not see the outputs' folder."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def submit(self, orders: Sequence[Order]) -> Callable[[], None]:
        (_, path, arguments), *others = orders
        self._ranks.send(arguments, _DRAWER)

        def finish() -> None:
            carry_out(others)
            path.write_bytes(self._ranks.receive(_DRAWER))

        return finish

    def serve(self) -> None:
        """On every rank but the first."""
        if self._ranks.rank == _DRAWER:
            from casapurify.products.picture import warm_up

            warm_up()
            arguments = self._ranks.receive(0)
            with tempfile.TemporaryDirectory() as folder:
                carry_out([("picture", path := Path(folder, "picture.png"), arguments)])
                self._ranks.send(path.read_bytes(), 0)
