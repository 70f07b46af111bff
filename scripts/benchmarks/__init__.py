"""The benchmark. `sections` plan and report; `ours`, `peers` and `timed_peers` measure, in other processes."""
