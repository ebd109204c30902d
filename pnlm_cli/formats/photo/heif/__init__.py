"""AVIF and HEIC, and the HEIF container that they share."""
