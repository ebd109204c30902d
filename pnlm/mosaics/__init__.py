"""A sensor's colour mosaics: a 2 × 2 one as four channels, and X-Trans as brightness and colour."""
