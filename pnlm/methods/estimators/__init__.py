"""The estimators, which turn weighted neighbours into a pixel. Each has a module.

A pixel's neighbours are the pixels in its search window. Each is weighted by the distance between
the patch around it and the patch around the pixel. An estimator is a `stages.Stage` that is made
from a `Window` and `Weights`, and so takes any weight function.
"""
