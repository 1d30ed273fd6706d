"""The package's errors and warnings, and the phrases that they share."""

import contextlib
import difflib
import inspect
import numbers
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class InputError(ValueError):
    """The data, a formula or an argument cannot be used. The message gives the cause and the cure."""


class BayesjointWarning(UserWarning):
    """The base of this package's warnings."""


class DataWarning(BayesjointWarning):
    """Rows were left out, or the data make part of the model doubtful."""


class ConvergenceWarning(BayesjointWarning):
    """A fit or a sample should not be trusted as it stands."""


#: A warning that `passed_on` gives has a frame of contextlib between ours and the caller's.
_OURS = str(Path(__file__).parent), contextlib.__file__.removesuffix(".py")
_collectors: ContextVar[tuple[tuple[type[BayesjointWarning], list[str]], ...]] = ContextVar("collectors", default=())


def warn(message: str, category: type[BayesjointWarning]) -> None:
    """Warn, pointing at the caller's line rather than at ours, unless `collected` takes the message."""
    for kind, messages in reversed(_collectors.get()):
        if issubclass(category, kind):
            messages.append(message)
            return
    warnings.warn(message, category, skip_file_prefixes=_OURS)


@contextmanager
def collected(kind: type[BayesjointWarning] = BayesjointWarning) -> Iterator[list[str]]:
    """Gather this thread's warnings of one kind in a list, instead of showing them.

    ``warnings.catch_warnings`` swaps the filters of the whole process, and two threads that do so at once can leave
    them swapped for good.
    """
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), (kind, messages)))
    try:
        yield messages
    finally:
        _collectors.reset(token)


@contextmanager
def passed_on(kind: type[BayesjointWarning]) -> Iterator[list[str]]:
    """Gather warnings as `collected` does, and still give them at the end."""
    try:
        with collected(kind) as messages:
            yield messages
    finally:
        for message in messages:
            warn(message, kind)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values and count the rest."""
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def printable(text: object) -> str:
    """Spell out control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], str(text))


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Make the error for a name that is not among the known ones, suggesting the nearest."""
    options = list(dict.fromkeys(map(str, known)))
    by_lower_case = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    guess = f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""
    choices = f"The choices are {listing(options, 12)}." if options else "There are none."
    return InputError(f"unknown {kind} {name!r}.{guess} {choices}")


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise unless ``name`` is one of ``known``."""
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise unknown(kind, name, options)


def check_keys(function: Callable[..., object], keys: Collection[str], supplied: str = "self") -> None:
    """Raise unless the keys are arguments of the function, and hold all that it requires but ``supplied``."""
    parameters = {name: p for name, p in inspect.signature(function).parameters.items() if name != supplied}
    for key in keys:
        check_choice("key", key, parameters)
    if missing := [name for name, p in parameters.items() if p.default is p.empty and name not in keys]:
        raise InputError(f"the key {listing(missing)} is required.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless ``value`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Raise unless ``value`` is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
