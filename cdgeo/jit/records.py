"""Copying a record. numba lowers `rows[row] = source` to a bytewise copy, which is slow to compile."""

from typing import Any

import numba
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable


def copy_record(rows: Any, row: int, source: Any) -> None:
    """Set `rows[row] = source`, for a row that is not negative."""
    rows[row] = source


def _infer_copy_type(context: Any) -> Any:
    return lambda rows, row, source: numba.none if rows.dtype == source else None


def _lower_copy(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (rows, row, source), (array_type, _, record_type) = arguments, signature.args
    array, is_checked = context.make_array(array_type)(context, builder, rows), context.enable_boundscheck
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [row], boundscheck=is_checked)
    cgutils.raw_memcpy(builder, pointer, source, cgutils.intp_t(1), record_type.size)
    return context.get_dummy_value()


type_callable(copy_record)(_infer_copy_type)
lower_builtin(copy_record, numba.types.Array, numba.int64, numba.types.Record)(_lower_copy)
