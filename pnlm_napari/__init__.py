"""The napari plugin. napari finds its widget through `napari.yaml`, and no name here is public.

`widget` is the only module that imports Qt, and `layers` is the only one that reads or makes a
layer. A `job` denoises plain arrays in a thread, with the help of `blocks` and `thread_warnings`.
`messages` puts the outcome into words.
"""
