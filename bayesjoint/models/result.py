"""A result as a whole, which opens in ArviZ and saves to a file."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.errors import collected
from bayesjoint.models.writeup import WriteUp
from bayesjoint.progress import shown
from bayesjoint.reports.fitted import at_maximum
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.source import Source
from bayesjoint.storage import files
from bayesjoint.storage.schema import Contents

if TYPE_CHECKING:
    from xarray import DataTree


class Result[S: Specification](WriteUp[S]):
    """A fitted model. ``model`` is the model that was fitted, whose class each subclass names."""

    @abstractmethod
    def _complete(self, tree: "DataTree") -> None:
        """Add what only this kind of result knows to its ArviZ export."""

    def _judge_draws(self, notes: dict[str, object], logliks: Floats) -> None:
        """Note what each draw's log-likelihood says of the draws, once an export has computed those."""
        return

    @cached_property
    def idata(self) -> "DataTree":
        """The draws for ArviZ: ``to_idata()`` with its defaults, computed once."""
        return self.to_idata()

    @shown("Exporting to ArviZ")
    def to_idata(
        self,
        *,
        log_likelihood: bool | None = None,
        prior: bool = False,
        predictive: bool = False,
        random_seed: int = 0,
        response: str | None = None,
    ) -> "DataTree":
        """Export the draws for ArviZ.

        ArviZ knows no weights, so where it gets log-likelihoods or predictive draws, each row is repeated as often
        as its weight says. A warning tells if that cannot be done.

        Parameters
        ----------
        log_likelihood : bool, optional
            Whether to add each row's log-likelihood under each draw. By default it is added unless the model has a
            sampling design, which ArviZ ignores. A large one is computed only when it is read.
        prior : bool
            Add the groups ``prior`` and ``prior_predictive``, drawn from the PyMC model.
        predictive : bool
            Add ``posterior_predictive``.
        random_seed : int
            The seed of those draws.
        response : str, optional
            Give a view for ``loo_pit`` and ArviZ's other leave-one-out checks, in which this response's data, its
            predictive draws and the log-likelihood share its name. The log-likelihood is still that of the whole
            row, which is what is left out. Under selection the view has the rows where the response is seen, and
            posterior predictive draws given that it is.

        Returns
        -------
        xarray.DataTree

        References
        ----------
        Kumar et al. (2019); Vehtari, Gelman and Gabry (2017) for leave-one-out.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> sorted(model.fit().to_idata(predictive=True).children)
        ['log_likelihood', 'observed_data', 'posterior', 'posterior_predictive']
        """
        from bayesjoint.reports.export import exported

        notes: dict[str, object] = {}
        when_read = partial(self._judge_draws, notes)
        tree = exported(self._fitted, log_likelihood, prior, predictive, random_seed, response, when_read)
        tree["posterior"].attrs |= notes
        self._complete(tree)
        return tree

    @shown("Saving")
    def save(self, path: str | PathLike[str], *, log_likelihood: bool = False) -> None:
        """Write one NetCDF file that ``bayesjoint.load`` and ArviZ both open.

        The file holds the table's index and every column that the model reads, so guard it as you do the data.
        A fit on a Dask table is saved with a few of its rows, which have every level and range.

        Parameters
        ----------
        path : str or Path
            By convention it ends in ``.nc``. A file that is there is replaced, once the new one is whole.
        log_likelihood : bool
            Add the large group that ArviZ's ``loo`` needs. A loaded result can compute it anyway.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
        >>> model.fit().save("fit.nc")
        """
        files.write(Path(path).expanduser(), self.to_idata(log_likelihood=log_likelihood), self._contents())

    def _contents(self) -> Contents:
        fitted = self._fitted
        stated = fitted.stated
        source = replace(stated.source, table=stated.source.table[list(stated.rows.frame.columns)])
        if isinstance(stated.rows, PartitionedRows):
            stated, source = self._without_rows(stated.rows)
        probe = fitted.complete_draws.chains[0, 0]
        return Contents(
            model=type(self.model).__name__,
            source=source,
            stated_blocks=fitted.stated.blocks,
            blocks=fitted.specification.blocks,
            options=fitted.options,
            estimate=fitted.estimate,
            fingerprint=(probe, stated.fingerprint(probe)),
            states=None if fitted.chains is None else fitted.chains.states,
            provenance=self._provenance,
        )

    def _without_rows(self, rows: PartitionedRows) -> tuple[S, Source]:
        """Rehearse opening and summarizing the saved result, so that its few rows keep the totals that this needs."""
        fitted = self._fitted
        few = rows.thinned()
        few.remembered("findings at 0.95", partial(self._noted_findings, 0.95))
        source = fitted.stated.source
        source = replace(source, table=few.frame.head(0), learned=source.learned | {"rows": few})
        with collected():
            stated = fitted.stated.of(source)
            specification = replace(stated, blocks=fitted.specification.blocks)
            type(self)(self.model, at_maximum(stated, specification, fitted.options, fitted.estimate)).summary()
        return stated, replace(source, learned=source.learned | {"rows": replace(few, parts=())})
