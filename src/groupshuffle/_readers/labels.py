"""What a model's outputs stand for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Labels:
    """The class names in the order of the model's outputs, or else the scale of a regression.

    With `multiple`, a row has any number of the classes.
    """

    classes: tuple[str, ...] = ()
    mean: float = 0.0
    std: float = 1.0
    multiple: bool = False

    @property
    def task(self) -> str:
        return (
            "multi-label" if self.multiple else "classification" if self.classes else "regression"
        )

    def __str__(self) -> str:
        if not self.classes:
            return f"regression (mean {self.mean:.4g}, standard deviation {self.std:.4g})"
        more = ", ..." if len(self.classes) > 10 else ""
        kind = "multi-label classes" if self.multiple else "classes"
        return f"{len(self.classes)} {kind} ({', '.join(self.classes[:10])}{more})"
