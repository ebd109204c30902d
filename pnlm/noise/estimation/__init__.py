"""Blind noise estimation.

`sample` takes patches from the image, `features` computes the features of each patch, `network`
predicts the noise from them, `inference` converts the prediction to the image's units, and
`estimate` builds a `NoiseModel` from that.
"""
