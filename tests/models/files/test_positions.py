import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from fgraph.errors import InputError
from fgraph.models.files import LocalFrame, read_anchors, read_truth

DEGREES = "name,Latitude,Longitude,alt\nA,47.37,8.54,400\nB,47.371,8.542,402\n"


def test_anchors(saved):
    text = "Anchor;X (mm);Y;Z;sigma\n007;1500;2,5;;\n7;0;0;;250\n7;0;0;;250\n"
    assert read_anchors(saved(text)).to_dict("list") == {
        "id": ["007", "7"],
        "x": [1.5, 0],
        "y": [0.0025, 0],
        "sd": [0, 0.25],
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,x\nA,1\n", "no column for 'y'"),
        ("id,x,y\nA,1,2\nB,0,0\nA,1,3\n", "row 4: the id 'A' has other values in row 2"),
        ("id,lat,lon\nA,1,\n", "row 2, column 'lon': an empty cell"),
        ("id,x,y,cov_xx\nA,1,2,-1\n", "row 2, column 'cov_xx'"),
        ("id,x,y\nA,1,inf\n", "not a coordinate"),
        ("id,x,y\nA,1,1e308\n", "not a coordinate"),
        ("id,x,y\n,1,2\n", "row 2, column 'id'"),
        ("id,x,y,sd\nA,1,2,-1\n", "row 2, column 'sd'"),
        ("id,x,y,sd\nA,1,2,1\nB,1,2,1\nC,1,2,rough\n", "row 4, column 'sd'"),
        ("id,x (deg),y (deg)\nA,1,2\n", "not a unit of length"),
        ("id,lat,lon\nA,151.2,-33.8\n", "swapped"),
        ("id,lat,lon\nA,47,8\nB,47,8.1\nC,0,0\n", "row 4.*too far"),
    ],
)
def test_a_mistake_in_anchors_is_named(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_anchors(saved(text))


def test_degrees_go_through_a_local_frame(saved):
    anchors = read_anchors(saved(DEGREES))
    east, north = anchors[["x", "y"]].diff().iloc[1]
    assert east > north > 0
    assert np.hypot(east, north) == pytest.approx(
        Geod(ellps="WGS84").inv(8.54, 47.37, 8.542, 47.371)[2]
    )
    frame = anchors.attrs["local_frame"]
    back = frame.to_geographic(anchors["x"], anchors["y"])
    np.testing.assert_allclose(back, [[47.37, 47.371], [8.54, 8.542]], rtol=0, atol=1e-10)
    truth = read_truth(saved(DEGREES), local_frame=frame)
    pd.testing.assert_frame_equal(truth, anchors.drop(columns="sd"))
    assert read_anchors(anchors).attrs["local_frame"] == frame
    with pytest.raises(InputError, match="need anchors"):
        read_truth(saved(DEGREES))


def test_a_frame_across_the_180th_meridian():
    lat, lon = [0, 0], [179.999, -179.999]
    x, _ = LocalFrame.around(lat, lon).to_local(lat, lon)
    np.testing.assert_allclose(x, [-111.32, 111.32], atol=0.01)


def test_truth_of_a_track(saved):
    truth = read_truth(saved("time,id,x_cm,y_cm\n0,m,100,200\n1,m,,\n2,m,300,400\n"))
    assert truth.to_dict("list") == {"id": ["m", "m"], "x": [1, 3], "y": [2, 4], "time": [0, 2]}


def test_float32_that_cannot_hold_a_position_is_noted():
    source = pd.DataFrame({"x": [1.0], "y": [5572094.25]}, index=["A"], dtype="float32")
    assert read_anchors(source).attrs["notes"] == ["y is float32, which rounds it by up to 0.3 m."]
