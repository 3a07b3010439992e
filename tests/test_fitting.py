import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.fitting.analysis import write_synthetic_log


@pytest.mark.parametrize(
    "moments", [[2, 8], [1, 1.3], [1, 1.9], [1e-6, 9e-12], [1, 2, 6], [1, 2, 9], [1, 1.3, 2.5], [1, 5, 200]]
)
def test_moments_are_matched(moments):
    fit = qbd.fit_moments(moments)
    assert_allclose([fit.moment(k + 1) for k in range(len(moments))], moments, rtol=1e-10)


@pytest.mark.parametrize("moments", [[1, 0.5], [1, 2, 3]])
def test_impossible_moments(moments):
    with pytest.raises(qbd.InvalidModelError, match="impossible"):
        qbd.fit_moments(moments)


def test_four_phases_reach_the_known_likelihood():
    x = np.random.default_rng(0).lognormal(0, 1, 10000)
    assert np.log(qbd.fit_ph(x, 4).pdf(x)).sum() >= -14278


def test_a_map_is_recovered_even_from_a_coarse_clock():
    truth = qbd.MAP(-np.diag([10, 0.5]), [[9.5, 0.5], [0.05, 0.45]])
    gaps = np.diff(truth.rvs(10_000, 0).cumsum().round(2))
    fit = qbd.fit_map(gaps, 2)
    assert (gaps == 0).any()
    assert fit.rate == pytest.approx(1 / gaps.mean(), rel=1e-12)
    assert_allclose(fit.autocorrelation([1, 5]), truth.autocorrelation([1, 5]), rtol=0.1)
    assert qbd.fit_ph(gaps, 2).var() == pytest.approx(gaps.var(), rel=0.1)
    regular = qbd.fit_map(qbd.erlang(3, 3).rvs(2000, 0), 3)
    assert regular.var() == pytest.approx(1 / 3, rel=0.1)
    assert len(qbd.plot_fit(fit, gaps).axes) == 4


FORMS = {
    "iso": "t,s\n2024-03-13 12:59:59,1.5\n2024-03-13T13:00:00.25,2\n2024-03-13 13:00:02.0000000000,61\n",
    "title, commas": "Journée 3\n\nT;S\n13.03.2024 12:59:59;1,5\n;\n13.03.2024 13:00:00,25;2\n13.03.2024 13:00:02;61\n",
    "american": "t\ts\n3/13/24 12:59:59 PM\t0:00:01.5\n3/13/24 1:00:00.25 PM\t0:00:02\n3/13/24 1:00:02 PM\t0:01:01\n",
    "zones": "t,s\n2024-03-13T12:59:59Z,1.5\n2024-03-13T14:00:00.25+01:00,2\n2024-03-13T08:00:02-05:00,61\n",
    "epoch, unsorted": "s,t\r\n61,1710334802000\r\n1.5,1710334799000\r\n2,1710334800250\r\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_every_form_reads_alike(tmp_path, text, encoding):
    (tmp_path / "log").write_bytes(text.encode(encoding))
    log = qbd.read_log(tmp_path / "log", "t", "s")
    assert (log.arrival_times.tolist(), log.service_times.tolist()) == ([0, 1.25, 3], [1.5, 2, 61])


def test_excel_bare_columns_and_summer_time(tmp_path):
    table = {"Date": pd.to_datetime(["2024-03-31"] * 2), "Time": ["01:59:59", "03:00:01"]}
    pd.DataFrame(table).to_excel(tmp_path / "log.xlsx", index=False, startrow=2)
    assert qbd.read_log(tmp_path / "log.xlsx", timezone="Europe/Paris").arrival_times.tolist() == [0, 2]
    (tmp_path / "bare").write_text("1\n2.5\n")
    assert qbd.read_log(tmp_path / "bare").arrival_times.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,s\n01/02/2024 10:00,1\n01/02/2024 10:01,1\n", "day_first"),
        ('t,s\n1,"1,234"\n2,3\n', "decimal"),
        ("t,s\n1,1\n\n2,n/a\n3,1\n", "line 4: 'n/a'"),
        ("t,s\n1,\n2,1\n3,1\n", "line 2"),
        ("t,s\n1,1\n2,-1\n", "line 3.*negative"),
        ("t,s\n1,1\n2,1,5\n3,1\n", "line 3.*3 fields"),
        ("t,T,s\n1,1,1\n2,2,2\n", "several columns"),
    ],
)
def test_what_is_bad_or_ambiguous_is_named(tmp_path, text, message):
    (tmp_path / "log").write_text(text)
    with pytest.raises(qbd.InvalidModelError, match=message):
        qbd.read_log(tmp_path / "log", "t", "s")


def test_analyze_beats_erlang_c_on_bursts_and_warns_of_drift(tmp_path, capsys):
    def analyze(*options):
        assert main(["analyze", str(tmp_path / "log.csv"), "--service", "service", "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    write_synthetic_log(tmp_path / "log.csv", 4000, 0)
    report = analyze("--servers", "3", "--plot", str(tmp_path / "fit.png"))
    model, erlang_c, replay = report["mean_wait"].values()
    assert 0.5 < model / replay < 2
    assert erlang_c < replay / 5
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    log, needed = (
        qbd.read_log(tmp_path / "log.csv", service="service"),
        analyze("--mean-wait", "0.5")["recommended_servers"],
    )
    fewer, enough = (
        qbd.replay(log.arrival_times, log.service_times, needed["replay"] - k).mean() for k in (1, 0)
    )
    assert enough <= 0.5 < fewer
    pd.DataFrame({"arrival": np.sqrt(np.arange(1000)), "service": 0.04}).to_csv(
        tmp_path / "log.csv", index=False
    )
    assert any("drifts" in warning for warning in analyze("--servers", "2")["warnings"])
