"""Two ranks that finish their work together, however long each piece takes and whichever core is the slower."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from casapurify.core.ranks import Ranks

Item = TypeVar("Item")
Result = TypeVar("Result")
# A request comes with the results of the last loan, and is answered by a loan, which is empty once no item is left.
_REQUEST, _LOAN = range(2)


def map_with_partner(ranks: Ranks, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each of this rank's items. A partner that has finished its own is lent half of those that are left.

    Ranks 0 and 1 are partners, 2 and 3, and so on, and both must call this. Items and results may go by pickle, so
    `work` must give the same on either rank, and return whatever it changes.
    """
    if (partner := ranks.rank ^ 1) >= ranks.size:
        return list(map(work, items))
    line, results, left = ranks.line_to(partner), dict[int, Result](), list(enumerate(items))
    while left:
        if len(left) > 1 and line.has_message():
            results.update(line.receive()[1])
            line.send((_LOAN, left[(kept := (len(left) + 1) // 2) :]))
            del left[kept:]
        number, item = left.pop(0)
        results[number] = work(item)
    line.send((_REQUEST, {}))
    awaited = {_REQUEST, _LOAN}
    while awaited:
        kind, content = line.receive()
        if kind == _LOAN and content:
            line.send((_REQUEST, {number: work(item) for number, item in content}))
            continue
        awaited.remove(kind)
        if kind == _REQUEST:
            results.update(content)
            line.send((_LOAN, []))
    line.close()
    return [results[number] for number in range(len(items))]
