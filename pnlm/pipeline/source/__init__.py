"""Step 1: describes an image, and settles its axes, its channel groups and its masks."""
