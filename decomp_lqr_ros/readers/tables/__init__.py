"""The one table reader, for files as spreadsheets and loggers save them."""
