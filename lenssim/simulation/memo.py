"""Results that are made once for an object, by whoever first asks for them."""

from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

Result = TypeVar("Result")


class Memo:
    """An object on which an add-on can keep its own results, as `cached_property` keeps the object's."""

    made: dict[object, Any]

    def once(self, make: Callable[[Self], Result]) -> Result:
        """`make(self)`, which is computed at the first call and then kept for as long as this object lives."""
        if make not in self.made:
            self.made[make] = make(self)
        return cast(Result, self.made[make])
