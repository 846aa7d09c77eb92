"""Released names that have a successor. They work as before, silently, and are not documented."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])


def formerly(
    **successors: str | tuple[str, Callable[[Any], Any]],
) -> Callable[[_Function], _Function]:
    """Accept former keywords: `old="new"`, or `old=("new", convert)` if the value changes too."""
    known = {
        old: (new, lambda value: value) if isinstance(new, str) else new
        for old, new in successors.items()
    }

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def run(*arguments: Any, **options: Any) -> Any:
            for old in known.keys() & options.keys():
                new, convert = known[old]
                if new in options:
                    raise TypeError(f"{old} is the former name of {new}. Give only {new}.")
                options[new] = convert(options.pop(old))
            return function(*arguments, **options)

        run.former_keywords = {old: new for old, (new, _) in known.items()}  # type: ignore[attr-defined]
        return run  # type: ignore[return-value]

    return decorate
