import gzip

import healpy
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

from jaxcp import sphere

MAPS = np.random.default_rng(0).normal(size=(3, 192))
FIELD = xr.DataArray(
    np.arange(24.0).reshape(3, 2, 4),
    [
        ("time", xr.date_range("1990-11", periods=3, freq="MS")),
        ("lat", [-45.0, 45.0]),
        ("lon", [0.0, 90.0, 180.0, 270.0]),
    ],
    name="air",
)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_packed_and_gzipped_netcdf(tmp_path, file_format):
    holed, path = FIELD.where(FIELD != 5), tmp_path / "a.nc"
    packing = {"air": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -999}}
    holed.transpose().to_netcdf(path, format=file_format, encoding=packing)
    path.with_suffix(".gz").write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, path.with_suffix(".gz")):
        xr.testing.assert_equal(sphere.read_grid(file), holed)


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        ([10.5, 11.5, 12.5], {"units": "months since 1990-01-01"}),
        ([315, 345, 375], {"units": "days since 1990-1-1", "calendar": "360_day"}),
        ([17442552, 17443272, 17444016], {"units": "hours since 1-1-1 00:00:0.0"}),
    ],
)
def test_time_units(tmp_path, values, attributes):
    FIELD.assign_coords(time=("time", values, attributes)).to_netcdf(tmp_path / "a.nc")
    time = sphere.read_grid(tmp_path / "a.nc").time.dt
    assert (100 * time.year + time.month).values.tolist() == [199011, 199012, 199101]


def test_choosing_a_variable(tmp_path):
    xr.Dataset({"air": FIELD, "sst": -FIELD}).to_netcdf(path := tmp_path / "a.nc")
    np.testing.assert_array_equal(sphere.read_grid(path, "SST"), -FIELD)
    with pytest.raises(ValueError, match="no variable 'ice'; there are air, sst"):
        sphere.read_grid(path, "ice")


@pytest.mark.parametrize("read", [sphere.read_grid, sphere.read_healpix])
def test_absent_and_damaged_files(tmp_path, read):
    with pytest.raises(FileNotFoundError, match="there is no file"):
        read(tmp_path / "absent")
    (tmp_path / "text").write_text("1,2,3")
    with pytest.raises(ValueError, match="text is not a readable"):
        read(tmp_path / "text")


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
def test_fits_tables_come_back_in_ring_order(tmp_path, nest, partial):
    maps = np.where(np.arange(192) == 7, healpy.UNSEEN, MAPS)
    stored = healpy.reorder(maps, r2n=True) if nest else maps
    path = tmp_path / "a.fits"
    healpy.write_map(
        path, stored, nest=nest, partial=partial, dtype=float, column_names=list("abc")
    )
    expected = np.where(maps == healpy.UNSEEN, np.nan, maps)
    np.testing.assert_array_equal(sphere.read_healpix(path), expected)
    np.testing.assert_array_equal(sphere.read_healpix([path, path], "B"), expected[[1, 1]])
    with pytest.raises(ValueError, match="holds 3 maps; choose one"):
        sphere.read_healpix([path, path])
    with pytest.raises(ValueError, match="no column 3"):
        sphere.read_healpix(path, 3)


def test_an_unstated_ordering_is_never_guessed(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", healpy.reorder(MAPS, r2n=True))
    with pytest.raises(ValueError, match="no ORDERING"):
        sphere.read_healpix(path)
    np.testing.assert_array_equal(sphere.read_healpix(path, nest=True), MAPS)
