"""Blind noise estimation.

`sample` takes patches from the image, `patch_features` and `features` describe them, `network`
predicts a map and a spectrum of the noise, `inference` converts the prediction to the image's
units, and `estimate` builds a `NoiseModel` from that, with the help of `noise_map`.

The other modules need no training. `drawings`, `outliers`, `padding` and `periodic` find what is
not random noise. `sensor` and `green_blocks` check the estimate for raw data. `frame_differences`
and `in_volumes` use what time series and volumes show beyond a single picture. `flat_area` measures
an area that the user has chosen.
"""
