"""An experiment's results. docs/results.md gives the method.

The estimators take strata from anywhere, in this order: `evidence` weighs them, `rows` and `levels`
adjust them, `estimates` and `intervals` measure a difference, `comparisons` judges it, and
`ranking` orders the treatments. `sums`, `flow`, `cautions`, `results` and `trend` read a
replayed log.
"""
