"""The metadata that several formats share: EXIF and its directories of tags, and XMP."""
