"""Groups of runs on the same seeds, and which did better: for ``sweep`` and for ``compare``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy import stats

from decomp_lqr_ros.lqr.matrices import Array

CONFIDENCE = 0.95

_ALIKE = 1e-9  # of a figure, by which two runs may differ in rounding alone


@dataclass(frozen=True)
class Measure:
    """A figure of a summary, by the first of its ``keys`` that a run has."""

    name: str
    unit: str
    keys: tuple[str, ...]
    more_is_better: bool = False

    @property
    def label(self) -> str:
        """The measure's name with its unit."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def of(self, figures: dict[str, Any]) -> float:
        """The measure among one run's ``figures``, or NaN."""
        values = (figures.get(key) for key in self.keys)
        return float(next((value for value in values if value is not None), np.nan))


COST = Measure("cost", "", ("cost_integral",))
MEASURES = (
    COST,
    Measure("time to form", "s", ("seconds_to_form",)),
    Measure("deformation", "m", ("true_deformation", "deformation")),
    Measure("least distance", "m", ("true_least_distance", "least_distance"), more_is_better=True),
)


@dataclass(frozen=True)
class Estimate:
    """A ``mean`` of so many runs, and half the width of its t-interval. One run gives none."""

    mean: float
    half_width: float
    count: int

    @classmethod
    def of(cls, values: Array) -> "Estimate":
        """The estimate from those ``values`` which are not NaN."""
        values = values[np.isfinite(values)]
        count = len(values)
        if count < 2:
            return cls(float(values[0]) if count else np.nan, np.nan, count)
        standard_error = values.std(ddof=1) / np.sqrt(count)
        half_width = standard_error * stats.t.ppf((1 + CONFIDENCE) / 2, count - 1)
        return cls(float(values.mean()), half_width, count)


@dataclass(frozen=True, eq=False)
class Group:
    """The figures of the ``runs`` by seed that have these ``values`` of the varied keys."""

    values: dict[str, str]
    runs: dict[int, dict[str, Any]]

    @property
    def failures(self) -> dict[int, str]:
        """The reason of each run that failed, by seed."""
        failed = ((seed, run) for seed, run in self.runs.items() if run["outcome"] == "failed")
        return {seed: str(run.get("failure") or "No reason is recorded") for seed, run in failed}

    @property
    def successful_seeds(self) -> list[int]:
        """The seeds of the runs that did not fail."""
        return sorted(self.runs.keys() - self.failures.keys())

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Each run's values, seed and figures. A varied key comes first, and wins over a figure."""
        return [
            {**self.values, "seed": seed, **run, **self.values} for seed, run in self.runs.items()
        ]

    def series(self, measure: Measure, seeds: Sequence[int]) -> Array:
        """The ``measure`` of each of the ``seeds``, with NaN where a run lacks it."""
        return np.array([measure.of(self.runs[seed]) for seed in seeds])


