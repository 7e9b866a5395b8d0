import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.models.tagger.linear import Linear

SIZES = st.integers(1, 40)


@given(st.integers(0, 40), SIZES, SIZES, st.integers(1, 5), st.booleans())
def test_a_layer_equals_the_product_of_the_joined_rows(count, width, outputs, parts, has_relu):
    rng = np.random.default_rng(count)
    table, weight, bias = (rng.normal(size=shape) for shape in ((30, width), (outputs, parts * width), outputs))
    rows = rng.integers(30, size=(count, parts))

    result = Linear.from_weights(weight, bias).apply(table, rows, floor=0.0 if has_relu else -np.inf)

    expected = table[rows].reshape(count, parts * width) @ weight.T + bias
    np.testing.assert_allclose(result[:, :outputs], expected.clip(0) if has_relu else expected, atol=1e-4)
    assert not result[:, outputs:].any()


def test_a_row_has_the_same_result_whatever_rows_are_with_it():
    rng = np.random.default_rng(0)
    layer, table = Linear.from_weights(rng.normal(size=(24, 80)), rng.normal(size=24)), rng.normal(size=(50, 80))

    assert np.array_equal(layer.apply(table), np.vstack([layer.apply(row[None]) for row in table]))
