"""The comparison of a computed value with its reference value."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Check:
    """A computed value that should be within `tolerance` of its reference, in the same units."""

    name: str
    computed: float
    reference: float
    tolerance: float

    @classmethod
    def relative(cls, name: str, computed: float, reference: float, fraction: float = 0.01) -> "Check":
        """Return a check whose tolerance is a `fraction` of the reference's magnitude."""
        return cls(name, computed, reference, fraction * abs(reference))

    @property
    def passed(self) -> bool:
        """Whether |computed − reference| ≤ tolerance. NaN never passes."""
        return bool(abs(self.computed - self.reference) <= self.tolerance)

    def to_dict(self) -> dict[str, str | float | bool]:
        """Return the fields and `passed` as a dictionary, as `verify --json` prints them."""
        return asdict(self) | {"passed": self.passed}


class AtLeast(Check):
    """A one-sided check that any higher value also passes, such as one for an order of convergence."""

    @property
    def passed(self) -> bool:
        """Whether computed ≥ reference − tolerance. NaN never passes."""
        return bool(self.computed >= self.reference - self.tolerance)
