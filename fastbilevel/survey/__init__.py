"""From logger files and a weather mast to readings above the background, and their plumes."""
