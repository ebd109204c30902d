"""The stages that draw on other frames of a video, or on other volumes of a series."""
