"""The classic weight of Buades, Coll and Morel, which is an exponential of the patch distance."""

import numpy as np

from ..window import Window
from .form import WeightParameters, Weights


def classic_weights(window: Window, parameters: WeightParameters) -> Weights:
    """Return exp(−Σ (y₁ − y₂)² / h), which is the same for each of the window's forward offsets."""
    zeros = np.zeros(len(window.forward_offsets()))
    b = zeros + 2 / parameters.h
    return Weights(a=zeros, b=b, c=zeros, clamp=zeros, low=zeros, high=zeros + np.inf, centre=1.0)
