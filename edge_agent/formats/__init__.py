"""Reading and writing files, tables, times and text."""
