"""A case's figures, and how they are printed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

Figures = dict[str, float]


@dataclass(frozen=True)
class Column:
    key: str
    """The figure's name in saved results."""
    heading: str
    decimals: int = 0


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    rows: Mapping[str, Figures]
    failures: Sequence[str] = field(default_factory=list)
    """What these figures show to be wrong."""

    def render(self) -> str:
        """As Markdown, aligned to read in a terminal too."""
        shown = [c for c in self.columns if any(c.key in row for row in self.rows.values())]
        grid = [["", *(column.heading for column in shown)]]
        for name, row in self.rows.items():
            cells = (f"{row[c.key]:,.{c.decimals}f}" if c.key in row else "" for c in shown)
            grid.append([name, *cells])
        if len(self.rows) == 1:
            grid = [list(line) for line in zip(*grid, strict=True)]
        first, *rest = (max(map(len, cells)) for cells in zip(*grid, strict=True))
        grid.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in rest)])
        lines = (
            " | ".join([name.ljust(first), *map(str.rjust, cells, rest)]) for name, *cells in grid
        )
        return "\n".join([self.title, "", *(f"| {line} |" for line in lines)])
