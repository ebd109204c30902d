"""How images get noisy, from a seed. The noise estimator is fitted on this and on nothing else.

`scenes` draws clean images, `families` makes them noisy, `truth` says what the noise really was,
and `fit` finds the estimator's coefficients. None of it is installed with pnlm.
"""
