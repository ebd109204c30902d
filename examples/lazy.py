"""An array of any size, chunk by chunk, with the `dask` extra. It writes two Zarr stores here."""

import dask.array as da

import pnlm

da.random.default_rng(0).normal(100, 20, (4, 512, 512), chunks=(1, 256, 256)).to_zarr("noisy.zarr")

noisy = da.from_zarr("noisy.zarr")
pnlm.denoise(noisy).to_zarr("clean.zarr")
print(f"deviation: {noisy.std().compute():.1f} -> {da.from_zarr('clean.zarr').std().compute():.1f}")
