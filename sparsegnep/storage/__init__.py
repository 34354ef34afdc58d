"""Reading and writing files: text, tables and archives. Private."""
