"""A linear layer that reads its input straight from the rows of a table.

Copying those rows together for BLAS takes a third of the time of the product. Also, a row's result here never depends
on the other rows, so a text gets the same edits in any batch.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from hf_ocrpost.compiling import kernel, point_at_entry, prefetch

# The sums for six rows of sixteen columns fit in a CPU's registers.
_TILE_ROWS, _TILE_COLUMNS = 6, 16
_ROWS_AHEAD = 2 * _TILE_ROWS


class Linear(NamedTuple):
    """`tiles` has the weights of each group of outputs, with their bias last."""

    tiles: np.ndarray
    width: int

    @classmethod
    def from_weights(cls, weight: np.ndarray, bias: np.ndarray) -> "Linear":
        padded = np.pad(np.column_stack([weight, bias]), ((0, -len(bias) % _TILE_COLUMNS), (0, 0)))
        tiles = padded.reshape(-1, _TILE_COLUMNS, padded.shape[1]).transpose(0, 2, 1)
        return cls(np.ascontiguousarray(tiles, np.float32), len(bias))

    def apply(self, table: np.ndarray, rows: np.ndarray | None = None, *, floor: float = -np.inf) -> np.ndarray:
        """Each input is the rows of `table` that a row of `rows` names, end to end. By default it is one row.

        The result may have more columns than `width`, which are zero. Those of `table` are ignored in turn. No
        output is less than `floor`.
        """
        rows = np.arange(len(table)).reshape(-1, 1) if rows is None else rows
        result = self.allocate(len(rows))
        multiply(np.ascontiguousarray(table, np.float32), rows, self.tiles, floor, result)
        return result[: len(rows)]

    def allocate(self, rows: int) -> np.ndarray:
        """Room for the results that `multiply` writes, which are whole tiles."""
        return np.empty((rows + -rows % _TILE_ROWS, len(self.tiles) * _TILE_COLUMNS), np.float32)


@kernel(error_model="numpy")
def multiply(table: np.ndarray, rows: np.ndarray, tiles: np.ndarray, floor: float, result: np.ndarray) -> None:
    last, parts, stride, inputs = len(rows) - 1, rows.shape[1], table.shape[1], tiles.shape[1] - 1
    width, result_stride = inputs // parts, result.shape[1]
    for top in range(0, len(rows), _TILE_ROWS):
        for row in range(top + _ROWS_AHEAD, min(top + _ROWS_AHEAD + _TILE_ROWS, last)):
            for part in range(parts):
                prefetch(table, rows[row, part] * stride)
                prefetch(table, rows[row, part] * stride + width - 1)
        for tile in range(len(tiles)):
            start = tile * (inputs + 1)
            sum_0 = sum_1 = sum_2 = sum_3 = sum_4 = sum_5 = _load(tiles, (start + inputs) * _TILE_COLUMNS)
            for part in range(parts):
                row_0, row_1 = rows[top, part] * stride, rows[min(top + 1, last), part] * stride
                row_2, row_3 = rows[min(top + 2, last), part] * stride, rows[min(top + 3, last), part] * stride
                row_4, row_5 = rows[min(top + 4, last), part] * stride, rows[min(top + 5, last), part] * stride
                for column in range(width):
                    weights = _load(tiles, (start + part * width + column) * _TILE_COLUMNS)
                    sum_0 = _add_product(table, row_0 + column, weights, sum_0)
                    sum_1 = _add_product(table, row_1 + column, weights, sum_1)
                    sum_2 = _add_product(table, row_2 + column, weights, sum_2)
                    sum_3 = _add_product(table, row_3 + column, weights, sum_3)
                    sum_4 = _add_product(table, row_4 + column, weights, sum_4)
                    sum_5 = _add_product(table, row_5 + column, weights, sum_5)
            corner = top * result_stride + tile * _TILE_COLUMNS
            _store(result, corner, sum_0, floor)
            _store(result, corner + result_stride, sum_1, floor)
            _store(result, corner + 2 * result_stride, sum_2, floor)
            _store(result, corner + 3 * result_stride, sum_3, floor)
            _store(result, corner + 4 * result_stride, sum_4, floor)
            _store(result, corner + 5 * result_stride, sum_5, floor)


# numba has no vectors of its own. The functions below count an array's entries in the order of memory.
class _VectorType(types.Type):
    pass


_VECTOR, _IR_VECTOR = _VectorType("float32_vector"), ir.VectorType(ir.FloatType(), _TILE_COLUMNS)
register_model(_VectorType)(lambda manager, own: models.PrimitiveModel(manager, own, _IR_VECTOR))


def _load(array: np.ndarray, index: int) -> np.ndarray:
    return array.ravel()[index : index + _TILE_COLUMNS]


def _add_product(array: np.ndarray, index: int, weights: np.ndarray, total: np.ndarray) -> np.ndarray:
    return total + array.ravel()[index] * weights


def _store(array: np.ndarray, index: int, values: np.ndarray, floor: float) -> None:
    np.maximum(values, floor, out=_load(array, index))


type_callable(_load)(lambda _: lambda array, index: _VECTOR)
type_callable(_add_product)(lambda _: lambda array, index, weights, total: _VECTOR)
type_callable(_store)(lambda _: lambda array, index, values, floor: types.void)


@lower_builtin(_load, types.Array, types.int64)
def _lower_load(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    entry = point_at_entry(context, builder, signature, arguments)
    return builder.load(builder.bitcast(entry, _IR_VECTOR.as_pointer()), align=4)


@lower_builtin(_add_product, types.Array, types.int64, _VectorType, _VectorType)
def _lower_add_product(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    factor = _broadcast(builder, builder.load(point_at_entry(context, builder, signature, arguments)))
    return builder.fadd(arguments[3], builder.fmul(factor, arguments[2], flags=["contract"]), flags=["contract"])


@lower_builtin(_store, types.Array, types.int64, _VectorType, types.float64)
def _lower_store(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    values, floor = arguments[2], _broadcast(builder, builder.fptrunc(arguments[3], ir.FloatType()))
    target = builder.bitcast(point_at_entry(context, builder, signature, arguments), _IR_VECTOR.as_pointer())
    builder.store(builder.select(builder.fcmp_ordered("<", values, floor), floor, values), target, align=4)
    return context.get_dummy_value()


def _broadcast(builder: ir.IRBuilder, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_IR_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), _TILE_COLUMNS), None))
