"""Private classes that only hold values."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(cls: Class) -> Class:
    """A dataclass that compares by identity, and that mypy keeps frozen.

    Python compiles each method of a dataclass as it is imported. With `__init__` alone, a small job is 5% shorter.
    """
    # Without a docstring, it would work one out from the signature.
    cls.__doc__ = cls.__doc__ or cls.__name__
    dataclass(eq=False, repr=False)(cls)
    return cls
