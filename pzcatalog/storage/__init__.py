"""Files on disk: atomic writes, checksums, locks, and who may replace what. It knows no galaxy."""
