"""The file formats. Each is one row in `table`, and one module that implements `interface.Codec`.

`picture` describes an opened file in any format. The subfolders group the formats by their field.
"""
