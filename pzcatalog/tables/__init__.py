"""Reading the tables that users have: formats, columns, cuts and missing values."""
