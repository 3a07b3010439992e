"""The labels of pandas and the keys of dicts give the model that they describe, or an error."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd

P, E = qbd.poisson, qbd.exponential
BOTH = pytest.mark.parametrize("labelled", [dict, pd.Series])
AB, BA = ["a", "b"], ["b", "a"]


def frame(matrix, rows=AB, columns=AB):
    """The matrix over the phases a and b, with its rows and columns shown in these orders."""
    return pd.DataFrame(matrix, index=AB, columns=AB, dtype=float).loc[rows, columns]


@pytest.mark.parametrize(
    ("probs", "rate"),
    [
        (pd.Series([1, 2, 2, 5]).value_counts(normalize=True).sort_index(), 2.5),
        (pd.Series([1, 2, 2, 5]).value_counts(normalize=True), 2.5),
        (pd.Series([1, 2, 2, 5]).value_counts(normalize=True).to_frame(), 2.5),
        (pd.Series([0, 1, 2, 2]).value_counts(normalize=True).sort_index(), 1.25),
        ({5: 0.25, 1: 0.25, 2: 0.5}, 2.5),
        ({"1": 0.5, "4": 0.5}, 2.5),
        ({3.0: 1}, 3),
        (pd.Series([0.5, 0.5]), 1.5),
        (pd.DataFrame({"size": [2, 1], "p": [0.2, 0.8]}).sort_values("size")["p"], 1.2),
        (pd.DataFrame({"size": [3, 1], "p": [0.2, 0.8]}).set_index("size")["p"], 1.4),
    ],
)
def test_labels_are_batch_sizes(probs, rate):
    assert qbd.batches(P(1), probs).rate == pytest.approx(rate)


def test_an_empty_batch_is_no_arrival():
    thinned = qbd.batches(qbd.erlang(2, 2), {0: 0.5, 1: 0.5})
    assert thinned.epochs.gaps.scv == pytest.approx(0.75)  # a geometric sum of Erlang times


def test_blocks_in_a_dict_are_ordered_by_key():
    assert qbd.BMAP({3: 1, 0: -3, 1: 2}).sizes.tolist() == pytest.approx([2 / 3, 0, 1 / 3])
    assert qbd.MMAP({2: 1, 0: -3, 1: 2}).rates.tolist() == [2, 1]
    assert_allclose(qbd.gm1_rate_matrix({2: 2, 0: 1, 1: -3}), 0.5)


@BOTH
def test_moments_are_matched_to_their_orders_by_label(labelled):
    assert qbd.fit_moments(labelled({2: 5, 1: 1})).scv == pytest.approx(4)
    assert qbd.fit_moments(labelled({"m1": 1, "m2": 5})).scv == pytest.approx(4)


@BOTH
def test_paired_vectors_are_aligned_by_label(labelled):
    probs = labelled({"a": 0.9, "b": 0.1})
    assert qbd.hyperexponential(probs, labelled({"b": 0.1, "a": 1})).mean() == pytest.approx(1.9)
    assert qbd.mixture(probs, labelled({"b": E(0.1), "a": E(1)})).mean() == pytest.approx(1.9)
    coxian = qbd.coxian(labelled({"a": 1, "b": 1, "c": 1}), labelled({"b": 0.2, "a": 0.5}))
    assert coxian.mean() == pytest.approx(1.6)
    day = qbd.TimeVaryingQueue(labelled({"am": 1, "pm": 9}), E(1), labelled({"pm": 12, "am": 2}), 4)
    assert (day.rates.tolist(), day.servers.tolist()) == ([1, 9], [2, 12])
    classes = qbd.MulticlassQueue(labelled({"x": P(1), "y": P(2)}), labelled({"y": E(10), "x": E(2)}))
    assert_allclose(classes.loads, [0.5, 0.2])
    tandem = qbd.Tandem(P(1), labelled({"cut": E(2), "sew": E(0.5)}), labelled({"sew": 4, "cut": 1}))
    assert tandem.servers == (1, 4)


def test_the_default_index_pairs_by_position():
    rates = pd.Series([1.0, 9.0])
    for servers in pd.Series([2, 12]), pd.Series({"am": 2, "pm": 12}), [2, 12]:
        assert qbd.TimeVaryingQueue(rates, E(1), servers, 4).servers.tolist() == [2, 12]


def test_customers_are_paired_by_label():
    log = pd.DataFrame({"time": np.arange(12.0) ** 1.1, "service": [5.0] + [0.1] * 11})
    log.index = log.index.map("call {}".format)
    by_length = log["service"].sort_values()
    waits = qbd.replay(log["time"].to_numpy(), log["service"].to_numpy(), 1)
    assert waits[1] == 4
    assert_allclose(qbd.replay(log["time"], by_length, 1), waits)
    assert qbd.analyze(log["time"], by_length, 1).mean_wait["replay"] == pytest.approx(waits.mean())


def test_matrix_phases_are_aligned_by_label():
    Q, T, D1 = [[-1, 1], [3, -3]], [[-2, 1], [0, -4]], [[1, 0], [3, 1]]
    rates = pd.Series({"b": 8, "a": 0})
    assert qbd.mmpp(frame(Q), rates).rate == pytest.approx(2)
    assert qbd.mmpp(frame(Q, AB, BA), rates.to_dict()).rate == pytest.approx(2)
    assert qbd.FluidQueue(frame(Q, BA), rates, 4).load == pytest.approx(0.5)
    assert qbd.PH(pd.Series({"b": 0, "a": 1}), frame(T)).mean() == pytest.approx(5 / 8)
    assert_allclose(qbd.MAP(frame(T), frame(D1, BA, BA)).D1, D1)
    assert_allclose(qbd.BMAP([frame(T), frame(D1, BA) / 2, frame(D1, AB, BA) / 2]).epochs.D1, D1)
    renamed = frame(Q).add_prefix("to ")
    assert qbd.mmpp(renamed, rates).rate == pytest.approx(2)
    for half_labelled in frame(T).add_prefix("to "), frame(T).reset_index(drop=True):
        assert qbd.PH(pd.Series({"b": 0, "a": 1}), half_labelled).mean() == pytest.approx(5 / 8)


def test_qbd_phases_are_aligned_by_label():
    """M/E2/1 at load 1/2, whose mean number in the system is 7/8."""
    down, local, up = frame([[0, 0], [4, 0]], BA), frame([[-5, 4], [0, -5]]), frame(np.eye(2), BA, AB)
    first = None, pd.DataFrame(-1.0, ["idle"], ["idle"]), pd.DataFrame([[0.0, 1]], ["idle"], BA)
    second = pd.DataFrame([[0.0], [4]], AB, ["idle"]), local, up
    assert qbd.QBD(down, local, up, [first, second]).solve().levels.mean() == pytest.approx(7 / 8)
    assert_allclose(qbd.rate_matrix(down.loc[AB], local, up), [[0.3125, 0.25], [0.0625, 0.25]])


@pytest.mark.parametrize(
    "index",
    [
        [8, 9, 10],
        [23, 0, 1],
        ["23:30", "0:00", "0:30"],
        [datetime.time(hour) for hour in (8, 9, 10)],
        pd.date_range("2024-01-01", periods=3, freq="MS"),
        pd.period_range("2024-01-01", periods=3, freq="h"),
        pd.interval_range(0, 3),
        ["night", "morning", "evening"],
        ["Sun", "Mon", "Tue"],
        ["11 AM", "12 PM", "1 PM"],
        pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Paris"),
        pd.MultiIndex.from_tuples([("Mon", 23), ("Tue", 0), ("Tue", 1)]),
    ],
)
def test_labels_of_successive_periods_keep_their_order(index):
    assert qbd.TimeVaryingQueue(pd.Series([3, 1, 2], index), E(1), 5, 1).rates.tolist() == [3, 1, 2]


def test_hour_labels_may_repeat_over_several_days():
    assert len(qbd.TimeVaryingQueue(pd.Series(1.0, np.arange(72) % 24), E(1), 5, 1).rates) == 72


def test_the_row_numbers_of_a_sorted_table_are_ignored():
    table = pd.DataFrame({"hour": [9, 8], "rate": [2, 1], "staff": [4, 3]}).sort_values("hour")
    day = qbd.TimeVaryingQueue(table["rate"], E(1), table["staff"], 1)
    assert (day.rates.tolist(), day.servers.tolist()) == ([1, 2], [3, 4])


def day(rates, servers=5):
    return qbd.TimeVaryingQueue(rates, E(1), servers, 1)


HOURS = pd.to_datetime(["2024-03-04 09:00", "2024-03-04 08:00", "2024-03-04 10:00"])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: day({"am": 1, "pm": 2}, {"am": 2, "night": 3}), "same labels, one for each period"),
        (lambda: day(pd.Series([9, 9, 8, 10, 10, 10]).value_counts()), "not in increasing order"),
        (lambda: day(pd.Series([1, 2, 3], HOURS)), "not in increasing order"),
        (lambda: day(pd.Series([1, 2], HOURS[:2])), "not in increasing order"),
        (lambda: day({"10:00": 1, "8:00": 2, "9:00": 3}), "not in increasing order"),
        (lambda: day(pd.Series([1, 2, 3], ["10", "8", "9"])), "not in increasing order"),
        (lambda: day(pd.Series([1, 2, 3], ["10 AM", "8 AM", "9 AM"])), "not in increasing order"),
        (lambda: day(pd.Series([1, 2, 3], ["Friday", "Monday", "Thursday"])), "not in increasing order"),
        (
            lambda: day(pd.Series([1, 2], [datetime.date(2024, 3, k) for k in (5, 4)])),
            "not in increasing order",
        ),
        (
            lambda: day(pd.cut(pd.Series([0.5, 1.5, 1.5]), [0, 1, 2]).value_counts()),
            "not in increasing order",
        ),
        (lambda: day(pd.Series({(2, 8): 1, (1, 8): 2, (1, 9): 3, (2, 9): 4})), "not in increasing order"),
        (lambda: day(pd.Series([1, 2]), pd.Series({1: 3, 0: 4})), "number their entries in different orders"),
        (lambda: qbd.MulticlassQueue({1: P(1), 2: P(1)}, [E(4), E(5)]), "number them from 0"),
        (lambda: qbd.fit_ph(pd.Series([10.0, 10, 20, 50]).value_counts(), 1), "table of frequencies"),
        (lambda: day([1, 2], {1: 3, 0: 4}), "labels of servers are not in increasing order"),
        (
            lambda: day(pd.Series([8, 9, 11], name="hour").value_counts().sort_index()),
            "skip a period after 9",
        ),
        (lambda: qbd.plan_staff({9: 1, 8: 2}, E(1), 1, wait=1, service_level=0.5), "increasing order"),
        (lambda: qbd.MulticlassQueue({1: P(1), 0: P(1)}, [E(4), E(5)]), "taken as class 0"),
        (lambda: qbd.Tandem(P(1), {2: E(4), 1: E(5)}), "taken as station 0"),
        (lambda: qbd.batches(P(1), {"single": 0.5, "pair": 0.5}), "batch size"),
        (lambda: qbd.batches(P(1), {1.5: 1}), "batch size"),
        (lambda: qbd.batches(P(1), pd.Series([0.5, 0.5], [2, 2])), "label twice"),
        (lambda: qbd.batches(P(1), {0: 1}), "no arrivals"),
        (lambda: qbd.batches(P(1), {}), "probs"),
        (lambda: qbd.fit_moments(pd.Series([1, 2, 6.0]).agg(["mean", "var"])), "raw moments"),
        (lambda: qbd.fit_moments({1: 1, 3: 6}), "orders 1, 2"),
        (lambda: qbd.mmpp(frame([[-1, 1], [3, -3]], AB, BA), [1, 2]), "rates has none of them"),
        (
            lambda: qbd.MAP(frame(-np.eye(2)), frame(np.ones((2, 2)) / 2, BA).add_prefix("to ")),
            "one side of D1",
        ),
        (lambda: qbd.PH([1, 0], pd.DataFrame(-np.eye(2), AB, ["a", "c"])), "columns of T"),
        (lambda: qbd.replay(pd.Series([0, 1], [5, 6]), pd.Series([1, 1], [6, 7]), 1), "same labels"),
    ],
)
def test_inconsistent_labels_are_rejected(build, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        build()
