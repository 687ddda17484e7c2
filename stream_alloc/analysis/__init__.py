"""An experiment's results. docs/results.md gives the method.

The estimators (`strata`, `weights`, `evidence`, `estimates`, `intervals`, `groups` and
`comparisons`) take strata from anywhere. `sums`, `flow`, `results` and `trend` read a replayed log.
"""
