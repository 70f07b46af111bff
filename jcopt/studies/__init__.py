"""Tables of results on the suites: how one is described, run and written."""
