"""Tables of readings, weather and places. Each takes the same five steps, in this order:

1. **Opening.** `opening` turns a file or a DataFrame into a `Table` of text cells. It leaves text
   to `rows`, workbooks and DataFrames to `spreadsheets`, and GeoJSON and KML to `maps`.
2. **Format.** `formats` matches the table to a format that is known by name, if one fits.
3. **Layout.** `roles` says which columns hold times, units, coordinates and weather, and `layout`
   which hold the sensors and their readings. Options win, then the format, headings and cells.
4. **Checking.** Text becomes values: `numbers` with their flags, `statements` of units, times in
   `clock`, `coordinates`, and from those the `samples` of concentration. Errors name the line.
5. **Views.** `reading_files` gives means and series, `places` sensors and sites, and
   `weather_columns` the weather. Start to read at `reading_files.read_readings`.

Three modules serve every step: `table` holds the `Table` and its options, `headings` says what a
heading means, and `cells` what the text of a cell means.
"""
