"""The result of a study of trade-offs, and its files."""

from dataclasses import dataclass, field

import numpy as np

from .._runtime.files import StrPath, writable
from .._types import Array
from .._writers.cells import write_columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Front:
    """The result of `xrom.pareto`. Its points run from the best in the first objective to the worst.

    Attributes:
        parameters: Every parameter at the points, including the fixed ones, by name, with shape (points,).
        outputs: The reduced model's outputs there, by name.
        objectives: The objectives there, by their expressions.
        mesh_errors: The estimated error of the mesh itself in each output there, by name. It is NaN with no survey.
        checked: The numbers of the points that the full model was solved at.
        full_outputs: The full model's outputs at those, by name.
        doubts: The reasons why this may not be the front. Each was also given as a warning.
    """

    parameters: dict[str, Array] = field(repr=False)
    outputs: dict[str, Array] = field(repr=False)
    objectives: dict[str, Array]
    mesh_errors: dict[str, Array] = field(repr=False)
    checked: list[int]
    full_outputs: dict[str, Array] = field(repr=False)
    doubts: list[str]

    def __len__(self) -> int:
        return len(next(iter(self.objectives.values())))

    @property
    def ok(self) -> bool:
        """Whether there are no doubts about the front."""
        return not self.doubts

    def save(self, path: StrPath) -> None:
        """Write the front to a file, whose suffix chooses what it holds.

        Args:
            path: A .csv file has a row for each point, and a .png file is a figure.

        Raises:
            XromError: The suffix is unknown, or the file cannot be written.

        Examples:
            >>> xrom.pareto(xrom.load("channel.xrom"), "drop", "flow", points=5).save("front.csv")
        """
        file = writable(path, (".csv", ".png"))
        if file.suffix.lower() == ".png":
            from .._pictures.charts import draw_front

            varying = {name: values for name, values in self.parameters.items() if np.ptp(values) > 0}
            draw_front(self.objectives, varying, self.checked, file)
        else:
            named = self.parameters | self.outputs
            others = [(text, values) for text, values in self.objectives.items() if text not in named]
            mesh_errors = [(f"{name}_mesh_error", errors) for name, errors in self.mesh_errors.items()]
            write_columns(file, [*named.items(), *others, *mesh_errors])
