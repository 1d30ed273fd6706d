"""Reading ``copula=``."""

import re
from collections.abc import Sequence

from bayesjoint.copulas.archimedean import Archimedean
from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.copulas.elliptical import Gaussian, StudentT
from bayesjoint.copulas.generators import GENERATORS
from bayesjoint.copulas.vine import PairCopula
from bayesjoint.errors import InputError, check_choice

_ROTATED = [f"{name}_{turn}" for name in GENERATORS if name != "frank" for turn in (90, 180, 270)]
_OF_TWO = ["gaussian", "student_t", *GENERATORS, *_ROTATED]
_OF_THREE = ["gaussian", "student_t", *GENERATORS, *(f"nested_{name}" for name in GENERATORS), "pair_copula"]


def read_copula(text: str, responses: Sequence[str]) -> Copula:
    """Read a name such as ``"clayton_90"``, ``"student_t(5)"`` or ``"nested_frank(y1, y2)"``."""
    count = len(responses)
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
    name = call[1] if call else text
    arguments = [part.strip().strip("`") for part in re.findall(r"(?:`[^`]*`|[^,])+", call[2])] if call else []
    choices = {2: _OF_TWO, 3: _OF_THREE}.get(count, ["gaussian"])
    check_choice(f"copula for {count} equation{'s' * (count > 1)}", name, [*choices, "independent"])
    if name == "student_t":
        return StudentT(count, *_degrees_of_freedom(arguments))
    if name == "pair_copula":
        return _pair_copula(arguments, responses)
    if name.startswith("nested_"):
        if len(arguments) != 2 or arguments[0] == arguments[1]:
            raise InputError(f"name the closer pair, as in copula='{name}({responses[0]}, {responses[1]})'.")
        inner = tuple(sorted(_position(response, responses) for response in arguments))
        return Archimedean(count, GENERATORS[name.removeprefix("nested_")], inner=inner)
    if arguments:
        raise InputError(f"the copula {name!r} takes nothing in parentheses: its parameter is estimated.")
    if name == "independent" or count == 1:
        return Independence(count)
    if name == "gaussian":
        return Gaussian(count)
    generator, _, rotation = name.partition("_")
    return Archimedean(count, GENERATORS[generator], int(rotation or 0))


def _position(response: str, responses: Sequence[str]) -> int:
    check_choice("response", response, responses)
    return responses.index(response)


def _degrees_of_freedom(arguments: Sequence[str]) -> list[float]:
    try:
        values = [float(text.removeprefix("df").strip(" =")) for text in arguments]
    except ValueError:
        values = [0.0]
    if len(values) > 1 or not all(1 <= value <= 1e6 for value in values):
        raise InputError("give the degrees of freedom as one number from 1 to a million, as in 'student_t(5)'.")
    return values


def _pair_copula(arguments: Sequence[str], responses: Sequence[str]) -> Copula:
    if len(arguments) not in (2, 4):
        raise InputError(
            "name the conditioning response and then one family, or one for each of the pairs (1,2), (1,3), (2,3),"
            f" as in copula='pair_copula({responses[0]}, clayton, frank, gaussian)'."
        )
    given, *names = arguments
    parts = tuple(read_copula(name, responses[:2]) for name in names)
    if Independence(2) in parts:
        raise InputError("a pair cannot be 'independent'. Use 'frank' or 'gaussian', which include that case.")
    return PairCopula(3, _position(given, responses), parts * (3 // len(parts)))
