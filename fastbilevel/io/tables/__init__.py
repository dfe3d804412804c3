"""Tables of readings, weather and places, by one path.

`opening` turns a file into a `Table` of text, under the rules of its format if it has a known one.
`statements` finds what the file says of its units and times, and `clock`, `samples` and
`coordinates` check its columns. `reading_files`, `series`, `weather_columns` and `places` are views
of those, and `description` prints what they used.
"""
