"""Tables 2 to 4 of Cunha et al. 2009."""

from typing import NamedTuple


class Row(NamedTuple):
    """A row of one of the paper's tables: an estimate of N(z), and its published χ² and KS."""

    method: str
    k: int
    chi2: float
    ks: float
    smoothing: int = 0

    @property
    def label(self) -> str:
        """The row's name."""
        return (
            self.method
            + (f", k = {self.k}" if self.k else "")
            + (f", smoothing {self.smoothing}" if self.smoothing else "")
        )


# By title: the bins, whether the sample is the recoverable one, and the rows.
TABLES: dict[str, tuple[int, bool, list[Row]]] = {
    "Table 2: 30 bins, full sample": (30, False, [
        Row("photo-z", 0, 0.107, 0.0848),
        Row("deconvolution", 0, 0.577, 0.124),
        Row("deconvolution", 100, 0.521, 0.0989),
        Row("weights", 100, 0.0341, 0.0456),
    ]),
    "Table 2: 30 bins, recoverable sample": (30, True, [
        Row("photo-z", 0, 0.105, 0.0674),
        Row("deconvolution", 0, 0.499, 0.140),
        Row("deconvolution", 2, 0.0682, 0.0295),
        Row("deconvolution", 5, 0.0648, 0.0266),
        Row("deconvolution", 100, 0.102, 0.0351),
        Row("weights", 2, 0.00624, 0.0129),
        Row("weights", 5, 0.00571, 0.0145),
        Row("weights", 100, 0.00643, 0.0246),
        Row("summed p(z)", 2, 0.00540, 0.0219),
        Row("summed p(z)", 5, 0.00493, 0.0201),
        Row("summed p(z)", 100, 0.00534, 0.0241),
    ]),
    "Table 3: 20 bins, recoverable sample": (20, True, [
        Row("photo-z", 0, 0.105, 0.0674),
        Row("deconvolution", 0, 0.404, 0.125),
        Row("deconvolution", 2, 0.0509, 0.0235),
        Row("deconvolution", 5, 0.0566, 0.0232),
        Row("deconvolution", 100, 0.0971, 0.0290),
        Row("weights", 2, 0.00484, 0.0129),
        Row("weights", 5, 0.00467, 0.01327),
        Row("weights", 100, 0.00547, 0.0232),
    ]),
    "Table 4: systematic correction, 30 bins, recoverable sample": (30, True, [
        Row("weights", 5, 0.00571, 0.0145),
        Row("corrected", 5, 0.00487, 0.0151, 1),
        Row("corrected", 5, 0.00351, 0.0127, 2),
        Row("corrected", 5, 0.00349, 0.0134, 3),
        Row("corrected", 5, 0.00355, 0.0131, 5),
        Row("bootstrap mean", 5, 0.00600, 0.0189),
    ]),
}  # fmt: skip
