"""The files of the page. `page.html` holds `page.css` and the scripts, which `page.py` inserts."""
