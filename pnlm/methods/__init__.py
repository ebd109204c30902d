"""The stages of denoising. `table` lists the methods, which pair a weight with an estimator."""
