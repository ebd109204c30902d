"""The inner loops of the denoising stages. The χ² weight is evaluated in `short_means`, by default,
and otherwise in `float32_weights`.
"""
