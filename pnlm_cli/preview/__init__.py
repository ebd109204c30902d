"""Build the page of `pnlm preview`, which shows crops denoised with several settings."""
