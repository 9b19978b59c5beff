"""Filling depressions, against the slow and obvious way."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from bis.stats.geometry import terrain_attributes


@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=14),
        elements=st.sampled_from([*range(9), np.nan]),
        fill=st.nothing(),
    )
)
def test_water_sinks_until_it_stands_at_the_level_where_it_spills(dem):
    ground = np.pad(np.nan_to_num(dem, nan=-np.inf), 1, constant_values=-np.inf)
    water = np.where(np.isinf(ground), ground, np.inf)
    for _ in range(dem.size):
        water = np.maximum(ground, ndimage.minimum_filter(water, 3))
    assert np.array_equal(
        terrain_attributes._filled(dem), np.where(np.isnan(dem), np.nan, water[1:-1, 1:-1]), equal_nan=True
    )
