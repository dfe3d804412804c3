"""Forwards to `reading_files`."""  # FORWARD

from fastbilevel.io.tables.reading_files import Series as Series  # FORWARD
from fastbilevel.io.tables.reading_files import read_series as read_series  # FORWARD
