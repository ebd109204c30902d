"""`pnlm preview`: crops under several settings, in one page."""
