"""P. W. Kanhai, thesis, Leiden University, 2017: Erlang and Coxian service."""
