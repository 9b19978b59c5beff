import numpy as np
import pytest

import bis


def test_loading_running_and_reading_from_python(field):
    field.write("sites.csv", "code,east,north\n007,200100,499900\n")
    field.write("layers.csv", "code,top,bottom,Zn\n007,0,20,0.05\n007,20,50,-9999\n")
    field.write("strata.csv", "stratum,area_ha\nall,20\n")
    field.write("names.csv", "code,name\n01,peat\n")
    with bis.connect(field.url) as soil:
        soil.add_property("zinc", "mg/kg", minimum=0)
        columns = {"id": "code", "x": "east", "y": "north", "value": {"zinc": "Zn:g/kg"}}
        with pytest.raises(bis.BisError, match="code for no value"):
            soil.load_profiles("sites.csv", "layers.csv", survey="p", **columns)
        with pytest.raises(bis.BisError, match="missing"):
            soil.load_profiles("sites.csv", "layers.csv", survey="p", mising=-9999, **columns)
        soil.load_profiles("sites.csv", "layers.csv", survey="p", missing=-9999, **columns)
        zinc = soil.sql("select site, value from report.observation where property = %s", ["zinc"])
        assert zinc.to_dict("records") == [{"site": "007", "value": 50}]
        with pytest.raises(bis.BisError, match="write"):
            soil.sql("delete from bis.observation")

        soil.load_strata("strata.csv", survey="s")
        assert soil.sql("select mean from report.estimate('s', 'clay')")["mean"][0] == pytest.approx(
            field.points.clay.mean()
        )
        soil.load_table("names.csv", name="names")
        assert list(soil.table("names").code) == ["01"]
        soil.run({"name": "high", "method": "reclassify", "source": "height", "breaks": [1.01]})
        raster = soil.raster("high/classes")
        assert raster.version == "high/classes@1"
        assert np.array_equal(raster.cells == 2, soil.raster("height").cells >= 1.01)


def test_what_the_calls_return_is_named_in_the_package():
    assert [getattr(bis, name).__name__ for name in bis.__all__] == bis.__all__
    assert {"Load", "Correction", "Run", "Outcome", "Grid", "Note"} <= set(bis.__all__)
