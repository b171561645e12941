"""The cell values that mean yes, no and missing, and the error for an invalid cell."""

from cdgeo.errors import InputError
from cdgeo.site.readers.layer import Column, Layer

MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null", "<null>"}
NO = {"no", "n", "false", "f", "0", "0.0"}
NO |= {"nein", "non", "nee", "não", "nao", "nej", "nei", "nie", "falsch", "faux"}
YES = {"yes", "y", "true", "t", "1", "1.0"}
YES |= {"ja", "oui", "sí", "si", "sì", "sim", "wahr", "vrai", "verdadero"}


def make_cell_error(layer: Layer, column: Column, row: int, advice: str) -> InputError:
    """Return the InputError for the invalid cell of `column` at the positional index `row`."""
    return InputError(
        f"{column.heading} of {layer.frame['role'].iloc[row]} number {layer.frame.index[row]} in "
        f"{layer.source} is {column.texts[row][:60]!r}. {advice}"
    )