class Study:
    """Compares the values of one key: ``controller``, or else the first that is varied.

    Each value is compared with the first one, under the same values of the other keys.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self._keys = sorted(groups[0].values, key=lambda key: key != "controller")
        self._compared_keys = self._keys[:1]  # none, if nothing is varied
        self._other_keys = self._keys[1:]

    def name(self, group: Group) -> str:
        """The group's short name, by which people know it."""
        return ", ".join(self._words(group, self._keys)) or "the scenario"

    def pairs(self) -> Iterator[tuple[Group, Group]]:
        """Each pair of a baseline and a group that is compared with it."""
        baselines: dict[tuple[str, ...], Group] = {}
        for group in self.groups:
            others = tuple(group.values[key] for key in self._other_keys)
            baseline = baselines.setdefault(others, group)
            if baseline is not group:
                yield baseline, group

    def verdicts(self) -> list[str]:
        """For each pair, a sentence on the cost, and then those on the other measures."""
        verdicts = []
        for baseline, group in self.pairs():
            (key,) = self._compared_keys
            names = [self._word(key, each.values[key]) for each in (baseline, group)]
            sentences = [_compared(measure, baseline, group, names) for measure in MEASURES]
            for name, each in zip(names, (baseline, group), strict=True):
                if each.failures:
                    sentences.append(f"{name} failed in {len(each.failures)} of {len(each.runs)}.")
            if conditions := ", ".join(self._words(group, self._other_keys)):
                sentences.insert(0, f"With {conditions}:")
            verdicts.append(" ".join(filter(None, sentences)))
        for key in self._compared_keys:
            if key.startswith("cost.") or key in ("graph", "agents"):
                verdicts.append(f"{key} changes what the cost weighs, so costs rank nothing.")
        return verdicts

    def _words(self, group: Group, keys: Sequence[str]) -> list[str]:
        return [self._word(key, group.values[key]) for key in keys]

    def _word(self, key: str, value: str) -> str:
        if key == "controller":
            return self._controller(value)
        return value if key in ("run", "scenario") else f"{key}={value}"

    def _controller(self, value: str) -> str:
        """A law's own name, unless another has that too."""
        if value.lower() in ("none", "null"):
            return "K*"
        values = {group.values["controller"] for group in self.groups}
        for shorten in (_function_name, _file_and_function_name):
            if len(set(map(shorten, values))) == len(values):
                return shorten(value)
        return value


def _function_name(controller: str) -> str:
    return controller.rpartition(":")[2]


def _file_and_function_name(controller: str) -> str:
    return PurePath(controller).name


def difference(measure: Measure, baseline: Group, group: Group) -> tuple[Estimate, float]:
    """The mean of the ``group``'s measure less the ``baseline``'s, paired by seed.

    The second result is the baseline's mean on the same seeds.
    """
    seeds = sorted(set(baseline.successful_seeds) & set(group.successful_seeds))
    before = baseline.series(measure, seeds)
    changes = group.series(measure, seeds) - before
    return Estimate.of(changes), Estimate.of(before[np.isfinite(changes)]).mean


def _compared(measure: Measure, baseline: Group, group: Group, names: Sequence[str]) -> str:
    """A sentence on how two groups with these ``names`` differ in a ``measure``.

    Of measures other than the cost, only a clear difference gets one.
    """
    change, before = difference(measure, baseline, group)
    baseline_name, group_name = names
    both = f"{baseline_name} and {group_name}"
    size = abs(change.mean)
    rounding = _ALIKE * abs(before)
    # A single run's half width is NaN, of which every comparison is false.
    is_same = size <= rounding and not change.half_width > rounding
    is_clear = not is_same and size > change.half_width
    if measure is not COST and not is_clear:
        return ""
    if not change.count:
        return f"No seed gave a cost for both {both}."
    if is_same:
        return f"{both} had the same cost."

    smaller = group_name if change.mean < 0 else baseline_name
    larger = baseline_name if change.mean < 0 else group_name
    amount = _amount(change, before, measure.unit)
    if measure is not COST:
        return f"The {measure.name} was less for {smaller}, by {amount}."
    if size <= change.half_width:
        return f"Neither of {both} did clearly better: {smaller} cost less by {amount}."
    return f"{smaller} did better than {larger}: it cost less by {amount}."


def _amount(change: Estimate, before: float, unit: str) -> str:
    """The size of a ``change`` in words, with its share of the larger mean and its interval."""
    size = abs(change.mean)
    suffix = f" {unit}" if unit else ""
    percent = 100 * size / max(before, before + change.mean)
    if change.count == 1:
        evidence = "in one run each, which gives no confidence interval"
    else:
        interval = f"{size - change.half_width:.3g} to {size + change.half_width:.3g}{suffix}"
        level = f"{100 * CONFIDENCE:.0f} %"
        evidence = f"{level} confidence interval {interval}, {change.count} paired seeds"
    return f"{size:.3g}{suffix}, or {percent:.3g} % ({evidence})"
