"""Two ranks that finish their work together, however long each piece takes and whichever core is the slower."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from casapurify.core.ranks import Ranks

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each request is answered by a loan of items, and an empty one is the last. Results go back one at a time.
_REQUEST, _LOAN, _RESULT = range(3)


def map_with_partner(ranks: Ranks, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each of this rank's items. A partner that is running out of its own is lent half of those left.

    Ranks 0 and 1 are partners, 2 and 3, and so on, and both must call this. Items and results may go by pickle, so
    `work` must give the same on either rank, and return whatever it changes.
    """
    if (partner := ranks.rank ^ 1) >= ranks.size:
        return list(map(work, items))
    line, results = ranks.line_to(partner), dict[int, Result]()
    own, borrowed = list(enumerate(items)), list[tuple[int, Item]]()
    # The messages to come. Any beyond those would belong to the partner's next call.
    awaited, may_ask = 1, True
    while own or borrowed or awaited or may_ask:
        # Asked for before the last item, a loan has arrived by the end of it.
        if may_ask and len(own) + len(borrowed) <= 1:
            line.send((_REQUEST, None))
            awaited, may_ask = awaited + 1, False
        elif awaited and (not (own or borrowed) or line.has_message()):
            (kind, content), awaited = line.receive(), awaited - 1
            if kind == _REQUEST:
                own, loan = own[: (kept := (len(own) + 1) // 2)], own[kept:]
                line.send((_LOAN, loan))
                awaited += len(loan) + bool(loan)
            elif kind == _LOAN:
                borrowed, may_ask = borrowed + content, bool(content)
            else:
                results.update(content)
        elif own:
            number, item = own.pop(0)
            results[number] = work(item)
        else:
            number, item = borrowed.pop(0)
            line.send((_RESULT, {number: work(item)}))
    line.close()
    return [results[number] for number in range(len(items))]
