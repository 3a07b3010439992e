"""`min_servers`, the fewest servers that meet a target, against Erlang B and Erlang C."""

import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd

M = qbd.exponential


def test_min_servers_meets_waiting_time_and_blocking_targets():
    calls, talk = qbd.poisson(200 / 3600), M(1 / 180)
    served = [qbd.Queue(calls, talk, c).solve().waiting_time.cdf(20) for c in (13, 14)]
    assert_allclose(served, [0.7955947884, 0.8883500192], rtol=0, atol=1e-10)
    assert qbd.min_servers(calls, talk, wait=20, probability=0.8) == 14
    assert qbd.min_servers(calls, talk, loss=0.01) == 18  # Erlang B for 10 erlangs
    assert qbd.min_servers(qbd.poisson(1), M(1), mean_wait=0.3) == 3  # M/M/2 gives 1/3
    with pytest.warns(UserWarning, match="90% of arrivals"):  # one server can take only 1 in 10
        assert qbd.min_servers(qbd.poisson(10), M(1), mean_wait=0.95, patience=M(1)) == 1
