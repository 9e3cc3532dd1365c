"""What `ReducedModel.evaluate` reports: where the error comes from, and when the model has paid."""

from __future__ import annotations

from typing import Any

from rfem_core.util.terminal import Table

SOURCES = ("mesh", "basis", "points", "total")


class ReducedEvaluation(Table, dict[str, Any]):
    """The largest error from each source, the sizes and the times. It prints as a table."""

    def title_and_rows(self) -> tuple[str, list[list[str]]]:
        measure = f"of {' or '.join(self['goal'])}" if self["goal"] else "in the energy norm"
        sizes = f"{self['dofs']:,} unknowns", f"{self['size']} functions", f"{self['points']} samples", ""
        rows = [[source, size, f"{self['errors'][source]:.2g}"] for source, size in zip(SOURCES, sizes)]
        payoff = "never" if self["payoff"] is None else f"after {self['payoff']:,} cases"
        title = (
            f"Largest relative error {measure} in {self['cases']} cases; the tolerance is {self['tolerance']:g}.\n"
            f"A case takes {1e6 * self['seconds']['case']:.3g} µs, which is {self['speed_up']:,.0f} times faster than "
            f"a solve. The set-up took {self['seconds']['set_up']:.3g} s, and is repaid {payoff}."
        )
        return title, [["source", "size", "error"], *rows]
