"""Doubts about a result that are no failure of its search or its sampler."""

from abc import abstractmethod
from dataclasses import replace

from bayesjoint.results.result import Result
from bayesjoint.results.summary import Summary


class Cautioned(Result):
    """A result whose model checks it against the data. What that finds is warned of and shown in the summary."""

    @property
    @abstractmethod
    def _cautions(self) -> list[str]:
        """The doubts, worked out from the model and the estimates, so that a loaded result has them too."""

    def summary(self, *, level: float = 0.95) -> Summary:
        summary = super().summary(level=level)
        return replace(summary, problems=[*summary.problems, *self._cautions])
