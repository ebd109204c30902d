"""A seeded simulator of noisy images. The noise estimator is trained on it and on nothing else.

`scenes` draws clean images, and `sources`, `camera`, `medical` and `astronomy` add noise. `codecs`
compresses, and `families` combines these steps. `truth` computes the training targets, and `fit`
trains the network. `chains` and `edits` make everyday files, on which it is only tested.
None of it is installed with pnlm.
"""
