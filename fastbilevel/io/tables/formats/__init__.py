"""From each kind of file to a `Table`. A file that declares its format is never guessed at."""
