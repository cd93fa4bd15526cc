"""A fit as text, as HTML, as a picture and as a file."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from support import gaussian

from xr_stslr import Noise, SiteNugget, Trend, load_fit
from xr_stslr._results import storage

pytestmark = pytest.mark.filterwarnings("ignore::xr_stslr.StslrWarning")
SAVED = Path(__file__).parents[1] / "fixtures" / "fit_version_1.json"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summaries(ozone_fit):
    for text in (repr(ozone_fit), ozone_fit._repr_html_()):
        for part in (
            "153 stations × 89 times",
            "site_nugget",
            f"{ozone_fit.params['length']:.4g}",
            "km",
            "ppb^2",
        ):
            assert part in text


def test_a_users_text_stays_text():
    name = r"<b>$\bad{$</b>"
    ds = gaussian().rename(z=name)
    ds[name].attrs["units"] = r"$\worse{$<i>"
    fit = ds.stslr.fit()
    assert "<b>" not in fit._repr_html_() and "<i>" not in fit._repr_html_()
    for figure in (fit.plot(surface=True), ds.stslr.cross_validate(fit).stslr.plot_validation()):
        figure.canvas.draw()
        assert "worse" in figure.axes[0].get_ylabel()


def test_the_plot_shows_both_marginals_and_the_model(ozone_fit):
    space, time = ozone_fit.plot().axes
    np.testing.assert_array_equal(space.lines[0].get_ydata(), ozone_fit.spatial_variogram.gamma)
    distance, gamma = space.lines[1].get_data()
    np.testing.assert_allclose(gamma[1:], ozone_fit.model.variogram(distance=distance[1:]))
    lag, gamma = time.lines[1].get_data()
    np.testing.assert_allclose(gamma, ozone_fit.model.variogram(lag=lag))
    assert (space.get_xlabel(), time.get_xlabel()) == ("distance [km]", "time lag [days]")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "trend": "none",
            "method": "surface",
            "bins": np.array([0, 50, 100, 200, 400]),
            "max_lag": "4D",
        },
        {
            "anisotropy": True,
            "model": "separable_matern",
            "fixed": {"smoothness": np.float32(1)},
            "bins": 6,
        },
        {
            "method": "likelihood",
            "transform": "boxcox",
            "trend": Trend(space=2, time=1, harmonics={"7D": 1}, covariates=["h"]),
        },
    ],
)
def test_save_and_load(options, tmp_path):
    ds = (gaussian() + 9).assign_coords(h=("station", np.arange(20)))
    fit = ds.stslr.fit(**options)
    fit.save(tmp_path / "fit.json")
    again = load_fit(tmp_path / "fit.json")
    assert (again.model, repr(again), again._options) == (fit.model, repr(fit), fit._options)
    for name in ("spatial_variogram", "temporal_variogram", "variogram"):
        xr.testing.assert_identical(getattr(again, name), getattr(fit, name))
    xr.testing.assert_identical(ds.stslr.fill_gaps(again), ds.stslr.fill_gaps(fit))
    assert len(again.plot(surface=True).axes) == 5


def test_a_file_of_format_version_1_opens_whole(ozone):
    fit = load_fit(SAVED)
    assert fit.params == pytest.approx(
        {
            "variance": 1.124253,
            "length": 288.98069,
            "timescale": 3.3781554,
            "site_nugget": 0.96368667,
            "noise": 0.1523062,
        }
    )
    assert (fit.method, fit.transform) == ("likelihood", "sqrt")
    assert fit.trend.terms == Trend(space=1, time=1, harmonics={7: 1})
    assert fit.aic > 0 and fit.stderr["noise"] > 0 and fit.variogram.pairs.sum() > 0
    found = ozone.isel(time=slice(10)).stslr.predict(
        fit, xr.Dataset(coords={"lon": -88.0, "lat": 41.0}), time="1987-06-05", neighbors="all"
    )
    assert found.prediction.item() == pytest.approx(56.866796)


def predicted(fit, ds, **covariates):
    at = xr.Dataset(covariates, coords={"lon": -88.0, "lat": 41.0})
    return ds.stslr.predict(fit, at, time="1987-06-05", neighbors="all").prediction.item()


@pytest.fixture
def eighth(ozone):
    return ozone.isel(station=slice(0, None, 8), time=slice(12))


def test_a_compare_table_of_format_version_1_opens_whole(eighth, tmp_path):
    table = xr.load_dataset(SAVED.with_name("compare_version_1.nc"))
    for label, expected in {"stslr": 59.786687612, "separable_matern": 61.837264635}.items():
        fit = table.stslr.get_fit(label)
        # The mean of a transformed value follows its variance, which now has the trend's too.
        assert predicted(fit, eighth) == pytest.approx(expected, rel=1e-4)
        # It was made with trend="auto", and a refit must choose the degree again.
        assert fit._options == eighth.stslr.fit(model=label, transform="boxcox")._options
        fit.save(tmp_path / "fit.json")
        assert repr(load_fit(tmp_path / "fit.json")) == repr(fit)


def test_a_file_of_format_version_2_opens_whole(eighth):
    fit = load_fit(SAVED.with_name("fit_version_2.json"))
    assert (fit.power, fit.params["angle"]) == pytest.approx((0.644, 131.79425))
    assert fit.trend.terms == Trend(space=2, time=1, harmonics={7: 1}, covariates="h")
    ds = eighth.assign_coords(h=("station", np.cos(np.arange(20.0))))
    assert predicted(fit, ds, h=0.5) == pytest.approx(58.951832871, rel=1e-4)


def test_a_seed_gives_the_field_of_the_first_release(eighth):
    by_waves = eighth.stslr.simulate(load_fit(SAVED), seed=7, waves=50)
    np.testing.assert_allclose(by_waves[0, :2, 0], [54.58553064, 28.14651176], rtol=1e-4)
    by_nuggets = eighth.stslr.simulate(SiteNugget(1) + Noise(0.1), seed=7)
    np.testing.assert_allclose(by_nuggets[0, :2, 0], [1.234481605, -0.52737926])


@pytest.mark.parametrize("change", [('"BoxCox"', '"Later"'), ('"origin": 1.0', '"later": 1.0')])
def test_a_part_or_a_field_from_a_later_release(change, tmp_path):
    document = json.loads(SAVED.with_name("fit_version_2.json").read_text().replace(*change))
    document["sha256"] = storage._checksum(document["fit"])
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"cannot read all.*[Ll]ater.*Upgrade"):
        load_fit(tmp_path / "fit.json")


def test_an_interrupted_save_leaves_the_old_file(ozone_fit, tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    path = tmp_path / "fit.json"
    path.write_bytes(SAVED.read_bytes())
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ozone_fit.save(path)
    assert path.read_bytes() == SAVED.read_bytes() and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: b"", "damaged"),
        (lambda text: b"\x89HDF\r\n\x1a\n\x00\xff", "not a saved fit"),
        (lambda text: b"[1]", "not a saved fit"),
        (lambda text: text.replace(b'"length": ', b'"length": 1', 1), "damaged"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), "version 2.*Upgrade"),
        (lambda text: text.replace(b'"version": 1', b'"version": 9'), "version 9.*Upgrade"),
    ],
)
def test_bad_files(change, message, tmp_path):
    (tmp_path / "fit.json").write_bytes(change(SAVED.read_bytes()))
    with pytest.raises(ValueError, match=message):
        load_fit(tmp_path / "fit.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again(encoding, tmp_path):
    text = json.dumps(json.loads(SAVED.read_text()), indent=2, sort_keys=True)
    (tmp_path / "fit.json").write_text(text, encoding=encoding, newline="\r\n")
    found, expected = load_fit(tmp_path / "fit.json"), load_fit(SAVED)
    assert found.model == expected.model and repr(found) == repr(expected)


def test_a_fit_of_nuggets_alone_is_drawn():
    fit = gaussian().stslr.fit(model=Noise(1) + SiteNugget(1))
    curve = fit.plot(surface=True).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(curve, sum(fit.params.values()))


def test_short_lags_are_drawn_in_hours():
    ds = gaussian().assign_coords(time=xr.date_range("2021", periods=20, freq="h"))
    panel = ds.stslr.fit().plot().axes[1]
    assert panel.get_xlabel() == "time lag [hours]"
    np.testing.assert_allclose(panel.lines[0].get_xdata()[:3], [1, 2, 3])
