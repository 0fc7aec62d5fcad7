"""The result of a calibration, and its files."""

from dataclasses import dataclass, field

from ..._runtime.files import StrPath, writable
from ..._types import Array
from ..._writers.cells import write_columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """The result of `xrom.calibrate`. Its first six members have the fitted parameters, by name.

    Attributes:
        best: The most probable values. With uniform priors they are those that fit best.
        mean: The means of the samples.
        deviation: Their standard deviations.
        interval: The (low, high) that hold the middle 95% of them.
        samples: The samples of the posterior distribution, each with shape (samples,).
        correlations: The correlation with each fitted parameter, by its name.
        residuals: Each measured output less the model's at the best fit, by name, with one value for each of the
            table's rows. It is NaN where nothing was measured.
        uncertainties: The standard deviations that those should have, with the model's and the mesh's errors.
        chi_square: The sum of the squares of the residuals, once they are scaled and made independent.
        degrees_of_freedom: The number of measurements less that of the fitted parameters. The chi-square of a good
            fit is about this, or less if the mesh's error is large.
        doubts: The reasons to distrust the result. Each was also given as a warning.
    """

    best: dict[str, float]
    mean: dict[str, float]
    deviation: dict[str, float]
    interval: dict[str, tuple[float, float]]
    samples: dict[str, Array] = field(repr=False)
    correlations: dict[str, dict[str, float]] = field(repr=False)
    residuals: dict[str, Array] = field(repr=False)
    uncertainties: dict[str, Array] = field(repr=False)
    chi_square: float
    degrees_of_freedom: int
    doubts: list[str]

    @property
    def ok(self) -> bool:
        """Whether there are no doubts about the calibration."""
        return not self.doubts

    def save(self, path: StrPath) -> None:
        """Write the calibration to a file, whose suffix chooses what it holds.

        Args:
            path: A .csv file holds the samples. A .png file has their corner plot, and the residuals.

        Raises:
            XromError: The suffix is unknown, or the file cannot be written.

        Examples:
            >>> runs = {"drop": [12, 24], "flow": [0.5, 1.0]}
            >>> xrom.calibrate(xrom.load("channel.xrom"), runs, sigma={"flow": 0.01}).save("samples.csv")
        """
        file = writable(path, (".csv", ".png"))
        if file.suffix.lower() == ".csv":
            write_columns(file, list(self.samples.items()))
        else:
            from ..._pictures.charts import draw_calibration

            scaled = {name: own / self.uncertainties[name] for name, own in self.residuals.items()}
            draw_calibration(self.samples, self.best, self.interval, scaled, file)
