"""The weight that a neighbouring patch gets. Each weight function has a module.

Pixels are in units of the noise's standard deviation. The distance between two patches y₁ and y₂ of
n samples each is

    D = Σ (y₁ − y₂)² / 2

Every weight function has the form log w = a log D − b D + c, so one kernel serves them all:

1. `chi2` or `classic` gives a, b and c for each search offset, as `form.Weights`.
2. Under a tuned preset, `form.clamp_below_mode` gives all distances below the peak its weight.
3. `short_table` or `float_table` converts them into a table over the kernel's integer distances.
4. The estimator passes that table to its kernel, which computes the distances and evaluates it.
"""
