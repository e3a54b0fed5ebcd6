"""Space-filling designs of a sweep, and the global sensitivity indices that SciPy computes from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from firecardiac.errors import InputError, suggestion
from firecardiac.workflows.sweep.members import MAX_MEMBERS

# Without --of, indices are computed for the outputs in these parts of a summary.
_USUAL_OUTPUTS = ("activated_fraction", "probes.", "cavity_volume.", "circulation.", "heart.", "ecg.", "J.")
_RESAMPLES = 199


@dataclass(frozen=True)
class Range:
    """The interval over which a dotted case key is sampled uniformly, or uniformly in its logarithm."""

    key: str
    low: float
    high: float
    is_log: bool = False

    @classmethod
    def parse(cls, text: str) -> "Range":
        """Parse KEY=LOW:HIGH or KEY=LOW:HIGH:log."""
        key, _, given = text.partition("=")
        parts = given.split(":")
        try:
            low, high = map(float, parts[:2])
        except ValueError:
            low = high = math.nan
        if not (key.strip() and -math.inf < low < high < math.inf) or parts[2:] not in ([], ["log"]):
            raise InputError(
                f"--sample {text}: write KEY=LOW:HIGH or KEY=LOW:HIGH:log, "
                "such as mechanics.active.Tref=60:120"
            )
        if parts[2:] and low <= 0:
            raise InputError(f"--sample {text}: a logarithmic range has to be above 0.")
        return cls(key.strip(), low, high, bool(parts[2:]))

    def at(self, share: float) -> float:
        """Return the value at a share of the range, to the digits that a member's name can show."""
        value = (
            self.low * (self.high / self.low) ** share
            if self.is_log
            else self.low + share * (self.high - self.low)
        )
        digits = 5 + max(
            0, math.ceil(math.log10(max(abs(self.low), abs(self.high)) / (self.high - self.low)))
        )
        return float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Design:
    """A Latin hypercube, or Saltelli's design on a Sobol sequence.

    Attributes:
        kind: "lhs", which has `samples` members. Or "sobol", which for k ranges has `samples` × (k + 2): two
            independent matrices A and B, and A with each of its columns in turn taken from B.
        ranges: The keys that vary.
        samples: The number of samples. For "sobol" it is a power of 2, and doubling it keeps the earlier
            members.
        seed: The seed of the random numbers.
    """

    kind: Literal["lhs", "sobol"]
    ranges: Sequence[Range]
    samples: int
    seed: int = 0

    def __post_init__(self) -> None:
        count = len(self.ranges)
        if len({own.key for own in self.ranges}) < count:
            raise InputError("--sample: name each key once.")
        if self.samples < 4:
            raise InputError("--samples: should be at least 4.")
        if self.kind == "sobol" and self.samples & (self.samples - 1):
            raise InputError(
                "--samples: a Sobol design needs a power of 2, "
                f"such as {2 ** math.ceil(math.log2(self.samples))}."
            )
        if self.samples * (count + 2 if self.kind == "sobol" else 1) > MAX_MEMBERS:
            raise InputError(f"--samples: would make more than {MAX_MEMBERS:,} members. Lower it.")

    def _shares(self) -> np.ndarray:
        from scipy.stats import qmc

        count = len(self.ranges)
        if self.kind == "lhs":
            return qmc.LatinHypercube(count, rng=self.seed).random(self.samples)
        first, second = np.split(qmc.Sobol(2 * count, rng=self.seed).random(self.samples), 2, axis=1)
        return np.vstack(
            [first, second, *(np.where(own, second, first) for own in np.eye(count, dtype=bool))]
        )

    def settings(self) -> list[dict[str, float]]:
        """Return each member's value of each key."""
        return [
            {own.key: own.at(share) for own, share in zip(self.ranges, row)}
            for row in self._shares().tolist()
        ]

    def indices(self, values: Sequence[float] | np.ndarray) -> dict[str, dict[str, float]]:
        """Return an output's sensitivity indices for each key, given its value for each of `settings`.

        A Sobol design gives the `first_order` and `total` shares of the variance, with bootstrap 95%
        intervals. A Latin hypercube gives Spearman's `rank_correlation`, and its `p_value`.
        """
        from scipy import stats

        keys = [own.key for own in self.ranges]
        if self.kind == "lhs":
            tests = [stats.spearmanr(column, values) for column in self._shares().T]
            return {
                key: {"rank_correlation": own.statistic, "p_value": own.pvalue}
                for key, own in zip(keys, tests)
            }
        blocks = np.reshape(values, (len(keys) + 2, 1, self.samples)) - np.mean(values)

        def estimates(rows: np.ndarray) -> np.ndarray:
            chosen = blocks[..., rows]
            found = stats.sobol_indices(
                func={"f_A": chosen[0], "f_B": chosen[1], "f_AB": chosen[2:]}, n=self.samples
            )
            return np.reshape([found.first_order, found.total_order], (2, len(keys)))

        random = np.random.default_rng(self.seed)
        resampled = [estimates(random.integers(self.samples, size=self.samples)) for _ in range(_RESAMPLES)]
        columns = [estimates(np.arange(self.samples)), *np.percentile(resampled, [2.5, 97.5], axis=0)]
        names = [
            (f"{name}{end}", row, column)
            for row, name in enumerate(("first_order", "total"))
            for end, column in zip(("", "_low", "_high"), columns)
        ]
        return {
            key: {name: float(column[row, index]) for name, row, column in names}
            for index, key in enumerate(keys)
        }

    def sensitivity(
        self, rows: Sequence[Mapping[str, Any]], outputs: Sequence[str] = ()
    ) -> dict[str, dict[str, dict[str, float]]]:
        """Return the `indices` of some outputs, from the rows of a completed sweep's table.

        By default the outputs are all the results that vary, and that every member has.
        """
        keys = [own.key for own in self.ranges]
        by_settings = {tuple(row[key] for key in keys): row for row in rows}
        ordered = [by_settings[tuple(own.values())] for own in self.settings()]
        known = [
            name
            for name in ordered[0]
            if name not in keys and all(isinstance(row.get(name), int | float) for row in ordered)
        ]
        for name in outputs:
            if name not in known:
                raise InputError(
                    f"--of {name}: is not a number in every member's summary. {suggestion(name, known)}"
                )
        columns = {name: np.array([row[name] for row in ordered], dtype=float) for name in outputs or known}
        varying = {name: own for name, own in columns.items() if np.ptp(own) > 1e-9 * np.abs(own).max()}
        return {name: self.indices(own) for name, own in varying.items() if outputs or _is_usual(name)}


def _is_usual(name: str) -> bool:
    return name.startswith(_USUAL_OUTPUTS) and not any(
        part in name for part in (".beats.", ".segments.", ".leads.")
    )
