"""The bits of the `flags` column."""

NOT_RECOVERABLE = 1
FAINT = 2
MISSING_BAND = 4
ZERO_WEIGHT = 8
OFF_GRID = 16

OFF_GRID_SHARE = 0.05
MEANINGS = {
    NOT_RECOVERABLE: "not recoverable",
    FAINT: "fainter than the recommended limit",
    MISSING_BAND: "a band was undetected or not observed",
    ZERO_WEIGHT: "all neighbours had zero weight",
    OFF_GRID: "over 5% of the neighbours' weight lies off the grid",
}
