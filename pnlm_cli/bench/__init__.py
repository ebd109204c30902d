"""`pnlm bench`: it loads `scenes`, `runs` the `denoisers` and `peers`, and makes a `table`."""
