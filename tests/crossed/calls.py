"""A report as a call that is written down once and made on many results."""

import inspect
from dataclasses import dataclass, field, replace

LEVEL = 0.8


@dataclass(frozen=True, eq=False)
class Rows:
    """Stands for a study's new rows, in whatever form the study has them."""

    name: str
    copies: int = 1
    values: dict = field(default_factory=dict)

    def __repr__(self):
        return f"{self.name}{self.values or ''}"

    def having(self, **values):
        return replace(self, values=values)

    def of(self, study):
        return study.new.iloc[list(range(len(study.new))) * self.copies].assign(**self.values)


NEW, MANY = Rows("NEW"), Rows("MANY", copies=1000)


@dataclass(frozen=True, eq=False)
class Report:
    name: str
    arguments: tuple
    keywords: dict
    #: Stands in for a method of the result. It takes the result and the study first.
    function: object = None
    results: tuple = ("fit", "posterior")
    changed: tuple = ()
    has_own_draws: bool = False
    is_costly: bool = False

    def __str__(self):
        written = [*map(repr, self.arguments), *(f"{key}={value!r}" for key, value in self.keywords.items())]
        return f"{self.name}({', '.join(written)})"

    def only(self, kind):
        """Confine the line to a "fit" or a "posterior"."""
        return replace(self, results=(kind,))

    def changed_by(self, *equivalents):
        """Name the equivalent inputs that change this report by its definition."""
        return replace(self, changed=equivalents)

    def with_own_draws(self):
        """Say that it draws noise for each row, so what comes from its draws need not repeat."""
        return replace(self, has_own_draws=True)

    def costly(self):
        """Say that it needs further fits or a figure, so that only a thorough crossing asks it of every study."""
        return replace(self, is_costly=True)

    def filled_in(self, study):
        """Give the arguments and the keywords, with the study's rows for `Rows`."""

        def fill(value):
            return value.of(study) if isinstance(value, Rows) else value

        return [fill(value) for value in self.arguments], {key: fill(value) for key, value in self.keywords.items()}

    def __call__(self, result, study, level=LEVEL):
        arguments, keywords = self.filled_in(study)
        member = self.function or getattr(result, self.name)
        if not inspect.isroutine(member):
            return member
        if self.takes_level(result):
            keywords["level"] = level
        return member(result, study, *arguments, **keywords) if self.function else member(*arguments, **keywords)

    def takes_level(self, result):
        member = self.function or getattr(type(result), self.name, None)
        passes_it_on = self.name.endswith("sensitivity") and not self.function
        return inspect.isfunction(member) and (passes_it_on or "level" in inspect.signature(member).parameters)


class _Asker:
    def __getattr__(self, name):
        return lambda *arguments, **keywords: Report(name, arguments, keywords)


ask = _Asker()


def call(function, *arguments, **keywords):
    return Report(function.__name__, arguments, keywords, function)
