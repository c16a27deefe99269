"""Match a table of true redshifts to galaxies by id."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pzcatalog.errors import InputError
from pzcatalog.tables import values
from pzcatalog.tables.columns import listing
from pzcatalog.tables.conventions import candidates
from pzcatalog.tables.formats import open_table
from pzcatalog.tables.missing import is_sensible_redshift
from pzcatalog.tables.paths import find_files


def true_redshifts(path: str, ids: np.ndarray) -> np.ndarray:
    """Return each galaxy's redshift in the table at `path`, or NaN where it has none."""
    known, redshifts = [pa.array([], pa.string())], [np.empty(0)]
    for table in map(open_table, find_files(path)):
        columns = [candidates(role, table.names) for role in ("id", "redshift")]
        if any(len(found) != 1 for found in columns):
            raise InputError(f"{table.path} needs one column called id and one called redshift. {listing(table)}")
        (id_column,), (redshift_column,) = columns
        for piece in table.pieces(10**9):
            for batch in table.batches(piece, [id_column, redshift_column]):
                try:
                    known.append(values.as_ids(batch[id_column], pa.string()))
                except values.RoundedIdError as error:
                    raise InputError(f"{table.path}: ids such as {error} are rounded. Export them as text.") from None
                redshifts.append(values.as_numbers(batch[redshift_column]).values)
    place = pc.index_in(pa.array(ids).cast(pa.string()), pa.concat_arrays(known)).fill_null(-1).to_numpy()
    truth = np.append(np.concatenate(redshifts), np.nan)[place]
    if not is_sensible_redshift(truth).any():
        raise InputError(f"{path} has a redshift for none of the photometry's ids. Give a table with the same ids.")
    return np.where(is_sensible_redshift(truth), truth, np.nan)
