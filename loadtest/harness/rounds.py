"""Interleaved rounds, so that a drift in the machine's speed falls on every contender alike."""

import sys
from collections.abc import Callable, Mapping
from statistics import median
from typing import TypeVar

from .table import Figures

Contender = TypeVar("Contender")


def interleave(
    contenders: Mapping[str, Contender], rounds: int, measure: Callable[[Contender], Figures]
) -> dict[str, list[Figures]]:
    names = list(contenders)
    samples: dict[str, list[Figures]] = {name: [] for name in names}
    for number in range(rounds):
        print(f"  round {number + 1} of {rounds}", file=sys.stderr)
        first = number % len(names)
        for name in names[first:] + names[:first]:
            samples[name].append(measure(contenders[name]))
    return samples


def medians(
    samples: Mapping[str, list[Figures]], ranked_by: str, base: str = ""
) -> dict[str, Figures]:
    """Adds the least and the most of the figure `ranked_by`, and its ratio to that of `base`.

    The ratio is taken within each round, since a shared machine's speed drifts between them.
    """
    rows = {}
    for name, rounds in samples.items():
        ranked = [figures[ranked_by] for figures in rounds]
        rows[name] = {key: median(figures[key] for figures in rounds) for key in rounds[0]}
        rows[name] |= {f"{ranked_by}_least": min(ranked), f"{ranked_by}_most": max(ranked)}
        if base in samples:
            pairs = zip(rounds, samples[base], strict=True)
            rows[name]["ratio"] = median(own[ranked_by] / other[ranked_by] for own, other in pairs)
    return rows
