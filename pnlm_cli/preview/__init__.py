"""`pnlm preview`: one web page, which is either `saved` with some crops or served `live`.

A `document` lists the channels of a file, and hands out their `planes`, which denoise any rectangle
as `pnlm denoise` would. The browser gets `samples` at their full depth, and maps them to the screen
itself, starting from the range that `display` chooses. `page` assembles the HTML and the scripts.
"""
